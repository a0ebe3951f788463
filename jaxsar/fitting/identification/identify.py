"""Find every spring, damper and mass with which a cloth moves as a take does."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.integrators.implicit import BackwardEuler, Integrator
from jaxsar.cloth.integrators.verlet import Verlet
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.errors import InputError
from jaxsar.fitting.identification.methods import GradientDescent, Search, cost_of
from jaxsar.fitting.identification.shooting import ShootingProblem
from jaxsar.fitting.parameters import Changes
from jaxsar.fitting.progress import FitProgress
from jaxsar.takes.take import Take

THESIS_ALPHA = 0.001


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """The cloth that `identify` found, and the course of the search."""

    cloth: Cloth
    """The cloth with the stiffnesses, dampings and masses that matched the take best."""
    matching: ShootingProblem
    """The problem that was solved. Its `rms(cost)` turns a cost into an RMS distance in metres."""
    changes: Changes
    """The logarithms of the factors on the starting parameters: the shared factors, then one for each parameter."""
    costs: Float[np.ndarray, " steps+1"]
    """The weighted sum of squared distances in m²: at the start, and then the lowest so far after each step."""
    seconds: Float[np.ndarray, " steps+1"]
    """The seconds of computing after which each cost was reached. The first step includes compiling."""

    def __repr__(self) -> str:
        first, last = (1e3 * self.matching.rms(cost) for cost in self.costs[[0, -1]])
        return f"Identification(RMS from {first:.3g} to {last:.3g} mm in {len(self.costs) - 1} steps)"

    def rms_on(self, take: Take, start: ClothState | None = None) -> tuple[float, float]:
        """Score the result on another take of the same cloth.

        Args:
            take: That take, with a marker for each node and in the same order.
            start: The cloth's state at the take's first frame. Unless given, it is read off the take.

        Returns:
            The RMS error of the free markers in metres, for the starting cloth and for the identified one.
        """
        other = ShootingProblem.of(
            self.matching.cloth, take, self.matching.integrator, self.matching.substeps, 0.0, start
        )
        return other.rms(float(cost_of(other, 0 * self.changes))), other.rms(float(cost_of(other, self.changes)))


def identify(
    cloth: Cloth,
    take: Take,
    search: Search | None = None,
    *,
    start: ClothState | None = None,
    integrator: Integrator | None = None,
    substeps: int = 1,
    alpha: float = THESIS_ALPHA,
    progress: Callable[[FitProgress], object] | None = None,
) -> Identification:
    """Fit every spring's stiffness and damping, and every node's mass, so that a simulation follows a take.

    The simulation runs freely from the first frame. The pins follow the take, unless the cloth has a `pin_motion` of
    its own. If the take holds some of the nodes of a finer simulation, the result is a coarse model of that.

    Args:
        cloth: The cloth from which the search starts. A material's arrays are fitted in place of the springs, except
            for its density and any that are zero.
        take: The motion to match. It needs at least 10 frames, and a marker for each node in the same order.
        search: A `GradientDescent`, `Annealing` or `GaussNewton`. It is `GradientDescent()` unless given.
        start: The cloth's state at the take's first frame. Unless given, it is read off the take.
        integrator: The integrator. Unless given, it is `BackwardEuler()` for springs and `Verlet()` for a material.
        substeps: The number of the integrator's steps in each frame.
        alpha: How much more the later frames count, in 1/s. The squared distances at `t` seconds after the first frame
            have the weight `exp(alpha t)`.
        progress: A function that is called with a `FitProgress` after each step of the search.
    """
    integrator = integrator or (BackwardEuler() if cloth.material is None else Verlet())
    matching = ShootingProblem.of(cloth, take, integrator, substeps, alpha, start)
    search, best = search or GradientDescent(), matching.parameters.no_change()
    costs, seconds, began = [float(cost_of(matching, best))], [0.0], time.perf_counter()
    if not np.isfinite(costs[0]):
        raise InputError(f"the simulation of {take.source} fails from the start; raise substeps, or soften the cloth")
    for changes, cost in search.run(matching, best):
        best = changes if cost < costs[-1] else best
        costs.append(min(costs[-1], cost))
        seconds.append(time.perf_counter() - began)
        if progress:
            progress(FitProgress(len(costs) - 1, search.steps, matching.rms(costs[-1])))
    return Identification(matching.changed(best), matching, best, np.array(costs), np.array(seconds))
