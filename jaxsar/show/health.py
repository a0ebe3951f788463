"""How a live run is going, in constant memory."""

import time

import numpy as np

from jaxsar.streams.sources.clock import Counts

_BIN_SECONDS, _BINS = 1e-4, 10_000


class Latencies:
    """A histogram, to a tenth of a millisecond."""

    def __init__(self) -> None:
        self._bins = np.zeros(_BINS, int)

    def __len__(self) -> int:
        return int(self._bins.sum())

    def add(self, seconds: float) -> None:
        self._bins[min(max(int(seconds / _BIN_SECONDS), 0), _BINS - 1)] += 1

    def quantile(self, share: float) -> float:
        return _BIN_SECONDS * (1 + int(np.searchsorted(np.cumsum(self._bins), share * len(self))))

    def __str__(self) -> str:
        return f"latency {1e3 * self.quantile(0.5):.1f} ms (99 %: {1e3 * self.quantile(0.99):.1f})"


class Health:
    def __init__(self, counts: Counts) -> None:
        self._counts, self._whole, self._recent = counts, Latencies(), Latencies()
        self._since, self._frames_then, self._last_received = time.perf_counter(), counts.frames, 0.0

    def sent(self, received_at: float) -> None:
        """The first output that rests on a frame has just gone out."""
        if received_at != self._last_received:
            self._last_received = received_at
            for latencies in (self._whole, self._recent):
                latencies.add(time.perf_counter() - received_at)

    def seconds_since_report(self) -> float:
        return time.perf_counter() - self._since

    def report(self, visible: str) -> str | None:
        """A line on the time since the last one, or None if no frame came."""
        frames, seconds, recent = self._counts.frames - self._frames_then, self.seconds_since_report(), self._recent
        self._since, self._frames_then, self._recent = time.perf_counter(), self._counts.frames, Latencies()
        return self._line(f"{frames / seconds:.0f} Hz, {visible}", recent) if frames else None

    def summary(self) -> str:
        return self._line(f"{self._counts.frames} frames", self._whole)

    def _line(self, start: str, latencies: Latencies) -> str:
        skipped = [f"skipped {self._counts.skipped}"] * bool(self._counts.skipped and len(latencies))
        return ", ".join([start, *[str(latencies)] * bool(len(latencies)), *skipped])
