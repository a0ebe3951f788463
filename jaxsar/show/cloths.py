"""Track one cloth of a show on a thread of its own, so that no cloth waits for another."""

import math
import threading
import time

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.scene import SharedPath, Sighting
from jaxsar.show import status
from jaxsar.show.acquisition import SEARCH_SECONDS, Finder, frames_within
from jaxsar.show.health import Health
from jaxsar.show.inputs import Branch
from jaxsar.show.presence import Presence
from jaxsar.show.running_error import RunningError
from jaxsar.show.show_file import ClothTable
from jaxsar.streams.osc import OscSender
from jaxsar.streams.plain_osc import PlainOscSender, marker_titles
from jaxsar.streams.tracking import LiveForecast, LiveTracker, MarkerReadings
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker

_JUST_NOW = 0.2  # s
_SILENT_SECONDS = 2  # before the operator is told what to check


class ShownCloth:
    def __init__(self, tracker: ClothTracker | Finder, branch: Branch, table: ClothTable, delay: float) -> None:
        self.path, self.delay = SharedPath(MAX_MARKERS), delay
        self.ready_at = -math.inf
        """When a cloth that had to be found was ready to be tracked. It is infinite while its tracker compiles."""
        self.senders: list[OscSender | PlainOscSender] = []
        self.is_lit = False
        """Whether a projector draws on it. Only then is `path` kept up, which takes a second forecast."""
        self.live: LiveTracker | None = None
        self.refusal: str | None = None
        """Why no cloth has been found yet."""
        self.failure: Exception | None = None
        self.health, self.line, self.state = Health(branch.counts), "starting", "silent"
        self._branch, self._table, self._presence, self._error = branch, table, Presence(), RunningError()
        self._last: tuple[LiveForecast, MarkerReadings] | None = None
        self._silent_seconds = 0
        if table.track and isinstance(tracker, ClothTracker):
            self.live = self._compiled(tracker)
        self._thread = threading.Thread(target=self._run, args=(tracker,), name="jaxsar cloth", daemon=True)

    def _compiled(self, tracker: ClothTracker) -> LiveTracker:
        table = self._table
        return LiveTracker(tracker, delay=self.delay, unlabelled=table.unlabelled, fixed_horizon=table.fixed_horizon)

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
            for forecast in self.live.follow(self._branch, self._table.rate) if self.live else ():
                if forecast and self.live:
                    self._put_out(self.live, forecast)
        except Exception as error:
            self.failure = error

    def _search(self, finder: Finder) -> None:
        frames = self._branch.own(frames_within(self._branch, SEARCH_SECONDS))
        if not (frames and self._table.track and self._branch.point_count) or self._branch.closed:
            return
        try:
            tracker = finder(frames)
        except InputError as error:
            self.refusal = str(error)
            return
        self.ready_at, self.refusal = math.inf, None
        self.live, self.ready_at = self._compiled(tracker), time.perf_counter()

    def _put_out(self, live: LiveTracker, forecast: LiveForecast) -> None:
        for sender in self.senders:
            sender.send(forecast)
        self.health.sent(forecast.frame.received_at)
        self._presence.add(forecast)
        if self.is_lit and forecast.status != forecast.status.WAITING:
            self.path.write(Sighting(self._presence.seen_at, forecast.frame.exposed_at, live.path(forecast)))
        live.delay = self.delay
        if self._last and self._last[0].frame is forecast.frame:
            self._last = forecast, self._last[1]
            return
        readings = live.readings()
        scored = np.where((readings.doubted | readings.held)[:, None], np.nan, readings.measured)
        self._error.add(forecast.frame.time, scored, forecast.time, forecast.positions, readings.estimate)
        self._last = forecast, readings

    @property
    def names(self) -> tuple[str, ...]:
        return marker_titles(self.live.tracker) if self.live else ()

    @property
    def silent(self) -> bool:
        return self._silent_seconds >= _SILENT_SECONDS

    def beat(self, lighting: Lighting) -> None:
        """Another thread calls it, so that a heartbeat goes out whatever becomes of the frames."""
        state, level = self._presence.at(time.perf_counter(), lighting)
        self.state = "lost" if self.live is None and self._branch.point_count and not self._silent_seconds else state
        for sender in self.senders:
            if isinstance(sender, PlainOscSender):
                sender.beat(self.state, level)
        if self.health.seconds_since_report() >= 1:
            seen = f"{self._last[0].visible} of {len(self._last[0].positions)} markers in " if self._last else ""
            looking = "looking for it in " * (self._table.track and not self._last and self.ready_at != math.inf)
            line = self.health.report(f"{seen}{looking}{self._branch.point_count} points")
            self._silent_seconds = 0 if line else self._silent_seconds + 1
            self.line = line or f"no frames for {self._silent_seconds} s"

    def troubles(self) -> list[str]:
        found = [f"Waiting, because {self.refusal}."] * bool(self.refusal)
        if not (self._silent_seconds or self.state == "tracking"):
            found += filter(None, [self._branch.trouble()])
        found += [f"OSC cannot be sent: {each.failure}." for each in self.senders if each.failure]
        if self.live is None or self._last is None or self._silent_seconds:
            return found
        if self._branch.point_count and not self._last[0].visible:
            found.append("The points do not look like the model's cloth. Check the model, the scale and the up axis.")
        for what, markers in (
            ("Off the cloth or stuck, and left out", self.live.faulty_markers()),
            ("Swapped labels, which are mended", self.live.swapped_markers()),
        ):
            found += [f"{what}: {', '.join(self.names[marker] for marker in markers)}."] * bool(markers)
        return found

    @property
    def _word(self) -> str:
        """The page tells more states apart than the heartbeat does."""
        if self.live is None and not self._silent_seconds:
            return "compiling" if self.ready_at == math.inf else "searching" if self._table.track else "recording"
        waiting = self._branch.fed_at > time.perf_counter() - _JUST_NOW
        return "stalled" if self.state == "silent" and waiting and self._last else self.state

    def status(self, surface: Surface | None) -> status.ClothStatus:
        if self.live is None or self._last is None or self._presence.seen_at == -np.inf:
            return status.ClothStatus(self._word, self.line)
        (forecast, readings), silent = self._last, self.state == "silent"
        missing = np.isnan(readings.measured[:, 0]) | silent
        conditions = np.select(
            [readings.faulty, missing, readings.doubted], [status.FAULTY, status.MISSING, status.DOUBTED]
        )
        return status.ClothStatus(
            self._word,
            self.line,
            self._error.rms() if self.state == "tracking" else None,
            self.names,
            readings.estimate,
            conditions,
            surface._topology.lines(surface(forecast.positions)) if surface else (),
            tuple(np.asarray(self.live.tracker.cloth.upwards).tolist()),
        )
