"""Conditioning a Gaussian on a measurement."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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


class Gain(NamedTuple):
    """Kalman's gain, as `whitened' inverse(root)`. A missing entry has none."""

    root: MeasurementMatrix
    """The factor of the innovation's covariance."""
    whitened: CrossMatrix
    """The covariance of the measurement with the state, divided by `root`."""
    seen: Bool[Array, " measured"]

    @classmethod
    def of(cls, cross: CrossMatrix, spread: MeasurementMatrix, seen: Bool[Array, " measured"]) -> "Gain":
        # A missing entry becomes an independent unit variable, so that shapes stay fixed.
        weight = seen.astype(spread.dtype)
        root = factorise(weight[:, None] * weight * spread + diagonal_matrix(1 - weight))
        return cls(root, solve_lower(root, weight[:, None] * cross), seen)


def corrected(mean: Vector, gain: Gain, residual: Measurement) -> tuple[Vector, Innovation]:
    surprise = solve_lower(gain.root, residual[:, None])[:, 0]
    squared_distance = surprise @ surprise
    log_volume = gain.seen.astype(mean.dtype) @ (jnp.log(diagonal(gain.root)) + jnp.log(2 * jnp.pi) / 2)
    return mean + surprise @ gain.whitened, Innovation(residual, squared_distance, -log_volume - squared_distance / 2)


def condition(
    belief: Gaussian, factor: Matrix, observed: Linearisation, measurement: Measurement, noise: MeasurementMatrix
) -> tuple[Gaussian, Innovation]:
    """Update through any measurement function, given its linearisation along `factor`, in Joseph's form."""
    noise = noise + gram(observed.residual)
    gain = Gain.of(observed.slope @ factor.T, gram(observed.slope) + noise, jnp.isfinite(measurement))
    mean, innovation = corrected(belief.mean, gain, _residual(measurement, observed.mean))
    matrix = solve_lower(gain.root, gain.whitened, transposed=True).T
    return Gaussian(mean, guarded(gram(factor - matrix @ observed.slope) + matrix @ noise @ matrix.T)), innovation


def condition_leading(
    belief: Gaussian, measurement: Measurement, noise: MeasurementMatrix
) -> tuple[Gaussian, Innovation]:
    """Update on a measurement of the first entries of the state."""
    gain, covariance = leading_gain(belief.covariance, noise, jnp.isfinite(measurement))
    mean, innovation = corrected(belief.mean, gain, _residual(measurement, belief.mean[: len(measurement)]))
    return Gaussian(mean, covariance), innovation


def leading_gain(prior: Matrix, noise: MeasurementMatrix, seen: Bool[Array, " measured"]) -> tuple[Gain, Matrix]:
    """The gain for a measurement of the first entries of the state, and the covariance after it.

    This is one block step of a Cholesky factorisation of the joint covariance. Its rounding error is bounded by the
    prior's variances, so padding by those keeps the result definite.
    """
    count = len(seen)
    gain = Gain.of(prior[:count], prior[:count, :count] + noise, seen)
    return gain, padded(prior - gain.whitened.T @ gain.whitened, diagonal(prior))


def _residual(measurement: Measurement, expected: Measurement) -> Measurement:
    seen = jnp.isfinite(measurement)
    return jnp.where(seen, jnp.where(seen, measurement, 0) - expected, 0)
