"""Put frames on one rising clock, however their packets arrive, and relate it to this machine's."""

import collections
from dataclasses import dataclass
from typing import NamedTuple

# A stamp that is this many seconds off comes from damage or from a restart.
_JUMP = 0.5
# Late packets in order for this long mean that the stream's clock went back a little.
_PATIENCE = 0.25
_OFFSET_MEMORY, _MAX_MISSED = 1.0, 64
_RATE_SECONDS, _RATE_TOLERANCE = 2.0, 0.04


@dataclass
class Counts:
    """What became of a source's packets."""

    frames: int = 0
    skipped: int = 0
    """Frames that a newer one overtook before they were asked for."""
    lost: int = 0
    """Frames that had not come when a later one did."""
    late: int = 0
    repeated: int = 0
    malformed: int = 0
    restarts: int = 0


class Stamp(NamedTuple):
    ticks: float
    """Of the capture clock."""
    number: int
    arrival: float
    """On `time.perf_counter`."""
    latency: float = 0.0
    """The seconds from exposure to sending, if the server says."""


class CaptureClock:
    """`rate` is in ticks a second. If `learns_rate`, it is a guess that the arrival times may overrule."""

    def __init__(self, counts: Counts, rate: float = 1.0, learns_rate: bool = False) -> None:
        self.rate, self._counts, self._learns_rate = rate, counts, learns_rate
        self._last: Stamp | None = None
        self._suspect: Stamp | None = None
        self._rate_since: Stamp | None = None
        self._measured_rate = self._time = 0.0
        self._missed: collections.deque[int] = collections.deque(maxlen=_MAX_MISSED)
        self._offsets: collections.deque[tuple[float, float]] = collections.deque()

    def set_rate(self, rate: float, learns_rate: bool = False) -> None:
        self.rate, self._learns_rate = rate, learns_rate

    def repeats(self, stamp: Stamp) -> bool:
        return self._last is not None and stamp.ticks == self._last.ticks

    def place(self, stamp: Stamp) -> tuple[float, float] | None:
        """The frame's time, and the moment of its exposure on `time.perf_counter`. None if it is to be dropped."""
        last = self._last
        if last is None:
            self._time, self._rate_since = stamp.ticks / self.rate, stamp
        elif self._follows(last, stamp):
            self._time += (stamp.ticks - last.ticks) / self.rate
            missed = stamp.number - last.number - 1
            self._counts.lost += missed if 0 < missed < 1e4 * (stamp.arrival - last.arrival + _JUMP) else 0
            self._missed.extend(range(max(last.number + 1, stamp.number - _MAX_MISSED), stamp.number))
            self._learn_rate(stamp)
        elif self._has_restarted(last, stamp):
            # The suspect was the first frame on the new clock, so it needs a place before this one.
            first = self._suspect or stamp
            self._time += max(stamp.arrival - last.arrival, (stamp.ticks - first.ticks) / self.rate + 1e-3)
            self._counts.restarts += 1
            self._rate_since = stamp
            self._offsets.clear()
            self._missed.clear()
            self._missed.append(first.number)
        else:
            self._counts.late, self._suspect = self._counts.late + 1, stamp
            return None
        self._last, self._suspect = stamp, None
        return self._time, self._time + self._offset(stamp)

    def place_late(self, stamp: Stamp) -> tuple[float, float] | None:
        """As `place`, for a frame that it has dropped. None unless that frame fills a recent gap."""
        if self._last is None or stamp.number not in self._missed:
            return None
        if not 0 < (age := (self._last.ticks - stamp.ticks) / self.rate) < _JUMP:
            return None
        self._missed.remove(stamp.number)
        return self._time - age, self._time - age + self._offsets[0][1]

    def _follows(self, earlier: Stamp, stamp: Stamp) -> bool:
        return 0 < (stamp.ticks - earlier.ticks) / self.rate <= stamp.arrival - earlier.arrival + _JUMP

    def _has_restarted(self, last: Stamp, stamp: Stamp) -> bool:
        """One stray stamp proves nothing, so it takes two in a row that agree."""
        far, stalled = abs(stamp.ticks - last.ticks) / self.rate > _JUMP, stamp.arrival - last.arrival > _PATIENCE
        return self._suspect is not None and self._follows(self._suspect, stamp) and (far or stalled)

    def _offset(self, stamp: Stamp) -> float:
        """A packet can be delayed but not hurried, so the quickest of the last second shows the true offset."""
        offset = stamp.arrival - stamp.latency - self._time
        while self._offsets and self._offsets[-1][1] >= offset:
            self._offsets.pop()
        self._offsets.append((stamp.arrival, offset))
        while self._offsets[0][0] < stamp.arrival - _OFFSET_MEMORY:
            self._offsets.popleft()
        return self._offsets[0][1]

    def _learn_rate(self, stamp: Stamp) -> None:
        since = self._rate_since
        if not self._learns_rate or since is None or stamp.arrival - since.arrival < _RATE_SECONDS:
            return
        measured = (stamp.ticks - since.ticks) / (stamp.arrival - since.arrival)
        # A pause spoils one measurement, so it takes two that agree.
        if (
            abs(self._measured_rate / measured - 1) < _RATE_TOLERANCE / 2
            and abs(self.rate / measured - 1) > _RATE_TOLERANCE
        ):
            self.rate = max(round((measured + self._measured_rate) / 2), 1)
        self._measured_rate, self._rate_since = measured, stamp
