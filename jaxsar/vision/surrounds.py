"""Look round a printed frame or a text box for the outline of the card that it is printed on.

That outline is parallel to it in their common plane. So each side is a search in one dimension, and averaging along the
side brings out an edge that is too faint for a contour.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.vision.edges import Corners
from jaxsar.vision.quads import area
from jaxsar.vision.rectifier import Rectifier

# In sides of the inner rectangle: a text box may be a quarter of its card's height.
_INWARDS, _OUTWARDS = 0.15, 2.6
_ALONG = np.linspace(0.04, 0.96, 32, dtype=np.float32)
_LINES, _FAINTEST, _CLEAR, _SHAPE_TOLERANCE, _PROPOSALS = 5, 2.0, 6.0, 0.05, 3


def surrounds(view: Rectifier, corners: Corners, aspects: Sequence[float]) -> list[Corners]:
    """The likeliest rectangles, in the plane of these corners, whose width over height is one of the aspects."""
    homography, size = view.homography(corners), area(corners) ** 0.5
    step = max(1 / size, 0.008)
    offsets = np.arange(-_INWARDS, _OUTWARDS, step, dtype=np.float32)
    out, along = np.broadcast_arrays(offsets[:, None], _ALONG)
    x, y = np.hstack([along, 1 + out, along, -out]), np.hstack([-out, along, 1 + out, along])
    strips = view.colours(view.pixels(homography, x, y), step * size).reshape(len(offsets), 4, len(_ALONG), 3)
    sides = [_lines(offsets[2:-1] - step / 2, strength) for strength in _strengths(strips).T]
    (top, right, bottom, left), votes = (np.ix_(*part) for part in zip(*sides, strict=True))
    width, height = np.linalg.norm(np.linalg.solve(view.lens.matrix, homography[:, :2]), axis=0)
    across, down = np.broadcast_arrays(1 + left + right, 1 + top + bottom)
    shapes = np.abs(np.log(width * across / (height * down)))
    misfits = np.abs(shapes[..., None] - np.abs(np.log(aspects))).min(axis=-1) / _SHAPE_TOLERANCE
    scores = sum(votes) - 0.15 * misfits**2 + 0.1 * np.log(across * down)
    scores[(misfits > 3) | (np.abs(across - 1) + np.abs(down - 1) < 0.02)] = -np.inf
    found = []
    for best in np.argsort(-scores, axis=None)[: min(_PROPOSALS, np.isfinite(scores).sum())]:
        t, r, b, le = (side[0][line] for side, line in zip(sides, np.unravel_index(best, scores.shape), strict=True))
        found.append(view.pixels(homography, np.array([-le, 1 + r, 1 + r, -le]), np.array([-t, -t, 1 + b, 1 + b])))
    return found


def _strengths(strips: Float[np.ndarray, "offsets 4 along 3"]) -> Float[np.ndarray, "offsets-3 4"]:
    """Of a line at each offset. It counts if it steps one way all along, or, before clutter, if it steps everywhere."""
    steps = np.moveaxis(strips[3:] + strips[2:-1] - strips[1:-2] - strips[:-3], 2, -1) / 2
    everywhere = np.sort(np.sqrt(np.square(steps).mean(axis=-2)), axis=-1)[..., len(_ALONG) // 5]
    one_way = np.sort(steps, axis=-1)[..., len(_ALONG) // 4 : -len(_ALONG) // 4].mean(axis=-1)
    return np.maximum(np.sqrt(np.square(one_way).mean(axis=-1)), 0.6 * everywhere)


def _lines(offsets: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the best lines on one side, after that of the side itself, and a vote from 0 to 1 for each."""
    middle = strengths[1:-1]
    peaks = 1 + np.flatnonzero((middle > strengths[:-2]) & (middle >= strengths[2:]) & (middle > _FAINTEST))
    peaks = peaks[np.abs(offsets[peaks]) > 1.5 * (offsets[1] - offsets[0])]
    votes = strengths[peaks] / (strengths[peaks] + _CLEAR + np.median(strengths)) * np.where(offsets[peaks] < 0, 0.6, 1)
    # A border is narrow, so the next line outwards is always worth a try.
    nearest = np.flatnonzero(offsets[peaks] > 0)[:1]
    votes[nearest] += 0.3
    best = np.argsort(-votes)[:_LINES]
    return np.r_[0, offsets[peaks[best]]], np.r_[0.6, votes[best]]
