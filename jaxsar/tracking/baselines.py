"""Predictors that know no physics: what a cloth tracker has to beat."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.numerics import Scalar, as_floats, full_precision
from jaxsar.tracking.take import Take

Positions = Float[np.ndarray, "frames markers 3"]
_MARKER_VARIANCE = 1e-6


def hold(take: Take) -> Positions:
    """Where each marker was last seen. It is NaN before the first sighting."""
    seen = np.isfinite(take.positions).all(axis=-1)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(take))[:, None], 0), axis=0)
    return take.positions[latest, np.arange(take.marker_count)]


def extrapolate(take: Take, horizon: float, order: int, agility: float) -> Positions:
    """Forecast each marker by its own Kalman filter, of constant velocity (order 1) or acceleration (order 2).

    `agility` is the spectral density of the noise in the next derivative, beside 1 mm of noise in the markers.
    """
    return np.asarray(_extrapolate(as_floats(take.positions), as_floats(take.intervals()), horizon, agility, order))


@functools.partial(jax.jit, static_argnames="order")
@full_precision
def _extrapolate(
    positions: Float[Array, "frames markers 3"], intervals: Array, horizon: Scalar, agility: Scalar, order: int
) -> Float[Array, "frames markers 3"]:
    # A scalar measurement needs no factorisation, and the three axes of a marker share one covariance.
    derivatives = range(order + 1)

    def taylor(dt: Scalar, power: int) -> Scalar:
        return dt**power / math.factorial(power) if power >= 0 else 0.0

    def step(belief: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (mean, covariance), (points, dt) = belief, frame
        motion = as_floats([[taylor(dt, j - i) for j in derivatives] for i in derivatives])
        kick = motion[:, -1]
        noise = agility * dt * jnp.outer(kick, kick) / (2 * order + 1 - np.add.outer(derivatives, derivatives))
        mean, covariance = motion @ mean, motion @ covariance @ motion.T + noise
        seen = jnp.isfinite(points).all(axis=-1, keepdims=True)
        gain = seen * covariance[:, 0] / (covariance[:, 0, :1] + _MARKER_VARIANCE)
        mean = mean + gain[..., None] * jnp.where(seen, points - mean[:, 0], 0)[:, None]
        kept = jnp.eye(order + 1) - gain[..., None] * jnp.eye(1, order + 1)
        covariance = kept @ covariance @ kept.mT + _MARKER_VARIANCE * gain[..., None] * gain[:, None]
        return (mean, covariance), as_floats([taylor(horizon, i) for i in derivatives]) @ mean

    markers = positions.shape[1]
    mean = jnp.zeros((markers, order + 1, 3), positions.dtype).at[:, 0].set(jnp.nan_to_num(positions[0]))
    covariance = jnp.tile(jnp.eye(order + 1, dtype=positions.dtype), (markers, 1, 1))
    return jax.lax.scan(step, (mean, covariance), (positions, intervals))[1]
