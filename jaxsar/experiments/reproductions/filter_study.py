"""The cloth thesis's experiments on its filters, section 5.3, with a finely simulated towel for its real one."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.fit import TrackerSection
from jaxsar.experiments.configs.material import Material
from jaxsar.experiments.configs.scenario import Markers, Scenario
from jaxsar.filters.kalman import CubatureKalman, ExtendedKalman
from jaxsar.filters.status import Status
from jaxsar.fitting.identification.identify import identify
from jaxsar.fitting.identification.methods import GradientDescent
from jaxsar.fitting.placement import Placement, beam_placement, even_placement
from jaxsar.io.config import Section
from jaxsar.takes.scores import Score, distances, estimate_errors, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.models.noise import PlainNoise
from jaxsar.tracking.tracker import ClothTracker

HEADER = ("case", "filter", "MSE m^2", "MEE mm", "forecast RMS mm", "restarts", "ms a frame")


class Study(Section):
    grid: tuple[int, int] = (5, 4)
    arbitrary: Material = Material()
    drop_angle: float = 0.6
    drop_seconds: PositiveFloat = 4.0
    steps: Annotated[int, Field(ge=1)] = 150
    q: list[PositiveFloat] = Field(default_factory=list)
    """Further values of Q's diagonal, for each step."""


class FilterStudy(Scenario):
    tracker: TrackerSection = TrackerSection()
    study: Study = Study()

    def rows(self) -> Iterator[tuple]:
        """Each case differs from "identified" in one way."""
        fine, truth = self.simulate()
        run = self.run.model_copy(update={"release_angle": self.study.drop_angle, "duration": self.study.drop_seconds})
        drop = self.model_copy(update={"fan": None, "run": run}).simulate()[1]
        arbitrary, identified, *takes = self._prepared(fine, even_placement(self.study.grid), truth, drop)
        noise = identified.noise
        if not isinstance(noise, PlainNoise):
            raise InputError("the study needs tracker.plain_noise")
        held = distances([takes[0].positions], [_wanted(identified, *takes)])
        yield "hold the last measurement", "none", 0.0, 0.0, 1e3 * Score.of(held).rms, 0, np.nan
        yield from _compared("arbitrary parameters", arbitrary, *takes)
        yield from _compared("identified", identified, *takes)
        yield from _compared("beam nodes", *self._prepared(fine, beam_placement(self.study.grid), truth, drop)[1:])
        for q in self.study.q:
            yield from _compared(
                f"Q = {q:g} I", replace(identified, noise=replace(noise, process=q / identified.max_step)), *takes
            )
        yield from _compared(f"{self.run.rate / 2:g} Hz", identified, takes[0][::2], takes[1])
        ours = ClothTracker(
            Cloth.from_mesh(
                arbitrary.cloth.mesh, arbitrary.cloth.rest_positions, pinned=arbitrary.cloth.pinned, up=self.shape.up
            ),
            # A learner would hide the difference between the filters.
            learner=False,
        )
        yield from _compared("jaxsar's tracker, unfitted", ours, *takes)

    def _prepared(
        self, fine: Cloth, placement: Placement, truth: Take, drop: Take
    ) -> tuple[ClothTracker, ClothTracker, Take, Take]:
        """The arbitrary and the identified tracker, and their markers with noise and without."""
        if (grid := fine.mesh.grid_nodes) is None:
            raise InputError("the study needs a grid")
        nodes = placement.nearest_nodes(grid)
        camera = self.model_copy(update={"markers": Markers(nodes=nodes.tolist(), noise=self.markers.noise)})
        options = {"pinned": np.flatnonzero(~fine.is_free[nodes]), "forces": self.tracker.forces(self.shape.up)}
        start = self.tracker.build(
            Cloth.grid(fine.rest_positions[nodes], self.study.grid, **options, **self.study.arbitrary.options())
        )
        search = GradientDescent(self.study.steps)
        found = identify(
            start.cloth, camera.measure(drop), search, integrator=start.integrator, substeps=start.substeps
        )
        return start, replace(start, cloth=found.cloth), camera.measure(truth), camera.measure(truth, noisy=False)


def _wanted(tracker: ClothTracker, measured: Take, truth: Take) -> np.ndarray:
    scored = targets(measured, tracker.horizon, round(0.5 / measured.usual_interval()), tracker.cloth.pinned)
    return np.where(np.isnan(scored), np.nan, truth.at(measured.times + tracker.horizon))


def _compared(case: str, tracker: ClothTracker, measured: Take, truth: Take) -> Iterator[tuple]:
    wanted = _wanted(tracker, measured, truth)
    for name, filter, explicit in (
        ("EKF, I + dt J", ExtendedKalman(), True),
        ("EKF", ExtendedKalman(), False),
        ("CKF", CubatureKalman(), False),
    ):
        variant = replace(tracker, filter=filter, explicit_jacobian=explicit)
        variant.run(measured[:2])
        began, forecast = time.perf_counter(), variant.run(measured)
        seconds = time.perf_counter() - began
        free = np.flatnonzero(tracker.cloth.is_free).tolist()
        squares, largest = estimate_errors(measured.select(free), np.asarray(forecast.estimate, float)[:, free])
        score = Score.of(distances([np.asarray(forecast.positions)], [wanted]))
        restarts = int((forecast.report.status == Status.DIVERGED).sum())
        yield case, name, squares.mean(), 1e3 * largest.max(), 1e3 * score.rms, restarts, 1e3 * seconds / len(measured)
