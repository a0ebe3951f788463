"""Keep hold of rectangles from frame to frame, each under its own name and with its corners in order."""

from collections.abc import Sequence

import numpy as np

from jaxsar.io.images import Rgb
from jaxsar.objects.cards.edges import Corners, Quad, fit_edges
from jaxsar.objects.cards.faces import Face, as_face, face_of, is_same_face
from jaxsar.objects.cards.model import ObjectModel
from jaxsar.objects.cards.quads import among
from jaxsar.vision.lens import Lens
from jaxsar.vision.rectangles import misfits, side_lengths

# A reprojection error, as a share of the shorter side.
_MAX_HELD_MISFIT = 0.1


class Card:
    """What is remembered of one rectangle."""

    def __init__(self, model: ObjectModel, lens: Lens) -> None:
        self.model, self._lens = model, lens
        self.aspect = float(np.divide(*np.ptp(model.points[:, :2], axis=0)))
        self.printed = None if model.picture is None else as_face(model.picture)
        """The face that the user gave."""
        self.quad: Quad | None = None
        self.face: Face | None = None
        """As it last looked."""
        self.frames_held = self.frames_lost = 0
        self.confidence = 0.0
        """That its last outline was the card's. If it has none, that of the likeliest in the last search."""
        self.is_changed = False
        """Whether its path so far was another thing's."""

    @property
    def held(self) -> Quad | None:
        return self.quad if self.frames_held else None

    def keep(self, picture: Rgb, quad: Quad | None) -> bool:
        """Take what was fitted near its predicted place, if that is still this card."""
        if quad is None or self.quad is None or self.face is None:
            return False
        if np.sort(quad.support)[1] < 0.35 or quad.support.mean() < 0.5:
            return False
        face = face_of(picture, quad.corners)
        if not is_same_face(face, self.face):
            return False
        if (
            quad.support.min() < 0.8
            and misfits(self._lens, quad.corners[None], [self.aspect]).item() > _MAX_HELD_MISFIT
        ):
            return False
        self.take(quad._replace(rim=0.7 * self.quad.rim + 0.3 * quad.rim), 0.9 * self.face + 0.1 * face)
        return True

    def take(self, quad: Quad, face: Face) -> None:
        self.quad, self.face, self.frames_held, self.frames_lost = quad, face, self.frames_held + 1, 0

    def forget(self) -> None:
        self.is_changed |= self.quad is not None
        self.quad, self.face, self.frames_held = None, None, 0


def follow_cards(picture: Rgb, lens: Lens, cards: Sequence[Card], shifts: Sequence[Corners]) -> None:
    """Look in a window round each card's last corners plus their predicted shift."""
    waiting = [(card, card.held, shift) for card, shift in zip(cards, shifts, strict=True) if card.held]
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
        if card.held and not among(card.held.corners, held):
            held.append(card.held.corners)
        else:
            card.frames_held, card.frames_lost = 0, card.frames_lost + 1
