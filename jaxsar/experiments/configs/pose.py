"""A pose config: a library of objects, and their tracker."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from jaxsar.core.errors import InputError
from jaxsar.filters.kalman import FILTERS, FilterName
from jaxsar.io.config import LengthUnit, Section
from jaxsar.io.images import read_image
from jaxsar.io.units import METRES
from jaxsar.objects.cards.model import ID_CARD, MAX_OBJECTS, ObjectModel
from jaxsar.objects.poses.euler import EulerPoseTracker
from jaxsar.objects.poses.model import PoseMotion
from jaxsar.objects.poses.tracker import PoseTracker, RigidTracker
from jaxsar.optics.camera import Camera

LARGEST_CARD = 3.0  # m; a larger one is likelier in another unit


class ObjectSection(Section):
    name: str = "card"
    size: tuple[PositiveFloat, PositiveFloat] | None = None
    count: Annotated[int, Field(ge=1, le=MAX_OBJECTS)] = 1
    picture: str | None = None
    tag: str | None = None
    points: list[tuple[float, float, float]] | None = None
    first_pixels: list[tuple[float, float]] | None = None
    mesh: str | None = None
    unit: LengthUnit | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not re.fullmatch(r"\w[\w .-]{0,99}", self.name):
            raise ValueError("a name becomes a file's, so it takes letters, digits, spaces and . - _ alone")
        if (self.points is None) != (self.first_pixels is None):
            raise ValueError("points and first_pixels go together")
        if self.points is not None and (clash := self.model_fields_set & {"size", "count", "picture", "tag"}):
            raise ValueError(f"{min(clash)} is for rectangles, not for points")
        if self.tag is not None and (self.size is None or self.size[0] != self.size[1]):
            raise ValueError("a tag needs the size of its black square, with both sides equal")
        if self.tag is not None and (clash := self.model_fields_set & {"count", "picture"}):
            raise ValueError(f"{min(clash)} is not for a tag, which is known by its number")
        if self.unit and not (self.size or self.points):
            raise ValueError("unit is that of size or of points; give one, or leave it out")
        if not self.unit and (size := max(self.size or np.ptp(self.points or [[0]], axis=0))) > LARGEST_CARD:
            raise ValueError(f'in metres it is {size:g} m across; give its unit, as "mm", "cm" or "m"')
        return self

    def models(self, folder: Path) -> list[ObjectModel]:
        metres, (width, height) = METRES[self.unit or "m"], self.size or ID_CARD
        if self.points is not None:
            return [ObjectModel.from_points(self.name, metres * np.array(self.points), self.first_pixels)]
        if self.tag is not None:
            return [ObjectModel.from_tag(self.name, self.tag, metres * width)]
        names = [self.name] if self.count == 1 else [f"{self.name}-{number + 1}" for number in range(self.count)]
        picture = read_image(folder / self.picture, 400) if self.picture else None
        return [ObjectModel.rectangle(name, (metres * width, metres * height), picture) for name in names]


class PoseTrackerSection(Section):
    motion: Literal["mixed", "velocity", "acceleration"] = "mixed"
    linear: PositiveFloat | None = None
    angular: PositiveFloat | None = None
    pixel_noise: PositiveFloat | None = None
    gate: PositiveFloat | None = None
    readout: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _walks_are_used(self) -> Self:
        if self.motion == "mixed" and (self.linear or self.angular):
            raise ValueError('linear and angular need motion = "velocity" or "acceleration"')
        return self


class EulerSection(Section):
    filter: FilterName = "ekf"
    process: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] | None = None
    measurement: PositiveFloat | None = None
    start: tuple[float, float, float, float, float, float] | None = None


class PoseConfig(Section):
    object: list[ObjectSection] = Field(default_factory=list)
    tracker: PoseTrackerSection = PoseTrackerSection()
    euler: EulerSection | None = None

    @model_validator(mode="after")
    def _one_tracker(self) -> Self:
        if self.euler and "tracker" in self.model_fields_set:
            raise ValueError("give either [tracker] or [euler]")
        return self

    def library(self, folder: Path) -> list[tuple[ObjectModel, Path | None]]:
        """Each object with its OBJ file. Files are named from the config's folder."""
        found = [
            (model, folder / each.mesh if each.mesh else None) for each in self.object for model in each.models(folder)
        ]
        names = [model.name.lower() for model, _ in found]
        for name in {name for name in names if names.count(name) > 1}:
            raise InputError(f"two objects are named {name}; give each its own name, or use count")
        return found

    def tracker_for(self, camera: Camera, points: Any, horizon: float = 0.0) -> RigidTracker:
        if self.euler:
            options = self.euler.model_dump(exclude_none=True)
            return EulerPoseTracker(camera, points, FILTERS[options.pop("filter")](), horizon=horizon, **options)
        options = self.tracker.model_dump(exclude_none=True)
        motions = {"velocity": PoseMotion.constant_velocity, "acceleration": PoseMotion.constant_acceleration}
        walks = {key: options.pop(key) for key in ("linear", "angular") if key in options}
        motion = motions.get(options.pop("motion"), PoseMotion.mixed)(**walks)
        return PoseTracker(camera, points, motion, horizon=horizon, **options)
