"""The filter whose cost grows linearly: a constant-velocity Kalman filter for each marker."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, dot3, require_positive
from jaxsar.filters import kinematic
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.interface import Filter
from jaxsar.filters.model import Measurement
from jaxsar.filters.update import Innovation

PerMarker = Float[Array, " markers"]
_MAX_DEVIATION = 0.3  # m; a marker that is hidden for longer gets no vaguer, so that float32 can take it back


class LocalKalman(Filter):
    """A filter for `ClothTracker` that gives each marker a constant-velocity Kalman filter of its own.

    It uses no cloth model, so its cost grows linearly, and it is the default above 50 markers. Each marker's filter
    learns the scale of its own noise. Hidden markers follow their neighbours, and the learner makes the forecast.

    Its belief's covariance has shape `(3, 3, markers)`. The first two axes run over a coordinate's position, its
    velocity and its measurement noise. The `noise` of an update is one variance for each marker.
    """

    agility: Scalar = eqx.field(converter=as_floats, default=4e6)
    """The variance that one second adds to a velocity, divided by the variance of a measurement, in 1/s³."""

    def __check_init__(self) -> None:
        require_positive("the agility", self.agility)

    def predict(self, model: Any, belief: Gaussian, dt: Scalar, time: Scalar = 0.0) -> Gaussian:
        before, noise = _factorised(belief), belief.covariance[2, 2]
        after = kinematic.predict(before, dt, self.agility * noise)
        factor = jnp.where(before.factor[0, 0] < _MAX_DEVIATION, after.factor, before.factor)
        return local_belief(after._replace(factor=factor), noise)

    def update(
        self, model: Any, belief: Gaussian, measurement: Measurement, noise: PerMarker | None = None
    ) -> tuple[Gaussian, Innovation]:
        readings, own = measurement.reshape(3, -1), belief.covariance[2, 2]
        seen = jnp.isfinite(readings).all(axis=0)
        after, residuals, spread = kinematic.update(
            _factorised(belief), readings, seen, own if noise is None else noise
        )
        squares = dot3(residuals, residuals) / spread
        log_likelihood = -(seen * (squares + 3 * jnp.log(2 * jnp.pi * spread))).sum() / 2
        return local_belief(after, own), Innovation(residuals.ravel(), squares.sum(), log_likelihood)


def local_belief(belief: kinematic.KinematicBelief, noise: PerMarker) -> Gaussian:
    (first, zero), (second, third) = belief.factor
    rows = [first**2, first * second, zero], [first * second, second**2 + third**2, zero], [zero, zero, noise]
    return Gaussian(belief.mean.ravel(), jnp.array(rows))


def _factorised(belief: Gaussian) -> kinematic.KinematicBelief:
    if belief.covariance.ndim != 3:
        raise InputError("LocalKalman is for a ClothTracker; filter a model of your own with Kalman or ExtendedKalman")
    (position, cross, zero), (_, velocity, _), _ = belief.covariance
    first = jnp.sqrt(position)
    second = cross / first
    third = jnp.sqrt(jnp.maximum(velocity - second**2, jnp.finfo(first.dtype).eps * velocity))
    return kinematic.KinematicBelief(belief.mean.reshape(2, 3, -1), jnp.array([[first, zero], [second, third]]))
