"""A projector as TOML: typed by hand from a data sheet, or written by a calibration."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from jaxsar.core.errors import naming
from jaxsar.io import kinds, outputs
from jaxsar.io.config import Section, load_config
from jaxsar.io.files import PathLike
from jaxsar.optics.camera import MAX_PIXELS_A_SIDE, Camera

VERSION = 1
Side = Annotated[int, Field(ge=1, le=MAX_PIXELS_A_SIDE)]
Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Vector = tuple[Number, Number, Number]


class Frustum(Section):
    distance: PositiveFloat
    left: Number
    right: Number
    bottom: Number
    top: Number


class Lens(Section):
    focal: tuple[PositiveFloat, PositiveFloat]
    centre: tuple[Number, Number]
    skew: Number = 0


class Placement(Section):
    position: Vector
    look_at: Vector
    up: Literal["y", "z"] = "y"


class Pose(Section):
    rvec: Vector
    tvec: Vector


class ProjectorFile(Section):
    version: Annotated[int, Field(ge=1)] = VERSION
    size: tuple[Side, Side]
    distortion: Annotated[list[Number], Field(max_length=8)] = Field(default_factory=list)
    frustum: Frustum | None = None
    lens: Lens | None = None
    placement: Placement | None = None
    pose: Pose | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.version > VERSION:
            raise ValueError(f"it has format version {self.version}, but this jaxsar reads up to {VERSION}; upgrade it")
        for first, second in (("frustum", "lens"), ("placement", "pose")):
            if (getattr(self, first) is None) == (getattr(self, second) is None):
                raise ValueError(f"give either [{first}] or [{second}]")
        return self

    def projector(self) -> Camera:
        if self.lens:
            camera = Camera(self.size, self.lens.focal, self.lens.centre, skew=self.lens.skew)
        else:
            camera = Camera.from_frustum(self.size, **dict(self.frustum or {}))
        if self.placement:
            up = np.eye(3)["xyz".index(self.placement.up)]
            return replace(camera, distortion=self.distortion).looking(
                self.placement.position, self.placement.look_at, up
            )
        return Camera.from_opencv(self.size, camera.matrix, self.distortion, **dict(self.pose or {}))


def load_projector(path: PathLike) -> Camera:
    """Read a projector's lens and its place in the world from a TOML file.

    Args:
        path: A file that `save_projector` or `jaxsar calibrate projector` wrote, or one typed from a data sheet.
    """
    config = load_config(path, ProjectorFile)
    with naming(path):
        return config.projector()


def save_projector(path: PathLike, projector: Camera) -> None:
    """Write a projector's lens and its place in the world to a TOML file that `load_projector` reads.

    Args:
        path: The file to write.
        projector: The projector, such as the one that `calibrate_projector` finds.
    """

    def listed(values: object) -> str:
        return "[" + ", ".join(f"{value:.9g}" for value in np.ravel(np.asarray(values, float))) + "]"

    rvec, tvec, _, distortion = projector.to_opencv()
    lines = (
        f"version = {VERSION}\nsize = {list(projector.size)}\ndistortion = {listed(distortion)}",
        f"[lens]\nfocal = {listed(projector.focal)}\ncentre = {listed(projector.centre)}"
        + f"\nskew = {float(projector.skew):.9g}" * bool(projector.skew),
        f"[pose]\nrvec = {listed(rvec)}\ntvec = {listed(tvec)}",
    )
    outputs.write_text(path, kinds.PROJECTOR, "\n\n".join(lines) + "\n")
