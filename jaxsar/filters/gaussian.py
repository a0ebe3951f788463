"""Gaussian beliefs, and the algebra that keeps their covariances positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.backend import barrier, joined
from jaxsar.core.linalg import cholesky

Vector = Float[Array, " state"]
Matrix = Float[Array, "state state"]

# Lets a covariance of zero be factorised. It stands for a standard deviation of 1e-10.
_VARIANCE_FLOOR = 1e-20
_MAX_STORED_IDENTITY = 2000


class Gaussian(NamedTuple):
    """A normal distribution over a state vector, which is what a Kalman filter believes.

    In the results of `run_filter` and `smooth`, both fields have an extra first axis of frames.
    """

    mean: Vector
    """The mean, of shape `(state,)`, in the units of the model's state."""
    covariance: Matrix
    """The covariance, of shape `(state, state)`. It may be singular, or zero."""


class Linearisation(NamedTuple):
    """A function of `x = mean + factor z`, with z standard normal, as `mean + slope z + residual w`."""

    mean: Float[Array, " output"]
    slope: Float[Array, "output state"]
    residual: Float[Array, "output columns"]
    """A factor of the spread that the slope does not explain. It has no columns for a first-order filter."""


def padded(covariance: Matrix, magnitude: Vector) -> Matrix:
    """Add to the diagonal what rounding may have taken from an eigenvalue.

    `magnitude` is the size of the terms that were summed into each variance.
    """
    size = len(covariance)
    margin = 4 * size**0.5 * jnp.finfo(covariance.dtype).eps * jnp.abs(magnitude) + _VARIANCE_FLOOR
    # Without the barrier, the strided reads of a diagonal would keep the sum from being vectorised.
    return covariance + diagonal_matrix(barrier(jax.lax.stop_gradient(margin)))


def diagonal_matrix(values: Vector) -> Matrix:
    """On a CPU a stored identity vectorises, and one that is worked out from indices does not."""
    identity = (np if len(values) <= _MAX_STORED_IDENTITY else jnp).eye(len(values), dtype=values.dtype)
    return jnp.multiply(identity, values)


def guarded(covariance: Matrix, magnitude: Vector | None = None) -> Matrix:
    """Symmetrise and pad a covariance. Give `magnitude` if terms may have cancelled."""
    return padded((covariance + covariance.T) / 2, diagonal(covariance) if magnitude is None else magnitude)


def diagonal(matrix: Matrix) -> Vector:
    """As `jnp.diagonal`, but a strided slice, which is cheaper to run and to differentiate than a gather."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def factorise(covariance: Matrix) -> Matrix:
    """The lower Cholesky factor, also of a singular covariance."""
    return cholesky(padded(covariance, diagonal(covariance)))


def gram(*factors: Float[Array, "state _"]) -> Matrix:
    """The covariance of a sum of independent terms, from their factors."""
    rows = joined([factor.T for factor in factors])
    return rows.T @ rows
