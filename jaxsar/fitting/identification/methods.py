"""The searches as `identify` offers them, set up for a shooting problem."""

import abc
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats, require_count, require_positive
from jaxsar.fitting.identification.shooting import ShootingProblem
from jaxsar.fitting.parameters import Changes
from jaxsar.fitting.searches.adam import Adam, Tuning, cosine_decay
from jaxsar.fitting.searches.annealing import anneal
from jaxsar.fitting.searches.gauss_newton import Linearised, Point, Points, gauss_newton

Found = Iterator[tuple[Changes, float]]
_MAX_CHANGE = 8.0
_TUNING = Tuning(momentum=0.7, memory=0.95, max_norm=3.0, max_change=_MAX_CHANGE)


@dataclass(frozen=True)
class Search(abc.ABC):
    steps: int

    def __post_init__(self) -> None:
        require_count("steps", self.steps, 100_000_000)

    @abc.abstractmethod
    def run(self, matching: ShootingProblem, changes: Changes) -> Found:
        """Yield a candidate and its cost over the whole take after each step. The caller keeps the best."""


@dataclass(frozen=True)
class GradientDescent(Search):
    """The default search of `identify`, which follows the gradient of the simulation with Adam.

    Its first steps put the simulation back on the take at intervals (multiple shooting), which keeps the gradient
    useful while the cloth is still far off.
    """

    steps: int = 200
    """The number of steps of Adam."""
    learning_rate: float = 0.2
    """The size of the first steps in the logarithms of the parameters. It shrinks as the search goes on."""
    shooting: float = 1.0
    """The seconds after which the simulation is put back on the take. With zero, it never is."""
    shooting_steps: int = 15
    """How many of the first steps use multiple shooting. At most half of all steps do."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("the learning rate", self.learning_rate)
        require_positive("shooting", self.shooting, or_zero=True)

    def run(self, matching: ShootingProblem, changes: Changes) -> Found:
        """Yield a candidate and its cost after each step. `identify` calls this, and keeps the best.

        Args:
            matching: The problem whose cost is to be lowered.
            changes: The logarithms of the factors on the parameters from which to start.
        """
        fading = cosine_decay(self.learning_rate, self.steps, 0.03)
        adam = Adam(changes, lambda step: fading(step) / (1 + (step / 12) ** 2) ** 0.35, _TUNING)
        best, lowest, frames = changes, np.inf, int(np.ceil(self.shooting / float(matching.dt)))
        for step in range(self.steps):
            segment = frames * (step < min(self.shooting_steps, self.steps / 2))
            cost, slope = _log_gradient(matching, adam.changes, np.int32(segment))
            cost = float(cost_of(matching, adam.changes) if segment else cost)
            yield adam.changes, cost
            best, lowest = (adam.changes, cost) if cost < lowest else (best, lowest)
            adam.step(slope)
            if not np.isfinite(adam.changes).all():
                adam.retreat(best)


@tuned_jit
def cost_of(matching: ShootingProblem, changes: Changes) -> Array:
    return matching.cost(changes)


@tuned_jit
def _log_gradient(matching: ShootingProblem, changes: Changes, segment: Any) -> tuple[Array, Changes]:
    cost, slope = jax.value_and_grad(matching.cost)(changes, segment)
    return cost, slope / cost


@dataclass(frozen=True)
class Annealing(Search):
    """A search for `identify` by simulated annealing, which needs no gradient.

    Several chains run side by side, and a step tries ten random candidates in each. A candidate changes either the
    factors that like parameters share or those of single parameters, by amounts that adapt to how many candidates are
    accepted. After each step, the worst chain moves to the best one's place.
    """

    steps: int = 200
    """The number of steps, each of which runs ten simulations for each chain."""
    chains: int = 2
    """The number of chains."""
    temperature: float = 0.003
    """The share by which an accepted candidate may typically raise the cost at first. It falls a hundredfold."""
    seed: int = 0
    """The seed of the random numbers."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("chains", self.chains, 100_000)
        require_positive("the temperature", self.temperature)

    def run(self, matching: ShootingProblem, changes: Changes) -> Found:
        """Yield the best chain's candidate and its cost after each step. `identify` calls this, and keeps the best.

        Args:
            matching: The problem whose cost is to be lowered.
            changes: The logarithms of the factors on the parameters from which to start.
        """
        problem = functools.partial(_costs_of, matching), matching.parameters.is_shared
        start = changes, cost_of(matching, changes)
        return anneal(*problem, start, self.steps, self.chains, self.temperature, self.seed, _MAX_CHANGE)


@tuned_jit
def _costs_of(matching: ShootingProblem, points: Array) -> Array:
    return jax.vmap(matching.cost)(points)


@dataclass(frozen=True)
class GaussNewton(Search):
    """A search for `identify` by damped Gauss-Newton steps (Levenberg-Marquardt).

    A step costs about one simulation for each parameter, but near the answer a few steps are enough.
    """

    steps: int = 20
    """The number of steps."""

    def run(self, matching: ShootingProblem, changes: Changes) -> Found:
        """Yield the best candidate so far and its cost after each step. `identify` calls this.

        Args:
            matching: The problem whose cost is to be lowered.
            changes: The logarithms of the factors on the parameters from which to start.
        """

        # The shared changes stay, since the single ones can do all that they do.
        shared, own = np.split(np.asarray(changes, float), [matching.parameters.shared])

        def whole(point: Point) -> Changes:
            return as_floats(np.r_[shared, point])

        def costs(points: Points) -> np.ndarray:
            return np.array([cost_of(matching, whole(point)) for point in points])

        def linearise(point: Point, _: int) -> Linearised:
            normal, slope = (np.asarray(part, float) for part in normal_equations(matching, whole(point)))
            return Linearised(normal, slope, costs, point[None])

        return ((whole(point), cost) for point, cost in gauss_newton(linearise, own, self.steps, damping=1e-3))


@tuned_jit
def normal_equations(matching: ShootingProblem, changes: Changes) -> tuple[Array, Array]:
    return matching.normal_equations(changes)
