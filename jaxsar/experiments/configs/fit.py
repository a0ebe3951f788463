"""A fitting config, and the tracker that it starts from."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from jaxsar.cloth.forces import AirDrag, Force, Gravity
from jaxsar.cloth.model import Cloth
from jaxsar.experiments.configs.material import INTEGRATORS, IntegratorName, Material, NodeIndex, Up
from jaxsar.experiments.configs.paths import Obstacles
from jaxsar.filters.kalman import FilterName
from jaxsar.filters.local import LocalKalman
from jaxsar.io.config import Section
from jaxsar.tracking.checks import LOCAL_ABOVE, suits_the_local_filter
from jaxsar.tracking.layout.discovery import Layout
from jaxsar.tracking.models.noise import PlainNoise
from jaxsar.tracking.tracker import DEFAULT_HORIZON, TRACKER_FILTERS, ClothTracker

TrackerFilterName = Literal[FilterName, "local"]
CLOTH_MODEL_KEYS = (
    *("integrator", "substeps", "gain_lifetime", "unknown_forces", "moving_pins", "explicit_jacobian"),
    *("air_drag", "plain_noise"),
)
NO_CLOTH_MODEL = (
    f"has no effect with the local filter, which is the default for videos, garments and above {LOCAL_ABOVE} markers"
)


class LayoutSection(Section):
    """The options of `find_layout`."""

    grid: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] | None = None
    pinned: list[NodeIndex] | None = None
    up: Up | None = None
    unlabelled: bool | None = None
    flat: list[tuple[float, float]] | None = None
    triangles: list[tuple[NodeIndex, NodeIndex, NodeIndex]] | None = None


class PlainNoiseSection(Section):
    process: NonNegativeFloat
    measurement: PositiveFloat


class TrackerSection(Section):
    """What is not given keeps the default of `ClothTracker`."""

    filter: TrackerFilterName | None = None
    horizon: NonNegativeFloat = DEFAULT_HORIZON
    integrator: IntegratorName = "midpoint"
    max_step: PositiveFloat | None = None
    substeps: Annotated[int, Field(ge=1, le=100)] | None = None
    gain_lifetime: NonNegativeFloat | None = None
    unknown_forces: bool | None = None
    gate: bool | None = None
    learner: bool | None = None
    moving_pins: bool | None = None
    explicit_jacobian: bool | None = None
    air_drag: bool = True
    plain_noise: PlainNoiseSection | None = None

    def forces(self, up: str) -> list[Force]:
        return [Gravity.with_up(up), *([AirDrag()] if self.air_drag else [])]

    def is_local(self, cloth: Cloth) -> bool:
        return self.filter == "local" or (self.filter is None and suits_the_local_filter(cloth))

    def build(self, cloth: Cloth) -> ClothTracker:
        if self.is_local(cloth):
            return ClothTracker(
                cloth, LocalKalman(), **self.model_dump(exclude_none=True, exclude={"filter", *CLOTH_MODEL_KEYS})
            )
        options = self.model_dump(exclude_none=True, exclude={"filter", "integrator", "air_drag", "plain_noise"})
        noise = PlainNoise(**self.plain_noise.model_dump()) if self.plain_noise else None
        filter = TRACKER_FILTERS[self.filter]() if self.filter else None
        return ClothTracker(cloth, filter, integrator=INTEGRATORS[self.integrator](), noise=noise, **options)


class Training(Section):
    """The options of `fit`."""

    steps: Annotated[int, Field(ge=0, le=10_000_000)] | None = None
    learning_rate: PositiveFloat | None = None
    held_back: Annotated[float, Field(ge=0, lt=1)] | None = None
    start_from_takes: bool | None = None


class FitConfig(Section):
    layout: LayoutSection = LayoutSection()
    material: Material = Material()
    tracker: TrackerSection = TrackerSection()
    fit: Training = Training()
    obstacle: Obstacles = Field(default_factory=list)

    @model_validator(mode="after")
    def _springs_are_not_lost(self) -> Self:
        springs = self.material.model_fields_set & {"stiffness", "damping", "transverse_damping"}
        if springs and not self.material.is_physical and self.fit.start_from_takes is not False:
            raise ValueError(
                f"material.{min(springs)} is used only with start_from_takes = false under [fit]; add that"
            )
        return self

    def filmed_tracker(self, cloth: Cloth) -> ClothTracker:
        """The shape filter has done the work of the cloth model and of the gate, so by default they are left out."""
        defaults = {"filter": "local", "gate": False, "learner": True}
        given = self.tracker.model_dump(include=set(defaults), exclude_none=True)
        return self._built(self.tracker.model_copy(update=defaults | given), cloth)

    def check_for_videos(self) -> None:
        keys = "material", "obstacle", "layout.unlabelled", "layout.flat", "layout.triangles", "tracker.air_drag"
        self.refuse("is not for videos", *keys)

    def check_for_identify(self, on_mesh: bool) -> None:
        """The springs of a [material] come with start_from_takes = false, which is true of identify too."""
        used = () if on_mesh else ("integrator", "max_step", "air_drag")
        keys = [f"tracker.{key}" for key in TrackerSection.model_fields if key not in used]
        keys += [f"fit.{key}" for key, value in self.fit if (key, value) != ("start_from_takes", False)]
        self.refuse("is not for identify" + " --mesh" * on_mesh, *keys)

    def starting_cloth(self, layout: Layout) -> Cloth:
        if self.material.node_mass:
            self.refuse("has no effect beside material.node_mass", "material.mass")
        around = {"forces": self.tracker.forces(layout.up), "obstacles": [each.build() for each in self.obstacle]}
        cloth = layout.cloth(
            **around, self_collision=False, **self.material.options(rope=len(layout.cloth().mesh.triangles) == 0)
        )
        return cloth.with_hem(self.material.hem) if self.material.hem else cloth

    def starting_tracker(self, layout: Layout) -> ClothTracker:
        self.material.require_springs()
        return self._built(self.tracker, self.starting_cloth(layout))

    def _built(self, section: TrackerSection, cloth: Cloth) -> ClothTracker:
        if section.is_local(cloth):
            keys = "material", "obstacle", "fit.learning_rate", "fit.start_from_takes"
            self.refuse(NO_CLOTH_MODEL, *keys, *(f"tracker.{key}" for key in CLOTH_MODEL_KEYS))
        return section.build(cloth)
