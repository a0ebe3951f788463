"""Gauss-Newton with wide differences, for a few parameters of a long free run.

A cloth that flaps and slides is chaotic, so the exact slope of a run of many seconds is huge and says nothing about
the trend. A difference over a good part of each parameter's prior shows that trend.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.fitting.searches.gauss_newton import Linearised, Point, Points, gauss_newton

Residuals = Float[np.ndarray, "frames values"]
# Points are in standard deviations of the prior, from its mean.
REACH = 2.5
_FIRST_WIDTH = 0.7
_LAST_WIDTH = 0.12
_STRIDES = (0.25, 0.6, 1.2, 2.5)  # they overshoot, since noise in the slopes makes a step too short
_PROBES = (0.6, 1.2, 1.9)


class Minimum(NamedTuple):
    point: Point
    deviations: Point
    before: float
    """The residuals' RMS at the start."""
    after: float


def minimise(
    residuals: Callable[[Points], Float[np.ndarray, "batch frames values"]],
    size: int,
    steps: int,
    progress: Callable[[int, float], object] | None = None,
) -> Minimum:
    """A step takes two runs for each parameter, and four more. A run that failed gives what is not a number."""
    runs, point, widths = _Runs(residuals), np.zeros(size), np.geomspace(_FIRST_WIDTH, _LAST_WIDTH, steps)
    if not np.isfinite(before := _rms(runs.at(point))):
        raise InputError("the simulation fails with the starting values; check the obstacles and the held markers")

    def linearise(point: Point, step: int) -> Linearised:
        misses, (jacobian, probes) = runs.at(point), runs.slopes(point, widths[step])
        count = _independent(misses)
        weight = count / (misses**2).sum()
        normal, slope = weight * jacobian @ jacobian.T + np.eye(size), weight * jacobian @ misses.ravel() + point
        known = np.r_[point[None], probes]
        return Linearised(normal, slope, lambda points: runs.costs(points, count), known, REACH, _STRIDES)

    for step, (point, _) in enumerate(gauss_newton(linearise, np.zeros(size), steps)):
        if progress:
            progress(step + 1, _rms(runs.at(point)))
    return Minimum(point, _deviations(runs, point), before, _rms(runs.at(point)))


class _Runs:
    """Runs batches of points, and keeps their residuals until the next slopes are taken."""

    def __init__(self, residuals: Callable[[Points], np.ndarray]) -> None:
        self._residuals, self._kept = residuals, dict[bytes, Residuals]()

    def over(self, points: Points) -> list[Residuals]:
        if new := [point for point in points if point.tobytes() not in self._kept]:
            self._kept |= zip((point.tobytes() for point in new), self._residuals(np.array(new)), strict=True)
        return [self._kept[point.tobytes()] for point in points]

    def at(self, point: Point) -> Residuals:
        return self.over(point[None])[0]

    def costs(self, points: Points, count: float) -> Float[np.ndarray, " batch"]:
        return np.array([_cost(*each, count) for each in zip(points, self.over(points), strict=True)])

    def slopes(self, point: Point, width: float) -> tuple[Float[np.ndarray, "parameters residuals"], Points]:
        """And the points that were run for them. Beside a run that failed, the difference is one-sided."""
        misses, probes = self.at(point), _both_ways(point, width * np.eye(len(point)))
        self._kept = {point.tobytes(): misses}
        tried = zip(probes, self.over(probes), strict=True)
        sound = [each if np.isfinite(each[1]).all() else (point, misses) for each in tried]
        pairs = zip(sound[::2], sound[1::2], strict=True)
        slopes = [(high[1] - low[1]).ravel() / max((high[0] - low[0]).sum(), 1e-9) for low, high in pairs]
        return np.stack(slopes), probes


def _both_ways(point: Point, moves: Points) -> Points:
    return np.stack([point - moves, point + moves], axis=1).reshape(-1, len(point)).clip(-REACH, REACH)


def _deviations(runs: _Runs, point: Point) -> Point:
    # Chaos adds noise to a difference, which would pass for information. Two differences do not share that noise.
    product, misses = runs.slopes(point, _LAST_WIDTH)[0] @ runs.slopes(point, 2 * _LAST_WIDTH)[0].T, runs.at(point)
    count = _independent(misses)
    values, vectors = np.linalg.eigh(count / (misses**2).sum() * (product + product.T) / 2)
    deviations = np.sqrt(vectors**2 @ (1 / (1 + values.clip(0))))
    # A parameter may change the errors and leave their size alone, which slopes take for information too.
    # So two deviations must also reach each farther value that costs less than two deviations should.
    probes = _both_ways(point, np.concatenate([far * np.eye(len(point))[2 * deviations < far] for far in _PROBES]))
    plausible = probes[runs.costs(probes, count) < _cost(point, misses, count) + 2**2]
    return np.maximum(deviations, np.abs(plausible - point).max(axis=0, initial=0) / 2)


def _cost(point: Point, misses: Residuals, count: float) -> float:
    """Twice the negative log of the posterior, for `count` independent errors of unknown size."""
    return float(2 * count * np.log(_rms(misses)) + point @ point)


def _rms(misses: Residuals) -> float:
    return float(np.sqrt(np.mean(misses**2)))


def _independent(misses: Residuals) -> float:
    """How many independent values the residuals are worth: a model's errors last, and neighbours share them."""
    overlap = misses.T @ misses
    patterns = np.trace(overlap) ** 2 / (overlap**2).sum()
    correlation = np.fft.irfft((np.abs(np.fft.rfft(misses, 2 * len(misses), axis=0)) ** 2).sum(axis=1))
    return float(patterns * len(misses) / ((correlation / correlation[0]) ** 2).sum())
