"""The estimator whose cost grows linearly: a Kalman filter for each marker, which learns the scale of its own noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats, dot3, require_positive
from jaxsar.filters.gaussian import Gaussian, Vector
from jaxsar.tracking.estimator import Estimator, PerMarker, Prediction, Seen, Sightings, Update
from jaxsar.tracking.sensors import Points

# Deviations in m and m/s.
_START_NOISE, _MIN_NOISE, _MAX_NOISE, _START_SPEED, _MAX_VAGUENESS = 1e-3, 1e-4, 0.05, 0.5, 0.3
_NOISE_MEMORY, _MAX_SURPRISE = 0.25, 8.0


class LocalKalman(eqx.Module):
    """A filter for `ClothTracker` that gives each marker a constant-velocity Kalman filter of its own.

    It uses no cloth model, so its cost grows linearly, and it is the default above 50 markers. Each marker's filter
    learns the scale of its own noise. Hidden markers follow their neighbours, and the learner makes the forecast.

    Its belief's covariance has shape `(3, 3, markers)`. The first two axes run over a coordinate's position, its
    velocity and its measurement noise.
    """

    agility: Scalar = eqx.field(converter=as_floats, default=4e6)
    """The variance that one second adds to a velocity, divided by the variance of a measurement, in 1/s³."""

    def __check_init__(self) -> None:
        require_positive("the agility", self.agility)


class LocalEstimator(Estimator):
    filter: LocalKalman

    @property
    def uses_cloth_model(self) -> bool:
        return False

    def start(self, positions: Points, seen: Seen) -> Gaussian:
        each = jnp.ones_like(positions[0])
        blocks = _blocks(
            jnp.where(seen, _START_NOISE, 0.1) ** 2 * each, 0 * each, _START_SPEED**2 * each, _START_NOISE**2 * each
        )
        return Gaussian(jnp.concatenate([positions, 0 * positions]).ravel(), blocks)

    def variances(self, belief: Gaussian) -> Array:
        return belief.covariance

    def predict(self, belief: Gaussian, time: Scalar, dt: Scalar, extra_noise: PerMarker) -> Prediction:
        positions, velocities = belief.mean.reshape(2, 3, -1)
        (position, cross, _), (_, velocity, _), (_, _, noise) = belief.covariance
        span = jnp.where(position < _MAX_VAGUENESS**2, dt, 0)
        walk = self.filter.agility * noise * span
        position += span * (2 * cross + span * (velocity + walk / 3))
        blocks = _blocks(position, cross + span * (velocity + walk / 2), velocity + walk, noise)
        mean = jnp.concatenate([positions + dt * velocities, velocities]).ravel()
        return Prediction(Gaussian(mean, blocks), jnp.eye(3, dtype=mean.dtype)[..., None] * (position + noise))

    def update(self, prediction: Prediction, sightings: Sightings, doubt: PerMarker, dt: Scalar) -> Update:
        positions, velocities = prediction.belief.mean.reshape(2, 3, -1)
        (position, cross, _), (_, velocity, _), (_, _, noise) = prediction.belief.covariance
        seen, spread = sightings.seen, (position + noise) * (1 + doubt)
        residuals = jnp.where(seen, sightings.positions - positions, 0)
        follows, speeds, squares = seen * position / spread, seen * cross / spread, dot3(residuals, residuals) / spread
        left = jnp.where(seen, (noise + doubt * (position + noise)) / spread, 1)
        surprise = jnp.minimum(jax.lax.stop_gradient(sightings.squares) / 3, _MAX_SURPRISE)
        scaled = noise * (1 + seen * jnp.clip(dt / _NOISE_MEMORY, 0, 0.3) * (surprise - 1))
        blocks = _blocks(left * position, left * cross, velocity - speeds * cross, noise)
        belief = Gaussian(
            jnp.concatenate([positions + follows * residuals, velocities + speeds * residuals]).ravel(),
            blocks * scaled.clip(_MIN_NOISE**2, _MAX_NOISE**2) / noise,
        )
        return Update(belief, squares.sum(), -(seen * (squares + 3 * jnp.log(2 * jnp.pi * spread))).sum() / 2)

    def forecast(self, mean: Vector, time: Scalar, horizon: Scalar, steps: int) -> Float[Array, "markers 3"]:
        positions, velocities = mean.reshape(2, 3, -1)
        return (positions + horizon * velocities).T

    def forecast_covariance(
        self, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "markers 3 3"]:
        return jnp.moveaxis(self.predict(belief, time, horizon, belief.covariance[0, 0]).spread, -1, 0)


def _blocks(
    position: PerMarker, cross: PerMarker, velocity: PerMarker, noise: PerMarker
) -> Float[Array, "3 3 markers"]:
    zero = jnp.zeros_like(noise)
    return jnp.array([[position, cross, zero], [cross, velocity, zero], [zero, zero, noise]])
