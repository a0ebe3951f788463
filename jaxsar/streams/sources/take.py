"""A recorded take as a live source."""

import time

import numpy as np

from jaxsar.streams.sources.source import POLL_SECONDS, FrameSource, LiveFrame
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take

JUMP_SECONDS = 10.0
"""A source's clock skips this much at a cut, so that a tracker starts afresh."""


class TakeSource(FrameSource):
    """It plays in real time, and loops. While `paused` it repeats its frame, as if the cloth stood still."""

    def __init__(self, take: Take) -> None:
        super().__init__()
        self.take, self.paused, self._frame, self._sought = take, False, 0, list[int]()
        self._names = np.array(["" if is_nameless(name) else name for name in take.names], object)

    @property
    def duration(self) -> float:
        return float(self.take.times[-1] - self.take.times[0])

    @property
    def position(self) -> float:
        return float(self.take.times[self._frame] - self.take.times[0])

    def seek(self, seconds: float) -> None:
        self._sought.append(
            min(int(np.searchsorted(self.take.times, self.take.times[0] + seconds)), len(self.take) - 1)
        )

    def advice(self) -> str:
        return "The take has a gap here."

    def _receive(self) -> None:
        times, usual = self.take.times, self.take.usual_interval() if len(self.take) > 1 else POLL_SECONDS
        due, clock = time.perf_counter(), 0.0
        while not self._closed:
            points = self.take.positions[self._frame]
            seen = np.isfinite(points).all(axis=1)
            names = tuple(self._names[seen])
            self._publish(LiveFrame(points[seen], 0.0, names, clock, self.counts.frames, due, time.perf_counter()))
            following = (self._frame + (not self.paused)) % len(times)
            step = times[following] - times[self._frame] if following > self._frame else usual
            due = max(due + step, time.perf_counter() - 0.1)
            while not (self._closed or self._sought) and (left := due - time.perf_counter()) > 0:
                time.sleep(min(left, POLL_SECONDS))
            cut = following < self._frame or bool(self._sought)
            while self._sought:
                following, due = self._sought.pop(0), time.perf_counter()
            self._frame, clock = following, clock + (JUMP_SECONDS if cut else step)
