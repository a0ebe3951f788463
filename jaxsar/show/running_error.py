"""The error of the last few seconds' forecasts, beside that of showing the cloth where it was."""

import collections

import numpy as np
from jaxtyping import Float

Markers = Float[np.ndarray, "markers 3"]
_MEMORY = 3.0  # s
_MAX_GAP = 0.1  # s between two frames that a forecast is scored against
_MAX_WAITING = 2000  # forecasts


class RunningError:
    def __init__(self) -> None:
        self._waiting = collections.deque[tuple[float, np.ndarray]](maxlen=_MAX_WAITING)
        self._sums, self._last = np.zeros(3), None

    def add(self, time: float, measured: Markers, forecast_time: float, forecast: Markers, estimate: Markers) -> None:
        """`measured` has NaN for markers that are not scored. It is interpolated to each forecast's moment."""
        (before, earlier), self._last = self._last or (-np.inf, measured), (time, measured)
        sums = self._sums * np.exp(-(time - before) / _MEMORY)
        self._waiting.append((forecast_time, np.stack([forecast, estimate])))
        while self._waiting and self._waiting[0][0] <= time:
            due, guesses = self._waiting.popleft()
            if before <= due and time - before <= _MAX_GAP:
                squares = np.square(guesses - measured - (earlier - measured) * (time - due) / (time - before)).sum(
                    axis=-1
                )
                known = np.isfinite(squares).all(axis=0)
                sums += (*squares[:, known].sum(axis=1), known.sum())
        self._sums = sums

    def rms(self) -> tuple[float, float] | None:
        """In metres, with the forecast and without."""
        forecast, late, count = self._sums
        return None if count < 1 else (float(forecast / count) ** 0.5, float(late / count) ** 0.5)
