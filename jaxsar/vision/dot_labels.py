"""Tell which dot of a picture is which node, from the filter's prediction."""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import get_lapack_funcs
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

Pixels = Float[np.ndarray, "points 2"]
Labels = Int[np.ndarray, " nodes"]
"""Which dot each node is, or -1."""
Joint = Float[np.ndarray, "nodes 2 nodes 2"]
# As shares of the spacing: how far a dot may be from its prediction, what the others can never say of its place, and
# how far it may have gone in a fold that hid it.
_REACH = 0.45
_OWN_WAY = 0.012
_WANDER = 0.03
_GATE = 25.0  # squared deviations
_MARGIN = 6.0  # by which a match must cost less than its rivals
_MAX_EVICTIONS = 8
_SCENERY_COST = 200.0  # factor on the squared distance to a dot that seems to be scenery


def label_dots(
    dots: Pixels,
    scenery: Bool[np.ndarray, " points"],
    expected: Pixels,
    covariance: Joint,
    followed: Bool[np.ndarray, " nodes"],
    spacing: float,
) -> Labels:
    """Nodes that were `followed` up to the last picture take the nearest dots, if the others bear that out.

    The rest are placed by those, and take a dot only if no other node could. They take none that may be `scenery`.
    """
    count, labels = len(expected), np.full(len(expected), -1)
    if not len(dots) or not np.isfinite(covariance).all():
        return labels
    joint = covariance.reshape(2 * count, -1).astype(float) + (_OWN_WAY * spacing) ** 2 * np.eye(2 * count)
    nodes, limit = np.flatnonzero(followed), (_REACH * spacing) ** 2
    costs = np.minimum(cdist(expected[nodes], dots, "sqeuclidean") * np.where(scenery, _SCENERY_COST, 1), limit)
    rows, columns = linear_sum_assignment(costs)
    near = costs[rows, columns] < limit
    labels[nodes[rows[near]]] = columns[near]

    sure, precision, pulls = _without_misfits(labels, dots, expected, joint)
    labels[others(np.ones(count, bool), sure)] = -1
    rest, free = np.flatnonzero(labels < 0), others(~scenery, labels)
    if not len(rest) or not len(free):
        return labels
    across = joint[np.ix_(_both(rest), _both(sure))]
    places = expected[rest] + (across @ pulls).reshape(-1, 2)
    spreads = _blocks(joint[np.ix_(_both(rest), _both(rest))] - across @ precision @ across.T)
    spreads += (_WANDER * spacing) ** 2 * np.eye(2)
    offsets = dots[free] - places[:, None]
    costs = ((offsets @ np.linalg.inv(spreads)) * offsets).sum(axis=-1)
    costs[(costs > _GATE) | (np.square(offsets).sum(axis=-1) > limit)] = np.inf
    costs += np.log(np.abs(np.linalg.det(spreads)))[:, None]
    for row, column in enumerate(costs.argmin(axis=1)):
        rivals = np.r_[np.delete(costs[row], column), np.delete(costs[:, column], row), np.inf]
        if costs[row, column] + _MARGIN < rivals.min():
            labels[rest[row]] = free[column]
    return labels


def others(among: Bool[np.ndarray, " points"], taken: Labels) -> Int[np.ndarray, " left"]:
    left = among.copy()
    left[taken[taken >= 0]] = False
    return np.flatnonzero(left)


def untangled(labels: Labels, dots: Pixels, grid: tuple[int, int]) -> Labels:
    """Only the printed side shows dots, so no cell can look mirrored. Neighbours that mirror one are swapped back."""
    places, corners = np.append(dots @ [1, 1j], np.nan), _corners(grid)

    def mirrored(labels: Labels) -> Float[np.ndarray, " corners"]:
        corner, after, before = places[labels[corners]]
        return np.fmax(-((before - corner) * (after - corner).conj()).imag, 0)

    for _ in range(_MAX_EVICTIONS):
        if not (areas := mirrored(labels)).any():
            break
        corner, *beside = corners[:, areas.argmax()]
        trials = [labels.copy() for _ in beside]
        for trial, other in zip(trials, beside, strict=True):
            trial[[corner, other]] = labels[[other, corner]]
        best = min(trials, key=lambda trial: mirrored(trial).sum())
        if mirrored(best).sum() > areas.sum() - areas.max() / 2:
            break
        labels = best
    return labels


@functools.cache
def _corners(grid: tuple[int, int]) -> Int[np.ndarray, "3 corners"]:
    """Each corner of each cell, with the next one clockwise and the one before."""
    index = np.arange(grid[0] * grid[1]).reshape(grid)
    cells = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1).reshape(-1, 4)
    return np.stack([np.roll(cells, shift, axis=1).ravel() for shift in (0, -1, 1)])


def overruled(labels: Labels, found: Int[np.ndarray, "rows columns"], grid: tuple[int, int]) -> Labels:
    """The labels of a grid that was found afresh. If that is only a part, it goes where most labels put it."""
    if found.shape == grid:
        return found.ravel()
    places, dots = np.argwhere(found >= 0), found[found >= 0]
    nodes, known = np.nonzero(labels[:, None] == dots)
    shifts, votes = np.unique(np.c_[np.divmod(nodes, grid[1])] - places[known], axis=0, return_counts=True)
    if 2 * votes.max(initial=0) <= len(dots):
        return labels
    places = places + shifts[votes.argmax()]
    inside = ((places >= 0) & (places < grid)).all(axis=1)
    result = np.where(np.isin(labels, dots[inside]), -1, labels)
    result[places[inside] @ [grid[1], 1]] = dots[inside]
    return result


def _without_misfits(
    labels: Labels, dots: Pixels, expected: Pixels, joint: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes whose dots lie where all the others put them, with their precision and its product with the misses."""
    sure = np.flatnonzero(labels >= 0)
    if not len(sure):
        return sure, np.empty((0, 0)), np.empty(0)
    precision = _inverse(joint[_both(sure)][:, _both(sure)])
    for evictions in range(_MAX_EVICTIONS + 1):
        pulls = precision @ (dots[labels[sure]] - expected[sure]).ravel()
        each = pulls.reshape(-1, 2, 1)
        misfits = (each * np.linalg.solve(_blocks(precision), each)).sum(axis=(1, 2))
        # A jolt surprises many dots at once, and that is no reason to doubt them.
        if misfits.max() < _GATE * max(np.median(misfits), 1) or evictions == _MAX_EVICTIONS:
            break
        worst = _both(misfits.argmax(keepdims=True))
        precision = precision - precision[:, worst] @ np.linalg.solve(precision[np.ix_(worst, worst)], precision[worst])
        precision, sure = np.delete(np.delete(precision, worst, 0), worst, 1), np.delete(sure, misfits.argmax())
    return sure, precision, precision @ (dots[labels[sure]] - expected[sure]).ravel()


def _inverse(covariance: np.ndarray) -> np.ndarray:
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (covariance,))
    root = invert(factorise(covariance)[0])[0]
    return root @ root.T


def _both(nodes: np.ndarray) -> np.ndarray:
    return (2 * nodes[:, None] + [0, 1]).ravel()


def _blocks(matrix: np.ndarray) -> Float[np.ndarray, "nodes 2 2"]:
    every = np.arange(len(matrix) // 2)
    return matrix.reshape(len(every), 2, len(every), 2)[every, :, every]
