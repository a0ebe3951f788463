"""Fit a law to a whole series by least squares, and test how well it fits."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

from jaxsar.objects.motion.filtering import Estimate, propagated

Parameters = Float[np.ndarray, " parameters"]
Misses = Float[np.ndarray, "axes frames"]
_BLOCKS = 8  # of frames, which count as independent where misses are correlated
_MAX_EVALUATIONS = 60
_SIGNIFICANT = 1e-3  # p-value
_SUSPICIOUS = 1e-2  # p-value
_STRONG_EVIDENCE = 6  # in the Bayesian information criterion
# As a share of the motion's size. No real recording is free of smooth errors below this.
_TOLERATED = 0.01


class SeriesFit(NamedTuple):
    parameters: Parameters
    covariance: Float[np.ndarray, "parameters parameters"]
    misses: Misses
    """In units of the motion's size."""
    chance: float
    """That noise alone would leave misses as smooth as these, by the test of Durbin and Watson."""
    slopes: Float[np.ndarray, "axes frames parameters"]
    """Of the misses."""

    @property
    def misfit(self) -> float:
        """The RMS of the misses, as a share of the motion's size."""
        return float(np.sqrt(np.mean(self.misses**2)))

    @property
    def is_smooth(self) -> bool:
        """Whether the misses are too like their neighbours to be noise."""
        return self.chance < _SIGNIFICANT

    @property
    def may_be_smooth(self) -> bool:
        return self.chance < _SUSPICIOUS

    @property
    def is_poor(self) -> bool:
        return self.is_smooth and self.misfit * max(_correlation(self.misses), 0) ** 0.5 > _TOLERATED

    def estimate(self, function: Callable[[Parameters], float]) -> Estimate:
        """With its uncertainty to first order."""
        return propagated(function, self.parameters, self.covariance, 0.1 * (np.sqrt(np.diag(self.covariance)) + 1e-9))

    def estimates(self, function: Callable[[Parameters], np.ndarray]) -> list[Estimate]:
        """Of each entry of a function, which is evaluated once at each point."""
        once = functools.cache(lambda point: function(np.array(point)))
        count = len(once(tuple(self.parameters)))
        return [self.estimate(lambda at, k=k: once(tuple(at))[k]) for k in range(count)]

    def beats(self, simpler: "SeriesFit") -> bool:
        """By the Bayesian information criterion, with misses that resemble their neighbours counted as fewer."""
        alike = max(_correlation(self.misses), 0) * self.is_smooth
        count = max(self.misses.size * (1 - alike) / (1 + alike), _BLOCKS)
        return 2 * count * np.log((simpler.misfit + 1e-7) / (self.misfit + 1e-7)) > np.log(count) + _STRONG_EVIDENCE

    def warn_if_poor(self, law: str, remedy: str) -> None:
        if self.is_poor:
            warnings.warn(
                f"the motion does not follow {law}: that misses it by {100 * self.misfit:.2g} % of its size, which is "
                f"more than noise. Do not trust the figures; {remedy}.",
                stacklevel=3,
            )


def fit_series(misses_of: Callable[[Parameters], Misses], start: Parameters, **options: object) -> SeriesFit:
    """The parameters and the misses should be of order one. Options are those of SciPy's `least_squares`."""
    settings: dict = {"x_scale": "jac", "max_nfev": _MAX_EVALUATIONS, "gtol": 1e-12, **options}
    found = optimize.least_squares(lambda at: misses_of(at).ravel(), start, **settings)
    misses = misses_of(found.x)
    slopes, (axes, frames) = np.reshape(found.jac, (*misses.shape, -1)), misses.shape
    inverse = np.linalg.pinv(np.einsum("afp,afq->pq", slopes, slopes), 1e-20, hermitian=True)
    freedom = max(frames - len(start) / axes, 1)
    # Each axis has its own noise. Student's factor makes two deviations cover 95 % for a short series too.
    variances = np.square(misses).sum(axis=1) / freedom * (stats.t.ppf(0.975, freedom) / 1.96) ** 2
    covariance = inverse @ np.einsum("a,afp,afq->pq", variances, slopes, slopes) @ inverse
    chance = float(stats.norm.sf(_correlation(misses) * misses.size**0.5))
    if chance < _SUSPICIOUS:
        # Smooth misses do not average out, so the scatter between stretches of the series is added.
        pulls = np.array_split(np.einsum("afp,af->fp", slopes, misses), min(_BLOCKS, frames))
        shifts = np.array([each.sum(axis=0) for each in pulls]) @ inverse
        covariance = covariance + 2 * shifts.T @ shifts
    return SeriesFit(found.x, covariance, misses, chance, slopes)


def _correlation(misses: Misses) -> float:
    return float(1 - np.square(np.diff(misses)).sum() / (2 * np.square(misses).sum() + 1e-300)) * bool(misses.any())
