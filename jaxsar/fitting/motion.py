"""Measure gravity, or an oscillator's parameters, from positions over time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.filters.driver import run_filter
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.interface import Filter
from jaxsar.filters.kalman import ExtendedKalman, Kalman
from jaxsar.numerics import as_floats, require_positive
from jaxsar.tracking.physics import Flight, Oscillator

Series = Float[np.ndarray, " frames"]
MIN_SAMPLES, MAX_SAMPLES = 6, 2_000_000
_CANDIDATE_ENDS, _MAX_PHASE_STEP = 48, 0.25


class Estimate(NamedTuple):
    value: float
    doubt: float
    """One standard deviation."""


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """A filter's run along one axis."""

    times: Series
    measured: Series
    means: Float[np.ndarray, "frames state"]
    covariances: Float[np.ndarray, "frames state state"]
    gains: Float[np.ndarray, "frames state"]

    @property
    def deviations(self) -> Float[np.ndarray, "frames state"]:
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    def final(self, function: Any) -> Estimate:
        """Any function of the last state, with its uncertainty to first order."""
        mean, deviations = self.means[-1], self.deviations[-1]
        slopes = np.array([function(mean + step) - function(mean - step) for step in 1e-3 * np.diag(deviations)])
        slopes = slopes / (2e-3 * deviations)
        return Estimate(float(function(mean)), float(np.sqrt(np.abs(slopes @ self.covariances[-1] @ slopes))))


@dataclass(frozen=True, eq=False)
class Fall:
    height: History
    across: History | None = None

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


@dataclass(frozen=True, eq=False)
class Oscillation:
    history: History

    def __repr__(self) -> str:
        return f"Oscillation(period {self.period.value:.5g} s, damping ratio {self.damping_ratio.value:.3g})"

    @property
    def natural_frequency(self) -> Estimate:
        """In rad/s."""
        return self.history.final(lambda state: state[2])

    @property
    def damping_ratio(self) -> Estimate:
        return self.history.final(lambda state: state[3])

    @property
    def period(self) -> Estimate:
        return self.history.final(lambda state: 2 * np.pi / (state[2] * np.sqrt(max(1 - state[3] ** 2, 1e-12))))

    @property
    def decay_rate(self) -> Estimate:
        return self.history.final(lambda state: state[2] * state[3])

    def spring_constant(self, mass: float) -> Estimate:
        require_positive("the mass", mass)
        return self.history.final(lambda state: mass * state[2] ** 2)

    def dies_down(self, share: float = 0.05) -> Estimate:
        """When the swing is that share of the widest. Infinite if no damping can be told."""
        if self.decay_rate.value < 2 * self.decay_rate.doubt:
            return Estimate(np.inf, np.nan)
        widest = np.nanmax(np.abs(self.history.measured - self.history.means[-1, 4]))

        def moment(state: np.ndarray) -> float:
            swing = np.hypot(state[0] - state[4], state[1] / state[2])
            return self.history.times[-1] + np.log(swing / (share * widest)) / (state[2] * state[3])

        return self.history.final(moment)


def estimate_fall(times: Any, heights: Any, across: Any = None, *, find_flight: bool = True) -> Fall:
    """By a Kalman filter on each axis. With `find_flight`, what comes before a throw or after a bounce is left out."""
    times, heights = _checked(times, heights)
    seen = np.isfinite(heights) & (True if across is None else np.isfinite(across))
    frames = np.flatnonzero(seen)[_flight(times[seen], heights[seen]) if find_flight else slice(None)]
    return Fall(
        *(_flown(times[frames], np.asarray(axis, float)[frames]) for axis in (heights, across) if axis is not None)
    )


def _flown(times: Series, values: Series) -> History:
    span, size = float(np.ptp(times)), max(float(np.ptp(values)), 1e-9)
    variance = max(_parabola(times, values)[1] / size, 1e-4) ** 2
    start = Gaussian(as_floats([0, 0, 0]), as_floats(np.diag([1, 10, 100.0]) ** 2))
    # The acceleration may wander by a fraction of a per cent of a whole fall's.
    return _run(
        Kalman(), Flight(1e-5, variance), start, times, values, values[0], size / span ** np.arange(3), span, 1
    )[0]


def _parabola(times: Series, values: Series) -> tuple[float, float]:
    """How far it bulges upwards, and the RMS of what it leaves."""
    places = (times - times[0]) / np.ptp(times)
    fitted = np.polyfit(places, values, 2)
    return -fitted[0] / 4, float(np.sqrt(np.square(np.polyval(fitted, places) - values).sum() / (len(values) - 3)))


def _flight(times: Series, heights: Series) -> slice:
    """The longest and highest stretch that is one parabola, to within the noise and a hundredth."""
    noise = _noise(heights)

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


def estimate_oscillation(times: Any, positions: Any) -> Oscillation:
    """By an EKF with the parameters in its state. It starts from the spectrum's peak, and the likelihood picks Q."""
    times, positions = _checked(times, positions)
    seen = np.isfinite(positions)
    rest, size = float(np.mean(positions[seen])), float(np.ptp(positions[seen])) / 2
    even = np.interp(np.linspace(times[0], times[-1], len(times)), times[seen], positions[seen] - rest)
    spectrum = np.abs(np.fft.rfft(even, 8 * len(even)))
    frequency = 2 * np.pi * float(spectrum.argmax()) / (8 * np.ptp(times) * len(even) / (len(even) - 1))
    if size == 0 or frequency * np.ptp(times) < 2 * np.pi or spectrum.max() < 6 * np.median(spectrum):
        raise InputError("no oscillation stands out; it needs one whole swing or more")
    # A swing's third differences are not zero, which would pass for noise.
    bend = 2 * np.cos(frequency * np.median(np.diff(times)))
    rough = _noise(positions, np.convolve([1, -bend, 1], [1, -1])) / size
    first = _first_swing(frequency * (times[seen] - times[0]), (positions[seen] - rest) / size)
    start = Gaussian(as_floats([*first, 1, 0.02, 0]), as_floats(np.diag([1, 1, 0.03, 0.1, 0.3]) ** 2))
    units = np.array([size, size * frequency, frequency, 1, size])
    substeps = int(np.clip(np.ceil(frequency * np.percentile(np.diff(times), 99) / _MAX_PHASE_STEP), 1, 50))
    runs = (
        _run(
            ExtendedKalman(),
            Oscillator(process, max(rough, 1e-4) ** 2),
            start,
            times,
            positions,
            rest,
            units,
            1 / frequency,
            substeps,
        )
        for process in 10.0 ** np.arange(-8, 0)
    )
    history, likelihood = max(runs, key=lambda run: np.nan_to_num(run[1], nan=-np.inf))
    history.means[:, 4] += rest
    if not np.isfinite(likelihood):
        raise InputError(
            "the filter could not follow this as an oscillation; give the start and the end of a clean stretch"
        )
    return Oscillation(history)


def _first_swing(phases: Series, values: Series) -> np.ndarray:
    early = phases < phases[0] + np.pi
    return np.linalg.lstsq(np.c_[np.cos(phases[early]), np.sin(phases[early])], values[early])[0]


def _run(
    filter: Filter,
    model: Flight | Oscillator,
    start: Gaussian,
    times: Series,
    values: Series,
    origin: float,
    units: np.ndarray,
    second: float,
    substeps: int,
) -> tuple[History, float]:
    """The filter works in units that make everything of order one, so that float32 is enough for any data."""
    scaled, steps = (values - origin)[:, None] / units[0], np.diff(times, prepend=times[0]) / second
    found = jax.device_get(run_filter(filter, model, start, scaled, steps, substeps=substeps))
    means, covariances = (np.asarray(part, float) for part in found.beliefs)
    # The gain is the covariance after the update, times H', over R.
    gains = np.where(np.isfinite(scaled), covariances[:, 0] / float(model.measurement) * units / units[0], np.nan)
    means = means * units + origin * np.eye(len(units))[0]
    return History(times, values, means, covariances * np.outer(units, units), gains), float(found.log_likelihood)


def _noise(values: Series, blind_to_motion: Any = (1, -3, 3, -1)) -> float:
    changes = np.convolve(values, blind_to_motion, "valid") / np.linalg.norm(blind_to_motion)
    changes = np.abs(changes[np.isfinite(changes)])
    # A high percentile, because rounded values leave most differences at zero.
    return (
        float(np.percentile(changes, 80)) / 1.28 + 1e-6 * float(np.nanmax(values) - np.nanmin(values)) + 1e-300
        if len(changes)
        else 1e-3 * float(np.nanstd(values))
    )


def _checked(times: Any, values: Any) -> tuple[Series, Series]:
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim != 1 or values.shape != times.shape or not (np.diff(times) > 0).all():
        raise InputError("the times must rise, and there must be one position for each")
    if not MIN_SAMPLES <= (count := int(np.isfinite(values).sum())) <= MAX_SAMPLES:
        raise InputError(f"it needs from {MIN_SAMPLES} to {MAX_SAMPLES:,} positions, but has {count:,}")
    return times, values
