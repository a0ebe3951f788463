"""Measure an oscillator's parameters, and forecast when it dies down."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, require_positive
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.objects.motion.filtering import Estimate, FilterRun, Series, checked_series, filter_series, noise_of
from jaxsar.objects.motion.models import Oscillator
from jaxsar.objects.motion.series_fit import Parameters, SeriesFit, fit_series
from jaxsar.objects.motion.swing_law import MODULI, SwingLaw

_MAX_PHASE_STEP, _SEARCHED_SAMPLES = 0.25, 5000


@dataclass(frozen=True, eq=False)
class Oscillation:
    """What `estimate_oscillation` found out about a damped spring or pendulum."""

    history: FilterRun
    """The filter's run. Its state is position, velocity, natural frequency, damping ratio and position of rest."""
    fit: SeriesFit
    """The least-squares fit of `law` to the whole series, in units of `unit_time` and of half the widest swing."""
    law: SwingLaw
    """The law of motion that was chosen: a harmonic swing, or the wide swing of a pendulum."""
    unit_time: float
    """The seconds in one of the fit's units of time."""

    def __repr__(self) -> str:
        return f"Oscillation(period {self.period.value:.5g} s, damping ratio {self.damping_ratio.value:.3g})"

    @property
    def natural_frequency(self) -> Estimate:
        """The angular frequency of small, undamped swings, in rad/s."""
        return self.fit.estimate(lambda at: at[2] / self.unit_time)

    @property
    def damping_ratio(self) -> Estimate:
        """The damping as a share of critical damping."""
        return self.fit.estimate(lambda at: at[3])

    @property
    def period(self) -> Estimate:
        """The mean duration of one whole swing over the series, in seconds."""
        span = np.ptp(self.history.times, keepdims=True)
        return self.fit.estimate(lambda at: 2 * np.pi * span[0] / self.law.phases(at, span / self.unit_time)[0])

    @property
    def decay_rate(self) -> Estimate:
        """The rate of the swing's exponential decay in 1/s, which is the damping ratio times the natural frequency."""
        return self.fit.estimate(lambda at: at[2] * at[3] / self.unit_time)

    @property
    def widest_angle(self) -> Estimate | None:
        """A pendulum's widest angle in radians, or None unless the motion is a pendulum's and wide enough to tell."""
        return None if self.law.shows == "harmonic" else self.fit.estimate(lambda at: 2 * np.arcsin(abs(at[5]) ** 0.5))

    def spring_constant(self, mass: float) -> Estimate:
        """Work out the stiffness of the spring, in N/m.

        Args:
            mass: The mass that oscillates, in kg.
        """
        require_positive("the mass", mass)
        return self.fit.estimate(lambda at: mass * (at[2] / self.unit_time) ** 2)

    def dies_down(self, share: float = 0.05) -> Estimate:
        """Forecast the time, in seconds on the series' clock, at which the swing has shrunk to a share of the widest.

        Args:
            share: That share, between 0 and 1.

        Returns:
            That time, which is infinite if no damping shows.
        """
        if self.decay_rate.value < 2 * self.decay_rate.doubt + 1e-12:
            return Estimate(np.inf, np.nan)

        def moment(at: Parameters) -> float:
            moments = np.linspace(0, 2 * np.abs(np.log(share)) / (at[2] * at[3]), 200)
            fallen = -np.log(self.law.envelope(at, moments) / self.law.envelope(at, moments[:1]))
            return self.history.times[0] + self.unit_time * np.interp(-np.log(share), fallen, moments)

        return self.fit.estimate(moment)


def estimate_oscillation(times: Any, positions: Any) -> Oscillation:
    """Measure the frequency and the damping of a spring or a pendulum from its positions.

    An extended Kalman filter with the parameters in its state gives first values, and least squares on the whole series
    refines them. It warns if the motion is not that of a damped spring or pendulum.

    Args:
        times: The rising times of the samples in seconds, with the shape `(frames,)`. They must span at least one whole
            swing.
        positions: The positions or angles along the swing in any unit, with the shape `(frames,)`. NaN marks a gap.

    Returns:
        The oscillation, with its `period`, `natural_frequency`, `damping_ratio`, `decay_rate`, `widest_angle`,
            `spring_constant(mass)` and `dies_down()`. Each figure has a `value`, and a `doubt` of one standard
            deviation.
    """
    times, positions = checked_series(times, positions)
    seen = np.isfinite(positions)
    rest, size = float(np.mean(positions[seen])), float(np.ptp(positions[seen])) / 2
    even = np.interp(np.linspace(times[0], times[-1], len(times)), times[seen], positions[seen] - rest)
    spectrum = np.abs(np.fft.rfft(even, 8 * len(even)))
    frequency = 2 * np.pi * float(spectrum.argmax()) / (8 * np.ptp(times) * len(even) / (len(even) - 1))
    if size == 0 or frequency * np.ptp(times) < 2 * np.pi or spectrum.max() < 6 * np.median(spectrum):
        raise InputError("no oscillation stands out; it needs one whole swing or more")
    rough = noise_of(times, positions, frequency) / size
    first = _first_swing(frequency * (times[seen] - times[0]), (positions[seen] - rest) / size)
    start = Gaussian(as_floats([*first, 1, 0.02, 0]), as_floats(np.diag([1, 1, 0.03, 0.1, 0.3]) ** 2))
    units = np.array([size, size * frequency, frequency, 1, size])
    substeps = int(np.clip(np.ceil(frequency * np.percentile(np.diff(times), 99) / _MAX_PHASE_STEP), 1, 50))
    runs = (
        filter_series(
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
    moments, values = frequency * (times[seen] - times[0]), (positions[seen] - rest) / size
    filtered = history.means[-1, 2:4] / (frequency, 1)
    fit, law = _fit_whole(moments, values, filtered)
    if fit.is_poor:
        # The filter allows for pushes on the way, so its disagreement is a second measure of the doubt.
        apart = np.zeros(len(fit.parameters))
        apart[2:4] = filtered - fit.parameters[2:4]
        fit = fit._replace(covariance=fit.covariance + np.diag(apart**2))
    fit.warn_if_poor(
        "a damped spring or pendulum", "give the start and the end of a stretch in which nothing pushes it"
    )
    return Oscillation(history, fit, law, 1 / frequency)


def _fit_whole(moments: Series, values: Series, filtered: np.ndarray) -> tuple[SeriesFit, SwingLaw]:
    def fitted(law: SwingLaw, start: Any, stride: int, **options: Any) -> SeriesFit:
        chosen = np.sort(np.random.default_rng(0).permutation(len(values))[::stride])
        return fit_series(lambda at: (law.positions(at, moments[chosen]) - values[chosen])[None] / 2, start, **options)

    def start_at(frequency: float, damping: float) -> list[float]:
        waves = np.exp((1j - np.clip(damping, 0, 0.9)) * frequency * moments)
        real, imaginary, rest = np.linalg.lstsq(np.c_[waves.real, -waves.imag, np.ones(len(waves))], values)[0]
        return [np.hypot(real, imaginary), np.arctan2(imaginary, real), frequency, np.clip(damping, 0, 0.9), rest]

    stride, law = 1 + len(values) // _SEARCHED_SAMPLES, SwingLaw("harmonic")
    starts = (start_at(*each) for each in ((1, 0), (1, filtered[1]), filtered))
    best = harmonic = min((fitted(law, start, stride) for start in starts), key=lambda fit: fit.misfit)
    bounds = {"bounds": np.c_[np.tile([[-np.inf], [np.inf]], 5), MODULI]}
    for wide, modulus in itertools.product((SwingLaw("sideways"), SwingLaw("angle")), (0.05, 0.4)):
        start = np.r_[harmonic.parameters, modulus]
        start[2] *= harmonic.parameters[2] * moments[-1] / wide.phases(start, moments[-1:])[0]
        if (fit := fitted(wide, start, stride, **bounds)).beats(harmonic) and fit.misfit < best.misfit:
            best, law = fit, wide
    return fitted(law, best.parameters, 1, **({} if best is harmonic else bounds)), law


def _first_swing(phases: Series, values: Series) -> np.ndarray:
    early = phases < phases[0] + np.pi
    return np.linalg.lstsq(np.c_[np.cos(phases[early]), np.sin(phases[early])], values[early])[0]
