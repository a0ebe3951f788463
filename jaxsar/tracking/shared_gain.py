"""The estimator for frames that use an earlier frame's gain, and leave the covariance as it is."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsar.core.linalg import solve_lower
from jaxsar.core.numerics import Scalar
from jaxsar.filters.gaussian import Gaussian, Vector, diagonal
from jaxsar.tracking.dense import DenseEstimator
from jaxsar.tracking.estimator import Estimator, PerMarker, Prediction, Seen, SharedGain, Sightings, Update
from jaxsar.tracking.gate import Gate, GateMemory, typical_value
from jaxsar.tracking.sensors import Points

_MAX_DOUBT = 0.5


def no_gain(tracked: int, states: int) -> SharedGain:
    zero, size = jnp.zeros(()), 3 * tracked
    return SharedGain(
        cross=jnp.zeros((size, states)),
        root=jnp.eye(size),
        spread=jnp.eye(3)[..., None] * jnp.ones(tracked),
        seen=jnp.zeros(tracked, bool),
        dt=zero,
        age=zero + jnp.inf,
    )


class SharedGainEstimator(Estimator):
    """It serves one frame. The mean is predicted as it is built, because that tells whether the gain `suits`."""

    dense: DenseEstimator
    gain: SharedGain
    predicted: Vector

    @classmethod
    def of(
        cls, dense: DenseEstimator, gain: SharedGain, mean: Vector, time: Scalar, dt: Scalar
    ) -> "SharedGainEstimator":
        predicted = dense.dynamics.integrate(mean, time, dt, dense.substeps)
        return cls(dense.dynamics, dense.max_step, dense.substeps, dense, gain, predicted)

    def suits(self, sightings: Sightings, gate: Gate | None, dt: Scalar) -> Bool[Array, ""]:
        """Whether the gain is fresh, and the frame like the one it came from: the same markers, and none odd."""
        gain, seen, squares = self.gain, sightings.seen, sightings.squares
        verdict = (gate or Gate()).judge(GateMemory.blank(len(seen)), squares, typical_value(squares, seen), dt)
        ordinary = (verdict.doubt < _MAX_DOUBT).all() & ~verdict.jumped & jnp.isfinite(self.predicted).all()
        alike = (jnp.abs(dt - gain.dt) <= 0.2 * gain.dt) & (seen == gain.seen).all()
        return ordinary & alike & (gain.age + dt <= self.dense.gain_lifetime) & (dt / self.substeps <= self.max_step)

    def start(self, positions: Points, seen: Seen) -> Gaussian:
        return self.dense.start(positions, seen)

    def forecast_covariance(self, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int) -> Array:
        return self.dense.forecast_covariance(belief, time, horizon, steps)

    def predict(self, belief: Gaussian, time: Scalar, dt: Scalar, extra_noise: PerMarker) -> Prediction:
        return Prediction(belief=belief._replace(mean=self.predicted), spread=self.gain.spread)

    def update(self, prediction: Prediction, sightings: Sightings, doubt: PerMarker, dt: Scalar) -> Update:
        gain = self.gain
        surprise = solve_lower(gain.root, sightings.residuals.reshape(-1, 1))
        distance = jnp.square(surprise).sum()
        log_volume = jnp.log(diagonal(gain.root)).sum() + 1.5 * gain.seen.sum() * jnp.log(2 * jnp.pi)
        change = solve_lower(gain.root, surprise, transposed=True)[:, 0] @ gain.cross
        belief = prediction.belief._replace(mean=prediction.belief.mean + change)
        return Update(belief, distance, -log_volume - distance / 2, gain._replace(age=gain.age + dt))
