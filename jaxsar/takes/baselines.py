"""Predictors that know no physics: what a cloth tracker has to beat."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.takes.point_tracker import MOTIONS, PointTracker
from jaxsar.takes.take import Take

Positions = Float[np.ndarray, "frames markers 3"]
_MARKER_VARIANCE = 1e-6
# Extrapolated through a longer gap, in seconds or in frames, a marker would fly off.
_MAX_GAP, _MAX_GAP_FRAMES = 0.2, 3.5


def hold(take: Take) -> Positions:
    """Where each marker was last seen. It is NaN before the first sighting."""
    seen = np.isfinite(take.positions).all(axis=-1)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(take))[:, None], 0), axis=0)
    return take.positions[latest, np.arange(take.marker_count)]


def longest_bridged(take: Take) -> float:
    """The seconds of a gap after which a predictor begins again."""
    return max(_MAX_GAP, _MAX_GAP_FRAMES * take.usual_interval())


def extrapolate(takes: Sequence[Take], horizon: float, order: int, agility: float) -> list[Positions]:
    """Forecast each marker by its own Kalman filter, of constant velocity (order 1) or acceleration (order 2).

    `agility` is the spectral density of the noise in the next derivative, beside 1 mm of noise in the markers. In a
    long gap a marker is held, and after it the filter begins again.
    """
    max_gap = longest_bridged(takes[0])
    # The takes run as one, which compiles once, with an empty frame in each pause.
    intervals = np.concatenate([np.r_[np.inf, np.diff(take.times)] for take in takes])
    pauses = intervals > max_gap
    rows, count = np.arange(len(pauses)) + np.cumsum(pauses), len(pauses) + pauses.sum()
    steps, positions = np.full(count, 2 * max_gap), np.full((count, takes[0].marker_count, 3), np.nan)
    steps[rows], positions[rows] = np.minimum(intervals, max_gap), np.concatenate([take.positions for take in takes])
    joined = Take(np.cumsum(steps), positions)
    forecast = PointTracker(MOTIONS[order], agility, _MARKER_VARIANCE, max_gap).run(joined, horizon).positions[rows]
    parts = np.split(forecast, np.cumsum([len(take) for take in takes])[:-1])
    return [
        np.where(np.isnan(part), hold(take), part) if np.isnan(part).any() else part
        for part, take in zip(parts, takes, strict=True)
    ]
