"""The loop of `jaxsar live`, and what it tells the operator."""

import contextlib
import time
from collections.abc import Callable

from jaxsar.cli.display import note, printable, status_line
from jaxsar.core.errors import InputError
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.screen import Screen
from jaxsar.show.acquisition import SEARCH_SECONDS, frames_within
from jaxsar.show.health import Health
from jaxsar.show.presence import Presence, shows_the_cloth
from jaxsar.streams.osc import OscSender
from jaxsar.streams.plain_osc import PlainOscSender, marker_titles
from jaxsar.streams.promptness import prompt_threads
from jaxsar.streams.recorder import Recorder
from jaxsar.streams.sources.source import FrameSource, LiveFrame
from jaxsar.streams.tracking import LiveForecast, LiveTracker
from jaxsar.tracking.tracker import ClothTracker

_SILENT_SECONDS = 2


class LiveLoop:
    def __init__(self, source: FrameSource, recorder: Recorder | None, lighting: Lighting) -> None:
        self._lighting, self._presence = lighting, Presence()
        self.source, self._recorder, self._health = source, recorder, Health(source.counts)
        self.tracker: LiveTracker | None = None
        self.sender: OscSender | PlainOscSender | None = None
        self.screen: Screen | None = None
        self.refusal: str | None = None
        """Why no cloth was found."""
        self._last: LiveForecast | None = None
        self._silent_seconds = self._pictures = 0
        if recorder:
            source.listeners.append(recorder)
            source.late_listeners.append(recorder.insert)

    def find_cloth(
        self, tracker_for: Callable[[list[LiveFrame]], ClothTracker], duration: float
    ) -> ClothTracker | None:
        """Try each second of frames until one holds a cloth. None means that the time ran out, or Ctrl-C."""
        end = time.perf_counter() + duration
        with status_line() as (show, warn), contextlib.suppress(KeyboardInterrupt):
            while (start := time.perf_counter()) < end and not self.source.closed:
                frames = frames_within(self.source, min(SEARCH_SECONDS, end - start))
                self._beat()
                show(f"Looking for a cloth: {self._status()}")
                try:
                    if frames and self.source.point_count:
                        return tracker_for(frames)
                    warn(self._trouble())
                except InputError as error:
                    self.refusal = str(error)
                    warn(f"Waiting, because {error}.")
        return None

    def run(self, rate: float | None, duration: float) -> None:
        watching = (self.source.newest(0.1) and None for _ in iter(lambda: self.source.closed, True))
        with prompt_threads(), status_line() as (show, warn), contextlib.suppress(KeyboardInterrupt):
            self._status()
            end, self._silent_seconds = time.perf_counter() + duration, 0
            for forecast in self.tracker.follow(self.source, rate) if self.tracker else watching:
                if isinstance(forecast, LiveForecast):
                    self._put_out(forecast)
                self._beat()
                if self._health.seconds_since_report() >= 1:
                    show(self._status())
                    warn(self._trouble())
                if time.perf_counter() >= end or (self.screen and not self.screen.is_open()):
                    break
        note(self._health.summary() + (f"; the last delay was --delay {self.screen.delay:.4g}" if self.screen else ""))

    def _put_out(self, forecast: LiveForecast) -> None:
        if self.sender:
            self.sender.send(forecast)
            self._health.sent(forecast.frame.received_at)
        if self.screen and self.tracker:
            if forecast.status != forecast.status.WAITING:
                self.screen.publish(forecast.frame.exposed_at, self.tracker.path(forecast), shows_the_cloth(forecast))
            self.tracker.delay = self.screen.delay
        self._last = forecast
        self._presence.add(forecast)

    def _beat(self) -> None:
        if isinstance(self.sender, PlainOscSender):
            lighting = self._lighting._replace(blackout=bool(self.screen and self.screen.blackout))
            self.sender.beat(*self._presence.at(time.perf_counter(), lighting))

    def _status(self) -> str:
        seen = f"{self._last.visible} of {len(self._last.positions)} markers in " if self._last else ""
        shown = ""
        if self.screen:
            rate, self._pictures = (
                (self.screen.pictures - self._pictures) / self._health.seconds_since_report(),
                self.screen.pictures,
            )
            shown = f"delay {1e3 * self.screen.delay:.0f} ms" if self.screen.compensating else "compensation off"
            shown = "BLACKED OUT, " * self.screen.blackout + f"{shown}, {rate:.0f} pictures/s; "
        line = self._health.report(f"{seen}{self.source.point_count} points")
        self._silent_seconds = 0 if line else self._silent_seconds + 1
        return shown + (line or f"no frames for {self._silent_seconds} s")

    def _trouble(self) -> str | None:
        if self._silent_seconds:
            return self.source.advice() if self._silent_seconds >= _SILENT_SECONDS else None
        if trouble := self.source.trouble():
            return trouble
        if self._last and not self._last.visible:
            return "The points do not look like the model's cloth. Check the model, --scale and --up."
        if self._recorder and self._recorder.failure:
            return f"The recording is waiting: {self._recorder.failure}"
        if self.sender and self.sender.failure:
            return f"OSC cannot be sent: {self.sender.failure}"
        return self.tracker and _faults(self.tracker)


def _faults(live: LiveTracker) -> str | None:
    names = marker_titles(live.tracker)
    sentences = [
        f"{what}: {', '.join(names[marker] for marker in markers)}."
        for what, markers in (
            ("Off the cloth or stuck, and left out", live.faulty_markers()),
            ("Swapped labels, which are mended", live.swapped_markers()),
        )
        if markers
    ]
    return printable(" ".join(sentences)) or None
