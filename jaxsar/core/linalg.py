"""Dense algebra on positive definite matrices, which is safe under `vmap` on every device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.backend import lapack_batch
from jaxsar.core.numerics import full_precision

Square = Float[Array, "size size"]
Columns = Float[Array, "size columns"]


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite."""
    return _factorise(matrix)


@cholesky.defjvp
@full_precision
def _cholesky_tangent(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    factor = cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    lower_half = jnp.tri(len(factor), dtype=factor.dtype) - jnp.eye(len(factor), dtype=factor.dtype) / 2
    return factor, factor @ (whitened * lower_half)


@full_precision
def solve_lower(factor: Square, columns: Columns, *, transposed: bool = False) -> Columns:
    """`inverse(factor) @ columns`, or the same with the factor transposed."""
    return jax.lax.custom_linear_solve(
        lambda solution: (factor.T if transposed else factor) @ solution,
        columns,
        lambda _, right_side: _substitution(transposed)(factor, right_side),
        lambda _, right_side: _substitution(not transposed)(factor, right_side),
    )


def solve_factorised(factor: Square, columns: Columns) -> Columns:
    """`inverse(factor @ factor.T) @ columns`."""
    return solve_lower(factor, solve_lower(factor, columns), transposed=True)


@jax.custom_jvp
@full_precision
def invert(matrix: Square) -> Square:
    """Products with the inverse are several times faster than substitutions."""
    root = solve_lower(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
    return root.T @ root


@invert.defjvp
@full_precision
def _invert_tangent(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _factorisation_kernel(matrix: Square) -> Square:
    # LAPACK wants columns first. The transpose is that already, so nothing upstream is laid out against the grain.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


_factorise: Any = jax.custom_batching.custom_vmap(_factorisation_kernel)
_factorise.def_vmap(lambda _size, _batched, matrices: (lapack_batch(_factorise, _factorisation_kernel, matrices), True))


@functools.cache
def _substitution(transposed: bool) -> Callable[[Square, Columns], Columns]:
    def kernel(factor: Square, columns: Columns) -> Columns:
        # Solved from the right, for the same reason of layout.
        return jax.lax.linalg.triangular_solve(factor, columns.T, lower=True, transpose_a=not transposed).T

    substitute: Any = jax.custom_batching.custom_vmap(kernel)

    @substitute.def_vmap
    def _(count: int, batched: list[bool], factor: Array, columns: Array) -> tuple[Array, bool]:
        if batched[0]:
            return lapack_batch(
                substitute, kernel, factor, jnp.broadcast_to(columns, (count, *columns.shape[-2:]))
            ), True
        side_by_side = substitute(factor, columns.swapaxes(0, 1).reshape(len(factor), -1))
        return side_by_side.reshape(len(factor), count, -1).swapaxes(0, 1), True

    return substitute
