"""How far forecasts were from where the markers went."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxsar.takes.baselines import Positions, extrapolate, hold
from jaxsar.takes.ridge import ridge_forecasts
from jaxsar.takes.take import Take

Distances = Float[np.ndarray, "frames markers"]


class Score(NamedTuple):
    """A summary of the distances between forecasts and the places where the markers really went."""

    rms: float
    """The root mean square of the distances, in metres."""
    worst: float
    """The largest distance, in metres."""

    @classmethod
    def of(cls, distances: Distances) -> "Score":
        """Summarise distances. Both figures are NaN if no distance is finite.

        Args:
            distances: The error of each forecast, in metres, of shape `(frames, markers)`. NaN is left out.
        """
        known = distances[np.isfinite(distances)]
        return cls(float(np.sqrt(np.mean(known**2))), float(known.max())) if known.size else cls(np.nan, np.nan)


def targets(truth: Take, horizon: float, first_frame: int = 0, ignore: Sequence[int] = ()) -> Positions:
    """What each frame should forecast. NaN is not scored: early and empty frames, ignored markers, and gaps."""
    positions = truth.at(truth.times + horizon)
    positions[:first_frame] = positions[~truth.seen().any(axis=1)] = np.nan
    positions[:, list(ignore)] = np.nan
    return positions


def distances(forecasts: Sequence[Positions], wanted: Sequence[Positions]) -> Distances:
    """The error of each forecast, with the takes one after another."""
    return np.concatenate([np.linalg.norm(a - b, axis=-1) for a, b in zip(forecasts, wanted, strict=True)])


def baseline_distances(
    takes: Sequence[Take], wanted: Sequence[Positions], horizon: float, rehearsal: Sequence[Take] = ()
) -> dict[str, Distances]:
    """The errors of four predictors without physics. They are tuned on these frames, which favours them.

    The ridge regression learns from the `rehearsal`, or else from the other parts of the takes.
    """
    errors = {"hold": distances([hold(take) for take in takes], wanted)}
    for name, order in (("constant velocity", 1), ("constant acceleration", 2)):
        errors[name] = _tuned(lambda power, at=order: distances(extrapolate(takes, horizon, at, 10**power), wanted))
    joined = [np.concatenate(wanted)]
    tries = (distances([forecast], joined) for forecast in ridge_forecasts(takes, horizon, rehearsal))
    return errors | {"ridge regression": min(tries, key=lambda found: Score.of(found).rms)}


def _tuned(errors_at: Callable[[float], Distances]) -> Distances:
    """At the best power of ten from -6 to 6.5, to within a half."""
    rms = functools.cache(lambda power: Score.of(errors_at(power)).rms)
    best = min((-4.5, -2.0, 0.5, 3.0, 5.0), key=rms)
    for step in (1.0, 0.5):
        best = min((best, best - step, best + step), key=rms)
    return errors_at(best)


def coverage(forecast: Positions, covariance: Float[np.ndarray, "frames markers 3 3"], wanted: Positions) -> float:
    """The share of the scored positions that lie within the forecast's 95 % region."""
    scored = np.isfinite(wanted).all(axis=-1)
    misses = (wanted - forecast)[scored]
    # A fixed pin has no spread.
    spreads = np.asarray(covariance, float)[scored] + 1e-14 * np.eye(3)
    squares = (misses * np.linalg.solve(spreads, misses[..., None])[..., 0]).sum(axis=-1)
    return float(np.mean(squares <= chdtri(3, 0.05))) if scored.any() else np.nan


def estimate_errors(take: Take, estimates: Positions) -> tuple[Float[np.ndarray, " frames"], ...]:
    """Return how far each frame's estimate lies from that frame's own measurement.

    An estimate has just absorbed that measurement, so copying the input scores zero. To judge a tracker, compare its
    forecasts with later positions instead.

    Args:
        take: The measured markers.
        estimates: The estimated positions, such as `Forecast.estimate`, in metres, of shape `(frames, markers, 3)`.

    Returns:
        Two arrays with a value for each frame. The first is the mean squared distance over the markers that were seen,
            in m², and the second is the largest distance, in metres. Both are NaN for an empty frame.
    """
    squares = np.ma.masked_invalid(np.square(take.positions - estimates).sum(axis=-1))
    return squares.mean(axis=1).filled(np.nan), np.sqrt(squares.max(axis=1).filled(np.nan))
