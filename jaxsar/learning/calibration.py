"""Keep the stated uncertainty true to the misses, by adaptive conformal inference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.learning.filter_bank import Points
from jaxsar.numerics import Scalar, invert3

Shape = Float[Array, "3 3"]
# A Gaussian in three dimensions has 95 % of its mass within this squared Mahalanobis distance.
REGION, COVERAGE = 7.8147, 0.95
_RATE, _SHAPE_MEMORY, _MAX_LOG_SIZE = 12.0, 2.0, 8.0


class Calibration(NamedTuple):
    """Of misses in units of the network's own deviation."""

    scatter: Shape
    log_size: Float[Array, ""]

    @classmethod
    def blank(cls) -> "Calibration":
        return cls(jnp.eye(3), jnp.full((), 0.7, float))

    def covariance(self) -> Shape:
        return jnp.exp(self.log_size) * (2.7 * self.scatter / jnp.trace(self.scatter) + 0.1 * jnp.eye(3))

    def after(self, misses: Points, stated: Shape, shares: Float[Array, " markers"], span: Scalar) -> "Calibration":
        """The region grows while more than a twentieth of the misses fall outside what was `stated`."""
        misses, span = jax.lax.stop_gradient((misses, jnp.minimum(span, 0.05)))
        outside = (misses * (invert3(stated) @ misses)).sum(axis=0) > REGION
        log_size = self.log_size + _RATE * span * (shares @ (outside - (1 - COVERAGE)))
        bounded = misses / jnp.sqrt(1 + jnp.square(misses).sum(axis=0) / REGION)
        scatter = self.scatter + span / _SHAPE_MEMORY * (
            (bounded * shares) @ bounded.T + 1e-6 * jnp.eye(3) - shares.sum() * self.scatter
        )
        return Calibration(scatter, log_size.clip(-_MAX_LOG_SIZE, _MAX_LOG_SIZE))
