"""The most probable values of a few parameters of a long free run, and their ranges."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats
from jaxsar.fitting.identification.methods import Annealing
from jaxsar.fitting.searches.annealing import anneal
from jaxsar.fitting.searches.gauss_newton import Linearised, Point, Points, gauss_newton

Residuals = Float[np.ndarray, "frames values"]
Slopes = Float[np.ndarray, "parameters frames values"]
# Points are in standard deviations of the prior, from its mean.
REACH = 2.5
# They spread widely, since the slopes of chaotic motion give the trend but not its size.
_STRIDES = (0.25, 0.6, 1.2, 2.5)
_SAME_SLOPES = 0.8  # slopes are dear, and serve for this far from where they were taken
_PROBES = (0.6, 1.2, 1.9)
_WIDTH = 0.12
_USUAL_FRAMES = 90  # percent; the slopes of the others are cut down to theirs, since chaos still gives bursts
_LEAST_GAIN = 0.1  # in the cost, of which 1 is worth one standard deviation
_WORTH_A_LEAP = 0.5
_EARLY_STEPS = 3


class Minimum(NamedTuple):
    point: Point
    deviations: Point
    before: float
    """The residuals' RMS at the start."""
    after: float


class Problem(NamedTuple):
    residuals: Callable[[Points], Float[np.ndarray, "batch frames values"]]
    """A run that failed gives what is not a number."""
    slopes: Callable[[Point], Slopes]


def minimise(
    problems: Sequence[Problem],
    size: int,
    search: int | Annealing,
    progress: Callable[[int, float], object] | None = None,
) -> Minimum:
    """Of the last problem, by annealing or by at most that many steps of Gauss-Newton.

    Slopes lead only to the nearest minimum, and a long run has many. So the earlier problems are ever longer beginnings
    of the last one, and each gives the next its start.
    """
    runs, point = _Runs(problems[-1]), np.zeros(size)
    if not np.isfinite(before := rms_of(runs.at(point))):
        raise InputError("the simulation fails with the starting values; check the obstacles and the held markers")
    found = _annealed(runs, point, search) if isinstance(search, Annealing) else _staged(problems, runs, point, search)
    for step, point in enumerate(found, start=1):
        if progress:
            progress(step, rms_of(runs.at(point)))
    return Minimum(point, _deviations(runs, point), before, rms_of(runs.at(point)))


class _Runs:
    """Runs batches of points. It keeps the residuals until the next step of the search, and the last slopes."""

    def __init__(self, problem: Problem) -> None:
        (self._residuals, self._slopes), self._kept = problem, dict[bytes, Residuals]()
        self._last: tuple[Point, Slopes] | None = None

    def over(self, points: Points) -> list[Residuals]:
        if new := [point for point in points if point.tobytes() not in self._kept]:
            self._kept |= zip((point.tobytes() for point in new), self._residuals(np.array(new)), strict=True)
        return [self._kept[point.tobytes()] for point in points]

    def at(self, point: Point) -> Residuals:
        return self.over(point[None])[0]

    def keep_only(self, point: Point) -> None:
        self._kept = {point.tobytes(): self.at(point)}

    def costs(self, points: Points, count: float) -> Float[np.ndarray, " batch"]:
        return np.array([_cost(*each, count) for each in zip(points, self.over(points), strict=True)])

    def better(self, first: Point, second: Point) -> Point:
        """`first` must be sound."""
        costs = self.about(first)(np.array([first, second]))
        return second if costs[1] < costs[0] else first

    def about(self, point: Point) -> Callable[[Points], Float[np.ndarray, " batch"]]:
        """The costs, with as many independent errors as there are at this point."""
        return functools.partial(self.costs, count=_independent(self.at(point)))

    def differences(self, point: Point, width: float) -> Float[np.ndarray, "parameters residuals"]:
        """Beside a run that failed, a difference is one-sided."""
        probes, centre = _both_ways(point, width), (point, self.at(point))
        ends = [each if np.isfinite(each[1]).all() else centre for each in zip(probes, self.over(probes), strict=True)]
        pairs = zip(ends[: len(point)], ends[len(point) :], strict=True)
        return np.stack([(high[1] - low[1]).ravel() / max((high[0] - low[0]).sum(), 1e-9) for high, low in pairs])

    def linearise(self, point: Point) -> Linearised:
        self.keep_only(point)
        costs = self.about(point)
        if self._last is None or np.abs(point - self._last[0]).max() > _SAME_SLOPES:
            slopes = np.nan_to_num(self._slopes(point), posinf=0, neginf=0)
            sizes = np.sqrt((slopes**2).sum(axis=(0, 2)))[:, None]
            usual = np.percentile(sizes, _USUAL_FRAMES)
            self._last = point, slopes * (usual / np.maximum(sizes, usual + 1e-300))
        misses, jacobian = self.at(point), self._last[1].reshape(len(point), -1)
        weight = _weight(misses)
        normal, slope = weight * jacobian @ jacobian.T + np.eye(len(point)), weight * jacobian @ misses.ravel() + point
        return Linearised(normal, slope, costs, point[None], REACH, _STRIDES)


def _staged(problems: Sequence[Problem], whole: _Runs, first: Point, steps: int) -> Iterator[Point]:
    point = first
    for runs in map(_Runs, problems[:-1]):
        *_, point = _descended(runs, runs.better(first, point), _EARLY_STEPS)
    point = whole.better(first, point)
    while steps:
        for point in _descended(whole, point, steps):  # noqa: B020
            steps -= 1
            yield point
        # The ranges need these runs anyway, and one of them may lie beyond a ridge.
        costs, probes = whole.about(point), _both_ways(point, _PROBES[0])
        if not (gains := costs(point[None]) - np.nan_to_num(costs(probes), nan=np.inf)).max() > _WORTH_A_LEAP:
            return
        point = probes[gains.argmax()]


def _descended(runs: _Runs, point: Point, steps: int) -> Iterator[Point]:
    for _ in range(steps):
        linearised = runs.linearise(point)
        before = linearised.costs(point[None])[0]
        ((point, cost),) = gauss_newton(lambda *_, known=linearised: known, point, 1)
        yield point
        if before - cost < _LEAST_GAIN:
            return


def _annealed(runs: _Runs, best: Point, search: Annealing) -> Iterator[Point]:
    count = _independent(runs.at(best))

    def squares(points: ArrayLike) -> np.ndarray:
        """The mean square, raised by as much as the prior is worth."""
        return np.exp(runs.costs(np.asarray(points, float), count) / count)

    start = as_floats(best), squares(best[None])[0]
    settings = search.steps, search.chains, search.temperature, search.seed
    for point, cost in anneal(squares, np.zeros(len(best), bool), start, *settings, REACH):
        best = np.asarray(point, float) if cost < squares(best[None])[0] else best
        runs.keep_only(best)
        yield best


def _deviations(runs: _Runs, point: Point) -> Point:
    # Chaos adds noise to a slope, which would pass for information. Two differences do not share that noise.
    costs, product = runs.about(point), runs.differences(point, _WIDTH) @ runs.differences(point, 2 * _WIDTH).T
    values, vectors = np.linalg.eigh(_weight(runs.at(point)) * (product + product.T) / 2)
    deviations, limit = np.sqrt(vectors**2 @ (1 / (1 + values.clip(0)))), costs(point[None])[0] + 2**2
    # A parameter may change the errors and leave their size alone, which slopes take for information too.
    # So two deviations must also reach each farther value that costs less than two deviations should.
    open_ended = np.ones(2 * len(point), bool)
    for far in _PROBES:
        tried = open_ended & np.tile(2 * deviations < far, 2)
        probes = _both_ways(point, far)[tried]
        open_ended[tried] = plausible = costs(probes) < limit
        deviations = np.maximum(deviations, np.abs(probes[plausible] - point).max(axis=0, initial=0) / 2)
    return deviations


def _both_ways(point: Point, far: float) -> Points:
    return (point + far * np.r_[np.eye(len(point)), -np.eye(len(point))]).clip(-REACH, REACH)


def _weight(misses: Residuals) -> float:
    return _independent(misses) / (misses**2).sum()


def _cost(point: Point, misses: Residuals, count: float) -> float:
    """Twice the negative log of the posterior, for `count` independent errors of unknown size."""
    return float(2 * count * np.log(rms_of(misses)) + point @ point)


def rms_of(misses: Residuals) -> float:
    return float(np.sqrt(np.mean(misses**2)))


def _independent(misses: Residuals) -> float:
    """How many independent values the residuals are worth: a model's errors last, and neighbours share them."""
    overlap = misses.T @ misses
    patterns = np.trace(overlap) ** 2 / (overlap**2).sum()
    correlation = np.fft.irfft((np.abs(np.fft.rfft(misses, 2 * len(misses), axis=0)) ** 2).sum(axis=1))
    return float(patterns * len(misses) / ((correlation / correlation[0]) ** 2).sum())
