"""Let a few frames share one Kalman gain. It changes slowly, and the covariance is most of a large cloth's cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar
from jaxsar.filters.update import Gain
from jaxsar.tracking.models.markers import Blocks, Flags

_STEP_TOLERANCE = 0.2  # the share by which a frame's step may differ from that of the gain


class SharedGain(NamedTuple):
    gain: Gain
    spread: Blocks
    dt: Float[Array, ""]
    age: Float[Array, ""]
    """Infinite if it must not be used."""

    @classmethod
    def blank(cls, markers: int, states: int) -> "SharedGain":
        zero, size = jnp.zeros(()), 3 * markers
        gain = Gain(jnp.eye(size), jnp.zeros((size, states)), jnp.zeros(size, bool))
        return cls(gain, jnp.eye(3)[..., None] * jnp.ones(markers), zero, zero + jnp.inf)

    def suits(self, seen: Flags, dt: Scalar, lifetime: float) -> Bool[Array, ""]:
        """Whether it is fresh, and the frame has the same step and the same markers as the one that it came from."""
        alike = (jnp.abs(dt - self.dt) <= _STEP_TOLERANCE * self.dt) & (seen == self.gain.seen[: len(seen)]).all()
        return alike & (self.age + dt <= lifetime)
