"""Find every spring, damper and mass with which a cloth moves as a take does."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsar.cloth.integrators import BackwardEuler, Integrator
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.errors import InputError
from jaxsar.fitting.descent import FitProgress
from jaxsar.identification.optimisers import GradientDescent, Search, cost_of
from jaxsar.identification.shooting import Changes, ShootingProblem
from jaxsar.takes.take import Take

THESIS_ALPHA = 0.001


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    cloth: Cloth
    matching: ShootingProblem
    changes: Changes
    costs: Float[np.ndarray, " steps+1"]
    """At the start, and the lowest so far after each step."""
    seconds: Float[np.ndarray, " steps+1"]
    """When each was reached. The first step includes compiling."""

    def __repr__(self) -> str:
        first, last = (1e3 * self.matching.rms(cost) for cost in self.costs[[0, -1]])
        return f"Identification(RMS from {first:.3g} to {last:.3g} mm in {len(self.costs) - 1} steps)"

    def rms_on(self, take: Take, start: ClothState | None = None) -> tuple[float, float]:
        """The RMS distance from another take, in metres, of the starting cloth and of the identified one."""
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
    """Match a free simulation to the take. If the take is part of a finer simulation, this is model compression.

    Args:
        search: `GradientDescent` unless given.
        start: the state at the take's first frame. Unless given, it is read off the take.
        integrator: `BackwardEuler`, as in the thesis, unless given.
        alpha: a frame's weight is `exp(alpha t)`.
    """
    matching = ShootingProblem.of(cloth, take, integrator or BackwardEuler(), substeps, alpha, start)
    search, best = search or GradientDescent(), jnp.zeros(matching.size)
    costs, seconds, began = [float(cost_of(matching, best))], [0.0], time.perf_counter()
    if not np.isfinite(costs[0]):
        raise InputError(f"the simulation of {take.source} fails from the start; raise substeps, or soften the springs")
    for changes, cost in search.run(matching, best):
        best = changes if cost < costs[-1] else best
        costs.append(min(costs[-1], cost))
        seconds.append(time.perf_counter() - began)
        if progress:
            progress(FitProgress(len(costs) - 1, search.steps, matching.rms(costs[-1])))
    return Identification(matching.changed(best), matching, best, np.array(costs), np.array(seconds))
