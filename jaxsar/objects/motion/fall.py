"""Measure gravity from a falling object, and forecast its landing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.kalman import Kalman
from jaxsar.objects.motion.filtering import (
    MIN_SAMPLES,
    Estimate,
    FilterRun,
    Series,
    checked_series,
    filter_series,
    noise_of,
)
from jaxsar.objects.motion.flight_law import FlightLaw
from jaxsar.objects.motion.models import Flight
from jaxsar.objects.motion.series_fit import Misses, Parameters, SeriesFit, fit_series
from jaxsar.objects.motion.wander import find_wander

_CANDIDATE_ENDS, _EXTENSIONS = 48, 8


@dataclass(frozen=True, eq=False)
class Fall:
    """What `estimate_fall` found out about a flight. Lengths are in the unit of the heights that it was given."""

    height: FilterRun
    """A Kalman filter's run along the heights of the flight. Its state is position, velocity and acceleration."""
    across: FilterRun | None
    """The same for the horizontal positions, if they were given."""
    fit: SeriesFit
    """The least-squares fit of `law` to the whole flight."""
    law: FlightLaw
    """The law of motion that was chosen: a parabola, or a flight with air drag."""
    wandering: SeriesFit | None = None
    """A fit with drag and a wandering acceleration, if the misses may be more than noise. It then gives `gravity`."""

    def __repr__(self) -> str:
        return "Fall(gravity {:.4g} +/- {:.2g})".format(*self.gravity)

    @property
    def gravity(self) -> Estimate:
        """The downward acceleration of gravity, in m/s² if the heights are in metres."""
        return (self.wandering or self.fit).estimate(self.law.gravity)

    @property
    def terminal_speed(self) -> Estimate | None:
        """The speed at which drag balances gravity, in m/s if the heights are in metres, or None if no drag shows."""
        fit, has_drag = self.wandering or self.fit, self.wandering or self.law.has_drag
        drag = fit.estimate(lambda at: at[-1])
        return fit.estimate(self.law.terminal_speed) if has_drag and drag.value > 2 * drag.doubt else None

    def final_state(self) -> list[Estimate]:
        """Give the height and its velocity at the end of the flight, and then the same across if that was measured."""
        return self.fit.estimates(lambda at: self.law.states(at, self.height.times[-1:]).ravel())

    def landing(self, floor: float) -> tuple[Estimate, Estimate | None]:
        """Forecast when and where the object comes down to a given height.

        Args:
            floor: That height, in the unit of the measured heights.

        Returns:
            The time in seconds, and the horizontal position or None if none was measured. The values are NaN if the
                object never comes down to that height.
        """
        when, *_, where = self.fit.estimates(lambda at: self.law.landing(at, floor))
        return when, None if self.across is None else where


def estimate_fall(times: Any, heights: Any, across: Any = None, *, find_flight: bool = True) -> Fall:
    """Measure gravity from the path of a falling or thrown object.

    It fits the whole flight by least squares, with air drag where that shows, and also runs a Kalman filter along each
    axis. It warns if the motion is not a free flight.

    Args:
        times: The rising times of the samples in seconds, with the shape `(frames,)`.
        heights: The heights, counted upwards, with the shape `(frames,)`. They may be in metres or in any other unit,
            which the results then share. NaN marks a gap, and at least 6 samples must remain.
        across: The horizontal positions, with the same shape and unit, if they were measured.
        find_flight: Whether to leave out what comes before the throw and after a bounce.

    Returns:
        The flight, with its `gravity`, `terminal_speed`, `final_state()` and `landing(floor)`. Each figure has a
            `value`, and a `doubt` of one standard deviation.
    """
    times, heights = checked_series(times, heights)
    places = np.array([heights] if across is None else [heights, checked_series(times, across)[1]])
    seen = np.isfinite(places).all(axis=0)
    times, places = checked_series(times[seen], heights[seen])[0], places[:, seen]
    flight = _with_dragged_ends(times, places, _flight(times, places[0])) if find_flight else slice(None)
    fit, law = _fit_whole(times[flight], places[:, flight])
    fit.warn_if_poor("a free flight", "give the start and the end of the flight, and film it square on")
    height, *others = (_flown(times[flight], axis[flight]) for axis in places)
    return Fall(height, others[0] if others else None, fit, law, _wandering(times[flight], places[:, flight], fit, law))


def _with_dragged_ends(times: Series, places: np.ndarray, flight: slice) -> slice:
    """Under drag only a part of the flight passes for a parabola. It grows for as long as drag explains the rest."""
    fit, law = _fit_whole(times[flight], places[:, flight])
    tolerated = 3 * max(fit.misfit * law.size, noise_of(times, places[0]))
    for backwards in (True, False):
        step = flight.start if backwards else len(times) - flight.stop
        for _ in range(_EXTENSIONS):
            if not (step := min(step, flight.start if backwards else len(times) - flight.stop)):
                break
            longer = slice(flight.start - step * backwards, flight.stop + step * (not backwards))
            fit, law = _fit_whole(times[longer], places[:, longer])
            added = fit.misses[:, :step] if backwards else fit.misses[:, -step:]
            if law.has_drag and np.abs(added).max() * law.size < tolerated and 2 * fit.misfit * law.size < tolerated:
                flight = longer
            else:
                step //= 2
    return flight


def _fit_whole(times: Series, places: np.ndarray) -> tuple[SeriesFit, FlightLaw]:
    law = FlightLaw(times[0], float(np.ptp(times)), places[:, 0], max(float(np.ptp(places, axis=1).max()), 1e-9), False)
    parabola = fit_series(lambda at: law.misses(at, times, places), np.zeros(3 * len(places)))
    dragged = law._replace(has_drag=True)
    fit = _with_drag(lambda at: dragged.misses(at, times, places), np.r_[parabola.parameters, 0.05])
    # Where the misses are not noise, drag cannot be ruled out, and leaving it out would make gravity look too sure.
    shows = fit.beats(parabola) or (parabola.is_smooth and fit.parameters[-1] > 1e-3)
    return (fit, dragged) if shows and dragged.gravity(fit.parameters) > 0 else (parabola, law)


def _with_drag(misses_of: Callable[[Parameters], Misses], start: Parameters) -> SeriesFit:
    return fit_series(misses_of, start, bounds=(np.r_[np.full(len(start) - 1, -np.inf), 0], np.inf))


def _wandering(times: Series, places: np.ndarray, fit: SeriesFit, law: FlightLaw) -> SeriesFit | None:
    """The air does least where the flight is slowest, so the acceleration counts as gravity's there."""
    slowest = float(times[np.abs(law.states(fit.parameters, times)[0, 1]).argmin()])
    of_height = [0, len(places), 2 * len(places), *[-1] * law.has_drag]
    # Gusts act only on what feels the air.
    odds = 1.0 if law.has_drag or fit.may_be_smooth else 0.1
    if (wander := find_wander(times, slowest, fit.slopes[0][:, of_height], fit.misses[0], odds)) is None:
        return None
    plain, dragged = fit.parameters if law.has_drag else np.r_[fit.parameters, 0], law._replace(has_drag=True)
    start = np.r_[plain[:-1], max(plain[-1], 0.05)]
    found = _with_drag(lambda at: wander.whitened(dragged.misses(at, times, places)), start)
    if wander.shows:
        return found
    # A mere suspicion widens the doubts, and leaves the figures as sharp as they were.
    apart = found.parameters - plain
    return found._replace(parameters=plain, covariance=found.covariance + np.outer(apart, apart))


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
    noise = noise_of(times, heights)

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
