"""Work on the part of a buffer that is in use, at a cost that follows that part, with derivatives of any order."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsar.core.backend import barrier, most_in_any_member
from jaxsar.core.loops import linear_with_transpose

_Items = TypeVar("_Items")
_Sums = TypeVar("_Sums")
_Work = Callable[[Any, Any, _Items, _Sums], tuple[_Items, _Sums]]


def over_chunks(
    work: _Work[_Items, _Sums], size: int, count: Int[Array, ""], fixed: Any, shared: Any, items: _Items, sums: _Sums
) -> tuple[_Items, _Sums]:
    """Run `work(fixed, shared, items, sums)` on chunks that cover the first `count` items, or more in a batch.

    `fixed` and `items` are cut along their last axis, whose length `size` divides. `fixed` has no derivative. `work`
    returns the chunk's new items, and the sums with its part added. It must close over no traced value.
    """
    return _over_chunks(work, size, most_in_any_member(-(-count // size)), fixed, shared, items, sums)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _over_chunks(work: _Work, size: int, chunks: Array, fixed: Any, shared: Any, items: Any, sums: Any) -> Any:
    def one(chunk: Array, carry: Any) -> Any:
        def cut(whole: Array) -> Array:
            return barrier(jax.lax.dynamic_slice_in_dim(whole, chunk * size, size, -1))

        def pasted(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, barrier(part), chunk * size, -1)

        part, sums = work(jax.tree.map(cut, fixed), shared, jax.tree.map(cut, carry[0]), carry[1])
        return jax.tree.map(pasted, carry[0], part), sums

    return jax.lax.fori_loop(0, chunks, one, (items, sums))


@_over_chunks.defjvp
def _tangent(work: _Work, size: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    known, arguments = jax.tree.flatten(primals)
    linear, inputs = jax.tree.flatten(tuple(tangents[2:]))
    outputs = jax.tree.structure(tuple(primals[3:]))

    def part(fixed: Any, like: Any) -> Callable[[Any, Any], Any]:
        return lambda shared, items: work(fixed, shared, items, jax.tree.map(jnp.zeros_like, like))

    def push(fixed: Any, shared: Any, items: Any, sums: Any) -> Any:
        changed, more = jax.jvp(part(fixed, sums), (shared[0], items[0]), (shared[1], items[1]))[1]
        return (items[0], changed), jax.tree.map(jnp.add, sums, more)

    def pull(fixed: Any, shared: Any, items: Any, sums: Any) -> Any:
        more, changed = jax.vjp(part(fixed, shared[1]), shared[0], items[0])[1]((items[1], shared[1]))
        return (items[0], changed), jax.tree.map(jnp.add, sums, more)

    def forward(known: Sequence[Array], linear: Sequence[Array]) -> list[Array]:
        chunks, fixed, shared, items, _ = jax.tree.unflatten(arguments, known)
        by_shared, by_items, by_sums = jax.tree.unflatten(inputs, linear)
        both, sums = _over_chunks(push, size, chunks, fixed, (shared, by_shared), (items, by_items), by_sums)
        return jax.tree.leaves((both[1], sums))

    def backward(known: Sequence[Array], linear: Sequence[Array]) -> list[Array]:
        chunks, fixed, shared, items, _ = jax.tree.unflatten(arguments, known)
        (by_items, by_sums), nothing = jax.tree.unflatten(outputs, linear), jax.tree.map(jnp.zeros_like, shared)
        both, by_shared = _over_chunks(pull, size, chunks, fixed, (shared, by_sums), (items, by_items), nothing)
        return jax.tree.leaves((by_shared, both[1], by_sums))

    tangent = linear_with_transpose(known, linear, outputs.num_leaves, forward, backward)
    return _over_chunks(work, size, *primals), jax.tree.unflatten(outputs, tangent)
