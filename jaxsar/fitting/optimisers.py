"""Three ways to minimise the cost of a shooting problem, behind one interface."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats, require_count, require_positive
from jaxsar.fitting.shooting import SHARED, Changes, ShootingProblem

Found = Iterator[tuple[Changes, float]]
_MAX_CHANGE = 8.0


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
        state, best, lowest, caution = _ADAM.init(changes), changes, np.inf, 1.0
        fading = optax.cosine_decay_schedule(self.learning_rate, self.steps, 0.03)
        for step in range(self.steps):
            segment = int(np.ceil(self.shooting / float(matching.dt))) * (
                step < min(self.shooting_steps, self.steps / 2)
            )
            rate = as_floats(caution * fading(step) / (1 + (step / 12) ** 2) ** 0.35)
            moved, state, cost = _descend(matching, changes, state, rate, np.int32(segment))
            cost = float(cost_of(matching, changes) if segment else cost)
            yield changes, cost
            best, lowest = (changes, cost) if cost < lowest else (best, lowest)
            changes = moved
            if not np.isfinite(moved).all():
                changes, state, caution = best, _ADAM.init(best), caution / 2


_ADAM = optax.chain(optax.clip_by_global_norm(3.0), optax.scale_by_adam(b1=0.7, b2=0.95))


@tuned_jit
def cost_of(matching: ShootingProblem, changes: Changes) -> Array:
    return matching.cost(changes)


@tuned_jit
def _descend(
    matching: ShootingProblem, changes: Changes, state: Any, rate: Array, segment: Any
) -> tuple[Changes, Any, Array]:
    cost, slope = jax.value_and_grad(matching.cost)(changes, segment)
    direction, state = _ADAM.update(slope / cost, state)
    return (changes - rate * jnp.asarray(direction)).clip(-_MAX_CHANGE, _MAX_CHANGE), state, cost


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
        points, costs = jnp.tile(changes, (self.chains, 1)), jnp.full(self.chains, cost_of(matching, changes))
        widths = as_floats([0.5, 0.2])
        for step, key in enumerate(jax.random.split(jax.random.key(self.seed), self.steps)):
            temperature = as_floats(self.temperature * 0.01 ** (step / self.steps))
            points, costs, widths = _anneal(matching, points, costs, widths, temperature, key)
            yield points[int(np.argmin(costs))], float(np.min(costs))


@tuned_jit
def _anneal(
    matching: ShootingProblem, points: Array, costs: Array, widths: Array, temperature: Array, key: Array
) -> Any:
    is_shared = jnp.arange(matching.size) < SHARED

    def attempt(carry: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], None]:
        (points, costs, widths), (key, kind) = carry, row
        draw, pick, luck = jax.random.split(key, 3)
        moving = (is_shared == (kind == 0)) & jax.random.bernoulli(pick, 0.4, points.shape)
        tries = (points + widths[kind] * moving * jax.random.normal(draw, points.shape)).clip(-_MAX_CHANGE, _MAX_CHANGE)
        tried = jax.vmap(matching.cost)(tries)
        taken = jnp.log(tried / costs) < -temperature * jnp.log(jax.random.uniform(luck, costs.shape))
        widths = widths.at[kind].multiply(jnp.exp(0.2 * (taken.mean() - 0.25))).clip(1e-3, 1.5)
        return (jnp.where(taken[:, None], tries, points), jnp.where(taken, tried, costs), widths), None

    kinds = jnp.minimum(jnp.arange(10) % 5, 1)
    (points, costs, widths), _ = jax.lax.scan(attempt, (points, costs, widths), (jax.random.split(key, 10), kinds))
    best, worst = jnp.argmin(costs), jnp.argmax(costs)
    return points.at[worst].set(points[best]), costs.at[worst].set(costs[best]), widths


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
        cost, damping = float(cost_of(matching, changes)), 1e-3
        for _ in range(self.steps):
            normal, slope = (np.asarray(part, float) for part in normal_equations(matching, changes))
            for _ in range(8 * bool(np.isfinite(normal).all())):
                step = -np.linalg.solve(normal + damping * np.diagonal(normal).mean() * np.eye(len(slope)), slope)
                attempt = changes + as_floats(np.pad(step.clip(-1, 1), (SHARED, 0)))
                if (tried := float(cost_of(matching, attempt))) < cost:
                    changes, cost, damping = attempt, tried, max(damping / 10, 1e-9)
                    break
                damping *= 8
            yield changes, cost


@tuned_jit
def normal_equations(matching: ShootingProblem, changes: Changes) -> tuple[Array, Array]:
    return matching.normal_equations(changes)
