"""A filter's run along one series of positions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.filters.driver import run_filter
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.interface import Filter
from jaxsar.objects.motion.models import Flight, Oscillator

Series = Float[np.ndarray, " frames"]
MIN_SAMPLES, MAX_SAMPLES = 6, 2_000_000


class Estimate(NamedTuple):
    """A measured quantity with its uncertainty."""

    value: float
    """The best estimate of the quantity."""
    doubt: float
    """One standard deviation of the value, in the same unit."""


def propagated(function: Any, mean: np.ndarray, covariance: np.ndarray, steps: np.ndarray) -> Estimate:
    """A function of a Gaussian to first order, by central differences with these steps."""
    slopes = np.array([function(mean + step) - function(mean - step) for step in np.diag(steps)]) / (2 * steps)
    return Estimate(float(function(mean)), float(np.sqrt(np.abs(slopes @ covariance @ slopes))))


@dataclass(frozen=True, eq=False, repr=False)
class FilterRun:
    """A Kalman filter's estimates at each frame of one series of positions, in the units of that series."""

    times: Series
    """The time of each frame, in seconds."""
    measured: Series
    """The measured position in each frame, or NaN."""
    means: Float[np.ndarray, "frames state"]
    """The estimated state after each frame, which begins with the position and the velocity."""
    covariances: Float[np.ndarray, "frames state state"]
    """The covariance of each of those states."""
    gains: Float[np.ndarray, "frames state"]
    """The Kalman gain in each frame, or NaN where nothing was measured."""

    @property
    def deviations(self) -> Float[np.ndarray, "frames state"]:
        """The standard deviation of each entry of each state."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    def final(self, function: Any) -> Estimate:
        """Evaluate a function of the last state, with its uncertainty to first order.

        Args:
            function: A function that turns a state, with the shape `(state,)`, into one number.
        """
        return propagated(function, self.means[-1], self.covariances[-1], 1e-3 * self.deviations[-1])


def filter_series(
    filter: Filter,
    model: Flight | Oscillator,
    start: Gaussian,
    times: Series,
    values: Series,
    origin: float,
    units: np.ndarray,
    second: float,
    substeps: int,
) -> tuple[FilterRun, float]:
    """The filter works in units that make everything of order one, so that float32 is enough for any data."""
    scaled, steps = (values - origin)[:, None] / units[0], np.diff(times, prepend=times[0]) / second
    found = jax.device_get(run_filter(filter, model, start, scaled, steps, substeps=substeps))
    means, covariances = (np.asarray(part, float) for part in found.beliefs)
    # The gain is the covariance after the update, times H', over R.
    gains = np.where(np.isfinite(scaled), covariances[:, 0] / float(model.measurement) * units / units[0], np.nan)
    means = means * units + origin * np.eye(len(units))[0]
    return FilterRun(times, values, means, covariances * np.outer(units, units), gains), float(found.log_likelihood)


def noise_of(times: Series, values: Series, frequency: float = 0.0) -> float:
    """From what a swing of that many rad/s, or else a parabola, leaves of any four samples in a row."""
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    fours = np.arange(0, len(times) - 3, 1 + len(times) // 20_000)[:, None] + np.arange(4)
    since = times[fours] - times[fours[:, :1]]
    turns = frequency * since / np.pi
    motions = np.stack([since**0, since * np.sinc(turns), (since * np.sinc(turns / 2)) ** 2], axis=-1)
    left = (np.linalg.qr(motions, "complete")[0][..., 3] * values[fours]).sum(axis=1)
    # A high percentile, because rounded values leave most of these at zero.
    return float(np.percentile(np.abs(left), 80) / 1.28 + 1e-6 * np.ptp(values) + 1e-300)


def checked_series(times: Any, values: Any) -> tuple[Series, Series]:
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim != 1 or values.shape != times.shape or not (np.diff(times) > 0).all():
        raise InputError("the times must rise, and there must be one position for each")
    if not MIN_SAMPLES <= (count := int(np.isfinite(values).sum())) <= MAX_SAMPLES:
        raise InputError(f"it needs from {MIN_SAMPLES} to {MAX_SAMPLES:,} positions, but has {count:,}")
    return times, values
