"""What it takes to define a JAX primitive."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def new_primitive(
    name: str,
    apply: Callable,
    shapes: Callable,
    jvp: Callable,
    batch: Callable,
    transpose: Callable | None = None,
    off_cpu: Callable | None = None,
) -> Primitive:
    """`off_cpu` takes the place of `apply` in a program that is lowered for another device."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(off_cpu or apply))
    mlir.register_lowering(primitive, mlir.lower_fun(apply), platform="cpu")
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batch
    if transpose:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def batch_first(arguments: Sequence[Array], axes: Sequence[Any]) -> list[Array]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(each.shape[axis] for each, axis in pairs if axis is not None)
    return [
        jnp.broadcast_to(each, (size, *jnp.shape(each))) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in pairs
    ]
