"""How far forecasts were from where the markers went."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.scoring.baselines import Positions, extrapolate, hold
from jaxsar.takes.take import Take

_AGILITIES = 10 ** np.arange(-6, 7, 0.5)
Distances = Float[np.ndarray, "frames markers"]


class Score(NamedTuple):
    """Errors in metres."""

    rms: float
    worst: float

    @classmethod
    def of(cls, distances: Distances) -> "Score":
        known = distances[np.isfinite(distances)]
        return cls(float(np.sqrt(np.mean(known**2))), float(known.max())) if known.size else cls(np.nan, np.nan)


def targets(truth: Take, horizon: float, first_frame: int = 0, ignore: Sequence[int] = ()) -> Positions:
    """What each frame should forecast. NaN is not scored: early frames, ignored markers and unknown positions."""
    positions = truth.at(truth.times + horizon)
    positions[:first_frame] = np.nan
    positions[:, list(ignore)] = np.nan
    return positions


def distances(forecasts: Sequence[Positions], wanted: Sequence[Positions]) -> Distances:
    """The error of each forecast, with the takes one after another."""
    return np.concatenate([np.linalg.norm(a - b, axis=-1) for a, b in zip(forecasts, wanted, strict=True)])


def baseline_distances(takes: Sequence[Take], wanted: Sequence[Positions], horizon: float) -> dict[str, Distances]:
    """The errors of three predictors without physics. The filters are tuned on these frames, which favours them."""
    errors = {"hold": distances([hold(take) for take in takes], wanted)}
    for name, order in (("constant velocity", 1), ("constant acceleration", 2)):
        tries = ([extrapolate(take, horizon, order, float(agility)) for take in takes] for agility in _AGILITIES)
        errors[name] = min((distances(forecasts, wanted) for forecasts in tries), key=lambda found: Score.of(found).rms)
    return errors


def estimate_errors(take: Take, estimates: Positions) -> tuple[Float[np.ndarray, " frames"], ...]:
    """The thesis's mean squared error (5.13) and maximum error (5.14) of each frame's estimate.

    They compare an estimate with the measurement that it has just absorbed, so copying the input scores zero.
    """
    squares = np.ma.masked_invalid(np.square(take.positions - estimates).sum(axis=-1))
    return squares.mean(axis=1).filled(np.nan), np.sqrt(squares.max(axis=1).filled(np.nan))
