"""Simulated annealing, with a batch of chains."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats
from jaxsar.fitting.parameters import Changes

_TRIES = 10  # in each step; every fifth moves the shared changes, and the others move single ones
_SHARE_MOVED = 0.4
_SHARE_ACCEPTED = 0.25  # the widths adapt to this
_COOLING = 0.01  # over the whole search


class _Chains(NamedTuple):
    points: Float[Array, "chains changes"]
    costs: Float[Array, " chains"]
    widths: Float[Array, "2"]
    """Of the shared moves, and of the single ones."""


def anneal(
    costs_of: Callable[[Float[Array, "chains changes"]], Any],
    is_shared: Bool[np.ndarray, " changes"],
    start: tuple[Changes, Any],
    steps: int,
    count: int,
    temperature: float,
    seed: int,
    limit: float,
) -> Iterator[tuple[Changes, float]]:
    """Yield the best chain's point and cost after each step. `start` is a point and its cost, which is positive."""
    chains = _Chains(jnp.tile(start[0], (count, 1)), jnp.full(count, start[1]), as_floats([0.5, 0.2]))
    for step, key in enumerate(jax.random.split(jax.random.key(seed), steps)):
        heat = as_floats(temperature * _COOLING ** (step / steps))
        for attempt, keys in enumerate(jax.random.split(key, _TRIES)):
            kind = np.int32(attempt % 5 > 0 or not is_shared.any())
            tries = _proposed(chains, kind, is_shared, keys, limit)
            chains = _judged(chains, kind, tries, as_floats(np.asarray(costs_of(tries))), heat, keys)
        (points, costs, widths), best, worst = chains, np.argmin(chains.costs), np.argmax(chains.costs)
        chains = _Chains(points.at[worst].set(points[best]), costs.at[worst].set(costs[best]), widths)
        yield points[best], float(costs[best])


@tuned_jit
def _proposed(chains: _Chains, kind: Any, is_shared: Any, key: Array, limit: float) -> Float[Array, "chains changes"]:
    (draw, pick, _), shape = jax.random.split(key, 3), chains.points.shape
    moving = ((kind == 0) == is_shared) & jax.random.bernoulli(pick, _SHARE_MOVED, shape)
    return (chains.points + chains.widths[kind] * moving * jax.random.normal(draw, shape)).clip(-limit, limit)


@tuned_jit
def _judged(chains: _Chains, kind: Any, tries: Array, tried: Array, temperature: Array, key: Array) -> _Chains:
    (points, costs, widths), luck = chains, jax.random.split(key, 3)[2]
    taken = jnp.log(tried / costs) < -temperature * jnp.log(jax.random.uniform(luck, costs.shape))
    widths = widths.at[kind].multiply(jnp.exp(0.2 * (taken.mean() - _SHARE_ACCEPTED))).clip(1e-3, 1.5)
    return _Chains(jnp.where(taken[:, None], tries, points), jnp.where(taken, tried, costs), widths)
