"""Track a source as its frames come, and forecast to the moment when the light will land."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxsar.core.numerics import require_positive
from jaxsar.core.origins import ZERO, frame_about, local_origin, to_world
from jaxsar.filters.status import Status
from jaxsar.streams.compiled import CompiledTracker, Outcome
from jaxsar.streams.sources.source import FrameSource, LiveFrame
from jaxsar.takes.names import columns_by_name
from jaxsar.tracking.association.labels import cloud_size
from jaxsar.tracking.association.search import marker_spacing
from jaxsar.tracking.playback import MAX_AGE, ForecastPath, path_horizons
from jaxsar.tracking.tracker import ClothTracker

_IDLE_SECONDS, _CUT_SECONDS = 0.1, 5.0
# As a share of the spacing: how near to a hidden marker's place an unknown point has to be to pass for it.
_REACH = 0.25


class LiveForecast(NamedTuple):
    """Where a `LiveTracker` expects the markers to be when the projector's light lands."""

    positions: Float[np.ndarray, "markers 3"]
    """The forecast positions in metres, in the model's marker order."""
    time: float
    """The moment that is forecast, in seconds on the capture system's clock."""
    status: Status
    """Whether the tracker is following the cloth, coasting, waiting for it or starting again."""
    visible: int
    """How many of the model's markers the frame showed."""
    frame: LiveFrame
    """The newest frame on which the forecast rests."""


class MarkerReadings(NamedTuple):
    """What a `LiveTracker` made of each marker in the newest frame, in the model's marker order."""

    estimate: Float[np.ndarray, "markers 3"]
    """The filter's estimate of each position, in metres."""
    measured: Float[np.ndarray, "markers 3"]
    """The measured positions in metres, with NaN for a marker that was not seen."""
    doubted: Bool[np.ndarray, " markers"]
    """Whether each reading was doubted for being far from its prediction."""
    faulty: Bool[np.ndarray, " markers"]
    """Whether each marker is left out because it has fallen off or stuck."""
    held: Bool[np.ndarray, " markers"]
    """Whether each marker is a pin, which something holds."""


class LiveTracker:
    """Runs a `ClothTracker` on live frames, keeps its state, and forecasts to the moment when the light will land.

    Points are matched to the model's markers by name if the stream has the model's names, and otherwise by their
    positions.
    """

    def __init__(
        self,
        tracker: ClothTracker,
        *,
        delay: float | None = None,
        unlabelled: bool = False,
        fixed_horizon: bool = False,
    ) -> None:
        """Compile all that the tracker will ever run, so that no frame has to wait for it.

        Args:
            tracker: The tracker to run, such as one from `load_model`.
            delay: The seconds from making a forecast until its light lands. It is the tracker's horizon unless given.
            unlabelled: Whether to ignore the names of the points, and match them by position alone.
            fixed_horizon: Whether to forecast `delay` past each frame's own time, as `ClothTracker.run` does. Otherwise
                the frame's age is added, up to 0.25 s.
        """
        self.delay = tracker.horizon if delay is None else delay
        """The seconds from making a forecast until its light lands."""
        self.tracker = tracker.reaching(self.delay)
        """The tracker that is run, set up to forecast as far ahead as `delay`."""
        self._names = () if unlabelled else tracker.marker_names
        self._fixed_horizon, self._count = fixed_horizon, tracker.cloth.mesh.node_count
        self._last: LiveForecast | None = None
        # The stream may lie far from the model, and a tracker with another origin would compile anew.
        self._compiled = CompiledTracker(self.tracker.at(ZERO), [True, *[False] * bool(self._names)])
        self._origin, self._outcome, self._step_seconds = tracker.cloth.origin, self._compiled.forecast(self.delay), 0.0
        self._estimate, self._reach = tracker.cloth.rest_in_world, _REACH * float(marker_spacing(tracker.cloth))
        self._points, self._held = self._estimate, ~np.asarray(tracker.cloth.is_free, bool)

    def absorb(self, frame: LiveFrame) -> LiveForecast:
        """Take in a frame, and forecast for a picture that is sent now.

        Args:
            frame: The newest frame from a source.
        """
        start = time.perf_counter()
        by_name, horizon = self._by_name(frame), self._horizon(frame, start + self._step_seconds)
        if self._last is None or self._last.status == Status.WAITING or frame.dt > _CUT_SECONDS:
            self._origin = local_origin(frame.positions, self._origin)
        self._points = np.asarray(self._nearest(frame.positions) if by_name is None else by_name)
        self._outcome = self._compiled.step(frame_about(self._points, self._origin), frame.dt, horizon, by_name is None)
        self._last = self._in_world(self._outcome, frame, horizon)
        self._estimate = to_world(self._outcome.estimate, self._origin)
        self._step_seconds += (min(time.perf_counter() - start, 0.02) - self._step_seconds) / 20
        return self._last

    def forecast(self, sent_at: float | None = None) -> LiveForecast | None:
        """Forecast from the frames so far, without taking in another.

        Args:
            sent_at: When the picture is sent, in seconds on `time.perf_counter`. It is now unless given.

        Returns:
            The forecast, or None before the first frame. Its status is `WAITING` if no frame has come for 0.25 s.
        """
        if self._last is None:
            return None
        frame, sent_at = self._last.frame, time.perf_counter() if sent_at is None else sent_at
        horizon = self._horizon(frame, sent_at)
        forecast = self._in_world(self._compiled.forecast(horizon), frame, horizon)
        return (
            forecast._replace(status=Status.WAITING, visible=0) if sent_at - frame.received_at > MAX_AGE else forecast
        )

    def path(self, forecast: LiveForecast) -> ForecastPath:
        """Extend the newest forecast to a short path in time, from which a display can read off its own moments.

        Args:
            forecast: The newest forecast from `absorb` or `forecast`.

        Returns:
            The path that `Screen.publish` takes. Its `at(horizon)` gives the markers that many seconds after the frame.
        """
        horizons = path_horizons(forecast.time - forecast.frame.time, forecast.frame.dt)
        later = to_world(self._compiled.forecast(horizons[2]).positions, self._origin)
        return ForecastPath(horizons, np.stack([self._estimate, forecast.positions, later]))

    def readings(self) -> MarkerReadings:
        """Report what was made of each marker in the newest frame.

        Returns:
            The positions `estimate` and `measured` in metres, with the shape `(markers, 3)`, and the flags `doubted`,
                `faulty` and `held`, with the shape `(markers,)`.
        """
        measured = np.concatenate([self._points, np.full((1, 3), np.nan)])[self._outcome.matches]
        return MarkerReadings(self._estimate, measured, self._outcome.outliers, self._outcome.faulty, self._held)

    def learnt(self) -> ClothTracker:
        """Give a tracker that starts from what this one has learnt so far. `save_model` can store it."""
        return self.tracker.having_learnt(self._compiled.state).at(self._origin)

    def faulty_markers(self) -> list[int]:
        """List the indices of the markers that have fallen off or stuck, and are being left out."""
        return np.flatnonzero(self._outcome.faulty).tolist()

    def swapped_markers(self) -> list[int]:
        """List the indices of the markers that are being read under another marker's name."""
        return np.flatnonzero(np.asarray(self._compiled.state.association.columns) != np.arange(self._count)).tolist()

    def follow(self, source: FrameSource, rate: float | None = None) -> Iterator[LiveForecast | None]:
        """Track a source until it closes, and yield the forecasts.

        Args:
            source: The source of the frames.
            rate: The number of forecasts a second, for a display with a clock of its own. Unless given, each frame
                gives one.

        Returns:
            An iterator of forecasts. While none is ready it yields None about every 0.1 s or sooner, so that the
                caller's loop keeps running.
        """
        if rate is not None:
            require_positive("the rate", rate)
        due = time.perf_counter()
        while not source.closed:
            frame = source.newest(
                _IDLE_SECONDS if rate is None else min(max(due - time.perf_counter(), 0), _IDLE_SECONDS)
            )
            forecast = None if frame is None else self.absorb(frame)
            if rate is None:
                yield forecast
            elif (now := time.perf_counter()) >= due:
                due += math.floor((now - due) * rate + 1) / rate
                yield forecast or self.forecast(now)
            elif frame is None:
                yield None

    def _horizon(self, frame: LiveFrame, sent_at: float) -> float:
        return self.delay + (0.0 if self._fixed_horizon else min(max(sent_at - frame.exposed_at, 0.0), MAX_AGE))

    def _by_name(self, frame: LiveFrame) -> Float[np.ndarray, "markers 3"] | None:
        columns = np.array(columns_by_name(self._names, frame.names), int)
        if 2 * (named := (columns >= 0).sum()) <= self._count and not 0 < named == len(frame.names):
            return None
        markers = np.where(columns[:, None] >= 0, frame.positions[columns], np.nan)
        hidden, others = np.flatnonzero(np.isnan(markers[:, 0])), np.delete(frame.positions, columns[columns >= 0], 0)
        if len(hidden) and len(others) and self._last is not None and self._last.status != Status.WAITING:
            # A marker that comes back may have lost its name, or have another.
            distances = np.fmin(cdist(self._estimate[hidden], others), self._reach)
            rows, points = linear_sum_assignment(distances)
            near = distances[rows, points] < self._reach
            markers[hidden[rows[near]]] = others[points[near]]
        return markers

    def _nearest(self, points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "kept 3"]:
        """No more points than the compiled step has room for."""
        if len(points) <= (room := cloud_size(self._count)):
            return points
        rest = to_world(np.asarray(self.tracker.cloth.rest_positions), self._origin)
        near = rest if self._last is None else self._last.positions
        return points[np.argsort(cdist(points, near).min(axis=1))[:room]]

    def _in_world(self, outcome: Outcome, frame: LiveFrame, horizon: float) -> LiveForecast:
        positions, visible = to_world(outcome.positions, self._origin), int((outcome.matches >= 0).sum())
        return LiveForecast(positions, frame.time + horizon, outcome.status, visible, frame)
