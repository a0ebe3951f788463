"""What a fit minimises: the error of the forecast."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.fitting.forecast.windows import Window
from jaxsar.takes.take import Frame
from jaxsar.tracking.results import TrackerState
from jaxsar.tracking.tracker import ClothTracker, pipeline_of

_PIN_WEIGHT = 0.2
# Scaling all noise together leaves the forecast as it is. A little likelihood fixes that scale, which the gate and
# the reported uncertainty need.
_LIKELIHOOD_WEIGHT = 0.05
_ERROR_FLOOR = 1e-4


def window_cost(
    tracker: ClothTracker, state: TrackerState, window: Window, stride: int, usual_error: Float[Array, ""]
) -> tuple[Float[Array, ""], tuple[Float[Array, ""], TrackerState]]:
    """The cost, with the window's RMS error and its last state. Every `stride`-th frame is forecast."""
    pipeline = pipeline_of(tracker, frozen_jacobian=True)

    def advance(state: TrackerState, frame: Frame) -> tuple[TrackerState, tuple[Array, Array, Array]]:
        state = pipeline.absorb(state, frame, tracker.horizon)
        return state, (state.belief.mean, state.time, state.report.log_likelihood)

    state, (means, times, log_likelihoods) = jax.lax.scan(advance, state, window.frames)
    scored = slice(stride - 1, None, stride)
    forecast = jax.vmap(lambda mean, time: pipeline.model.forecast(mean, time, tracker.horizon, tracker.forecast_steps))
    wanted = jnp.asarray(window.targets[scored])
    weights = jnp.isfinite(wanted).all(axis=-1) * np.where(tracker.cloth.is_free, 1, _PIN_WEIGHT)
    squares = jnp.square(forecast(means[scored], times[scored]) - jnp.nan_to_num(wanted)).sum(axis=-1)
    # The root is taken window by window, so that one wild stretch cannot rule the fit.
    error = jnp.sqrt((weights * squares).sum() / (weights.sum() + 1e-6) + _ERROR_FLOOR**2)
    cost = error / usual_error - _LIKELIHOOD_WEIGHT * log_likelihoods.mean() / (3 * len(pipeline.model.nodes))
    return cost, (jnp.where(weights.any(), error, jnp.nan), state)
