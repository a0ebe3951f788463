"""Every trick for one kind of device, behind a branch by device. None of them changes a result or a setting of JAX."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import choose, is_traced

# On loops of many small operations, handing half of one to another thread costs more than it saves. The expander
# would remove our barriers before they have kept loops apart, and a tiny loop that is hoisted into one kernel cannot
# hold a barrier. A processor without 512-bit vectors ignores the width.
_SKIPPED_PASSES = "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
_CPU_OPTIONS = {"xla_disable_hlo_passes": _SKIPPED_PASSES, "xla_cpu_prefer_vector_width": 512}
# XLA's earlier CPU code generator compiles up to twice as fast, but does not vectorise an update in place.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_LOW_EFFORT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_MAX_CPU_DEVICES = 16
_CPU_BLOCK = 4  # a wider batch of simulations gains little, and falls out of the cache
_ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def default_platform() -> str:
    """Where new arrays, and so the programs that take them, go."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    """For choices that are made on the host, or while tracing."""
    return default_platform() == "cpu"


def prepare_for_batches() -> None:
    """Give a command's process a CPU device for each core, since XLA runs a loop of small operations on one."""
    with contextlib.suppress(RuntimeError):  # JAX has computed already, as in a notebook
        if jax.config.values["jax_num_cpu_devices"] < 1:
            jax.config.update("jax_num_cpu_devices", min(os.cpu_count() or 1, _MAX_CPU_DEVICES))


def prepare_for_frames(cloths: int, gpu: bool = False) -> None:
    """Set a command's process up to answer single frames quickly. It takes effect only before JAX first computes."""
    # A frame is too short to share: it waits for the slowest thread, and idle ones spin on cores that others need.
    os.environ.setdefault("PJRT_NPROC", str(max(min(cloths, os.cpu_count() or 1), 1)))
    # The card draws the picture too, and JAX would take three quarters of its memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not gpu:
        jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    elif on_cpu():
        raise InputError('JAX finds no GPU; leave out --gpu, or run pip install ".[cuda]" in the jaxsar folder')


@functools.cache
def compiler_options() -> dict[str, Any]:
    """The options for the fastest code, of those that this device and this release of XLA accept."""
    return _accepted(_CPU_OPTIONS)


@functools.cache
def quick_options() -> dict[str, Any]:
    """For a program that a person waits to have compiled."""
    return compiler_options() | _accepted(_QUICK)


@functools.cache
def low_effort_options() -> dict[str, Any]:
    """For a large program that runs for less time than it takes to compile."""
    return quick_options() | _accepted(_LOW_EFFORT)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    accepted = {}
    for name, value in options.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: value})
            accepted[name] = value
    return accepted


def tuned_jit(
    function: Callable[_Arguments, _Result], options: Callable[[], dict[str, Any]] = quick_options
) -> Callable[_Arguments, _Result]:
    """Jit with arrays traced and all else static, and with XLA's `options` unless inside another transformation.

    It walks the arguments once. `eqx.filter_jit` walks them several times, which costs a tracker a millisecond.
    """

    def flat(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> _Result:
        leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return cast(Callable[..., _Result], function)(*args, **kwargs)

    flat.__name__ = getattr(function, "__name__", "function")
    nested = jax.jit(flat, static_argnums=(1, 2))
    outermost = functools.cache(lambda: jax.jit(flat, static_argnums=(1, 2), compiler_options=options()))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if isinstance(leaf, _ARRAY_TYPES) else None for leaf in leaves]
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        # Under a caller's jit even a new constant is traced, though the arguments may not be.
        return (nested if is_traced([arrays, jnp.negative(0)]) else outermost())(arrays, others, structure)

    return call


def long_running_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`tuned_jit` for a program that runs for long enough to repay a slower compilation."""
    return tuned_jit(function, compiler_options)


def map_batch(function: Callable[[Any], _Result]) -> Callable[[Any], _Result]:
    """`vmap`, but a loop on the CPU, where a batch of dense algebra falls out of the cache."""
    return functools.partial(jax.lax.map, function) if on_cpu() else jax.vmap(function)


def block_size(size: int, devices: int) -> int:
    """How many simulations of a batch to run at once."""
    return -(-(min(size, _CPU_BLOCK) if on_cpu() else size) // devices) * devices


@jax.custom_batching.custom_vmap
def in_any_member(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether a flag is set anywhere, in any member of any `vmap`. The answer is not batched."""
    return flag.any()


in_any_member.def_vmap(lambda _size, _batched, flags: (in_any_member(flags), False))


@jax.custom_batching.custom_vmap
def if_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """A flag that can be false only for some members of a batch. Outside one it is True, and XLA drops the choice."""
    return jnp.array(True)


if_batched.def_vmap(lambda _size, _batched, flags: (flags, True))


def rarely(needed: Bool[Array, ""], dear: Callable[[], _Result], otherwise: _Result) -> _Result:
    """`dear()` where it is needed. Under `vmap` a `cond` always runs both sides, but this waits until a member asks."""
    return jax.lax.cond(in_any_member(needed), lambda: choose(if_batched(needed), dear(), otherwise), lambda: otherwise)


def barrier(tree: _Result) -> _Result:
    """Keep XLA's CPU back end from fusing two loops into one that it cannot vectorise. A GPU needs that fusion."""
    return jax.lax.optimization_barrier(tree)


@jax.custom_jvp
def junction(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Mark a value that has many uses, so that a gradient adds up their cotangents once and keeps the sum.

    XLA would work that sum out again in each loop that needs it, and such loops grow too long to be vectorised.
    """
    return value


junction.defjvp(lambda primals, tangents: (primals[0], barrier(tangents[0])))


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate by plain copies. A loop into which XLA fuses a concatenation is not vectorised."""
    return barrier(jnp.concatenate(barrier(list(parts)), axis))
