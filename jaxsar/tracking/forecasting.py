"""Run the model ahead of the last frame."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.forces import GRAVITY
from jaxsar.filters.gaussian import Gaussian, Vector
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.filters.status import Status
from jaxsar.numerics import Scalar
from jaxsar.tracking.dense import marker_blocks
from jaxsar.tracking.dynamics import ClothDynamics
from jaxsar.tracking.results import Forecast, TrackerState

_MAX_MEAN_ACCELERATION = 10 * GRAVITY


def forecast_from(
    dynamics: ClothDynamics, state: TrackerState, horizon: Scalar, steps: int, uncertainty: bool
) -> Forecast:
    estimate = dynamics.unpack(state.belief.mean, state.time)[0].positions
    positions = forecast_positions(dynamics, state.belief.mean, state.time, horizon, steps)
    covariance = _forecast_covariance(dynamics, state.belief, state.time, horizon, steps) if uncertainty else None
    # Just after a start the velocities and the unknown forces are mere guesses.
    under_way = (state.report.status == Status.TRACKING) | (state.report.status == Status.COASTING)
    positions = state.fallback.blended(jnp.where(under_way, positions, estimate), horizon)
    return Forecast(positions, covariance, estimate, state.report)


def forecast_positions(
    dynamics: ClothDynamics, mean: Vector, time: Scalar, horizon: Scalar, steps: int
) -> Float[Array, "markers 3"]:
    """Integrate the mean. A marker whose path blows up keeps its velocity instead."""
    end = dynamics.integrate(mean, time, horizon, steps)
    start, positions = dynamics.unpack(mean, time)[0], dynamics.unpack(end, time + horizon)[0].positions
    straight = start.positions + horizon * start.velocities
    plausible = jnp.square(positions - straight).sum(axis=-1) <= (_MAX_MEAN_ACCELERATION * horizon**2 / 2) ** 2
    return jnp.where(plausible[:, None], positions, straight)


def _forecast_covariance(
    dynamics: ClothDynamics, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
) -> Float[Array, "markers 3 3"]:
    """Carry the covariance along the mean's path, to first order."""
    dt, count = horizon / steps, 3 * len(dynamics.nodes)
    times = time + dt * jnp.arange(steps)
    end, _ = jax.lax.scan(lambda at, now: (ExtendedKalman().predict(dynamics, at, dt, now), None), belief, times)
    return jnp.moveaxis(dynamics.on_all_nodes(marker_blocks(end.covariance[:count, :count], count // 3), 0.0), -1, 0)
