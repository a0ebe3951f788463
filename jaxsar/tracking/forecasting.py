"""The last two stages of a frame: the learner takes it in, and the forecast is made."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar, norm3
from jaxsar.filters.status import Status
from jaxsar.tracking.estimator import Estimator
from jaxsar.tracking.learning.learner import MIN_HORIZON, LearnerState, Observation
from jaxsar.tracking.results import Forecast, TrackerState
from jaxsar.tracking.sensors import Points

Flags = Bool[Array, " markers"]
# The gate doubts a marker that strikes something, too. So a doubted reading is withheld only if the marker's velocity
# would have had to change by this many m/s in a frame, or by the second figure if all markers jumped.
_IMPOSSIBLE_KICK, _IMPOSSIBLE_JUMP = 1.5, 0.3
_BRIEF_GAP = 0.035


def observation(
    before: LearnerState,
    after: TrackerState,
    readings: Points,
    seen: Flags,
    estimate: Points,
    jumped: Bool[Array, ""],
    dt: Float[Array, ""],
) -> Observation:
    """What the learner is shown. It does its own smoothing, so it gets the readings themselves where they are sound."""
    status, expected = after.report.status, before.positions + dt * before.velocities
    starting, restarted = (status == Status.STARTED) | (status == Status.WAITING), status == Status.DIVERGED
    kick = norm3(jnp.where(seen, readings, estimate) - expected) / jnp.maximum(dt, 1e-4)
    leapt = (jumped & (kick > _IMPOSSIBLE_JUMP)) | (restarted & (kick > _IMPOSSIBLE_KICK))
    withheld = seen & after.report.outliers & (kick > _IMPOSSIBLE_KICK) & ~jumped
    trusted = seen & ~withheld
    returned = trusted & (before.untrusted_for > _BRIEF_GAP)
    continuous = ~(leapt | returned | ((~before.trusted | ~trusted) & (kick > _IMPOSSIBLE_KICK)))
    positions = jnp.where(trusted, readings, jnp.where(withheld, expected, estimate))
    return Observation(positions, trusted, continuous, dt, starting)


def forecast_from(
    estimator: Estimator, state: TrackerState, horizon: Scalar, steps: int, uncertainty: bool
) -> Forecast:
    dynamics, status, learnt = estimator.dynamics, state.report.status, state.learning
    estimate = dynamics.unpack(state.belief.mean, state.time)[0].positions
    covariance = estimator.forecast_covariance(state.belief, state.time, horizon, steps) if uncertainty else None

    def modelled(horizon: Scalar) -> Float[Array, "markers 3"]:
        return estimator.forecast(state.belief.mean, state.time, horizon, steps)

    # Just after a start the velocities and the unknown forces are mere guesses.
    under_way = (status == Status.TRACKING) | (status == Status.COASTING)
    if learnt is None:
        return Forecast(jnp.where(under_way, modelled(horizon), estimate), covariance, estimate, state.report)

    own = jnp.maximum(learnt.horizon, MIN_HORIZON)
    ratio, share = horizon / own, 1 - state.report.fallback
    # What the learner adds to a plain forecast is mostly acceleration, which would run away far past its own horizon.
    growth = jnp.where(ratio < 1, ratio**2, 2 * ratio - 1) * (learnt.horizon > 0)

    def plain(horizon: Scalar) -> Float[Array, "markers 3"]:
        straight = estimate + horizon * learnt.velocities.T
        return straight + share * (modelled(horizon) - straight) if estimator.uses_cloth_model else straight

    def at_another_horizon() -> Float[Array, "markers 3"]:
        asked, usual = jax.lax.map(plain, jnp.stack([horizon, own]))
        return asked + growth * (learnt.forecast.T - usual)

    same = (jnp.abs(ratio - 1) < 1e-5) & (learnt.horizon > 0)
    positions = jax.lax.cond(same, lambda: learnt.forecast.T, at_another_horizon)
    if not dynamics.moving_pins:
        positions = jnp.where(dynamics.cloth.is_free[:, None], positions, modelled(horizon))
    if covariance is not None:
        stated = learnt.covariance() * jnp.maximum(growth, 0.1) ** 2
        if not estimator.uses_cloth_model and state.shape is not None:
            covariance = jnp.minimum(covariance, state.shape.misfit[:, None, None] * jnp.eye(3))
        covariance = stated + covariance * (~learnt.trusted | (learnt.horizon == 0))[:, None, None]
    return Forecast(
        jnp.where(under_way | (status == Status.DIVERGED), positions, estimate), covariance, estimate, state.report
    )
