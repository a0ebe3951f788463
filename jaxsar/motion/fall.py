"""Measure gravity from a falling object, and forecast its landing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsar.errors import InputError
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.kalman import Kalman
from jaxsar.motion.filtering import MIN_SAMPLES, Estimate, FilterRun, Series, checked_series, filter_series, noise_of
from jaxsar.motion.models import Flight
from jaxsar.numerics import as_floats

_CANDIDATE_ENDS = 48


@dataclass(frozen=True, eq=False)
class Fall:
    height: FilterRun
    across: FilterRun | None = None

    def __repr__(self) -> str:
        return "Fall(gravity {:.4g} +/- {:.2g})".format(*self.gravity)

    @property
    def gravity(self) -> Estimate:
        return self.height.final(lambda state: -state[2])

    def landing(self, floor: float) -> tuple[Estimate, Estimate | None]:
        """When it comes down to that height, and where. NaN if it never does."""

        def seconds(state: np.ndarray) -> float:
            square = state[1] ** 2 - 2 * state[2] * (state[0] - floor)
            return (-state[1] - square**0.5) / state[2] if square >= 0 and state[2] < 0 else np.nan

        wait = self.height.final(seconds)
        when = wait._replace(value=wait.value + self.height.times[-1])
        if self.across is None:
            return when, None
        place = self.across.final(lambda state: state @ [1, wait.value, wait.value**2 / 2])
        return when, place._replace(doubt=float(np.hypot(place.doubt, self.across.means[-1, 1] * wait.doubt)))


def estimate_fall(times: Any, heights: Any, across: Any = None, *, find_flight: bool = True) -> Fall:
    """By a Kalman filter on each axis. With `find_flight`, what comes before a throw or after a bounce is left out."""
    times, heights = checked_series(times, heights)
    seen = np.isfinite(heights) & (True if across is None else np.isfinite(across))
    frames = np.flatnonzero(seen)[_flight(times[seen], heights[seen]) if find_flight else slice(None)]
    return Fall(
        *(_flown(times[frames], np.asarray(axis, float)[frames]) for axis in (heights, across) if axis is not None)
    )


def _flown(times: Series, values: Series) -> FilterRun:
    span, size = float(np.ptp(times)), max(float(np.ptp(values)), 1e-9)
    variance = max(_parabola(times, values)[1] / size, 1e-4) ** 2
    start = Gaussian(as_floats([0, 0, 0]), as_floats(np.diag([1, 10, 100.0]) ** 2))
    # The acceleration may wander by a fraction of a per cent of a whole fall's.
    return filter_series(
        Kalman(), Flight(1e-5, variance), start, times, values, values[0], size / span ** np.arange(3), span, 1
    )[0]


def _parabola(times: Series, values: Series) -> tuple[float, float]:
    """How far it bulges upwards, and the RMS of what it leaves."""
    places = (times - times[0]) / np.ptp(times)
    fitted = np.polyfit(places, values, 2)
    return -fitted[0] / 4, float(np.sqrt(np.square(np.polyval(fitted, places) - values).sum() / (len(values) - 3)))


def _flight(times: Series, heights: Series) -> slice:
    """The longest and highest stretch that is one parabola, to within the noise and a hundredth."""
    noise = noise_of(heights)

    def merit(ends: tuple[int, int]) -> float:
        first, last = ends
        if last - first < MIN_SAMPLES:
            return -np.inf
        stride = 1 + (last - first) // 500
        bulge, misfit = _parabola(times[first:last:stride], heights[first:last:stride])
        return bulge * (last - first) / max(misfit / (2 * noise + 0.01 * abs(bulge)), 1) ** 4

    ends = np.unique(np.linspace(0, len(times), _CANDIDATE_ENDS).round().astype(int))
    first, last = max(((a, b) for a in ends for b in ends), key=merit)
    nearby = np.unique(np.linspace(-1, 1, 21) * len(times) // _CANDIDATE_ENDS).astype(int)
    first, last = max(((max(first + a, 0), min(last + b, len(times))) for a in nearby for b in nearby), key=merit)
    if not merit((first, last)) > 5 * noise * (last - first):
        raise InputError(
            "nothing falls freely here; check that the height counts upwards, or give the start and the end"
        )

    def strays(end: int, rest: slice) -> bool:
        fitted = np.polynomial.Polynomial.fit(times[rest], heights[rest], 2)
        return abs(fitted(times[end]) - heights[end]) > 4 * max(noise, _parabola(times[rest], heights[rest])[1])

    # The last moments in a hand, and the first of a bounce, are too few to spoil the parabola but would bend it.
    for _ in range(min((last - first - MIN_SAMPLES) // 3, 200)):
        first, last = first + strays(first, slice(first + 1, last)), last - strays(last - 1, slice(first, last - 1))
    return slice(first, last)
