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
# Twice the log of likelihood ratios: one that noise alone seldom passes, and one that bounds a 95 % interval.
_EVIDENCE, _PLAUSIBLE = 10.0, 3.84
# Of the wander's strongest pattern to the noise, in variance.
_RATIOS = np.r_[0, np.logspace(-1, 12, 53)]


class Wander(NamedTuple):
    shows: bool
    is_suspected: bool
    whitened: Callable[[Misses], Misses]
    """Turns misses into white noise: under the likeliest wander if one shows, or else the widest that could hide."""


def find_wander(
    times: Series, anchor: float, slopes: Float[np.ndarray, "frames parameters"], misses: Series
) -> Wander | None:
    """From one axis of a fit's misses and their slopes. None if they are too few to tell.

    The acceleration walks at random, away from its value at the time `anchor`.
    """
    moments, centre = ((each - times[0]) / np.ptp(times) for each in (times, anchor))
    knots = (np.arange(_KNOTS) + 0.5) / _KNOTS
    paths = np.maximum((moments[:, None] - knots) * np.sign(knots - centre), 0) ** 2
    absorbed = np.linalg.qr(slopes)[0]
    if (freedom := len(times) - absorbed.shape[1]) < _LEAST_FREEDOM:
        return None
    # The restricted likelihood looks only at what no parameter could have absorbed.
    left, left_paths = (each - absorbed @ (absorbed.T @ each) for each in (misses, paths))
    patterns, strengths, _ = np.linalg.svd(left_paths, full_matrices=False)
    parts, added = patterns.T @ left, _RATIOS[:, None] * (strengths / strengths[0]) ** 2
    squares = np.square(left - patterns @ parts).sum() + (parts**2 / (1 + added)).sum(axis=1)
    costs = freedom * np.log(squares + 1e-16) + np.log1p(added).sum(axis=1)
    shows = bool(costs[0] - costs.min() > _EVIDENCE)
    ratio = _RATIOS[costs.argmin()] if shows else _RATIOS[costs < costs.min() + _PLAUSIBLE].max()
    shapes, sizes, _ = np.linalg.svd(paths / strengths[0], full_matrices=False)
    removed = 1 - (1 + ratio * sizes**2) ** -0.5
    return Wander(
        shows, bool(costs[0] - costs.min() > _PLAUSIBLE), lambda values: values - (values @ shapes * removed) @ shapes.T
    )
