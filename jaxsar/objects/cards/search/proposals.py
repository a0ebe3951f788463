"""Propose the quadrilaterals of a picture that may be cards."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsar.objects.cards.edges import Corners, Quad, is_convex, snap_edges
from jaxsar.objects.cards.quads import among, area, distinct, matching
from jaxsar.objects.cards.search.borders import borders
from jaxsar.objects.cards.search.line_quads import line_quads
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.opencv import cv2
from jaxsar.vision.rectangles import misfits, side_lengths

_SEARCH_SIDE = 800  # pixels, to which a larger picture is shrunk
_MAX_SEEDS = 96  # that are tried
_MAX_SEEDS_KEPT = 24  # that are snapped to the edges
# As a share of the size. Seeds that are nearer than this lead to the same card.
_APART = 0.12
_ROUNDS, _LEAST_LOG_ODDS = 2, -4.5


def search(view: Rectifier, aspects: Sequence[float], taken: Sequence[Corners] = ()) -> list[Quad]:
    """In the whole picture, but for the places that are taken. An aspect is a card's width over its height."""
    found = seeds(view, aspects, taken)
    # The best seeds stay in the running, for a card unlike those that the network has seen.
    kept = snap_edges(view.picture, view.lens, found[:_MAX_SEEDS_KEPT])
    return distinct([*_sharpened(view, _cards_under(view, found)), *kept])


def around(view: Rectifier, quads: Sequence[Quad]) -> list[Quad]:
    """These, and the outlines of cards that they may be printed on."""
    proposed = _cards_under(view, [quad.corners for quad in quads])
    others = [corners for corners in proposed if not among(corners, [quad.corners for quad in quads], 0.02)]
    return distinct([*quads, *_sharpened(view, others)])


def _sharpened(view: Rectifier, outlines: Sequence[Corners]) -> Iterator[Quad]:
    """Snapped to the picture's edges. A corner that would move far has met a printed line, so it stays."""
    for corners, quad in zip(outlines, snap_edges(view.picture, view.lens, outlines), strict=True):
        if quad:
            near = np.linalg.norm(quad.corners - corners, axis=1) < max(0.02 * area(corners) ** 0.5, 1.5)
            # Its sides then lie beside the edges that were measured, so they yield to a twin that is on them.
            support = quad.support * np.where(near & np.roll(near, -1), 1, 0.9)
            yield Quad(np.where(near[:, None], quad.corners, corners), support, quad.rim)


def _cards_under(view: Rectifier, quads: Sequence[Corners]) -> list[Corners]:
    """The first round comes near each card's outline, and the next closes in."""
    found = list(quads)
    for _ in range(_ROUNDS):
        proposed, found = sorted(borders(view, found), key=lambda border: -border.on_card), []
        for corners, on_card, _ in proposed:
            if on_card > _LEAST_LOG_ODDS and is_convex(corners[None])[0] and not among(corners, found, 0.015):
                found.append(corners)
    return found


def seeds(view: Rectifier, aspects: Sequence[float], taken: Sequence[Corners] = ()) -> list[Corners]:
    """Quadrilaterals of the picture's straight lines, the likeliest first."""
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
    waiting, tried = corners[np.argsort(-ranks)], list[Corners]()
    while len(waiting) and len(tried) < _MAX_SEEDS:
        tried.append(waiting[0])
        waiting = waiting[~matching(waiting[0], waiting, _APART)]
    return tried
