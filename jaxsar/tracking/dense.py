"""The estimator that keeps the whole covariance, with the EKF, the UKF or the CKF."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, full_precision
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.kalman import ExtendedKalman, GaussianFilter
from jaxsar.filters.update import factorise_seen
from jaxsar.tracking.estimator import Estimator, PerMarker, Prediction, Seen, SharedGain, Sightings, Update
from jaxsar.tracking.sensors import Blocks, Points

Joint = Float[Array, "channels*markers channels*markers"]


class DenseEstimator(Estimator):
    filter: GaussianFilter
    gain_lifetime: float = eqx.field(static=True, default=0.0)

    def start(self, positions: Points, seen: Seen) -> Gaussian:
        variances = self.dynamics.noise.start_variances
        rest = len(variances) - positions.size
        vagueness = jnp.pad(jnp.tile(jnp.where(seen, 1, 100), 3), (0, rest), constant_values=1)
        covariance = jnp.eye(len(variances), dtype=variances.dtype) * (variances * vagueness)
        return Gaussian(jnp.pad(positions.ravel(), (0, rest)), covariance)

    def predict(self, belief: Gaussian, time: Scalar, dt: Scalar, extra_noise: PerMarker) -> Prediction:
        """In equal steps: the substeps, or more where those would be too long."""
        dynamics = self.dynamics
        if dynamics.unknown_forces is not None:
            dynamics = replace(dynamics, extra_noise=extra_noise)
        steps = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(dt) / self.max_step - 1e-3), self.substeps)
        extra, step = (steps - self.substeps).astype(int), dt / steps

        # A loop of unknown length has no reverse derivative, so gradients pass over the extra steps unchanged.
        model, before, start, length = jax.lax.stop_gradient((dynamics, belief, time, step))
        after = jax.lax.fori_loop(
            0, extra, lambda index, at: self.filter.predict(model, at, length, start + index * length), before
        )
        belief = jax.tree.map(lambda value, old, new: (value - old) + new, belief, before, after)

        def substep(at: Gaussian, index: Array) -> tuple[Gaussian, None]:
            return self.filter.predict(dynamics, at, step, time + index * step), None

        belief = jax.lax.scan(substep, belief, extra + jnp.arange(self.substeps))[0]
        return Prediction(belief=belief, spread=self._spread(belief))

    def update(self, prediction: Prediction, sightings: Sightings, doubt: PerMarker, dt: Scalar) -> Update:
        noise = self.dynamics.measurement_noise() + _joined(prediction.spread * doubt)
        measurement = jnp.where(sightings.seen, sightings.readings, jnp.nan).ravel()
        belief, innovation = self.filter.update(self.dynamics, prediction.belief, measurement, noise)
        gain = self._gain(prediction.belief, noise, sightings.seen, dt) if self.gain_lifetime else None
        return Update(belief, innovation.squared_distance, innovation.log_likelihood, gain)

    def forecast_covariance(
        self, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "markers 3 3"]:
        """Carry the covariance along the mean's path, to first order."""
        dynamics, dt, count = self.dynamics, horizon / steps, 3 * len(self.dynamics.nodes)
        times = time + dt * jnp.arange(steps)
        end, _ = jax.lax.scan(lambda at, now: (ExtendedKalman().predict(dynamics, at, dt, now), None), belief, times)
        blocks = marker_blocks(end.covariance[:count, :count], count // 3)
        return jnp.moveaxis(dynamics.on_all_nodes(blocks, 0.0), -1, 0)

    def _spread(self, belief: Gaussian) -> Blocks:
        dynamics, count = self.dynamics, len(self.dynamics.nodes)
        covariance, noise = belief.covariance[: 3 * count, : 3 * count], dynamics.measurement_noise()
        if dynamics.sensor.reads_positions:
            return marker_blocks(covariance + noise, count)
        # A marker's readings depend on no other marker, so three derivatives give every marker's own Jacobian.
        slopes = jax.jacfwd(lambda shift: dynamics.sensor.read(dynamics.positions(belief.mean) + shift[:, None]))(
            jnp.zeros(3)
        )
        return jnp.einsum("cma,abm,dmb->cdm", slopes, marker_blocks(covariance, count), slopes) + marker_blocks(
            noise, count
        )

    def _gain(self, predicted: Gaussian, noise: Joint, seen: Seen, dt: Scalar) -> SharedGain:
        cross, zero = predicted.covariance[: len(noise)], jnp.zeros((), noise.dtype)
        spread = cross[:, : len(noise)] + noise
        root = factorise_seen(spread, jnp.tile(seen, 3).astype(noise.dtype))
        return SharedGain(
            cross=cross, root=root, spread=marker_blocks(spread, len(seen)), seen=seen, dt=zero + dt, age=zero
        )


@full_precision
def marker_blocks(covariance: Joint, markers: int) -> Blocks:
    """Each marker's own block."""
    channels = len(covariance) // markers
    sum_by_channel = np.kron(np.eye(channels), np.ones((1, markers))).astype(np.float32)
    return jnp.matmul(sum_by_channel, covariance * _same_marker(channels, markers)).reshape(channels, channels, -1)


def _joined(blocks: Blocks) -> Joint:
    """The inverse of `marker_blocks`, for markers that are independent."""
    channels, _, markers = blocks.shape
    return jnp.repeat(blocks.reshape(channels, -1), markers, axis=0) * _same_marker(channels, markers)


def _same_marker(channels: int, markers: int) -> Float[np.ndarray, "channels*markers channels*markers"]:
    return np.kron(np.ones((channels, channels)), np.eye(markers)).astype(np.float32)
