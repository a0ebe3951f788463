"""When a picture that is begun now will reach the display."""

import collections

import numpy as np

_HASTE = 0.9  # share of the period to wait, so that with vsync a late start is soon made up
_MEMORY = 16  # frames
_IN_STEP = 0.8  # mean resultant length of the swaps' phases, from which vsync is believed
_RATE_TOLERANCE = 0.03  # share by which the measured period may differ from the stated one


class Pacer:
    """It learns from the moments at which swaps return whether they wait for the display, and that display's phase."""

    def __init__(self, rate: float) -> None:
        self._period, self._begun_at = 1 / rate, -np.inf
        self._swaps, self._drawing = (collections.deque[float](maxlen=_MEMORY) for _ in range(2))

    def pause(self, now: float) -> float:
        """The seconds to wait before the next picture."""
        return max(self._begun_at + _HASTE * self._period - now, 0)

    def begin(self, now: float) -> float:
        """The moment at which this picture will be shown."""
        self._begun_at = now
        if len(self._swaps) < 4:
            return now
        ready, swaps = now + float(np.median(self._drawing)), np.array(self._swaps) - self._swaps[-1]
        # A display of 59.94 Hz is reported as 59 or as 60.
        period = float(np.median(np.diff(swaps)))
        period = period if abs(period / self._period - 1) < _RATE_TOLERANCE else self._period
        phases = np.exp(2j * np.pi * swaps / period)
        if abs(mean := phases.mean()) < _IN_STEP:
            return ready
        blank = self._swaps[-1] + (np.angle(mean) + np.median(np.angle(phases / mean))) * period / (2 * np.pi)
        return float(blank + period * np.ceil((ready - blank) / period))

    def swapped(self, drawn_at: float, now: float) -> None:
        self._drawing.append(drawn_at - self._begun_at)
        self._swaps.append(now)
