"""Damped Gauss-Newton steps, each of which tries several strides in one batch."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " changes"]
Points = Float[np.ndarray, "batch changes"]
_TRIES = 8
_LEAST_DAMPING = 1e-9


class Linearised(NamedTuple):
    """A least-squares problem about one point."""

    normal: Float[np.ndarray, "changes changes"]
    slope: Point
    costs: Callable[[Points], Float[np.ndarray, " batch"]]
    """A point that failed has a cost that is not finite."""
    known: Points
    """The point itself, and then any others whose costs are already at hand."""
    limit: float = np.inf
    """No change goes beyond this."""
    strides: tuple[float, ...] = (0.25, 0.6, 1.0, 2.5)
    """The multiples of the step that are tried."""


def gauss_newton(
    linearise: Callable[[Point, int], Linearised], point: Point, steps: int, damping: float = 0.0
) -> Iterator[tuple[Point, float]]:
    """Yield the best point and its cost after each step. `damping` is Levenberg's, relative to the mean curvature."""
    for step in range(steps):
        normal, slope, costs_of, points, limit, strides = linearise(point, step)
        costs = np.nan_to_num(costs_of(points), nan=np.inf, posinf=np.inf)
        for _ in range((_TRIES if damping else 1) * bool(np.isfinite(normal).all())):
            move = -np.linalg.solve(normal + damping * np.diagonal(normal).mean() * np.eye(len(slope)), slope)
            tried = (point + np.outer(strides, move) / max(np.abs(move).max(), 1)).clip(-limit, limit)
            found = np.nan_to_num(costs_of(tried), nan=np.inf, posinf=np.inf)
            points, costs = np.r_[points, tried], np.r_[costs, found]
            # The damping falls only if the linear model held over a whole step.
            held = (found[np.equal(strides, 1)] < costs[0]).any() and np.abs(move).max() <= 1
            damping = damping and max(damping * (0.1 if held else 8), _LEAST_DAMPING)
            if found.min() < costs[0]:
                break
        point = points[costs.argmin()]
        yield point, float(costs.min())
