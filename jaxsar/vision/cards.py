"""Keep hold of rectangles from frame to frame, each under its own name and with its corners in order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.io.images import Rgb
from jaxsar.vision.edges import Corners, Quad, fit_edges, side_lengths
from jaxsar.vision.lens import Lens
from jaxsar.vision.objects import ObjectModel
from jaxsar.vision.opencv import cv2
from jaxsar.vision.quads import among, area, find_quads, overlap

Face = Float[np.ndarray, "side side 3"]
_FACE_SIDE = 20
# Reprojection errors, as shares of the shorter side: what a find may have, and what a card that is held may.
_MAX_MISFIT, _MAX_HELD_MISFIT = 0.05, 0.1
_MIN_LIKENESS, _MAX_FACE_CHANGE, _MIN_FACING = 0.5, 45.0, 0.45


class Card:
    """What is remembered of one rectangle."""

    def __init__(self, model: ObjectModel, lens: Lens) -> None:
        self.model, self._lens = model, lens
        self.quad: Quad | None = None
        self.frames_held = 0
        self.face = None if model.picture is None else _shrunk(model.picture)

    def keep(self, picture: Rgb, quad: Quad | None) -> bool:
        """Take what was fitted near its predicted place, if that is still this card."""
        if quad is None or self.quad is None or self.face is None:
            return False
        if np.sort(quad.support)[1] < 0.35 or quad.support.mean() < 0.5:
            return False
        face = face_of(picture, quad.corners)
        if not _same_face(face, self.face) or (quad.support.min() < 0.8 and self._misfit(quad) > _MAX_HELD_MISFIT):
            return False
        self.take(quad._replace(rim=0.7 * self.quad.rim + 0.3 * quad.rim), 0.9 * self.face + 0.1 * face)
        return True

    def take(self, quad: Quad, face: Face) -> None:
        self.quad, self.face, self.frames_held = quad, face, self.frames_held + 1

    def cost(self, quad: Quad, face: Face) -> float:
        """Of taking this quadrilateral, with its corners in this order. Infinite if it cannot be this card."""
        misfit = self._misfit(quad) / _MAX_MISFIT
        if misfit > (1 if self.quad is None else _MAX_HELD_MISFIT / _MAX_MISFIT):
            return np.inf
        cost = 0.5 * misfit + 2 * (2 - quad.support.mean() - quad.support.min())
        if self.face is None:
            top = quad.corners[1] - quad.corners[0]
            return (
                cost
                - 0.3 * _stripe_at_top(face)
                - 0.05 * top[0] / np.linalg.norm(top)
                - 0.5 * np.log(area(quad.corners))
            )
        if not (_same_face(face, self.face) if self.quad else _likeness(face, self.face) > _MIN_LIKENESS):
            return np.inf
        # A card that has been seen before has the first claim.
        cost += 4 * (1 - _likeness(face, self.face)) + float(np.abs(face - self.face).mean()) / 40 - 100
        if self.quad is None:
            return cost
        return cost + np.log1p(np.abs(quad.corners - self.quad.corners).mean() / area(quad.corners) ** 0.5)

    def _misfit(self, quad: Quad) -> float:
        pixels, facing = self._lens.misfit(self.model.points, quad.corners)
        # Any sliver is some rectangle seen nearly edge-on, so a first find must face the camera.
        return pixels / float(side_lengths(quad.corners).min()) if self.quad or facing > _MIN_FACING else np.inf


def follow_cards(picture: Rgb, lens: Lens, cards: Sequence[Card], shifts: Sequence[Corners]) -> list[Corners]:
    """Look in a window round each card's last corners plus their predicted shift. Gives the corners of those held."""
    waiting = [
        (card, card.quad, shift) for card, shift in zip(cards, shifts, strict=True) if card.frames_held and card.quad
    ]
    for widen in (False, True):
        expected = [quad.corners + shift for _, quad, shift in waiting]
        # A card that was just found has no velocity yet.
        reaches = [
            max(10, 0.1 * side_lengths(quad.corners).min(), 0.5 * np.abs(shift).max())
            * (2.5 if widen != (card.frames_held == 1) else 1)
            for card, quad, shift in waiting
        ]
        speeds = [np.abs(shift).max() for *_, shift in waiting]
        found = fit_edges(picture, lens, expected, reaches, [quad.rim for _, quad, _ in waiting], speeds)
        waiting = [entry for entry, quad in zip(waiting, found, strict=True) if not entry[0].keep(picture, quad)]
    for card, *_ in waiting:
        card.frames_held = 0
    held: list[Corners] = []
    for card in sorted(cards, key=lambda card: -card.frames_held):
        if card.frames_held and card.quad:
            if among(card.quad.corners, held):
                card.frames_held = 0
            else:
                held.append(card.quad.corners)
    return held


def find_cards(picture: Rgb, lens: Lens, lost: Sequence[Card], held: Sequence[Corners]) -> None:
    """Search the whole frame, and give each lost card the best quadrilateral that no other card has."""
    taken, offers = list(held), []

    def is_free(corners: Corners) -> bool:
        return all(max(overlap(corners, other), overlap(other, corners)) < 0.6 for other in taken)

    quads = [quad for quad in find_quads(picture, lens) if is_free(quad.corners)]
    for quad in quads:
        face = face_of(picture, quad.corners)
        for places in range(4):
            turned = quad.turned(places), np.rot90(face, places)
            offers += [(card.cost(*turned), card, *turned) for card in lost]
    for cost, card, quad, face in sorted(offers, key=lambda offer: offer[0]):
        if np.isfinite(cost) and not card.frames_held and is_free(quad.corners):
            card.take(quad, face)
            taken.append(quad.corners)


def face_of(picture: Rgb, corners: Corners) -> Face:
    """The inside, seen square on, in a few pixels."""
    side = 3 * _FACE_SIDE
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32) * (side + 4) - 2.5
    warp = cv2.getPerspectiveTransform(square, corners.astype(np.float32))
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return _shrunk(cv2.warpPerspective(picture, warp, (side, side), flags=flags, borderMode=cv2.BORDER_REPLICATE))


def _shrunk(picture: np.ndarray) -> Face:
    return cv2.resize(picture, (_FACE_SIDE, _FACE_SIDE), interpolation=cv2.INTER_AREA).astype(np.float32)


def _likeness(first: Face, second: Face) -> float:
    """Their correlation. Two blank faces are alike."""
    both = np.stack([first.ravel(), second.ravel()])
    both -= both.mean(axis=1, keepdims=True)
    (a, b), (_, c) = both @ both.T / first.size + 10.0**2
    return float(b / np.sqrt(a * c))


def _same_face(first: Face, second: Face) -> bool:
    likeness = _likeness(first, second)
    return likeness > 0.8 or (likeness > 0.55 and float(np.abs(first - second).mean()) < _MAX_FACE_CHANGE)


def _stripe_at_top(face: Face) -> int:
    """1 if a dark band runs right across the upper half, -1 for the lower half, and otherwise 0."""
    grey = face.mean(axis=-1)
    dark = np.flatnonzero((grey < 0.5 * np.percentile(grey, 70)).mean(axis=1) > 0.85)
    return int(np.sign((_FACE_SIDE - 1) / 2 - dark.mean())) if len(dark) else 0
