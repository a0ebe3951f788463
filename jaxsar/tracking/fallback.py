"""Straight lines through each marker, for motion that the model cannot follow at all.

A model that was fitted on a gentle sway may make nonsense of a gust. These lines are never good, and never wild.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import ClothState
from jaxsar.numerics import Scalar

Points = Float[Array, "markers 3"]
_POSITION_GAIN, _VELOCITY_GAIN, _MEMORY_SECONDS = 0.8, 0.55, 0.15
# They take over as the model's misses of the next frame grow from this many times their own to that many.
_FROM, _TO, _SURPRISE_ALLOWED = 1.5, 2.5, 4.0


class Fallback(NamedTuple):
    positions: Points
    velocities: Points
    seen: Bool[Array, " markers"]
    excess: Float[Array, ""]
    """A running mean of the logarithm of the model's misses over their own."""

    @classmethod
    def blank(cls, markers: int) -> "Fallback":
        return cls(jnp.zeros((markers, 3)), jnp.zeros((markers, 3)), jnp.zeros(markers, bool), jnp.zeros(()))

    @property
    def share(self) -> Float[Array, ""]:
        return jnp.clip((jnp.exp(self.excess) - _FROM) / (_TO - _FROM), 0, 1)

    def after(
        self, model: ClothState, points: Points, dt: Scalar, surprise: Scalar, running: Bool[Array, ""]
    ) -> "Fallback":
        """`model` is the filter's estimate of the frame before."""
        model, points, dt = jax.lax.stop_gradient((model, points, jnp.where(running, dt, 0)))
        seen = jnp.isfinite(points).all(axis=1)
        points, steady = jnp.nan_to_num(points), seen & self.seen & running
        expected = self.positions + dt * self.velocities
        misses = jnp.where(steady[:, None], points - expected, 0)
        theirs = jnp.nan_to_num(points - model.positions - dt * model.velocities, nan=1.0).clip(-1e3, 1e3)
        ratios = (jnp.square(theirs).sum(axis=1) + 1e-7) / (jnp.square(misses).sum(axis=1) + 1e-7)
        # The mean of logarithms is little moved by a few stray markers.
        excess = jnp.where(steady, jnp.log(ratios) / 2, 0).sum() / jnp.maximum(steady.sum(), 1)
        # A filter that smooths a noisy camera misses by design, and is not surprised.
        excess = jnp.minimum(excess, jnp.log1p(jax.lax.stop_gradient(surprise) / _SURPRISE_ALLOWED) / 2)
        return Fallback(
            jnp.where(seen[:, None], points - (1 - _POSITION_GAIN) * misses, expected),
            running * (self.velocities * (1 - 0.1 * ~seen[:, None]) + _VELOCITY_GAIN * misses / jnp.maximum(dt, 1e-4)),
            seen,
            running * (self.excess + jnp.minimum(dt / _MEMORY_SECONDS, 0.2) * (excess - self.excess)),
        )

    def blended(self, forecast: Points, horizon: Scalar) -> Points:
        return forecast + self.share * self.seen[:, None] * (self.positions + horizon * self.velocities - forecast)
