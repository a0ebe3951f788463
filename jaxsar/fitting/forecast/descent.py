"""Gradient descent over windows of the takes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from jaxsar.core.backend import low_effort_options, map_batch, tuned_jit
from jaxsar.core.batches import placed, spread, stacked
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.fitting.forecast.objective import window_cost
from jaxsar.fitting.forecast.windows import Loop, Window
from jaxsar.fitting.parameters import Changes, Parameters
from jaxsar.fitting.progress import FitProgress
from jaxsar.fitting.searches.adam import BLOCK_STEPS, Adam, Setbacks, Tuning, cosine_decay
from jaxsar.tracking.results import TrackerState
from jaxsar.tracking.tracker import ClothTracker

WINDOWS_PER_STEP = 2
# Streams from all over the takes step in turn, so that successive gradients differ.
_MAX_TURNS = 8
_TUNING = Tuning(momentum=0.8, memory=0.98, max_norm=1.0)
# How strongly a change is drawn back to zero. Single entries have the least evidence behind them.
_SHARED_DECAY = 0.001
_OWN_DECAY = 0.008


class Schedule(NamedTuple):
    steps: int
    learning_rate: float
    window: int
    stride: int


class _Problem(NamedTuple):
    tracker: ClothTracker
    parameters: Parameters
    stride: int


def descend(
    start: ClothTracker,
    parameters: Parameters,
    loop: Loop,
    schedule: Schedule,
    progress: Callable[[FitProgress], object] | None,
) -> tuple[ClothTracker, Float[np.ndarray, " steps"]]:
    """The fitted tracker, and the training error at each step.

    The EKF is trained whatever the tracker's filter, since its gradient is much the cheapest.
    """
    steps, length = schedule.steps, schedule.window
    problem = _Problem(replace(start, filter=ExtendedKalman(), gain_lifetime=0), parameters, schedule.stride)
    rate = cosine_decay(schedule.learning_rate, steps, 0.02, warm_up=min(10, steps // 2))
    adam = Adam(parameters.no_change(), rate, _TUNING, np.where(parameters.is_shared, _SHARED_DECAY, _OWN_DECAY))
    setbacks, errors, wasted, usual = Setbacks(adam), np.full(steps, np.nan), 0, 0.005
    # Each turn is a batch of trackers that travel round the loop, one window at a time.
    turns = int(np.clip(len(loop) // (WINDOWS_PER_STEP * length), 1, _MAX_TURNS))
    count = turns * WINDOWS_PER_STEP
    places = (len(loop) * np.arange(count) // count).reshape(turns, -1)
    idle, states = stacked([problem.tracker.init()] * WINDOWS_PER_STEP), dict[int, TrackerState]()
    problem = placed(problem, WINDOWS_PER_STEP)
    with threadpool_limits(1, "blas"):
        for step in range(steps):
            turn = step % turns
            windows = stacked([loop.window(place, length, turn not in states) for place in places[turn]])
            shared = problem, adam.changes, np.asarray(usual, adam.changes.dtype)
            slopes, (found, states[turn]) = _gradients(shared, (states.get(turn, idle), windows))
            places[turn] += length
            slope, is_flat = _mean(slopes)
            adam.step(slope)
            wasted += bool(is_flat)
            if np.isfinite(found := np.asarray(found)).any():
                errors[step] = found[np.isfinite(found)].mean()
                usual = float(np.nanmean(errors[max(step - 50, 0) : step + 1]))
            if setbacks.note(errors[step]):
                states.clear()
            if progress:
                progress(FitProgress(step + 1, steps, usual))
    if steps % BLOCK_STEPS >= turns:
        setbacks.review()
    if wasted > steps / 2:
        trouble = f"{wasted} of {steps} steps of the fit had no gradient"
        warnings.warn(f"{trouble}; check the units, the marker order and the integrator.", stacklevel=3)
    # By way of the host, so that the model is tied to none of the devices that shared the work.
    return eqx.filter_jit(Parameters.apply)(parameters, jnp.asarray(np.asarray(adam.changes)), start), errors


def _gradient(
    shared: tuple[_Problem, Changes, Array], stream: tuple[TrackerState, Window]
) -> tuple[Changes, tuple[Array, TrackerState]]:
    (tracker, parameters, stride), changes, usual = shared
    return jax.grad(lambda at: window_cost(parameters.apply(at, tracker), *stream, stride, usual), has_aux=True)(
        changes
    )


_gradients = spread(_gradient, map_batch, low_effort_options)


@tuned_jit
def _mean(slopes: Float[Array, "windows changes"]) -> tuple[Changes, Array]:
    """And whether it is zero. A window in which the filter diverged has no gradient to offer."""
    slope = jnp.where(jnp.isfinite(slopes).all(axis=1, keepdims=True), slopes, 0).mean(axis=0)
    return slope, ~slope.any()
