"""Predictors that know no physics: what a cloth tracker has to beat."""

import math

import numpy as np
from jaxtyping import Float

from jaxsar.points.tracker import MOTIONS, PointTracker
from jaxsar.takes.take import Take

Positions = Float[np.ndarray, "frames markers 3"]
_MARKER_VARIANCE = 1e-6


def hold(take: Take) -> Positions:
    """Where each marker was last seen. It is NaN before the first sighting."""
    seen = np.isfinite(take.positions).all(axis=-1)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(take))[:, None], 0), axis=0)
    return take.positions[latest, np.arange(take.marker_count)]


def extrapolate(take: Take, horizon: float, order: int, agility: float) -> Positions:
    """Forecast each marker by its own Kalman filter, of constant velocity (order 1) or acceleration (order 2).

    `agility` is the spectral density of the noise in the next derivative, beside 1 mm of noise in the markers.
    """
    return PointTracker(MOTIONS[order], agility, _MARKER_VARIANCE, math.inf).run(take, horizon).positions
