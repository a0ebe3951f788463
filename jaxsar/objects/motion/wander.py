"""Allow for an acceleration that wanders from a law's, as it does under gusts, spin, perspective or a bent lens.

A fit absorbs most of such an error into its parameters, so the misses that it leaves understate the harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.objects.motion.filtering import Series
from jaxsar.objects.motion.series_fit import Misses

_KNOTS, _LEAST_FREEDOM = 40, 4
_EVIDENCE = 10.0  # twice the log of a likelihood ratio that noise alone seldom passes
_CAUTION = 0.95  # the probability that the wander is no wider than the one allowed for
_HEAD_START = 0.05  # as a share of the series; the air was not still when the flight was at its slowest either
# Of the wander's strongest pattern to the noise, in variance.
_RATIOS = np.r_[0, np.logspace(-1, 12, 53)]


class Wander(NamedTuple):
    shows: bool
    whitened: Callable[[Misses], Misses]
    """Turns misses into white noise, under a wander as wide as is at all likely."""


def find_wander(
    times: Series, anchor: float, slopes: Float[np.ndarray, "frames parameters"], misses: Series, odds: float
) -> Wander | None:
    """From one axis of a fit's misses and their slopes. None if they are too few to tell, or a wander is unlikely.

    The acceleration walks at random, away from its value at the time `anchor`. The third slope is that by
    the acceleration. `odds` are those of a wander, before the misses are known.
    """
    moments, centre = ((each - times[0]) / np.ptp(times) for each in (times, anchor))
    knots = (np.arange(_KNOTS) + 0.5) / _KNOTS
    paths = np.maximum((moments[:, None] - knots) * np.sign(knots - centre), 0) ** 2
    paths = np.c_[paths, 2 * (_HEAD_START * _KNOTS) ** 0.5 * slopes[:, 2]]
    absorbed = np.linalg.qr(slopes)[0]
    if (freedom := len(times) - absorbed.shape[1]) < _LEAST_FREEDOM:
        return None
    # The restricted likelihood looks only at what no parameter could have absorbed.
    left, left_paths = (each - absorbed @ (absorbed.T @ each) for each in (misses, paths))
    patterns, strengths, _ = np.linalg.svd(left_paths, full_matrices=False)
    parts, added = patterns.T @ left, _RATIOS[:, None] * (strengths / strengths[0]) ** 2
    squares = np.square(left - patterns @ parts).sum() + (parts**2 / (1 + added)).sum(axis=1)
    costs = freedom * np.log(squares + 1e-16) + np.log1p(added).sum(axis=1)
    chances = np.exp((costs.min() - costs) / 2) * np.where(_RATIOS > 0, odds / (len(_RATIOS) - 1), 1)
    if not (ratio := _RATIOS[np.searchsorted(chances.cumsum(), _CAUTION * chances.sum())]):
        return None
    shapes, sizes, _ = np.linalg.svd(paths / strengths[0], full_matrices=False)
    removed = 1 - (1 + ratio * sizes**2) ** -0.5
    return Wander(
        bool(costs[0] - costs.min() > _EVIDENCE), lambda values: values - (values @ shapes * removed) @ shapes.T
    )
