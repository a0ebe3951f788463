"""What the learner is shown of a frame, and the forecast that is read from a state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, norm3
from jaxsar.filters.interface import Filter
from jaxsar.filters.status import Status
from jaxsar.tracking.learning.learner import MIN_HORIZON, LearnerState, Observation
from jaxsar.tracking.models.dynamics import ClothDynamics
from jaxsar.tracking.models.markers import MarkerModel
from jaxsar.tracking.results import Forecast, TrackerState
from jaxsar.tracking.trust.verdict import IMPOSSIBLE_KICK, Verdict

_IMPOSSIBLE_JUMP = 0.3  # m/s gained in one frame; when all markers gain as much at once, it was no motion
_BRIEF_GAP = 0.035  # s; a marker that was hidden for longer returns with a leap


def observation(
    model: MarkerModel, before: LearnerState, state: TrackerState, verdict: Verdict, dt: Float[Array, ""]
) -> Observation:
    """What the learner is shown: the readings themselves where they are trusted, and which moves were motion."""
    status, coasted = state.report.status, before.coasted(dt)
    starting, restarted = (status == Status.STARTED) | (status == Status.WAITING), status == Status.DIVERGED
    estimate = model.unpack(state.belief.mean, state.time)[0].positions.T
    seen, withheld = (model.on_all_nodes(each, False) for each in (verdict.sightings.seen, verdict.impossible))
    withheld &= ~(starting | restarted)
    positions = jnp.where(seen, model.on_all_nodes(verdict.sightings.readings, estimate), estimate)
    kicks, trusted = norm3(positions - coasted) / jnp.maximum(dt, 1e-4), seen & ~withheld
    broken = (restarted | ~before.trusted | ~trusted) & (kicks > IMPOSSIBLE_KICK)
    broken |= (verdict.jumped & (kicks > _IMPOSSIBLE_JUMP)) | (trusted & (before.untrusted_for > _BRIEF_GAP))
    return Observation(jnp.where(withheld, coasted, positions), trusted, ~broken, dt, starting)


def forecast_from(
    model: MarkerModel, filter: Filter, state: TrackerState, horizon: Scalar, steps: int, uncertainty: bool
) -> Forecast:
    status, learnt, has_cloth_model = state.report.status, state.learning, isinstance(model, ClothDynamics)
    estimate = model.unpack(state.belief.mean, state.time)[0].positions
    covariance = model.forecast_covariance(filter, state.belief, state.time, horizon, steps) if uncertainty else None

    def modelled(horizon: Scalar) -> Float[Array, "markers 3"]:
        return model.forecast(state.belief.mean, state.time, horizon, steps)

    # Just after a start the velocities and the unknown forces are mere guesses.
    under_way = (status == Status.TRACKING) | (status == Status.COASTING)
    if learnt is None:
        return Forecast(jnp.where(under_way, modelled(horizon), estimate), covariance, estimate, state.report)

    own = jnp.maximum(learnt.horizon, MIN_HORIZON)
    ratio, share = horizon / own, state.report.model_share
    # What the learner adds to a plain forecast is mostly acceleration, which would run away far past its own horizon.
    growth = jnp.where(ratio < 1, ratio**2, 2 * ratio - 1) * (learnt.horizon > 0)

    def plain(horizon: Scalar) -> Float[Array, "markers 3"]:
        straight = estimate + horizon * learnt.velocities.T
        return straight + share * (modelled(horizon) - straight) if has_cloth_model else straight

    def at_another_horizon() -> Float[Array, "markers 3"]:
        asked, usual = jax.lax.map(plain, jnp.stack([horizon, own]))
        return asked + growth * (learnt.forecast.T - usual)

    same = (jnp.abs(ratio - 1) < 1e-5) & (learnt.horizon > 0)
    positions = rarely(~same, at_another_horizon, learnt.forecast.T)
    if not model.moving_pins:
        positions = jnp.where(model.cloth.is_free[:, None], positions, modelled(horizon))
    if covariance is not None:
        stated = learnt.covariance() * jnp.maximum(growth, 0.1) ** 2
        if not has_cloth_model and state.shape is not None:
            covariance = jnp.minimum(covariance, state.shape.misfit[:, None, None] * jnp.eye(3))
        covariance = stated + covariance * (~learnt.trusted | (learnt.horizon == 0))[:, None, None]
    return Forecast(
        jnp.where(under_way | (status == Status.DIVERGED), positions, estimate), covariance, estimate, state.report
    )
