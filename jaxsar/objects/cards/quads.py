"""Measure and compare quadrilaterals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsar.objects.cards.edges import Corners, Quad
from jaxsar.vision.opencv import cv2
from jaxsar.vision.rectangles import cross2, side_lengths

_MIN_SIDE = 20  # pixels
_MIN_SUPPORT = 0.2  # share of each side that shows an edge
_MIN_MEAN_SUPPORT = 0.5  # of all four
# As a share of the size. A card's outline and its printed frame are farther apart than this.
_SAME = 0.025


def distinct(fitted: Sequence[Quad | None]) -> list[Quad]:
    """Those whose edges show, without repeats, largest first."""
    quads: list[Quad] = []
    for quad in sorted((quad for quad in fitted if quad and _shows(quad)), key=lambda quad: -quad.support.mean()):
        if not among(quad.corners, [other.corners for other in quads], _SAME):
            quads.append(quad)
    return sorted(quads, key=lambda quad: -area(quad.corners))


def _shows(quad: Quad) -> bool:
    is_clear = quad.support.min() >= _MIN_SUPPORT and quad.support.mean() >= _MIN_MEAN_SUPPORT
    return bool(is_clear and side_lengths(quad.corners).min() >= _MIN_SIDE)


def area(corners: Corners) -> float:
    """Positive if they run clockwise."""
    return float(cross2(corners[2] - corners[0], corners[3] - corners[1])) / 2


def overlap(first: Corners, second: Corners) -> float:
    """The share of the first that lies in the second."""
    return cv2.intersectConvexConvex(first.astype(np.float32), second.astype(np.float32))[0] / max(area(first), 1)


def among(corners: Corners, others: list[Corners], share: float = 0.05) -> bool:
    return bool(matching(corners, others, share).any())


def matching(corners: Corners, others: Any, share: float) -> Bool[np.ndarray, " others"]:
    """Which of the others have these corners, to this share of their size."""
    # NumPy is quick only along a long last axis.
    places = np.ascontiguousarray(np.reshape(others, (-1, 4, 2)).T)
    distances = np.abs(places[:, :, None] - corners.T[:, None, :, None]).max(axis=0).min(axis=0).max(axis=0)
    return distances < max(share * abs(area(corners)) ** 0.5, 1.5)
