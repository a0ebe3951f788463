"""Gradient descent over windows of the takes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from jaxsar.core.backend import low_effort_options
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.fitting.objective import window_cost
from jaxsar.fitting.optimiser import BLOCK_STEPS, Flat, Optimiser
from jaxsar.fitting.parameters import Parameterisation
from jaxsar.fitting.threads import side_threads
from jaxsar.fitting.windows import Loop, Window
from jaxsar.tracking.results import TrackerState
from jaxsar.tracking.tracker import ClothTracker

WINDOWS_PER_STEP = 2
# Streams from all over the takes step in turn, so that successive gradients differ.
_MAX_TURNS = 8


class FitProgress(NamedTuple):
    """How far a fit has come. `fit` passes one to its `progress` function after each step."""

    step: int
    """The number of steps that are done."""
    steps: int
    """The number of steps that the fit will take in all."""
    error: float
    """A running mean of the forecast error on the training frames, in metres."""


class Schedule(NamedTuple):
    steps: int
    learning_rate: float
    window: int
    stride: int


@dataclass
class _Stream:
    """A tracker that travels round the loop, one window at a time."""

    position: int
    state: TrackerState
    fresh: bool = True


def descend(
    start: ClothTracker,
    parameterisation: Parameterisation,
    loop: Loop,
    schedule: Schedule,
    progress: Callable[[FitProgress], object] | None,
) -> tuple[ClothTracker, Float[np.ndarray, " steps"]]:
    """The fitted tracker, and the training error at each step.

    The EKF is trained whatever the tracker's filter, since its gradient is much the cheapest.
    """
    changes, unflatten = ravel_pytree(parameterisation.no_change())
    trainee = replace(start, filter=ExtendedKalman(), gain_lifetime=0)
    arrays, rest = eqx.partition(trainee, eqx.is_array)

    def cost(changes: Flat, arrays: Any, state: TrackerState, window: Window, usual: Array) -> tuple[Array, Any]:
        tracker = parameterisation.apply(unflatten(jnp.asarray(changes)), eqx.combine(arrays, rest))
        return window_cost(tracker, state, window, schedule.stride, usual)

    idle, usual_error = trainee.init(), np.asarray(0.005, changes.dtype)
    example = (changes, arrays, idle, loop.window(0, schedule.window, True), usual_error)
    gradient = jax.jit(jax.grad(cost, has_aux=True)).lower(*example).compile(low_effort_options())
    optimiser = Optimiser(ravel_pytree(parameterisation.decay_rates())[0], schedule.steps, schedule.learning_rate)
    errors, wasted = np.full(schedule.steps, np.nan), 0
    turns = int(np.clip(len(loop) // (WINDOWS_PER_STEP * schedule.window), 1, _MAX_TURNS))
    count = turns * WINDOWS_PER_STEP
    streams = [_Stream(len(loop) * index // count, idle) for index in range(count)]

    def advance(changes: Flat, usual: np.ndarray, stream: _Stream) -> tuple[np.ndarray, float]:
        window = loop.window(stream.position, schedule.window, stream.fresh)
        slope, (error, stream.state) = gradient(changes, arrays, stream.state, window, usual)
        stream.position, stream.fresh = stream.position + schedule.window, False
        # A window in which the filter diverged has no gradient to offer.
        return np.asarray(slope) if np.isfinite(slope).all() else np.zeros_like(slope), float(error)

    # Windows are loops of small operations, which use the cores best side by side, each with one BLAS thread.
    with threadpool_limits(1, "blas"), side_threads(WINDOWS_PER_STEP) as aside:
        for step in range(schedule.steps):
            first = step % turns * WINDOWS_PER_STEP
            turn = streams[first : first + WINDOWS_PER_STEP]
            work = [aside(advance, optimiser.changes, usual_error, stream) for stream in turn]
            slopes, window_errors = zip(*(each.result() for each in work), strict=True)
            wasted += not np.any(slopes)
            if known := [error for error in window_errors if np.isfinite(error)]:
                errors[step] = np.mean(known)
                usual_error = np.asarray(np.nanmean(errors[max(step - 50, 0) : step + 1]), changes.dtype)
            if optimiser.step(np.mean(slopes, axis=0), errors[step]):
                streams = [_Stream(stream.position, idle) for stream in streams]
            if progress:
                progress(FitProgress(step + 1, schedule.steps, float(usual_error)))
    if schedule.steps % BLOCK_STEPS >= turns:
        optimiser.review()
    if wasted > schedule.steps / 2:
        problem = f"{wasted} of {schedule.steps} steps of the fit had no gradient"
        warnings.warn(f"{problem}; check the units, the marker order and the integrator.", stacklevel=3)
    fitted = eqx.filter_jit(lambda changes: parameterisation.apply(unflatten(changes), start))(optimiser.changes)
    return fitted, errors
