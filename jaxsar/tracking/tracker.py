"""Follow a cloth from its markers, and forecast where it will be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import InitVar, replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.cloth.integrators.implicit import BackwardEuler, ImplicitMidpoint, Integrator
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, is_traced, require_count, require_positive, require_shape
from jaxsar.core.origins import ZERO, as_origin, frame_about, local_origin
from jaxsar.core.outlines import Outline, as_outline
from jaxsar.filters.kalman import FILTERS, ExtendedKalman, GaussianFilter
from jaxsar.filters.local import LocalKalman
from jaxsar.takes.take import Frame, FrameLike, Take
from jaxsar.tracking.association.labels import (
    by_majority,
    cloud_size,
    in_marker_order,
    needs_identifying,
    packed,
    padded,
    with_returned,
)
from jaxsar.tracking.checks import require_effect, require_plausible, suits_the_local_filter
from jaxsar.tracking.learning.learner import Learner
from jaxsar.tracking.models.dynamics import ClothDynamics
from jaxsar.tracking.models.markers import FreeMarkers, tracked_nodes
from jaxsar.tracking.models.noise import ClothNoise, Noise, PlainNoise
from jaxsar.tracking.models.unknown_forces import UnknownForces
from jaxsar.tracking.pipeline import Pipeline
from jaxsar.tracking.results import Forecast, Report, TrackerState
from jaxsar.tracking.trust.gate import Gate

DEFAULT_HORIZON = 0.075
MAX_MARKERS, MAX_DENSE_MARKERS = 2500, 400
MAX_FORECAST_STEPS = 500
TRACKER_FILTERS: dict[str, type[GaussianFilter | LocalKalman]] = {**FILTERS, "local": LocalKalman}
# Takes of any length run in pieces of one size, so that they share one compiled program.
_FRAMES_PER_PIECE = 64
_OF_A_CLOTH_MODEL = (
    "noise",
    "unknown_forces",
    "integrator",
    "substeps",
    "moving_pins",
    "explicit_jacobian",
    "gain_lifetime",
)
_GAIN_LIFETIME, _MANY_MARKERS = 0.035, 40


class ClothTracker(eqx.Module):
    """A tracker that follows a cloth by its markers, and forecasts where they will be.

    Each node of the cloth carries one marker. The tracker holds only settings and never changes. Call `run` for a whole
    take, or `init` and then `step` for one frame at a time. `fit` tunes a tracker to recordings, and
    `unrehearsed_tracker` builds one that needs no fit.
    """

    cloth: Cloth
    filter: GaussianFilter | LocalKalman
    horizon: float = eqx.field(static=True)
    noise: Noise
    unknown_forces: UnknownForces | None
    gate: Gate | None
    integrator: Integrator
    max_step: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    moving_pins: bool = eqx.field(static=True)
    explicit_jacobian: bool = eqx.field(static=True)
    marker_names: tuple[str, ...] = eqx.field(static=True)
    gain_lifetime: float = eqx.field(static=True)
    learner: Learner | None
    artwork: bytes = eqx.field(static=True)
    outline: Outline = eqx.field(static=True)
    # `dataclasses.replace` reads this and passes it on, which tells a copy what it was made from.
    _original: InitVar[Any] = property(lambda self: self)

    def __init__(
        self,
        cloth: Cloth,
        filter: GaussianFilter | LocalKalman | None = None,
        horizon: float = DEFAULT_HORIZON,
        *,
        noise: Noise | None = None,
        unknown_forces: UnknownForces | bool | None = True,
        gate: Gate | bool | None = True,
        integrator: Integrator | None = None,
        max_step: float = 0.02,
        substeps: int = 1,
        moving_pins: bool = True,
        explicit_jacobian: bool = False,
        marker_names: Sequence[str] = (),
        gain_lifetime: float | None = None,
        learner: Learner | bool | Literal["auto"] | None = "auto",
        artwork: bytes = b"",
        outline: Any = (),
        _original: "ClothTracker | None" = None,
    ) -> None:
        """Set up a tracker for a cloth.

        Args:
            cloth: The model of the cloth, with one node for each of up to 2,500 markers.
            filter: The Kalman filter. The default is `ExtendedKalman()` up to 50 markers, and `LocalKalman()` above
                that or on a garment. Above 400 markers only `LocalKalman` is allowed. It has no cloth model, so it
                refuses obstacles, `noise`, `unknown_forces`, `integrator`, `substeps`, `moving_pins`,
                `explicit_jacobian` and `gain_lifetime`.
            horizon: How far past each frame to forecast, in seconds. It is at most 500 times `max_step`.
            noise: The noise of the motion and of the markers, as a `ClothNoise` or a `PlainNoise`. The default is
                `ClothNoise.guess(cloth)`.
            unknown_forces: The model of the forces that the cloth does not explain. True takes
                `UnknownForces.guess(cloth)` up to 400 markers, and False or None does without.
            gate: How readings far from the prediction are doubted. True takes `Gate()`, and False or None trusts every
                reading.
            integrator: The method that advances the cloth. The default is `ImplicitMidpoint()`.
            max_step: The longest step of integration, between frames and in the forecast, in seconds.
            substeps: The least number of predictions for each frame.
            moving_pins: Whether the pins are tracked like other markers. If False, they are left out of the state and
                stay where the cloth has them.
            explicit_jacobian: Whether to give the EKF `I + dt J`, where J is the Jacobian of the state's rate of
                change, in place of the derivative of the implicit step. It is meant for comparisons.
            marker_names: The name of each node's marker, which `fit` sets. A take that has the same names in another
                order is then matched by name.
            gain_lifetime: How long labelled frames may share one Kalman gain to save time, in seconds. The default is
                0.035 above 40 markers, and otherwise 0.
            learner: What corrects the forecast as the tracker runs. True takes `Learner.pretrained()`, and False or
                None leaves the filter's own forecast. `"auto"` means True if the tracker has a gate.
            artwork: The PNG file of the cloth's print, by which the commands find it in a camera's pictures.
            outline: The corners of a filmed cloth that is no rectangle, as `Sheet` takes them.
        """
        count = cloth.mesh.node_count
        require_count("the number of markers", count, MAX_MARKERS)
        if not isinstance(filter, GaussianFilter | LocalKalman | None):
            raise InputError("a cloth tracker needs a Kalman filter; for another, use run_filter on its dynamics()")
        filter = filter or (LocalKalman() if suits_the_local_filter(cloth) else ExtendedKalman())
        if count > MAX_DENSE_MARKERS and not isinstance(filter, LocalKalman):
            raise InputError(
                f"the EKF, UKF and CKF take from 1 to {MAX_DENSE_MARKERS} markers, not {count}; use the local filter"
            )
        # A stored model or a copy names every field, and keeps those of a cloth model for when its filter changes.
        if noise is None or integrator is None or gain_lifetime is None or isinstance(learner, str):
            changed = {
                "noise": noise is not None,
                "unknown_forces": unknown_forces is not True,
                "integrator": integrator is not None,
                "substeps": substeps != 1,
                "moving_pins": not moving_pins,
                "explicit_jacobian": explicit_jacobian,
                "gain_lifetime": bool(gain_lifetime),
                "the cloth's obstacles": bool(cloth.obstacles),
            }
            require_effect(filter, [name for name, is_changed in changed.items() if is_changed])
        require_count("substeps", substeps, 100)
        require_positive("max_step", max_step)
        require_positive("the horizon", horizon, or_zero=True)
        if horizon > MAX_FORECAST_STEPS * max_step:
            raise InputError(
                f"the horizon is in seconds and at most {MAX_FORECAST_STEPS * max_step:g}, but is {horizon:g}"
            )
        if len(marker_names) not in (0, count):
            raise InputError(f"the cloth has {count} nodes, but there are {len(marker_names)} marker names")
        self.cloth, self.filter, self.horizon = cloth, filter, float(horizon)
        self.noise, self.integrator = noise or ClothNoise.guess(cloth), integrator or ImplicitMidpoint()
        if unknown_forces is True:
            unknown_forces = count <= MAX_DENSE_MARKERS and UnknownForces.guess(cloth)
        self.unknown_forces = unknown_forces or None
        self.gate = Gate() if gate is True else gate or None
        self.max_step, self.substeps, self.moving_pins = float(max_step), substeps, moving_pins
        self.explicit_jacobian, self.marker_names = explicit_jacobian, tuple(marker_names)
        self.artwork, self.outline = artwork, as_outline(outline)
        self.gain_lifetime = _GAIN_LIFETIME * (count > _MANY_MARKERS) if gain_lifetime is None else float(gain_lifetime)
        require_positive("gain_lifetime", self.gain_lifetime, or_zero=True)
        if _original is not None:
            changed = [
                name for name in _OF_A_CLOTH_MODEL if not _is_same(getattr(self, name), getattr(_original, name))
            ]
            changed = [name for name in changed if name != "explicit_jacobian" or explicit_jacobian]
            more = len(cloth.obstacles) > len(_original.cloth.obstacles)
            require_effect(filter, changed + ["the cloth's obstacles"] * more)
        wanted = self.gate is not None if isinstance(learner, str) else learner
        self.learner = Learner.pretrained(garment=cloth.garment is not None) if wanted is True else wanted or None
        if self.learner and self.learner.traits is not None:
            require_shape("the learner's traits", self.learner.traits[:, 0], count)

    @classmethod
    def plain(
        cls,
        cloth: Cloth,
        filter: GaussianFilter | None = None,
        horizon: float = DEFAULT_HORIZON,
        noise: Noise | None = None,
    ) -> "ClothTracker":
        """Build a textbook Kalman filter on the mass-spring model, as a baseline for comparisons.

        It takes backward Euler steps of at most 5 ms, and at least two for each frame. Its pins are not tracked, and it
        has no unknown forces, no gate and no learner.

        Args:
            cloth: The model of the cloth, with one node for each marker.
            filter: The Kalman filter. The default is `ExtendedKalman()`.
            horizon: How far past each frame to forecast, in seconds.
            noise: The noise of the motion and of the markers. The default is `PlainNoise()`.
        """
        options: dict[str, Any] = {
            "unknown_forces": None,
            "gate": None,
            "max_step": 0.005,
            "substeps": 2,
            "moving_pins": False,
        }
        options |= {"noise": noise or PlainNoise(), "integrator": BackwardEuler(), "gain_lifetime": 0}
        return cls(cloth, filter or ExtendedKalman(), horizon, **options)

    def __repr__(self) -> str:
        return f"ClothTracker({type(self.filter).__name__}, {1e3 * self.horizon:g} ms ahead, of {self.cloth!r})"

    @property
    def forecast_steps(self) -> int:
        """The number of equal steps in which the cloth model is integrated over the horizon."""
        return max(math.ceil(self.horizon / self.max_step - 1e-6), 1)

    def reaching(self, horizon: float) -> "ClothTracker":
        """Return a tracker whose forecast has enough steps for a horizon of some length.

        That is this tracker if its steps suffice, and otherwise a copy with the longer horizon.

        Args:
            horizon: The longest horizon that will be asked for, in seconds.
        """
        require_positive("the delay", horizon, or_zero=True)
        return self if horizon <= self.forecast_steps * self.max_step else replace(self, horizon=horizon)

    def at(self, origin: Any) -> "ClothTracker":
        """Return this tracker with its cloth, obstacles and fans carried to another origin.

        Use it to bring a tracker near markers that lie far from zero, before calling `step` or `scan`.

        Args:
            origin: The cloth's new `origin`, as three numbers in metres.
        """
        origin = as_origin(origin)
        return self if origin == self.cloth.origin else replace(self, cloth=replace(self.cloth, origin=origin))

    def dynamics(self) -> ClothDynamics:
        """Return the cloth and its noise as a `StateSpaceModel`, for `run_filter` and `smooth`.

        Its state holds the positions, the velocities and any unknown accelerations of the tracked nodes, and its
        measurement holds their positions. Each of these is a flattened array of shape `(3, nodes)`, so all the x
        coordinates come first.
        """
        nodes, parts = tracked_nodes(self.cloth, self.moving_pins), 2 if self.unknown_forces is None else 3
        noise = self.noise.matrices(self.cloth.mesh, nodes, parts)
        return ClothDynamics(
            self.cloth, self.moving_pins, self.integrator, noise, self.unknown_forces, self.explicit_jacobian
        )

    @tuned_jit
    def init(self) -> TrackerState:
        """Return the state before the first frame."""
        return pipeline_of(self).init()

    def step(
        self,
        state: TrackerState,
        frame: FrameLike,
        *,
        unlabelled: bool = False,
        horizon: Scalar | None = None,
        uncertainty: bool = False,
    ) -> tuple[TrackerState, Forecast]:
        """Take in one frame, and forecast. It is a pure function, which is compiled on its first call.

        Args:
            state: The state from `init` or from the step before.
            frame: A `Frame` or a `LiveFrame`. Unless it is unlabelled, it holds one position for each marker, in the
                tracker's order.
            unlabelled: Whether the frame holds any number of points in any order, which the tracker must match to its
                markers.
            horizon: How far past the frame to forecast, in seconds. The default is the tracker's own. Another takes the
                same number of steps, and compiles nothing new.
            uncertainty: Whether to compute the forecast's `covariance`.

        Returns:
            The new state and the forecast.
        """
        positions, dt, ahead = self._about_origin(frame, horizon)
        count = self.cloth.mesh.node_count
        if unlabelled and positions.ndim == 2:
            count = max(count, len(positions))
            # A fixed size lets frames with any number of points share one compiled program.
            if isinstance(positions, np.ndarray):
                count = cloud_size(self.cloth.mesh.node_count, count)
            positions = padded(positions, count)
        require_shape("a frame's positions", positions, count, 3)
        state, forecast = _step(self, state, Frame(positions, dt), ahead, unlabelled, uncertainty)
        return state, forecast.in_world(self.cloth.origin)

    def scan(
        self,
        state: TrackerState,
        frames: Frame,
        *,
        unlabelled: bool = False,
        horizon: Scalar | None = None,
        uncertainty: bool = False,
    ) -> tuple[TrackerState, Forecast]:
        """Apply `step` to many frames in one compiled loop.

        Args:
            state: The state before the first of these frames.
            frames: A `Frame` whose `positions` have shape `(frames, markers, 3)` and whose `dt` has shape `(frames,)`.
            unlabelled: Whether each frame holds points in any order. Pad frames that have fewer points with NaN.
            horizon: How far past each frame to forecast, in seconds. The default is the tracker's own.
            uncertainty: Whether to compute the forecasts' `covariance`.

        Returns:
            The state after the last frame, and the forecasts of all frames along a first axis.
        """
        positions, dt, ahead = self._about_origin(Frame(*frames), horizon)
        count = self.cloth.mesh.node_count
        if unlabelled and positions.ndim == 3:
            positions = padded(positions, count := max(count, positions.shape[1]))
        require_shape("the frames' positions", positions, jnp.size(dt), count, 3)
        state, forecasts = _scan(self, state, Frame(positions, dt), ahead, unlabelled, uncertainty)
        return state, forecasts.in_world(self.cloth.origin)

    def _about_origin(self, frame: FrameLike, horizon: Scalar | None) -> list[Any]:
        positions = frame_about(frame.positions, self.cloth.origin)
        return _as_arrays(positions, frame.dt, self.horizon if horizon is None else horizon)

    def forecast(self, state: TrackerState, horizon: Scalar | None = None, *, uncertainty: bool = False) -> Forecast:
        """Forecast from a state without taking in a frame.

        Args:
            state: A state from `step` or `scan`.
            horizon: How far past the state's frame to forecast, in seconds. The default is the tracker's own. Another
                takes the same number of steps and compiles nothing new, so use `reaching` for a much longer one.
            uncertainty: Whether to compute the forecast's `covariance`.
        """
        (ahead,) = _as_arrays(self.horizon if horizon is None else horizon)
        return _forecast_once(self, state, ahead, uncertainty).in_world(self.cloth.origin)

    def run(
        self,
        take: Take,
        *,
        unlabelled: bool = False,
        horizon: float | None = None,
        uncertainty: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> Forecast:
        """Track a whole take from a fresh state, and return the forecasts of all its frames.

        Each forecast draws only on its own frame and earlier ones.

        Args:
            take: The recording. Labelled markers are first put in the tracker's order by `in_marker_order`.
            unlabelled: Whether the take's columns mean nothing, so that each frame's points must be matched to the
                markers.
            horizon: How far past each frame to forecast, in seconds. The default is the tracker's own.
            uncertainty: Whether to compute the forecasts' `covariance`.
            progress: A function that is called now and then with the number of frames done.
        """
        horizon = self.horizon if horizon is None else horizon
        options: dict[str, Any] = {"unlabelled": unlabelled, "horizon": horizon, "uncertainty": uncertainty}
        origin, local = local_origin(take.positions, self.cloth.origin), self.at(ZERO)
        take = take if unlabelled else self.in_marker_order(take)
        require_plausible(take, self.cloth, self.max_step, not unlabelled)
        positions = take.about(origin).positions
        state, intervals, times = local.init(), take.intervals(), take.times + horizon
        if is_traced((self, state)):
            return local.scan(state, Frame(positions, intervals), **options)[1]._replace(times=times).in_world(origin)
        whole = None
        for start in range(0, len(take), _FRAMES_PER_PIECE):
            rows = np.minimum(np.arange(start, start + _FRAMES_PER_PIECE), len(take) - 1)
            points, columns = (
                packed(positions[rows], self.cloth.mesh.node_count) if unlabelled else (positions[rows], None)
            )
            state, piece = local.scan(state, Frame(points, intervals[rows]), **options)
            piece = piece if columns is None else piece.with_matches_among(columns)
            whole = whole or jax.tree.map(lambda part: np.empty((len(take), *part.shape[1:]), part.dtype), piece)
            for result, part in zip(jax.tree.leaves(whole), jax.tree.leaves(piece), strict=True):
                result[start : start + _FRAMES_PER_PIECE] = np.asarray(part)[: len(take) - start]
            if progress:
                progress(int(rows[-1]) + 1)
        assert whole is not None
        return whole._replace(times=times).in_world(origin)

    def label(self, take: Take, report: Report | None = None) -> Take:
        """Sort the points of an unlabelled take into this tracker's marker order.

        Args:
            take: The recording of unlabelled points.
            report: The report of `run(take, unlabelled=True)`. If it is not given, the take is tracked anew.

        Returns:
            A take of the measured points themselves, with NaN where a marker was not found.
        """
        return _picked(take, np.asarray((report or self.run(take, unlabelled=True).report).matches), self.marker_names)

    def having_learnt(self, state: TrackerState) -> "ClothTracker":
        """Return a tracker whose learner starts from the regression weights that it has reached in a state.

        A tracker without a learner is returned as it is.

        Args:
            state: A state from `step` or `scan`.
        """
        if self.learner is None or state.learning is None:
            return self
        return replace(self, learner=replace(self.learner, weights=state.learning.weights))

    def label_tracklets(self, take: Take) -> Take:
        """Sort a capture system's raw export into this tracker's marker order.

        It is like `label`, but each unbroken stretch of a column is taken to follow one marker, and gets the label that
        it has most often had so far.

        Args:
            take: A recording whose columns each follow one marker for a while.
        """
        follower = ClothTracker(replace(self.cloth, obstacles=()), LocalKalman(), learner=None)
        matches = by_majority(take, np.asarray(follower.run(take, unlabelled=True).report.matches), self.cloth)
        return _picked(take, matches, self.marker_names)

    def in_marker_order(self, take: Take) -> Take:
        """Return a labelled take with its markers in the order that this tracker expects.

        They are matched by name if the names match, and by the cloth's shape if the capture system gave no names.
        Otherwise they stay as they are. A marker that comes back under another name is found by the shape too.

        Args:
            take: The recording of this tracker's cloth.

        Raises:
            InputError: The take has another number of markers, and the tracker's cannot be picked out of them.
        """
        if needs_identifying(take, self.cloth, self.marker_names):
            return self.label_tracklets(take)
        return with_returned(in_marker_order(take, self.cloth, self.marker_names), take, self.label_tracklets)


def pipeline_of(tracker: ClothTracker, unlabelled: bool = False, frozen_jacobian: bool = False) -> Pipeline:
    """The path that the tracker's frames take."""
    if isinstance(tracker.filter, LocalKalman):
        model, lifetime = FreeMarkers(replace(tracker.cloth, pin_motion=None), moving_pins=True), 0.0
    else:
        model, lifetime = replace(tracker.dynamics(), frozen_jacobian=frozen_jacobian), tracker.gain_lifetime
    steps = tracker.max_step, tracker.substeps, tracker.forecast_steps
    return Pipeline(model, tracker.filter, tracker.gate, tracker.learner, *steps, lifetime, unlabelled)


def _is_same(new: Any, old: Any) -> bool:
    return new is old or (isinstance(new, int | float) and new == old)


def _picked(take: Take, matches: np.ndarray, names: tuple[str, ...]) -> Take:
    positions = np.take_along_axis(take.positions, matches[..., None], axis=1)
    return replace(take, positions=np.where(matches[..., None] < 0, np.nan, positions), names=names)


def _as_arrays(*parts: Any) -> list[Any]:
    """One float type for all callers, so that a Python number or a float64 array compiles nothing new."""
    dtype = jnp.result_type(float)
    return [(jnp if isinstance(part, jax.Array) else np).asarray(part, dtype) for part in parts]


@tuned_jit
def _forecast_once(tracker: ClothTracker, state: TrackerState, horizon: Scalar, uncertainty: bool) -> Forecast:
    return pipeline_of(tracker).forecast(state, horizon, uncertainty)


@tuned_jit
def _step(
    tracker: ClothTracker, state: TrackerState, frame: Frame, horizon: Scalar, unlabelled: bool, uncertainty: bool
) -> tuple[TrackerState, Forecast]:
    return pipeline_of(tracker, unlabelled).step(state, frame, horizon, uncertainty)


@tuned_jit
def _scan(
    tracker: ClothTracker, state: TrackerState, frames: Frame, horizon: Scalar, unlabelled: bool, uncertainty: bool
) -> tuple[TrackerState, Forecast]:
    pipeline = pipeline_of(tracker, unlabelled)
    return jax.lax.scan(lambda state, frame: pipeline.step(state, frame, horizon, uncertainty), state, frames)
