"""A filter's last gain. It changes slowly, so a large cloth uses it for a few frames and spares the covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.filters.gaussian import Vector, diagonal
from jaxsar.filters.model import MeasurementMatrix
from jaxsar.filters.update import factorise_seen
from jaxsar.linalg import solve_lower
from jaxsar.numerics import Scalar, dot3, invert3
from jaxsar.tracking.gate import marker_blocks

Points = Float[Array, "3 tracked"]


class GainMemory(NamedTuple):
    cross: Float[Array, "3*tracked state"]
    """The predicted covariance of the markers with the state."""
    root: MeasurementMatrix
    """The factor of the innovation's covariance."""
    precisions: Float[Array, "3 3 tracked"]
    seen: Bool[Array, " tracked"]
    dt: Float[Array, ""]
    age: Float[Array, ""]
    """Infinite if it must not be used."""

    @classmethod
    def blank(cls, tracked: int, states: int) -> "GainMemory":
        zero, size = jnp.zeros(()), 3 * tracked
        return cls(
            jnp.zeros((size, states)),
            jnp.eye(size),
            jnp.zeros((3, 3, tracked)),
            jnp.zeros(tracked, bool),
            zero,
            zero + jnp.inf,
        )

    @classmethod
    def of(
        cls, cross: Array, noise: MeasurementMatrix, seen: Bool[Array, " tracked"], dt: Scalar, usable: Array
    ) -> "GainMemory":
        spread, weight = cross[:, : len(noise)] + noise, jnp.tile(seen, 3).astype(noise.dtype)
        root = factorise_seen(spread, weight)
        zero = jnp.zeros((), noise.dtype)
        return cls(cross, root, invert3(marker_blocks(spread)), seen, zero + dt, zero + jnp.where(usable, 0, jnp.inf))

    def suits(self, seen: Bool[Array, " tracked"], dt: Scalar, lifetime: float) -> Bool[Array, ""]:
        return (self.age + dt <= lifetime) & (jnp.abs(dt - self.dt) <= 0.2 * self.dt) & (seen == self.seen).all()

    def squares(self, residuals: Points) -> Float[Array, " tracked"]:
        return dot3(residuals, dot3(self.precisions, residuals[:, None]))

    def correction(self, residuals: Points) -> tuple[Vector, Array, Array]:
        """The change of the mean, the squared distance and the log-likelihood. Hidden markers' residuals are zero."""
        surprise = solve_lower(self.root, residuals.reshape(-1, 1))
        distance = jnp.square(surprise).sum()
        log_volume = jnp.log(diagonal(self.root)).sum() + 1.5 * self.seen.sum() * jnp.log(2 * jnp.pi)
        return (
            solve_lower(self.root, surprise, transposed=True)[:, 0] @ self.cross,
            distance,
            -log_volume - distance / 2,
        )
