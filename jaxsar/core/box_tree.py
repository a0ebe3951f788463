"""Find the boxes that overlap, by a wide tree of bounding boxes. It needs no buffer that could fill up."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsar.core.backend import barrier, most_in_any_member

WIDTH = 16  # children of a branch; the hits among them are the bits of one word
_Carry = TypeVar("_Carry")
Indices = Int[Array, " chunk"]


class Boxes(NamedTuple):
    low: Float[Array, "axes boxes"]
    high: Float[Array, "axes boxes"]


def compact_order(points: Float[Array, "3 points"], groups: Int[np.ndarray, " points"]) -> Int[Array, " points"]:
    """The order of a k-d tree, in which each run of points lies close together. The groups, which rise, stay put."""
    count, levels = len(groups), (len(groups) - 1).bit_length()
    runs = count // WIDTH + int(groups[-1]) + 1

    def halve(level: Array, order: Array) -> Array:
        run, at = (jnp.arange(count) >> (levels - level)) + groups, points.T[order]
        extents = jax.ops.segment_max(at, run, runs) - jax.ops.segment_min(at, run, runs)
        along = jnp.take_along_axis(at, extents.argmax(axis=1)[run, None], axis=1)[:, 0]
        return jax.lax.sort((run, along, order), num_keys=2)[2]

    return jax.lax.fori_loop(0, levels - WIDTH.bit_length() + 1, halve, jnp.arange(count, dtype=jnp.int32))


def visit_overlaps(
    seekers: Boxes,
    targets: Boxes,
    wanted: Callable[[Indices, Indices], Bool[Array, "chunk width"]],
    visit: Callable[[Indices, Indices, Bool[Array, " chunk"], _Carry], _Carry],
    going: Callable[[_Carry], Bool[Array, ""]],
    carry: _Carry,
    chunk: int,
) -> _Carry:
    """Call `visit(seekers, targets, real, carry)` on chunks of the overlapping pairs, in rising order, while `going`.

    The targets should be in a `compact_order`. `wanted(seekers, rows)` rules pairs out early, among `in_rows` of them.
    """
    # With these signs, a parent is the least of its children, and an overlap is one comparison.
    limits, bounds = (
        barrier(jnp.concatenate([seekers.high, -seekers.low]).T),
        jnp.concatenate([targets.low, -targets.high]),
    )
    levels = [in_rows(bounds, jnp.inf)]
    while len(levels[0]) > 1:
        levels.insert(0, in_rows(levels[0].min(axis=2).T, jnp.inf))

    def in_chunks(count: Any, work: Callable[[Indices, _Carry], _Carry], carry: _Carry) -> _Carry:
        def step(at: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            return at[0] + chunk, work(at[0] + jnp.arange(chunk, dtype=jnp.int32), at[1])

        start = jnp.int32(0), carry
        return jax.lax.while_loop(lambda at: most_in_any_member((at[0] < count) & going(at[1])), step, start)[1]

    def descend(level: int, who: Indices, rows: Indices, real: Array, carry: _Carry) -> _Carry:
        if level == len(levels):
            return visit(who, rows, real, carry)
        children, own = barrier((take(levels[level], rows), take(limits, who)))
        hits = real[:, None]
        for side in range(len(bounds)):
            hits &= children[:, side] <= own[:, side, None]
        if level == len(levels) - 1:
            hits &= wanted(who, rows)
        bits = jnp.where(hits, np.uint32(1) << np.arange(WIDTH, dtype=np.uint32), 0)
        words = barrier(barrier(bits).sum(axis=1, dtype=jnp.uint32))
        counts = jax.lax.population_count(words).astype(jnp.int32)
        ends = jnp.cumsum(counts, dtype=jnp.int32)

        def follow(ranks: Indices, carry: _Carry) -> _Carry:
            passed = jnp.zeros(chunk, jnp.int32).at[jnp.maximum(ends - ranks[0], 0)].add(1, mode="drop")
            entry = jnp.minimum(jnp.cumsum(passed, dtype=jnp.int32), chunk - 1)
            seeker, row, word, first = barrier([take(each, entry) for each in (who, rows, words, ends - counts)])
            real = ranks < ends[-1]
            child = barrier(jnp.where(real, row * WIDTH + _set_bit(word, ranks - first), 0))
            return descend(level + 1, seeker, child, real, carry)

        return in_chunks(ends[-1], follow, carry)

    def begin(who: Indices, carry: _Carry) -> _Carry:
        return descend(0, jnp.minimum(who, len(limits) - 1), jnp.zeros_like(who), who < len(limits), carry)

    return in_chunks(len(limits), begin, carry)


def in_rows(values: Array, empty: float) -> Array:
    """From `(values, targets)` to `(rows, values, WIDTH)`."""
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % WIDTH)), constant_values=empty)
    return barrier(padded.reshape(len(values), -1, WIDTH).swapaxes(0, 1))


def take(values: Array, indices: Array) -> Array:
    """For indices that are known to be in range."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _set_bit(words: UInt32[Array, " chunk"], rank: Indices) -> Indices:
    """Where the set bit of that rank is, by bisection."""
    place = jnp.zeros_like(words)
    for step in (8, 4, 2, 1):
        below = jax.lax.population_count(words << (32 - step - place)).astype(jnp.int32)
        place += jnp.where(below <= rank, np.uint32(step), np.uint32(0))
    return place.astype(jnp.int32)
