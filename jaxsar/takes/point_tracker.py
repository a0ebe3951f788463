"""Smooth, fill and forecast markers one by one, whatever they are stuck to."""

from dataclasses import replace
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.backend import tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, is_traced, require_positive, require_shape
from jaxsar.core.origins import (
    ZERO,
    Origin,
    as_origin,
    frame_about,
    is_too_coarse,
    local_origin,
    to_world,
    warn_of_float32,
)
from jaxsar.filters import kinematic
from jaxsar.filters.kinematic import KinematicBelief, PerPoint
from jaxsar.takes.take import Frame, FrameLike, Take

Motion = Literal["position", "velocity", "acceleration"]
MOTIONS: tuple[Motion, ...] = ("position", "velocity", "acceleration")
Points = Float[Array, "markers 3"]
# At a start each derivative is this many times as vague as a measurement makes it over a usual frame of 10 ms.
_VAGUENESS, _USUAL_INTERVAL = 1e3, 0.01
_MAX_STORED_SAMPLES = 5_000_000


class PointState(NamedTuple):
    belief: KinematicBelief
    unseen_for: PerPoint
    sightings: Int[Array, " markers"]
    """Since the marker's filter began."""


class Surprise(NamedTuple):
    """What the likelihood needs, for each marker."""

    coordinates: PerPoint
    squares: PerPoint
    """Of the innovations, each over its variance."""
    log_variances: PerPoint


class PointTracker(eqx.Module):
    """A tracker that smooths, fills and forecasts each marker with a Kalman filter of its own.

    It needs no model of what the markers are stuck to. `fit_points` chooses its settings from a take.
    """

    motion: Motion = eqx.field(static=True, default="velocity")
    """What wanders at random, which is `"position"`, `"velocity"` or `"acceleration"`."""
    process: Float[Array, "#markers"] = eqx.field(converter=as_floats, default=1.0)
    """The variance that one second adds to that quantity, in m²/s, m²/s³ or m²/s⁵ respectively."""
    measurement: Float[Array, "#markers"] = eqx.field(converter=as_floats, default=1e-6)
    """The variance of a measured coordinate, in m². Like `process`, it is one number or one for each marker."""
    max_gap: float = eqx.field(static=True, default=1.0)
    """The longest gap that is filled, in seconds. After a longer one the marker's filter begins again."""
    origin: Origin = eqx.field(static=True, converter=as_origin, default=ZERO)
    """The point in metres about which `step` computes. A whole take that lies far from it gets its own origin."""

    def __check_init__(self) -> None:
        if self.motion not in MOTIONS:
            raise InputError(f"the motion must be {', '.join(MOTIONS[:2])} or {MOTIONS[2]}, not {self.motion!r}")
        require_positive("Q, the process noise,", self.process, or_zero=True)
        require_positive("R, the measurement noise,", self.measurement)
        if not self.max_gap >= 0:
            raise InputError(f"the longest gap must be zero or more seconds, but is {self.max_gap:g}")

    @property
    def states(self) -> int:
        """The number of states for each coordinate, from 1 for `"position"` to 3 for `"acceleration"`."""
        return MOTIONS.index(self.motion) + 1

    def init(self, markers: int) -> PointState:
        """Return the state before the first frame.

        Args:
            markers: The number of markers.
        """
        for name in ("process", "measurement"):
            if jnp.size(getattr(self, name)) != 1:
                require_shape(f"the {name} noise", getattr(self, name), markers)
        belief = self._start(jnp.zeros((3, markers)))
        return PointState(belief, jnp.zeros(markers), jnp.zeros(markers, int))

    def step(self, state: PointState, frame: FrameLike, horizon: Scalar = 0.0) -> tuple[PointState, Points]:
        """Take in one frame, and estimate or forecast the markers' positions.

        Args:
            state: The state from `init` or from the step before.
            frame: The measured positions, and the time since the frame before.
            horizon: How far past the frame to forecast, in seconds.

        Returns:
            The new state, and the positions in metres, of shape `(markers, 3)`. A marker is NaN before it is first
                seen, and once it has been hidden for longer than `max_gap`.
        """
        require_shape("a frame's positions", frame.positions, len(state.sightings), 3)
        local = Frame(as_floats(frame_about(frame.positions, self.origin)), as_floats(frame.dt))
        state, positions = _step(self, state, local, as_floats(horizon))
        return state, to_world(positions, self.origin)

    def run(self, take: Take, horizon: float = 0.0) -> Take:
        """Filter a whole take causally, so that each result depends only on its own frame and earlier ones.

        Args:
            take: The recording to filter.
            horizon: How far past each frame to forecast, in seconds.

        Returns:
            A take of the results, whose times are later by `horizon`. It has NaN where `step` would.
        """
        require_positive("the horizon", horizon, or_zero=True)
        local, origin = self._local(take)
        positions = _filtered(self, _frames(local), as_floats(horizon))
        return replace(take, times=take.times + horizon, positions=to_world(np.asarray(positions), origin))

    def smooth(self, take: Take) -> Take:
        """Smooth a whole take with later frames too, which leaves no lag and bridges gaps from both sides.

        Args:
            take: The recording to smooth.

        Returns:
            A take of the smoothed positions at the same times. Gaps longer than `max_gap` stay NaN.
        """
        self.init(take.marker_count)
        take, origin = self._local(take)
        positions, width = (
            np.empty(take.positions.shape, jnp.result_type(float)),
            max(_MAX_STORED_SAMPLES // len(take), 1),
        )
        for start in range(0, take.marker_count, width):
            part = range(start, min(start + width, take.marker_count))
            positions[:, start : part.stop] = _smoothed(self._for(part), _frames(take.select(part)))
        positions[(_gap_lengths(take) > self.max_gap + 1e-9) | ~take.seen().any(axis=0)] = np.nan
        return replace(take, positions=to_world(positions, origin))

    def surprise(self, take: Take) -> Surprise:
        """Return the terms of each marker's log-likelihood, summed over a take.

        The first three sightings after each start are left out, so that all motions compare fairly.

        Args:
            take: The recording to score.
        """
        return _surprise(self, _frames(self._local(take)[0]))

    def _local(self, take: Take) -> tuple[Take, Origin]:
        take = take.about(origin := local_origin(take.positions, self.origin))
        size = np.fmax.reduce(np.abs(take.positions), axis=None, initial=0)
        is_float32 = self.measurement.dtype == jnp.float32
        if is_float32 and not is_traced(self) and is_too_coarse(size, np.asarray(self.measurement).min()):
            warn_of_float32(size, "No one origin suits the take; cut it into parts, or use jax.enable_x64")
        return take, origin

    def _for(self, markers: range) -> Self:
        def part(values: Array) -> Array:
            return values if values.size == 1 else values[markers.start : markers.stop]

        return replace(self, process=part(self.process), measurement=part(self.measurement))

    def _start(self, values: Float[Array, "3 markers"]) -> KinematicBelief:
        deviations = as_floats([1, *(_VAGUENESS / _USUAL_INTERVAL**power for power in range(1, self.states))])
        factor = jnp.diag(deviations)[..., None] * jnp.sqrt(self.measurement) * jnp.ones(values.shape[1])
        return KinematicBelief(jnp.zeros((self.states, *values.shape)).at[0].set(values), factor)


def _frames(take: Take) -> Frame:
    return Frame(as_floats(take.positions), as_floats(take.intervals()))


def _gap_lengths(take: Take) -> Float[np.ndarray, "frames markers"]:
    """For each sample that was not seen, the seconds that its gap leaves out."""
    seen, rows = take.seen(), np.arange(len(take), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(seen, rows, 0), axis=0)
    after = np.minimum.accumulate(np.where(seen, rows, len(take))[::-1], axis=0)[::-1]
    return np.where(seen, 0, take.times[after - 1] - take.times[before])


def _absorb(
    tracker: PointTracker, state: PointState, frame: Frame
) -> tuple[PointState, Surprise, Bool[Array, " markers"]]:
    """Also says which filters carried on from the frame before."""
    values, dt, each = jnp.asarray(frame.positions).T, jnp.asarray(frame.dt), jnp.ones_like(state.unseen_for)
    seen = jnp.isfinite(values).all(axis=0)
    alive = (state.sightings > 0) & (state.unseen_for <= tracker.max_gap + 1e-4)
    predicted = kinematic.predict(state.belief, dt, tracker.process * each)
    belief, innovations, spread = kinematic.update(predicted, values, seen, tracker.measurement * each)
    fresh = tracker._start(jnp.where(seen, values, state.belief.mean[0]))
    belief = jax.tree.map(lambda old, new: jnp.where(alive, old, new), belief, fresh)
    sightings = jnp.where(alive, state.sightings, 0) + seen
    scored = seen & (sightings > len(MOTIONS))
    terms = (3 * each, jnp.square(innovations).sum(axis=0) / spread, 3 * jnp.log(spread))
    state = PointState(belief, jnp.where(seen, 0, state.unseen_for + dt), sightings)
    return state, Surprise(*(jnp.where(scored, term, 0) for term in terms)), alive


def _advance(tracker: PointTracker, state: PointState, frame: Frame, horizon: Scalar) -> tuple[PointState, Points]:
    state = _absorb(tracker, state, frame)[0]
    known = (state.sightings > 0) & (state.unseen_for <= tracker.max_gap + 1e-4)
    return state, jnp.where(known, kinematic.extrapolated(state.belief.mean, horizon)[0], jnp.nan).T


_step = tuned_jit(_advance)


@tuned_jit
def _filtered(tracker: PointTracker, frames: Frame, horizon: Scalar) -> Float[Array, "frames markers 3"]:
    start = tracker.init(frames.positions.shape[1])
    return jax.lax.scan(lambda state, frame: _advance(tracker, state, frame, horizon), start, frames)[1]


@tuned_jit
def _surprise(tracker: PointTracker, frames: Frame) -> Surprise:
    def add(carry: tuple[PointState, Surprise], frame: Frame) -> tuple[tuple[PointState, Surprise], None]:
        state, surprise, _ = _absorb(tracker, carry[0], frame)
        return (state, jax.tree.map(jnp.add, carry[1], surprise)), None

    start = tracker.init(frames.positions.shape[1])
    return jax.lax.scan(add, (start, Surprise(*[start.unseen_for] * 3)), frames)[0][1]


@tuned_jit
def _smoothed(tracker: PointTracker, frames: Frame) -> Float[Array, "frames markers 3"]:
    def forwards(state: PointState, frame: Frame) -> tuple[PointState, tuple[KinematicBelief, Array, Array, Array]]:
        after, _, carried_on = _absorb(tracker, state, frame)
        return after, (state.belief, carried_on, state.sightings > 0, jnp.asarray(frame.dt))

    def backwards(later: Array, row: tuple[KinematicBelief, Array, Array, Array]) -> tuple[Array, Array]:
        belief, carried_on, was_known, dt = row
        bridged = kinematic.smoothed(belief, later, dt, tracker.process * jnp.ones(len(carried_on)))
        apart = jnp.where(was_known, belief.mean, kinematic.extrapolated(later, -dt))
        return jnp.where(carried_on, bridged, apart), later[0].T

    last, rows = jax.lax.scan(forwards, tracker.init(frames.positions.shape[1]), frames)
    return jax.lax.scan(backwards, last.belief.mean, rows, reverse=True)[1]
