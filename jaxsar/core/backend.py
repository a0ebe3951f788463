"""Every trick for one kind of device, behind a branch by device.

`by_device` branches as a program is lowered, and so serves exports too. `on_cpu` is for choices that the host makes.
"""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array, Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import choose, is_traced
from jaxsar.core.primitives import batch_first, new_primitive

# On loops of many small operations, handing half of one to another thread costs more than it saves. The expander
# would remove our barriers before they have kept loops apart, and a tiny loop that is hoisted into one kernel cannot
# hold a barrier. A processor without 512-bit vectors ignores the width.
_SKIPPED_PASSES = "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
_CPU_OPTIONS = {"xla_disable_hlo_passes": _SKIPPED_PASSES, "xla_cpu_prefer_vector_width": 512}
# XLA's earlier CPU code generator compiles up to twice as fast, but does not vectorise an update in place.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_LOW_EFFORT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_GPU_OPTIONS = {
    # A loop whose length is not known waits for the host at each turn, unless it is in a CUDA graph. XLA's own list of
    # what a graph may hold lacks WHILE.
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
    # Trying out kernels for each product takes most of the time to compile, and gains a sixth at best.
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_autotune_level": 0,
}
_MAX_CPU_DEVICES = 16
_CPU_BLOCK = 4  # a wider batch of simulations gains little, and falls out of the cache
_ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LinearMap = Callable[..., list[Array]]


def default_platform() -> str:
    """Where new arrays, and so the programs that take them, go."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    return default_platform() == "cpu"


def prepare_for_batches() -> None:
    """Collect garbage less often, and make each core a device, since XLA runs a loop of small operations on one."""
    # Tracing a gradient makes millions of objects, and each full collection would walk them all.
    gc.set_threshold(20_000, 20, 100)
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


def compiler_options() -> dict[str, Any]:
    """The options for the fastest code, of those that this device and this release of XLA accept."""
    return _accepted(_CPU_OPTIONS if on_cpu() else _GPU_OPTIONS)


def quick_options() -> dict[str, Any]:
    """For a program that a person waits to have compiled."""
    return _accepted(_CPU_OPTIONS | _QUICK if on_cpu() else _GPU_OPTIONS)


def low_effort_options() -> dict[str, Any]:
    """For a large program that runs for less time than it takes to compile."""
    return _accepted(_CPU_OPTIONS | _QUICK | _LOW_EFFORT if on_cpu() else _GPU_OPTIONS)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
    outermost = functools.cache(lambda _platform: jax.jit(flat, static_argnums=(1, 2), compiler_options=options()))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if isinstance(leaf, _ARRAY_TYPES) else None for leaf in leaves]
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        # Under a caller's jit even a new constant is traced, though the arguments may not be.
        jitted = nested if is_traced([arrays, jnp.negative(0)]) else outermost(default_platform())
        return jitted(arrays, others, structure)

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


def chunk_size(nodes: int) -> int:
    """How many pairs of a cloth's parts to work on at once. A CPU's must fit its cache, and a GPU's must fill it."""
    least, most = (128, 1024) if on_cpu() else (2048, 1 << 19)
    return min(max(1 << (nodes.bit_length() + (-1 if on_cpu() else 2)), least), most)


def by_device(*arguments: Any, cpu: Callable[..., _Result], other: Callable[..., _Result]) -> _Result:
    """Both are traced, and one is compiled."""
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=other)


def lapack_batch(single: Callable[..., Array], kernel: Callable[..., Array], *batches: Array) -> Array:
    """`vmap(kernel)`, but a loop over `single` on the CPU.

    jaxlib shares a batched LAPACK call among its threads, and waits for them from inside the same pool. As many such
    calls at once as there are cores then deadlock.
    """
    return by_device(*batches, cpu=lambda *each: jax.lax.map(lambda one: single(*one), each), other=jax.vmap(kernel))


@jax.custom_batching.custom_vmap
def most_in_any_member(value: Array) -> Array:
    """The largest count, or whether a flag is set, anywhere in any member of any `vmap`. It is not batched."""
    return value.max()


most_in_any_member.def_vmap(lambda _size, _batched, values: (most_in_any_member(values), False))


@jax.custom_batching.custom_vmap
def if_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """A flag that can be false only for some members of a batch. Outside one it is True, and XLA drops the choice."""
    return jnp.array(True)


if_batched.def_vmap(lambda _size, _batched, flags: (flags, True))


def rarely(needed: Bool[Array, ""], dear: Callable[[], _Result], otherwise: _Result) -> _Result:
    """`dear()` where it is needed. Under `vmap` a `cond` always runs both sides, but this waits until a member asks."""
    asked = most_in_any_member(needed)
    return jax.lax.cond(asked, lambda: choose(if_batched(needed), dear(), otherwise), lambda: otherwise)


def linear_map(forward: _LinearMap, transpose: _LinearMap, *values: Array) -> list[Array]:
    """A linear map of the last axes, with its transpose. Each is given a barrier first, which acts on the CPU alone.

    The transposes that JAX derives from slices are full of padding, and have no barriers where they are needed.
    """
    return _linear_map.bind(*values, forward=forward, transpose=transpose)


def _mapped(barrier: Callable[[Array], Array], *values: Array, forward: _LinearMap, **_: Any) -> list[Array]:
    return forward(barrier, *values)


def _mapped_shapes(*values: Any, forward: _LinearMap, **_: Any) -> Sequence[Any]:
    if forward is _kept_apart:
        return values
    results = jax.eval_shape(functools.partial(forward, _same), *values)
    return [values[0].update(shape=each.shape, weak_type=False) for each in results]


def _mapped_jvp(values: Sequence[Array], tangents: Sequence[Any], **maps: _LinearMap) -> tuple[list[Array], ...]:
    return tuple(_linear_map.bind(*map(ad.instantiate_zeros, each), **maps) for each in (values, tangents))


def _mapped_batch(
    values: Sequence[Array], axes: Sequence[Any], **maps: _LinearMap
) -> tuple[list[Array], Sequence[Any]]:
    if maps["forward"] is _kept_apart:
        return _linear_map.bind(*values, **maps), axes
    results = _linear_map.bind(*batch_first(values, axes), **maps)
    return results, [0] * len(results)


def _mapped_back(cotangents: Sequence[Any], *values: Any, forward: _LinearMap, transpose: _LinearMap) -> list[Any]:
    results = linear_map(transpose, forward, *map(ad.instantiate_zeros, cotangents))
    return [result if ad.is_undefined_primal(each) else None for each, result in zip(values, results, strict=True)]


def _same(value: Any) -> Any:
    return value


_linear_map = new_primitive(
    "jaxsar_linear_map",
    functools.partial(_mapped, jax.lax.optimization_barrier),
    *(_mapped_shapes, _mapped_jvp, _mapped_batch, _mapped_back),
    off_cpu=functools.partial(_mapped, _same),
)


def _kept_apart(barrier: Callable[[Array], Array], *values: Array) -> list[Array]:
    return [barrier(value) for value in values]


def barrier(tree: _Result) -> _Result:
    """Keep XLA's CPU back end from fusing two loops into one that it cannot vectorise. A GPU needs that fusion."""
    return jax.tree.map(lambda leaf: linear_map(_kept_apart, _kept_apart, leaf)[0], tree)


@jax.custom_jvp
def fan_out(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Mark a value that has many uses, so that a gradient adds up their cotangents once and keeps the sum.

    XLA would work that sum out again in each loop that needs it, and such loops grow too long to be vectorised.
    """
    return value


fan_out.defjvp(lambda primals, tangents: (primals[0], barrier(tangents[0])))


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate by plain copies. A loop into which XLA fuses a concatenation is not vectorised."""
    return barrier(jnp.concatenate(barrier(list(parts)), axis))
