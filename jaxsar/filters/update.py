"""Conditioning a Gaussian on a measurement."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.linalg import solve_lower
from jaxsar.filters.gaussian import (
    Gaussian,
    Linearisation,
    Matrix,
    Vector,
    diagonal,
    diagonal_matrix,
    factorise,
    gram,
    guarded,
    padded,
)
from jaxsar.filters.model import Measurement, MeasurementMatrix

CrossMatrix = Float[Array, "measured state"]


class Innovation(NamedTuple):
    """How a measurement compared with its prediction. Missing entries are left out of the comparison."""

    residual: Measurement
    """The measurement minus its prediction, of shape `(measured,)`. It is zero for a missing entry."""
    squared_distance: Float[Array, ""]
    """The residual's squared Mahalanobis distance. For a consistent filter its mean is the number of entries seen."""
    log_likelihood: Float[Array, ""]
    """The natural logarithm of the measurement's probability density under the prediction."""


def condition(
    belief: Gaussian, factor: Matrix, observed: Linearisation, measurement: Measurement, noise: MeasurementMatrix
) -> tuple[Gaussian, Innovation]:
    """Update through any measurement function, given its linearisation along `factor`, in Joseph's form."""
    noise = noise + gram(observed.residual)
    root, whitened, mean, innovation = _whiten(
        belief.mean, observed.slope @ factor.T, gram(observed.slope) + noise, observed.mean, measurement
    )
    gain = solve_lower(root, whitened, transposed=True).T
    return Gaussian(mean, guarded(gram(factor - gain @ observed.slope) + gain @ noise @ gain.T)), innovation


def condition_leading(
    belief: Gaussian, measurement: Measurement, noise: MeasurementMatrix
) -> tuple[Gaussian, Innovation]:
    """Update on a measurement of the first entries of the state.

    This is one block step of a Cholesky factorisation of the joint covariance. Its rounding error is bounded by the
    prior's variances, so padding by those keeps the result definite.
    """
    count, prior = len(measurement), belief.covariance
    _, whitened, mean, innovation = _whiten(
        belief.mean, prior[:count], prior[:count, :count] + noise, belief.mean[:count], measurement
    )
    return Gaussian(mean, padded(prior - whitened.T @ whitened, diagonal(prior))), innovation


def factorise_seen(spread: MeasurementMatrix, weight: Measurement) -> MeasurementMatrix:
    """An entry of weight 0 becomes an independent unit variable, so that shapes stay fixed."""
    return factorise(weight[:, None] * weight * spread + diagonal_matrix(1 - weight))


def _whiten(
    mean: Vector, cross: CrossMatrix, spread: MeasurementMatrix, expected: Measurement, measurement: Measurement
) -> tuple[MeasurementMatrix, CrossMatrix, Vector, Innovation]:
    """The factor of the innovation's covariance, the cross-covariance divided by it, the new mean and the innovation.

    A missing entry has no gain.
    """
    seen = jnp.isfinite(measurement)
    residual = jnp.where(seen, jnp.where(seen, measurement, 0) - expected, 0)
    weight = seen.astype(spread.dtype)
    root = factorise_seen(spread, weight)
    whitened, surprise = solve_lower(root, weight[:, None] * cross), solve_lower(root, residual[:, None])[:, 0]
    squared_distance = surprise @ surprise
    log_volume = weight @ (jnp.log(diagonal(root)) + jnp.log(2 * jnp.pi) / 2)
    innovation = Innovation(residual, squared_distance, -log_volume - squared_distance / 2)
    return root, whitened, mean + surprise @ whitened, innovation
