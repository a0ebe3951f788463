"""Gauss-Newton with wide differences, for a few parameters of a long free run.

A cloth that flaps and slides is chaotic, so the exact slope of a run of many seconds is huge and says nothing about
the trend. A difference over a good part of each parameter's prior shows that trend.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError

Point = Float[np.ndarray, " parameters"]
"""In standard deviations of the prior, from its mean."""
Residuals = Float[np.ndarray, "frames values"]
REACH = 2.5
_FIRST_WIDTH, _LAST_WIDTH = 0.7, 0.12
_STRIDES, _PROBES = (0.25, 0.6, 1.2, 2.5), (0.6, 1.2, 1.9)


class Minimum(NamedTuple):
    point: Point
    deviations: Point
    before: float
    """The residuals' RMS at the start."""
    after: float


def minimise(
    residuals: Callable[[Point], Residuals],
    size: int,
    steps: int,
    progress: Callable[[int, float], object] | None = None,
) -> Minimum:
    """A step takes two runs for each parameter, and four more. A run that failed returns what is not a number."""

    def evaluate(points: Iterable[Point]) -> list[tuple[Point, Residuals]]:
        points = [point.clip(-REACH, REACH) for point in points]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
            return list(zip(points, pool.map(residuals, points), strict=True))

    def slopes(width: float) -> tuple[Float[np.ndarray, "parameters residuals"], list[tuple[Point, Residuals]]]:
        tried = evaluate(point + sign * width * axis for axis in np.eye(size) for sign in (-1, 1))
        sound = [each if np.isfinite(each[1]).all() else (point, misses) for each in tried]
        pairs = zip(sound[::2], sound[1::2], strict=True)
        return np.stack(
            [(high[1] - low[1]).ravel() / max((high[0] - low[0]).sum(), 1e-9) for low, high in pairs]
        ), tried

    ((point, misses),) = evaluate([np.zeros(size)])
    if not np.isfinite(misses).all():
        raise InputError("the simulation fails with the starting values; check the obstacles and the held markers")
    before = _rms(misses)
    for step, width in enumerate(np.geomspace(_FIRST_WIDTH, _LAST_WIDTH, steps)):
        (jacobian, tried), count = slopes(width), _independent(misses)
        weight = count / (misses**2).sum()
        normal, slope = weight * jacobian @ jacobian.T + np.eye(size), weight * jacobian @ misses.ravel() + point
        move = -np.linalg.solve(normal, slope)
        tried += evaluate(point + stride * move / max(np.abs(move).max(), 1) for stride in _STRIDES)
        tried.append((point, misses))
        point, misses = tried[np.nanargmin([_cost(*each, count) for each in tried])]
        if progress:
            progress(step + 1, _rms(misses))
    # Chaos adds noise to a difference, which would pass for information. Two differences do not share that noise.
    product, count = slopes(_LAST_WIDTH)[0] @ slopes(2 * _LAST_WIDTH)[0].T, _independent(misses)
    values, vectors = np.linalg.eigh(count / (misses**2).sum() * (product + product.T) / 2)
    deviations = np.sqrt(vectors**2 @ (1 / (1 + values.clip(0))))
    # A parameter may change the errors and leave their size alone, which slopes take for information too.
    # So two deviations must also reach each farther value that costs less than two deviations should.
    moves = [far * axis for far in _PROBES for axis in np.eye(size)[2 * deviations < far]]
    plausible = _cost(point, misses, count) + 2**2
    for at, each in evaluate(point + sign * move for move in moves for sign in (-1, 1)):
        if _cost(at, each, count) < plausible:
            deviations = np.maximum(deviations, np.abs(at - point) / 2)
    return Minimum(point, deviations, before, _rms(misses))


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
