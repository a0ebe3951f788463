"""Measure an oscillator's parameters, and forecast when it dies down."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsar.errors import InputError
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.motion.filtering import Estimate, FilterRun, Series, checked_series, filter_series, noise_of
from jaxsar.motion.models import Oscillator
from jaxsar.numerics import as_floats, require_positive

_MAX_PHASE_STEP = 0.25


@dataclass(frozen=True, eq=False)
class Oscillation:
    history: FilterRun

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


def estimate_oscillation(times: Any, positions: Any) -> Oscillation:
    """By an EKF with the parameters in its state. It starts from the spectrum's peak, and the likelihood picks Q."""
    times, positions = checked_series(times, positions)
    seen = np.isfinite(positions)
    rest, size = float(np.mean(positions[seen])), float(np.ptp(positions[seen])) / 2
    even = np.interp(np.linspace(times[0], times[-1], len(times)), times[seen], positions[seen] - rest)
    spectrum = np.abs(np.fft.rfft(even, 8 * len(even)))
    frequency = 2 * np.pi * float(spectrum.argmax()) / (8 * np.ptp(times) * len(even) / (len(even) - 1))
    if size == 0 or frequency * np.ptp(times) < 2 * np.pi or spectrum.max() < 6 * np.median(spectrum):
        raise InputError("no oscillation stands out; it needs one whole swing or more")
    # A swing's third differences are not zero, which would pass for noise.
    bend = 2 * np.cos(frequency * np.median(np.diff(times)))
    rough = noise_of(positions, np.convolve([1, -bend, 1], [1, -1])) / size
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
    return Oscillation(history)


def _first_swing(phases: Series, values: Series) -> np.ndarray:
    early = phases < phases[0] + np.pi
    return np.linalg.lstsq(np.c_[np.cos(phases[early]), np.sin(phases[early])], values[early])[0]
