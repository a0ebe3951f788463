"""Let a cloth's stiffness, damping and drag change while it is tracked, by recursive Gauss-Newton steps."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import Scalar, as_floats, full_precision, invert3, require_positive, require_shape
from jaxsar.core.origins import frame_about, local_origin
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.filters.local import LocalKalman
from jaxsar.filters.status import Status
from jaxsar.takes.take import Frame, FrameLike, Take
from jaxsar.tracking.pipeline import Pipeline
from jaxsar.tracking.results import Forecast, TrackerState
from jaxsar.tracking.tracker import ClothTracker, pipeline_of

_MAX_CHANGE_A_FRAME = 0.02  # of a parameter's logarithm
_MAX_LOG_FACTOR = 2.5
_CAUTION = 25.0  # damping of a step, in mean square misses


class AdaptiveState(NamedTuple):
    """What an `AdaptiveTracker` carries from one frame to the next."""

    tracker: TrackerState
    """The state of the cloth tracker inside it."""
    log_factors: Float[Array, "3"]
    """The natural logarithms of the factors on the stiffness, the damping and the drag."""
    sensitivity: Float[Array, "3 state"]
    """The derivative of the filter's mean by each of those logarithms."""
    information: Float[Array, "3 3"]
    """The Gauss-Newton matrix of those logarithms, summed over the recent frames."""


class AdaptiveTracker(eqx.Module):
    """A cloth tracker that adjusts the cloth's stiffness, damping and drag while it runs.

    Each of the three is multiplied by one factor, which starts at 1 and stays between about 1/12 and 12. The factors
    follow recursive Gauss-Newton steps on the error of the prediction for the next frame. The markers must be labelled.
    """

    tracker: ClothTracker
    """The tracker whose cloth is adjusted. If its filter is `LocalKalman`, the EKF is used instead."""
    memory: Scalar = eqx.field(converter=as_floats, default=3.0)
    """The time in which old evidence fades by a factor of e, in seconds."""

    def __check_init__(self) -> None:
        require_positive("the memory", self.memory)

    def init(self) -> AdaptiveState:
        """Return the state before the first frame."""
        state = _dense(self.tracker).init()
        return AdaptiveState(state, jnp.zeros(3), jnp.zeros((3, len(state.belief.mean))), jnp.zeros((3, 3)))

    def step(self, state: AdaptiveState, frame: FrameLike) -> tuple[AdaptiveState, Forecast]:
        """Take in one frame, adjust the factors, and forecast by the tracker's horizon.

        Args:
            state: The state from `init` or from the step before.
            frame: The markers' positions in the tracker's order, and the time since the frame before.

        Returns:
            The new state and the forecast. The state's `log_factors` holds the natural logarithms of the factors on the
                stiffness, the damping and the drag.
        """
        require_shape("a frame's positions", frame.positions, self.tracker.cloth.mesh.node_count, 3)
        positions = frame_about(frame.positions, origin := self.tracker.cloth.origin)
        state, forecast = _step(self, state, Frame(as_floats(positions), as_floats(frame.dt)))
        return state, forecast.in_world(origin)

    def run(self, take: Take) -> tuple[Forecast, Float[np.ndarray, "frames 3"]]:
        """Track a whole take.

        Args:
            take: A recording of the labelled markers.

        Returns:
            The forecasts of all frames, and the factors on the stiffness, the damping and the drag after each frame.
        """
        origin = local_origin(take.positions, self.tracker.cloth.origin)
        take = self.tracker.in_marker_order(take).about(origin)
        frames = Frame(as_floats(take.positions), as_floats(take.intervals()))
        forecast, factors = jax.device_get(_scan(self, frames))
        return forecast._replace(times=take.times + self.tracker.horizon).in_world(origin), factors


def _dense(tracker: ClothTracker) -> ClothTracker:
    """Only a filter that uses the cloth model can adapt it. A shared gain would leave the covariance behind."""
    filter = ExtendedKalman() if isinstance(tracker.filter, LocalKalman) else tracker.filter
    return replace(tracker, filter=filter, gain_lifetime=0)


def _pipeline(tracker: ClothTracker, log_factors: Array) -> Pipeline:
    stiffness, damping, drag = jnp.exp(log_factors)
    changed = replace(_dense(tracker), cloth=tracker.cloth.scaled(stiffness, damping, drag=drag))
    return pipeline_of(changed, frozen_jacobian=True)


@tuned_jit
@full_precision
def _step(adaptive: AdaptiveTracker, state: AdaptiveState, frame: Any) -> tuple[AdaptiveState, Forecast]:
    tracker = adaptive.tracker

    def absorbed(change: Array) -> tuple[tuple[Array, Array], tuple[TrackerState, Array]]:
        pipeline = _pipeline(tracker, state.log_factors + change)
        mean = state.tracker.belief.mean + change @ state.sensitivity
        before = state.tracker._replace(belief=state.tracker.belief._replace(mean=mean))
        after = pipeline.absorb(before, frame, tracker.horizon)
        expected = pipeline.model.forecast(mean, before.time, frame.dt, tracker.substeps)
        trusted = jnp.isfinite(frame.positions).all(axis=1) & ~after.report.outliers & tracker.cloth.is_free
        misses = jnp.where(trusted[:, None], jnp.nan_to_num(frame.positions) - expected, 0).ravel()
        return (after.belief.mean, misses), (after, misses)

    (sensitivity, slopes), (after, misses) = jax.jacfwd(absorbed, has_aux=True)(jnp.zeros(3))
    sound = (after.report.status == Status.TRACKING) & jnp.isfinite(slopes).all() & jnp.isfinite(sensitivity).all()
    sensitivity, slopes, misses = (jnp.where(sound, each, 0) for each in (sensitivity.T, slopes, misses))
    information = jnp.exp(-jnp.abs(frame.dt) / adaptive.memory) * state.information + slopes.T @ slopes
    # The noise of one frame stands against changes that the motion says little about.
    least = _CAUTION * jnp.square(misses).mean() + 1e-4 * jnp.trace(information) + 1e-12
    change = -invert3(information + least * jnp.eye(3)) @ (misses @ slopes)
    log_factors = state.log_factors + change.clip(-_MAX_CHANGE_A_FRAME, _MAX_CHANGE_A_FRAME)
    log_factors = log_factors.clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)
    forecast = _pipeline(tracker, log_factors).forecast(after, tracker.horizon)
    return AdaptiveState(after, log_factors, sensitivity, information), forecast


@tuned_jit
def _scan(adaptive: AdaptiveTracker, frames: Frame) -> tuple[Forecast, Array]:
    def advance(state: AdaptiveState, frame: Frame) -> tuple[AdaptiveState, tuple[Forecast, Array]]:
        state, forecast = _step(adaptive, state, frame)
        return state, (forecast, jnp.exp(state.log_factors))

    return jax.lax.scan(advance, adaptive.init(), frames)[1]
