"""Let a marker's unknown force change faster while the filter keeps lagging behind it.

A fit knows only the motion in its takes. This covers the rest, such as a pin that never moved before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, dot3

_RATE = 20.0  # of a level, per second and unit of correlation beyond the tolerated one
_TOLERATED = 0.4  # correlation of successive innovations, below which a level falls
_MAX_CORRELATION = 3.0
_MAX_LEVEL = 8.0
_FAINT_SHARE = 1e-3


class NoiseAdaptation(NamedTuple):
    level: Float[Array, " markers"]
    """Logarithmic, and zero when calm."""
    last_innovation: Float[Array, "3 markers"]
    """In standard deviations."""

    @classmethod
    def calm(cls, markers: int) -> "NoiseAdaptation":
        return cls(jnp.zeros(markers), jnp.zeros((3, markers)))

    def extra_noise(self) -> Float[Array, " markers"]:
        """As a share of the mean noise in the unknown accelerations."""
        return _FAINT_SHARE * jnp.expm1(self.level)

    def after(
        self, residuals: Float[Array, "3 markers"], squares: Float[Array, " markers"], dt: Scalar
    ) -> "NoiseAdaptation":
        residuals, squares, dt = jax.lax.stop_gradient((residuals, squares, dt))
        # Lag makes successive innovations agree. Noisy markers make them disagree, and so raise nothing.
        innovation = residuals * jnp.sqrt(squares / (dot3(residuals, residuals) + 1e-20))
        correlation = jnp.clip(
            dot3(innovation, self.last_innovation) / len(innovation), -_MAX_CORRELATION, _MAX_CORRELATION
        )
        level = jnp.clip(self.level + _RATE * jnp.minimum(dt, 0.02) * (correlation - _TOLERATED), 0, _MAX_LEVEL)
        return NoiseAdaptation(level, innovation)
