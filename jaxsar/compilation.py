"""Compile the hot loops with the settings that suit them, and change none of JAX's own."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

# On loops of many small operations, XLA's earlier CPU code generator compiles and runs about twice as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.cache
def compiler_options() -> dict[str, Any]:
    """The options that this device and this release of XLA accept."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def tuned_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`, with `compiler_options` unless a caller's own transformation is under way."""
    nested = eqx.filter_jit(function)
    outermost = functools.cache(lambda: eqx.filter_jit(function, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        # Under a caller's jit even a new constant is traced, though the arguments may not be.
        return (nested if is_traced((args, kwargs, jnp.negative(0))) else outermost())(*args, **kwargs)

    return call
