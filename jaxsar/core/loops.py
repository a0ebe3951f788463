"""A loop whose length is known only at run time, and which has derivatives in both directions.

JAX cannot differentiate a `while_loop` in reverse, and a `custom_vjp` would give up forward mode. So the loop and its
tangent are primitives of our own. The tangent's transpose runs the loop again, and then walks back through it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Int

from jaxsar.core.backend import barrier, if_batched, most_in_any_member
from jaxsar.core.numerics import as_floats, choose
from jaxsar.core.primitives import batch_first, new_primitive

# The stores of a backward pass are filled anew for each loop, and most loops are short, so they are small.
_BLOCK = 24
_CHECKPOINTS = 6
MAX_REPEATS = 2304
_FIRST = np.int32(0)
_State = TypeVar("_State")
_Arrays = list[Array]
_Map = Callable[[Sequence[Array], Sequence[Any]], _Arrays]
"""A function of constants and of a state. A loop's step gets its own number before the state."""
_Step = Callable[[Array, _Arrays, _Arrays], _Arrays]


def repeat(step: Callable[[_State], _State], state: _State, count: int | Int[Array, ""]) -> _State:
    """Apply `step` to a pytree of floats `count` times. A count that is traced must not exceed `MAX_REPEATS`."""
    if isinstance(count, int):
        return step(state) if count == 1 else jax.lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
    return _counted(lambda _, state: step(state), state, count)


def repeat_while(unfinished: Callable[[_State], Array], step: Callable[[_State], _State], state: _State) -> _State:
    """`repeat` for as long as the state is unfinished, which must end. Derivatives take the count as it came out."""
    leaves, structure = jax.tree.flatten(state)
    leaves = [as_floats(leaf) for leaf in (0, unfinished(state), *leaves)]

    def turn(_number: Array, turns: Array, _: Array, *leaves: Array) -> _Arrays:
        after = step(jax.tree.unflatten(structure, leaves))
        return [as_floats(leaf) for leaf in (turns + 1, unfinished(after), *jax.tree.leaves(after))]

    flat, constants = closure_of(turn, _FIRST, *leaves)
    return jax.tree.unflatten(structure, _while.bind(*constants, *leaves, step=flat, size=len(leaves))[2:])


def linear_with_transpose(
    known: Sequence[Array], linear: Sequence[Array], size: int, forward: _Map, backward: _Map
) -> _Arrays:
    """`forward(known, linear)`, whose results have the shapes of the last `size` of `linear`."""
    return _linear.bind(*known, *linear, known=len(known), size=size, forward=forward, backward=backward)


def closure_of(function: Callable[..., _Arrays], *example: Any) -> tuple[_Map, _Arrays]:
    """All the arrays that a function closes over, and the function of those and of its own arguments."""
    traced = jax.make_jaxpr(function)(*example)
    jaxpr = traced.jaxpr
    return lambda constants, arguments: jax.core.eval_jaxpr(jaxpr, constants, *arguments), list(traced.consts)


def without_derivatives(function: Callable[[], Array]) -> Array:
    """`stop_gradient` on all that a function closes over."""
    flat, constants = closure_of(lambda: [function()])
    return flat(jax.lax.stop_gradient(constants), [])[0]


def is_loop(primitive: Primitive, *_: Any, **__: Any) -> bool:
    """A policy for `jax.checkpoint` that keeps the results of these loops, which are small and took long."""
    return primitive in (_loop, _while)


def _counted(step: Callable[[Array, _State], _State], state: _State, count: Array) -> _State:
    """`repeat` for a step that also takes its own number, which is the same in all the members of a batch."""
    leaves, structure = jax.tree.flatten(state)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def turn(number: Array, *leaves: Array) -> _Arrays:
        return jax.tree.leaves(step(number, jax.tree.unflatten(structure, leaves)))

    # What `step` closes over becomes an argument, so that it can have a derivative too.
    flat, constants = closure_of(turn, _FIRST, *leaves)
    return jax.tree.unflatten(structure, _loop.bind(count, *constants, *leaves, step=flat, size=len(leaves)))


def _run(count: Array, *arguments: Array, step: _Map, size: int) -> _Arrays:
    constants, state = arguments[:-size], list(arguments[-size:])
    return jax.lax.fori_loop(
        _FIRST, count.astype(_FIRST.dtype), lambda number, at: step(constants, [number, *at]), state
    )


def _batch_loop(arguments: Sequence[Array], axes: Sequence[Any], step: _Map, size: int) -> tuple[_Arrays, list[int]]:
    count, constants, state = arguments[0], arguments[1:-size], batch_first(arguments, axes)[-size:]

    def one(number: Array, count: Array, constants: Sequence[Array], state: _Arrays) -> _Arrays:
        after = step(constants, [number, *state])
        return after if axes[0] is None else choose(number < count, after, state)

    every = jax.vmap(one, (None, axes[0], tuple(axes[1:-size]), 0))
    return _counted(lambda number, state: every(number, count, tuple(constants), state), state, count.max()), [0] * size


def _run_while(*arguments: Array, step: _Map, size: int) -> _Arrays:
    constants, state = arguments[:-size], list(arguments[-size:])
    return jax.lax.while_loop(lambda at: at[1] > 0, lambda at: step(constants, [_FIRST, *at]), state)


def _batch_while(arguments: Sequence[Array], axes: Sequence[Any], step: _Map, size: int) -> tuple[_Arrays, list[int]]:
    def one(constants: Sequence[Array], at: _Arrays) -> _Arrays:
        return choose(at[1] > 0, step(constants, [_FIRST, *at]), at)

    every = jax.vmap(one, (tuple(axes[:-size]), 0))
    constants, state = tuple(arguments[:-size]), batch_first(arguments, axes)[-size:]
    return repeat_while(lambda at: (at[1] > 0).any(), lambda at: every(constants, at), state), [0] * size


def _while_jvp(primals: Sequence[Array], tangents: Sequence[Any], step: _Map, size: int) -> tuple[_Arrays, _Arrays]:
    end = _while.bind(*primals, step=step, size=size)
    return end, _tangents([end[0].astype(int), *primals], [None, *tangents], step, size)


def _loop_jvp(primals: Sequence[Array], tangents: Sequence[Any], **loop: Any) -> tuple[_Arrays, _Arrays]:
    return _loop.bind(*primals, **loop), _tangents(primals, tangents, **loop)


def _tangents(primals: Sequence[Array], tangents: Sequence[Any], step: _Map, size: int) -> _Arrays:
    varied = [index for index, tangent in enumerate(tangents[1:-size]) if not isinstance(tangent, ad.Zero)]

    def unpack(known: Sequence[Array]) -> tuple[_Step, Array, _Arrays, _Arrays]:
        """The step as a function of those constants that vary, and the loop's arguments."""
        count, constants, state = known[0], known[1:-size], list(known[-size:])

        def partial(number: Array, values: _Arrays, state: _Arrays) -> _Arrays:
            changed = dict(zip(varied, values, strict=True))
            return step([changed.get(index, each) for index, each in enumerate(constants)], [number, *state])

        return partial, count, [constants[index] for index in varied], state

    def forward(known: Sequence[Array], linear: Sequence[Array]) -> _Arrays:
        step, count, values, state = unpack(known)

        def both(number: Array, pair: Any) -> Any:
            return jax.jvp(functools.partial(step, number), (values, pair[0]), (list(linear[:-size]), pair[1]))

        return _counted(both, (state, list(linear[-size:])), count)[1]

    def backward(known: Sequence[Array], linear: Sequence[Array]) -> _Arrays:
        return _pull_back(*unpack(known), list(linear))

    linear = [*(tangents[1 + index] for index in varied), *map(ad.instantiate_zeros, tangents[-size:])]
    return linear_with_transpose(primals, linear, size, forward, backward)


class _Replay(NamedTuple):
    state: _Arrays
    checkpoints: _Arrays
    block: _Arrays
    """The states from which the steps of the latest block began."""


def _pull_back(step: _Step, count: Array, values: _Arrays, state: _Arrays, cotangents: _Arrays) -> _Arrays:
    """Replay the loop up to the end of a block, and walk back through that block. The last block comes first.

    The first replay passes all the checkpoints, and later ones start from those.
    """
    # With one bound for a whole batch, vmap does not have to copy the stores in each pass.
    most = most_in_any_member(count).astype(_FIRST.dtype)
    blocks = -(-most // _BLOCK)
    stride = jnp.maximum(-(-blocks // _CHECKPOINTS), 1)

    def begin(block: Array) -> Array:
        """The first block is the short one, since it is replayed most often."""
        return jnp.maximum(most - (blocks - block) * _BLOCK, 0)

    def back_through(passed: Array, carry: tuple[_Replay, _Arrays, _Arrays]) -> tuple[_Replay, _Arrays, _Arrays]:
        last = blocks - 1 - passed
        first, length = jnp.where(passed == 0, 0, last - last % stride), begin(last + 1) - begin(last)

        def replay(passed: Array, before: _Replay) -> _Replay:
            def record(index: Array, pair: tuple[_Arrays, _Arrays]) -> tuple[_Arrays, _Arrays]:
                state = step(begin(block) + index, values, pair[0])
                return state, _written(pair[1], index + 1, state)

            block = first + passed
            # A block between two checkpoints writes to the later one, which is written again if it is still needed.
            checkpoints = _written(before.checkpoints, -(-block // stride), before.state)
            steps = begin(block + 1) - begin(block) - (block == last)
            state, states = _counted(record, (before.state, _written(before.block, 0, before.state)), steps)
            return _Replay(state, checkpoints, states)

        def back(passed: Array, carry: tuple[_Arrays, _Arrays]) -> tuple[_Arrays, _Arrays]:
            index = length - 1 - passed
            taken = functools.partial(step, begin(last) + index)
            by_values, by_state = jax.vjp(taken, values, _read(stores.block, index))[1](carry[1])
            pulled = jax.tree.map(jnp.add, carry[0], by_values), by_state
            return choose(if_batched(begin(last) + index < count), pulled, carry)

        stores = carry[0]._replace(state=_read(carry[0].checkpoints, first // stride))
        stores = _counted(replay, stores, last - first + 1)
        return stores, *_counted(back, carry[1:], length)

    stores = ([jnp.broadcast_to(each, (size + 1, *each.shape)) for each in state] for size in (_CHECKPOINTS, _BLOCK))
    start = _Replay(state, *stores), jax.tree.map(jnp.zeros_like, values), cotangents
    _, by_values, by_state = _counted(back_through, start, blocks)
    return [*by_values, *by_state]


def _written(stores: _Arrays, index: Array | int, state: _Arrays) -> _Arrays:
    pairs = zip(stores, state, strict=True)
    return [jax.lax.dynamic_update_index_in_dim(*pair, index, 0, allow_negative_indices=False) for pair in pairs]


def _read(stores: _Arrays, index: Array) -> _Arrays:
    """The barrier keeps the indexing out of the step's loops, which could not be vectorised with it."""
    state = [jax.lax.dynamic_index_in_dim(each, index, 0, False, allow_negative_indices=False) for each in stores]
    return barrier(state)


def _apply(*arguments: Array, known: int, forward: _Map, **_: Any) -> _Arrays:
    """A linear map that knows its transpose. Both take the first `known` arguments too, in which neither is linear."""
    return forward(arguments[:known], arguments[known:])


def _linear_jvp(primals: Sequence[Array], tangents: Sequence[Any], **maps: Any) -> tuple[_Arrays, _Arrays]:
    varied = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*values: Array) -> _Arrays:
        changed = dict(zip(varied, values, strict=True))
        return _apply(*(changed.get(index, each) for index, each in enumerate(primals)), **maps)

    tangent = jax.jvp(apply, [primals[index] for index in varied], [tangents[index] for index in varied])[1]
    return _linear.bind(*primals, **maps), tangent


def _transpose(cotangents: Sequence[Any], *arguments: Any, known: int, backward: _Map, **_: Any) -> list[Any]:
    results = backward(arguments[:known], [ad.instantiate_zeros(each) for each in cotangents])
    wanted = zip(arguments[known:], results, strict=True)
    return [None] * known + [result if ad.is_undefined_primal(each) else None for each, result in wanted]


def _batch_linear(arguments: Sequence[Array], axes: Sequence[Any], known: int, size: int, **maps: _Map) -> tuple:
    def batched(function: _Map) -> _Map:
        return lambda constants, linear: jax.vmap(function, (tuple(axes[:known]), 0))(tuple(constants), linear)

    linear, maps = batch_first(arguments, axes)[known:], {name: batched(each) for name, each in maps.items()}
    return _linear.bind(*arguments[:known], *linear, known=known, size=size, **maps), [0] * size


def _like_the_state(*arguments: Any, size: int, **_: Any) -> Sequence[Any]:
    return arguments[-size:]


_loop = new_primitive("jaxsar_loop", _run, _like_the_state, _loop_jvp, _batch_loop)
_while = new_primitive("jaxsar_while", _run_while, _like_the_state, _while_jvp, _batch_while)
_linear = new_primitive("jaxsar_loop_tangent", _apply, _like_the_state, _linear_jvp, _batch_linear, _transpose)
