"""Propose the quadrilaterals of a picture that may be cards."""

from collections.abc import Sequence

import numpy as np

from jaxsar.vision.edges import Corners, Quad, side_lengths, snap_edges
from jaxsar.vision.line_quads import line_quads
from jaxsar.vision.opencv import cv2
from jaxsar.vision.quads import among, distinct, matching
from jaxsar.vision.rectangles import misfits
from jaxsar.vision.rectifier import Rectifier
from jaxsar.vision.surrounds import surrounds

_SEARCH_SIDE, _MAX_RANKED, _MAX_FITTED, _MAX_SURROUNDED = 800, 1200, 100, 12


def search(view: Rectifier, aspects: Sequence[float], taken: Sequence[Corners] = ()) -> list[Quad]:
    """In the whole picture, but for the places that are taken. An aspect is a card's width over its height."""
    return with_surrounds(view, _joined(view, aspects, taken), aspects)


def with_surrounds(view: Rectifier, quads: Sequence[Quad], aspects: Sequence[float]) -> list[Quad]:
    """These, and the outlines of cards that they may be printed on."""
    clearest = sorted(quads, key=lambda quad: -quad.support.mean() * side_lengths(quad.corners).sum() ** 0.2)
    known, proposed = [quad.corners for quad in quads], list[Corners]()
    for quad in clearest[:_MAX_SURROUNDED]:
        for corners in surrounds(view, quad.corners, aspects):
            if not among(corners, known + proposed, 0.02):
                proposed.append(corners)
    return distinct([*quads, *snap_edges(view.picture, view.lens, proposed)])


def _joined(view: Rectifier, aspects: Sequence[float], taken: Sequence[Corners]) -> list[Quad]:
    shrink = min(_SEARCH_SIDE / max(view.picture.shape), 1)
    if min(view.picture.shape[:2]) * shrink < 16:
        return []
    small = cv2.resize(view.picture, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    ignored = np.zeros(small.shape[:2], np.uint8)
    for each in taken:
        cv2.fillConvexPoly(ignored, (shrink * (0.97 * each + 0.03 * each.mean(axis=0))).round().astype(np.int32), 1)
    corners, scores = line_quads(small, ignored > 0)
    if not len(corners):
        return []
    corners = (corners + 0.5) / shrink - 0.5
    fits = misfits(view.lens, corners, [*aspects, *np.reciprocal(aspects)]).min(axis=1)
    sizes = side_lengths(corners).min(axis=1)
    ranks = scores + 0.12 / (1 + (fits / (0.008 + 0.3 / sizes)) ** 2) + 0.05 * np.log(sizes)
    waiting, tried = corners[np.argsort(-ranks)[:_MAX_RANKED]], list[Corners]()
    while len(waiting) and len(tried) < _MAX_FITTED:
        tried.append(waiting[0])
        waiting = waiting[~matching(waiting[0], waiting, 0.025)]
    return distinct(snap_edges(view.picture, view.lens, tried))
