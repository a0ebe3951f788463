"""Simulated annealing, with a batch of chains."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats
from jaxsar.fitting.parameters import Changes, Parameters

_TRIES = 10  # in each step; every fifth moves the shared changes, and the others move single ones
_SHARE_MOVED = 0.4
_SHARE_ACCEPTED = 0.25  # the widths adapt to this
_COOLING = 0.01  # over the whole search


class Problem(Protocol):
    """A pytree."""

    @property
    def parameters(self) -> Parameters: ...

    def cost(self, changes: Changes, /) -> Float[Array, ""]: ...


class _Chains(NamedTuple):
    points: Float[Array, "chains changes"]
    costs: Float[Array, " chains"]
    widths: Float[Array, "2"]
    """Of the shared moves, and of the single ones."""


def anneal(
    problem: Problem, start: tuple[Changes, Any], steps: int, count: int, temperature: float, seed: int, limit: float
) -> Iterator[tuple[Changes, float]]:
    """Yield the best chain's point and cost after each step. `start` is a point and its cost."""
    chains = _Chains(jnp.tile(start[0], (count, 1)), jnp.full(count, start[1]), as_floats([0.5, 0.2]))
    for step, key in enumerate(jax.random.split(jax.random.key(seed), steps)):
        chains = _step(problem, chains, as_floats(temperature * _COOLING ** (step / steps)), key, limit)
        yield chains.points[int(np.argmin(chains.costs))], float(np.min(chains.costs))


@tuned_jit
def _step(problem: Problem, chains: _Chains, temperature: Array, key: Array, limit: float) -> _Chains:
    def attempt(chains: _Chains, row: tuple[Array, Array]) -> tuple[_Chains, None]:
        (points, costs, widths), (key, kind) = chains, row
        draw, pick, luck = jax.random.split(key, 3)
        moving = ((kind == 0) == problem.parameters.is_shared) & jax.random.bernoulli(pick, _SHARE_MOVED, points.shape)
        tries = (points + widths[kind] * moving * jax.random.normal(draw, points.shape)).clip(-limit, limit)
        tried = jax.vmap(problem.cost)(tries)
        taken = jnp.log(tried / costs) < -temperature * jnp.log(jax.random.uniform(luck, costs.shape))
        widths = widths.at[kind].multiply(jnp.exp(0.2 * (taken.mean() - _SHARE_ACCEPTED))).clip(1e-3, 1.5)
        return _Chains(jnp.where(taken[:, None], tries, points), jnp.where(taken, tried, costs), widths), None

    kinds = jnp.minimum(jnp.arange(_TRIES) % 5, 1)
    (points, costs, widths), _ = jax.lax.scan(attempt, chains, (jax.random.split(key, _TRIES), kinds))
    best, worst = jnp.argmin(costs), jnp.argmax(costs)
    return _Chains(points.at[worst].set(points[best]), costs.at[worst].set(costs[best]), widths)
