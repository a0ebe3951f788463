"""A fitting config, and the tracker that it starts from."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.model import Cloth
from jaxsar.errors import InputError
from jaxsar.experiments.material import INTEGRATORS, IntegratorName, Material, NodeIndex, Up
from jaxsar.filters.kalman import FILTERS
from jaxsar.io.config import Section
from jaxsar.numerics import require_count
from jaxsar.tracking.noise import PlainNoise
from jaxsar.tracking.take import Take
from jaxsar.tracking.tracker import DEFAULT_HORIZON, MAX_MARKERS, ClothTracker


class Layout(Section):
    grid: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] | None = None
    pinned: list[NodeIndex] | None = None
    up: Up | None = None

    def completed(self, take: Take) -> tuple[tuple[int, int], list[int], Up]:
        """The grid, the pins and the up axis. Unless given, the top row is held, and up is where the pins are."""
        count = take.marker_count
        if self.grid is None:
            raise InputError(f"say how the {count} markers of {take.source} lie, with --grid ROWSxCOLS (a rope is Nx1)")
        rows, columns = self.grid
        if rows * columns != count:
            raise InputError(
                f"{take.source} has {count} markers, but a {rows}x{columns} grid has {rows * columns}; check --grid"
            )
        require_count(f"the number of markers in {take.source}", count, MAX_MARKERS)
        pinned = list(range(columns if rows > 1 else 1)) if self.pinned is None else self.pinned
        held, positions = np.isin(np.arange(count), pinned), take.rest_positions()
        height = positions[held].mean(axis=0) - positions.mean(axis=0) if held.any() else np.zeros(3)
        return self.grid, pinned, self.up or ("z" if height[2] > height[1] else "y")


class PlainNoiseSection(Section):
    process: NonNegativeFloat
    measurement: PositiveFloat


class TrackerSection(Section):
    """What is not given keeps the default of `ClothTracker`."""

    filter: Literal["ekf", "ckf", "ukf"] = "ekf"
    horizon: NonNegativeFloat = DEFAULT_HORIZON
    integrator: IntegratorName = "midpoint"
    max_step: PositiveFloat | None = None
    substeps: Annotated[int, Field(ge=1, le=100)] | None = None
    unknown_forces: bool | None = None
    gate: bool | None = None
    moving_pins: bool | None = None
    explicit_jacobian: bool | None = None
    air_drag: bool = True
    plain_noise: PlainNoiseSection | None = None


class Training(Section):
    """The options of `fit`."""

    steps: Annotated[int, Field(ge=0, le=10_000_000)] | None = None
    learning_rate: PositiveFloat | None = None
    held_back: Annotated[float, Field(ge=0, lt=1)] | None = None
    start_from_takes: bool | None = None


class FitConfig(Section):
    layout: Layout = Layout()
    material: Material = Material()
    tracker: TrackerSection = TrackerSection()
    fit: Training = Training()

    @model_validator(mode="after")
    def _springs_are_not_lost(self) -> Self:
        springs = self.material.model_fields_set & {"stiffness", "damping", "transverse_damping"}
        if springs and self.fit.start_from_takes is not False:
            raise ValueError(
                f"material.{min(springs)} is used only with start_from_takes = false under [fit]; add that"
            )
        return self

    def starting_tracker(self, take: Take) -> ClothTracker:
        grid, pinned, up = self.layout.completed(take)
        settings = self.tracker
        forces = [Gravity.with_up(up), *([AirDrag()] if settings.air_drag else [])]
        try:
            cloth = Cloth.grid(take.rest_positions(), grid, pinned=pinned, forces=forces, **self.material.options())
        except InputError as error:
            raise InputError(f"{take.source} as a {grid[0]}x{grid[1]} grid: {error}") from None
        options = settings.model_dump(exclude_none=True, exclude={"filter", "integrator", "air_drag", "plain_noise"})
        tracker = ClothTracker(
            cloth, FILTERS[settings.filter](), integrator=INTEGRATORS[settings.integrator](), **options
        )
        return (
            replace(tracker, noise=PlainNoise(**settings.plain_noise.model_dump())) if settings.plain_noise else tracker
        )
