"""A compression config: a fine simulation, and the coarse cloth that is to move like it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat

from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.material import INTEGRATORS, Material
from jaxsar.experiments.configs.scenario import Scenario, ShakeSection
from jaxsar.fitting.identification.identify import THESIS_ALPHA, Identification, identify
from jaxsar.fitting.identification.methods import Search
from jaxsar.fitting.placement import Placement
from jaxsar.fitting.progress import FitProgress
from jaxsar.io.config import Section
from jaxsar.takes.take import Take
from jaxsar.tracking.tracker import MAX_DENSE_MARKERS


class Coarse(Section):
    grid: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] = (5, 5)
    alpha: NonNegativeFloat = THESIS_ALPHA
    material: Material | None = None
    """Where the search starts. Unless given, the fine cloth's springs and its total mass."""


class Check(Section):
    """The motion that is not fitted: the same scene with these changes."""

    release_angle: float | None = None
    shake: ShakeSection | None = None


class Target(NamedTuple):
    cloth: Cloth
    take: Take
    start: ClothState


class CompressionConfig(Scenario):
    coarse: Coarse = Coarse()
    check: Check = Check()

    def target(self) -> Target:
        """The starting cloth, and the path of the fine nodes that it keeps: those nearest to an even grid."""
        (rows, columns), fine = self.coarse.grid, self.cloth()
        self.refuse("is not for compress, whose markers are the coarse nodes", "markers")
        if self.pin:
            raise InputError("compress takes shape.pinned and [shake], but no [[pin]]")
        grid = fine.mesh.grid_nodes
        if grid is None or rows > len(grid) or columns > grid.shape[1] or rows * columns > MAX_DENSE_MARKERS:
            raise InputError(
                f"the cloth must be a grid of {rows}x{columns} or finer, "
                f"and the coarse one at most {MAX_DENSE_MARKERS} nodes"
            )
        nodes = Placement(np.linspace(0, 1, rows), np.linspace(0, 1, columns)).nearest_nodes(grid)
        material = self.coarse.material or self.as_springs(float(fine.node_mass.sum()))
        options = {"pinned": np.flatnonzero(~fine.is_free[nodes]), "forces": fine.forces, "pin_motion": fine.pin_motion}
        options |= material.options(rope=min(rows, columns) == 1)
        cloth = Cloth.grid(fine.rest_positions[nodes], (rows, columns), **options, obstacles=fine.obstacles)
        cloth = cloth.with_hem(material.hem) if material.hem else cloth
        start = self.start(fine)
        return Target(
            replace(cloth, origin=fine.origin),
            self.simulate()[1].select(nodes.tolist()),
            ClothState(start.positions[nodes], start.velocities[nodes], start.time),
        )

    def compress(
        self, target: Target, search: Search, progress: Callable[[FitProgress], object] | None = None
    ) -> Identification:
        options = {
            "integrator": INTEGRATORS[self.run.integrator](),
            "substeps": self.run.steps_a_frame,
            "alpha": self.coarse.alpha,
        }
        return identify(target.cloth, target.take, search, start=target.start, progress=progress, **options)

    def check_target(self) -> Target:
        """Unless told, the cloth is let go from the other side at half the angle, or from half a radian."""
        angle = self.check.release_angle
        run = self.run.model_copy(
            update={"release_angle": (-self.run.release_angle / 2 or 0.5) if angle is None else angle}
        )
        return self.model_copy(update={"run": run, "shake": self.check.shake or self.shake}).target()


def rms_on(found: Identification, target: Target) -> tuple[float, float]:
    """With the pins moving as they do in that target."""
    return replace(found, matching=replace(found.matching, cloth=target.cloth)).rms_on(target.take, target.start)
