"""Track one cloth of a show on a thread of its own, so that no cloth waits for another."""

import threading
import time
from collections.abc import Callable

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.scene import SharedPath, Sighting
from jaxsar.show import status
from jaxsar.show.acquisition import SEARCH_SECONDS, frames_within
from jaxsar.show.health import Health
from jaxsar.show.inputs import Branch
from jaxsar.show.presence import Presence
from jaxsar.show.running_error import RunningError
from jaxsar.streams.osc import OscSender
from jaxsar.streams.plain_osc import PlainOscSender, marker_titles
from jaxsar.streams.sources.source import LiveFrame
from jaxsar.streams.tracking import LiveForecast, LiveTracker, MarkerReadings
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker

_NO_FRAMES = "no frames"
Finder = Callable[[list[LiveFrame]], ClothTracker]
"""It makes a tracker from a second of frames, or refuses them."""


class ShownCloth:
    def __init__(self, tracker: ClothTracker | Finder, branch: Branch, unlabelled: bool, delay: float) -> None:
        self.path, self.delay = SharedPath(MAX_MARKERS), delay
        self.senders: list[OscSender | PlainOscSender] = []
        self.is_lit = False
        """Whether a projector draws on it. Only then is `path` kept up, which takes a second forecast."""
        self.live: LiveTracker | None = None
        self.refusal: str | None = None
        """Why no cloth has been found yet."""
        self.failure: Exception | None = None
        self.health, self.line, self.state = Health(branch.counts), "starting", "silent"
        self._branch, self._unlabelled, self._presence, self._error = branch, unlabelled, Presence(), RunningError()
        self._last: tuple[LiveForecast, MarkerReadings] | None = None
        if isinstance(tracker, ClothTracker):
            self.live = LiveTracker(tracker, delay=delay, unlabelled=unlabelled)
        self._thread = threading.Thread(target=self._run, args=(tracker,), name="jaxsar cloth", daemon=True)

    def start(self) -> None:
        self.health = Health(self._branch.counts)
        self._thread.start()

    def close(self) -> None:
        self._branch.close()
        if self._thread.is_alive():
            self._thread.join()
        for sender in self.senders:
            sender.close()

    def _run(self, finder: Finder) -> None:
        try:
            while self.live is None and not self._branch.closed:
                self._search(finder)
            for forecast in self.live.follow(self._branch) if self.live else ():
                if forecast and self.live:
                    self._put_out(self.live, forecast)
        except Exception as error:
            self.failure = error

    def _search(self, finder: Finder) -> None:
        frames = frames_within(self._branch, SEARCH_SECONDS)
        try:
            if frames and self._branch.point_count and not self._branch.closed:
                self.live, self.refusal = (
                    LiveTracker(finder(frames), delay=self.delay, unlabelled=self._unlabelled),
                    None,
                )
        except InputError as error:
            self.refusal = str(error)

    def _put_out(self, live: LiveTracker, forecast: LiveForecast) -> None:
        for sender in self.senders:
            sender.send(forecast)
        self.health.sent(forecast.frame.received_at)
        self._presence.add(forecast)
        if self.is_lit and forecast.status != forecast.status.WAITING:
            self.path.write(Sighting(self._presence.seen_at, forecast.frame.exposed_at, live.path(forecast)))
        readings = live.readings()
        scored = np.where((readings.doubted | readings.held)[:, None], np.nan, readings.measured)
        self._error.add(forecast.frame.time, scored, forecast.time, forecast.positions, readings.estimate)
        live.delay, self._last = self.delay, (forecast, readings)

    @property
    def names(self) -> tuple[str, ...]:
        return marker_titles(self.live.tracker) if self.live else ()

    @property
    def silent(self) -> bool:
        return self.line == _NO_FRAMES

    def beat(self, lighting: Lighting) -> None:
        """Another thread calls it, so that a heartbeat goes out whatever becomes of the frames."""
        state, level = self._presence.at(time.perf_counter(), lighting)
        self.state = "lost" if self.live is None and self._branch.point_count and not self.silent else state
        for sender in self.senders:
            if isinstance(sender, PlainOscSender):
                sender.beat(self.state, level)
        if self.health.seconds_since_report() >= 1:
            seen = (
                f"{self._last[0].visible} of {len(self._last[0].positions)} markers" if self._last else "looking for it"
            )
            self.line = self.health.report(seen) or _NO_FRAMES

    def status(self, surface: Surface | None) -> status.ClothStatus:
        if self.live is None or self._last is None or self._presence.seen_at == -np.inf:
            return status.ClothStatus(self.state, self.line)
        (forecast, readings), silent = self._last, self.state == "silent"
        missing = np.isnan(readings.measured[:, 0]) | silent
        conditions = np.select(
            [readings.faulty, missing, readings.doubted], [status.FAULTY, status.MISSING, status.DOUBTED]
        )
        return status.ClothStatus(
            self.state,
            self.line,
            self._error.rms() if self.state == "tracking" else None,
            self.names,
            readings.estimate,
            conditions,
            surface and surface(forecast.positions),
            tuple(np.asarray(self.live.tracker.cloth.upwards).tolist()),
        )
