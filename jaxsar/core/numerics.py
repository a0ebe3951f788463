"""Small numerical habits that every JAX package here shares."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsar.core.errors import InputError

Scalar = Float[Array, ""] | float
Field = Float[Array, "3 nodes"]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_State = TypeVar("_State")


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep all float32 digits in matrix products. GPUs otherwise round to three, which is a millimetre in a metre."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def as_floats(value: Any) -> Float[Array, "..."]:
    """Convert to an array of JAX's current float type."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def as_floats_or_none(value: Any) -> Float[Array, "..."] | None:
    return None if value is None else as_floats(value)


def total(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def dot3(a: Float[Array, "3 *rest"], b: Float[Array, "3 *rest"]) -> Float[Array, "*rest"]:
    """Dot product over the first axis. Unlike a matrix product, it fuses with its neighbours and vectorises."""
    return ((a if a.ndim == b.ndim else a[:, None]) * b).sum(axis=0)


def cross3(a: Float[Array, "3 *rest"], b: Float[Array, "3 *rest"]) -> Float[Array, "3 *rest"]:
    return jnp.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def norm3(vector: Float[Array, "3 *rest"]) -> Float[Array, "*rest"]:
    """Length over the first axis, with finite derivatives at zero."""
    return jnp.sqrt(dot3(vector, vector) + 1e-14)


@jax.custom_jvp
def reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For a value that may be tiny. JAX's own second derivative takes its cube first, which float32 cannot hold."""
    return 1 / value


@reciprocal.defjvp
def _reciprocal_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = reciprocal(*primals)
    return result, -(tangents[0] * result) * result


def invert3(matrix: Float[Array, "3 3 *rest"]) -> Float[Array, "3 3 *rest"]:
    """Invert symmetric 3 x 3 matrices in closed form, since a batch of tiny LAPACK calls is slow."""
    # Without this scaling, the derivative squares a determinant that float32 can barely hold.
    scale = jax.lax.stop_gradient(matrix[0, 0] + matrix[1, 1] + matrix[2, 2])
    rows = matrix / scale
    adjugate = jnp.stack([cross3(rows[row - 2], rows[row - 1]) for row in range(3)])
    return adjugate / (dot3(rows[0], adjugate[0]) * scale)


def runge_kutta4(slope: Callable[[_State], _State], state: _State, dt: Scalar) -> _State:
    """One classical step for any pytree."""

    def along(direction: _State, span: Scalar) -> _State:
        return jax.tree.map(lambda value, rate: value + span * rate, state, direction)

    first = slope(state)
    second = slope(along(first, dt / 2))
    third = slope(along(second, dt / 2))
    fourth = slope(along(third, dt))
    return along(jax.tree.map(lambda a, b, c, d: (a + 2 * b + 2 * c + d) / 6, first, second, third, fourth), dt)


def choose(condition: Bool[Array | np.ndarray, "..."], if_true: _State, if_false: _State) -> _State:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def held_constant(tree: _State) -> _State:
    """`stop_gradient` for a pytree that may hold functions too."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def require_positive(name: str, value: ArrayLike, *, or_zero: bool = False) -> None:
    """Refuse a value that is negative, not finite or, unless allowed, zero. Traced values pass unseen."""
    if is_traced(value):
        return
    values = np.asarray(value, dtype=float)
    good = np.isfinite(values) & (values >= 0 if or_zero else values > 0)
    if not good.all():
        wanted = "zero or more" if or_zero else "more than zero"
        raise InputError(f"{name} must be {wanted}, but is {values[~good].flat[0]:g}")


def require_shape(name: str, value: Any, *shape: int) -> None:
    if jnp.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape}, but has shape {jnp.shape(value)}")


def require_count(name: str, value: int, most: int) -> None:
    if not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, but is {value}")
