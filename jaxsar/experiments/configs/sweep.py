"""A sweep config, and the runs that it asks for."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, PositiveFloat, Tag, model_validator

from jaxsar.cloth.materials.patchwork import each_changed
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.fit import CLOTH_MODEL_KEYS, NO_CLOTH_MODEL, TrackerFilterName, TrackerSection
from jaxsar.experiments.configs.material import Material
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.filters.local import LocalKalman
from jaxsar.io.config import Section
from jaxsar.io.model_file import load_model
from jaxsar.tracking.tracker import TRACKER_FILTERS, ClothTracker

MAX_RUNS, MAX_FRAMES = 1_000_000, 1_000_000
SETTLING_SECONDS = 0.5
FACTORS = ("stiffness", "damping", "mass", "drag", "wind", "model_stiffness", "process_noise")
OBSTACLE_SHIFTS = ("obstacle_x", "obstacle_y", "obstacle_z")
Count = Annotated[int, Field(ge=1, le=MAX_RUNS)]


class Range(Section):
    low: float
    high: float
    log: bool = False
    count: Count = 5
    """Of its values in a grid."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("low must be below high and, with log, above zero")
        return self

    def at(self, shares: np.ndarray) -> list[float]:
        values = self.low * (self.high / self.low) ** shares if self.log else self.low + (self.high - self.low) * shares
        return [float(f"{value:.6g}") for value in values]


def _not_negative(values: list[float] | Range) -> list[float] | Range:
    if (least := values.low if isinstance(values, Range) else min(values)) < 0:
        raise ValueError(f"each value should be 0 or more, but one is {least:g}")
    return values


_Listed = Annotated[list[float], Field(min_length=1), Tag("[list]")]
SignedValues = Annotated[
    _Listed | Annotated[Range, Tag("[range]")],
    Discriminator(lambda value: "[range]" if isinstance(value, dict | Range) else "[list]"),
]
Values = Annotated[SignedValues, AfterValidator(_not_negative)]


class Vary(Section):
    """In the order of the table's columns. The last varies fastest."""

    filter: Annotated[list[TrackerFilterName], Field(min_length=1)] | None = None
    stiffness: Values | None = None
    damping: Values | None = None
    mass: Values | None = None
    drag: Values | None = None
    wind: Values | None = None
    shear: Values | None = None
    bending: Values | None = None
    poisson: Values | None = None
    hem: Values | None = None
    friction: Values | None = None
    margin: SignedValues | None = None
    obstacle_x: SignedValues | None = None
    obstacle_y: SignedValues | None = None
    obstacle_z: SignedValues | None = None
    obstacle_travel: SignedValues | None = None
    pin_travel: SignedValues | None = None
    thickness: Values | None = None
    added_mass: Values | None = None
    model_stiffness: Values | None = None
    process_noise: Values | None = None
    noise: Values | None = None
    dropout: Values | None = None
    rate: Values | None = None
    horizon: Values | None = None


class Batches(Section):
    seeds: Count = 1
    first_seed: Annotated[int, Field(ge=0, le=2**30)] = 0
    samples: Count | None = None
    """Draw this many settings at random, in place of the grid."""
    batch: Annotated[int, Field(ge=1, le=65_536)] = 16
    """The most runs that a device takes at once."""
    memory_mb: PositiveFloat = 2000


class Model(Section):
    file: str | None = None
    grid: tuple[Count, Count] | None = None
    material: Material | None = None


class SweptTracker(TrackerSection):
    """The filter is the same at any size, so that a table's rows can be compared."""

    filter: TrackerFilterName | None = "ekf"


class SweepConfig(Scenario):
    model: Model = Model()
    tracker: SweptTracker = SweptTracker()
    vary: Vary = Vary()
    sweep: Batches = Batches()

    @model_validator(mode="after")
    def _one_tracker(self) -> Self:
        changed = self.tracker != SweptTracker(learner=self.tracker.learner)
        if self.model.file and (self.model.grid or self.model.material or changed):
            raise ValueError("model.file holds the whole tracker; leave out model.grid, model.material and [tracker]")
        return self

    def check(self, folder: Path) -> None:
        """Refuse keys that would have no effect."""
        self.check_scene()
        self.refuse("is not for a sweep, which takes sweep.first_seed", "markers.seed")
        if self.vary.filter:
            self.refuse("has no effect beside vary.filter", "tracker.filter")
        for name, values in self.vary if self.sweep.samples else ():
            if isinstance(values, Range) and values.count != Range.model_fields["count"].default:
                raise InputError(f"the count of vary.{name} has no effect beside sweep.samples; leave it out")
        if not (self.air.wind or self.fan):
            self.refuse("needs air.wind or a [fan]", "vary.wind")
        if self.vary.filter:
            is_local = set(self.vary.filter) == {"local"}
        elif self.model.file:
            is_local = isinstance(load_model(folder / self.model.file).filter, LocalKalman)
        else:
            is_local = self.tracker.filter == "local"
        if is_local:
            keys = "vary.model_stiffness", "vary.process_noise", "model.material"
            self.refuse(NO_CLOTH_MODEL, *keys, *(f"tracker.{key}" for key in CLOTH_MODEL_KEYS))

    def base_tracker(self, folder: Path) -> ClothTracker:
        """It knows nothing of the wind, or of how the pins will move."""
        truth = self.cloth()
        nodes = np.array(self.marker_nodes() or range(truth.mesh.node_count))
        # The other filters of a grid need the settings that the local one drops.
        dense = [name for name in self.vary.filter or () if name != "local"] * (self.tracker.filter == "local")
        section = self.tracker.model_copy(update={"filter": dense[0]}) if dense else self.tracker
        if self.model.file:
            tracker = load_model(folder / self.model.file)
        else:
            usual = self.as_springs(float(truth.node_mass.sum())) if self.material.is_physical else self.material
            material = self.model.material or usual
            material.require_springs()
            options = {
                "pinned": np.flatnonzero(~truth.is_free[nodes]),
                "forces": self.tracker.forces(self.shape.up),
            } | material.options()
            if self.model.grid:
                tracker = section.build(Cloth.grid(truth.rest_positions[nodes], self.model.grid, **options))
            elif self.markers.nodes:
                raise InputError("markers.nodes needs model.grid, which says how those markers lie, or model.file")
            else:
                tracker = section.build(Cloth.from_mesh(truth.mesh, truth.rest_positions, **options))
        if tracker.cloth.mesh.node_count != len(nodes):
            raise InputError(f"the model has {tracker.cloth.mesh.node_count} markers, but the scene has {len(nodes)}")
        return tracker

    def with_filter(self, tracker: ClothTracker, name: str) -> ClothTracker:
        """A learner would hide what the settings do to a cloth model, so one that is built here has none unasked."""
        usual = name == "local" or bool(self.model.file and tracker.learner)
        wanted = usual if self.tracker.learner is None else self.tracker.learner
        return replace(tracker, filter=TRACKER_FILTERS[name](), learner=wanted and (tracker.learner or True))

    def runs(self, filter: str, horizon: float) -> dict[str, np.ndarray]:
        """Every setting of every run, in the table's order. `filter` and `horizon` hold where they do not vary."""
        usual = {"filter": filter, **dict.fromkeys(FACTORS, 1.0), "noise": self.markers.noise, "dropout": 0.0}
        varied = {name: values for name, values in self.vary if values is not None}
        counts = [values.count if isinstance(values, Range) else len(values) for values in varied.values()]
        if (total := self.sweep.seeds * (self.sweep.samples or math.prod(counts))) > MAX_RUNS:
            raise InputError(f"that is {total:,} runs, and the limit is {MAX_RUNS:,}; use sweep.samples, or split it")
        settings = self._settings(varied)
        columns = {
            name: np.full(total, value) for name, value in (usual | {"rate": self.run.rate, "horizon": horizon}).items()
        }
        columns |= {
            name: np.repeat(values, self.sweep.seeds)
            for name, values in zip(varied, zip(*settings, strict=True), strict=True)
        }
        columns["seed"] = self.sweep.first_seed + np.arange(total) % self.sweep.seeds
        self._check(columns)
        return columns

    def _settings(self, varied: dict[str, Any]) -> list[tuple]:
        if (samples := self.sweep.samples) is None:
            grids = (
                values.at(np.linspace(0, 1, values.count)) if isinstance(values, Range) else values
                for values in varied.values()
            )
            return list(itertools.product(*grids))
        random = np.random.default_rng(self.sweep.first_seed)
        drawn = [
            values.at(random.random(samples)) if isinstance(values, Range) else random.choice(values, samples)
            for values in varied.values()
        ]
        return list(zip(*drawn, strict=True))

    def _check(self, columns: dict[str, np.ndarray]) -> None:
        cloth = self.cloth()
        is_textile = cloth.material is not None and len(cloth.mesh.triangles) > 0
        for name, there, needed in (
            *((name, is_textile, "a fabric in physical units") for name in ("shear", "poisson", "hem")),
            ("bending", cloth.material, "a material in physical units"),
            ("friction", self.obstacle or cloth.self_collision, "an [[obstacle]] or [self_collision]"),
            *((name, self.obstacle, "an [[obstacle]]") for name in ("margin", *OBSTACLE_SHIFTS)),
            ("obstacle_travel", any(each.motion for each in cloth.obstacles), "an [[obstacle]] with a path"),
            ("pin_travel", cloth.pin_motion, "a [[pin]] with a path, or [shake]"),
            ("thickness", cloth.self_collision, "[self_collision]"),
        ):
            if name in columns and not there:
                raise InputError(f"vary.{name} needs {needed}; add that, or leave it out")
        for name in ("mass", "rate"):
            if columns[name].min() <= 0:
                raise InputError(f"vary.{name} must be more than zero")
        for name in ("dropout", "hem"):
            if name in columns and columns[name].max() >= 1:
                raise InputError(f"vary.{name} is a share, from 0 to below 1")
        for name in ("poisson", "hem"):
            if name in columns and getattr(self.material, name):
                raise InputError(f"vary.{name} takes the place of material.{name}; give one of them")
        if "poisson" in columns and cloth.material:
            # The runs are traced, so the fabric checks its largest ratio here.
            each_changed(cloth.material, lambda each: replace(each, poisson=columns["poisson"].max()))
        if (self.run.duration - SETTLING_SECONDS - columns["horizon"].max()) * columns["rate"].min() < 2:
            raise InputError(f"run.duration must outlast the horizon by {SETTLING_SECONDS} s and two frames; raise it")
        if self.run.duration * max(self.run.rate, columns["rate"].max()) > MAX_FRAMES:
            raise InputError(f"a run is limited to {MAX_FRAMES:,} frames; lower run.duration or the rate")
