"""Keep the stated uncertainty true to the misses, by adaptive conformal inference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar, dot3, invert3
from jaxsar.tracking.learning.filter_bank import Points

Shapes = Float[Array, "3 3 markers"]
Flags = Bool[Array, " markers"]
# A Gaussian in three dimensions has 95 % of its mass within this squared Mahalanobis distance.
REGION, COVERAGE = 7.8147, 0.95
_RATE = 12.0  # of the log size, per second and unit of missing coverage
_SHAPE_MEMORY = 2.0  # s
_MAX_LOG_SIZE = 8.0
# A marker has few misses of its own to go by, so its region is partly the cloth's, and partly round.
_OWN = 0.75
_SHARED = 0.15
_ROUND = 0.1


class Calibration(NamedTuple):
    """Of misses in units of the network's own deviation. Each marker has its own shape, and all share one factor."""

    scatter: Shapes
    log_size: Float[Array, ""]

    @classmethod
    def blank(cls, markers: int) -> "Calibration":
        return cls(_round(jnp.ones(markers)), jnp.full((), 0.7, float))

    def covariance(self) -> Shapes:
        shared = self.scatter.mean(axis=-1, keepdims=True)
        mixed = _OWN * self.scatter + _SHARED * shared + _ROUND * _round(jnp.trace(self.scatter) / 3)
        return jnp.exp(self.log_size) * 3 * mixed / jnp.trace(shared)

    def after(self, misses: Points, stated: Shapes, known: Flags, scored: Flags, span: Scalar) -> "Calibration":
        """The regions grow while more than a twentieth of the `scored` misses fall outside what was `stated`."""
        misses, span = jax.lax.stop_gradient((misses, jnp.minimum(span, 0.05)))
        outside = dot3(misses, (invert3(stated) * misses).sum(axis=1)) > REGION
        surplus = (scored * (outside - (1 - COVERAGE))).sum() / jnp.maximum(scored.sum(), 1)
        bounded = misses / jnp.sqrt(1 + dot3(misses, misses) / (4 * REGION))
        change = bounded[:, None] * bounded + _round(1e-6 + 0 * misses[0]) - self.scatter
        return Calibration(
            self.scatter + known * span / _SHAPE_MEMORY * change,
            (self.log_size + _RATE * span * surplus).clip(-_MAX_LOG_SIZE, _MAX_LOG_SIZE),
        )


def _round(variances: Float[Array, " markers"]) -> Shapes:
    return jnp.eye(3, dtype=variances.dtype)[..., None] * variances
