"""Decide when to search for cards, which outline each one takes, and when it lets go."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.io.images import Rgb
from jaxsar.objects.cards.edges import Corners, Quad
from jaxsar.objects.cards.faces import Face, face_of, is_same_face, likeness, stripe_at_top
from jaxsar.objects.cards.keeper import Card
from jaxsar.objects.cards.model import FOUND, ID_CARD, SURE
from jaxsar.objects.cards.quads import among, area, distinct, overlap
from jaxsar.objects.cards.search.odds import Outlines, outlines_among, probabilities
from jaxsar.objects.cards.search.proposals import around, search
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_EAGER_SEARCHES = 3  # before the pauses between them begin to double
_PAUSE_IF_ALONE = 3  # most frames between searches while no card is held
_LONGEST_PAUSE = 30  # frames; a search is slow, and holds up the cards that are followed
_BETWEEN_CHECKS = 30  # frames between checks of a held card
_KEPT_FREE = 30  # frames for which a lost card waits for its own face
_LEAST_CHANGE = 8  # grey levels, below which a picture is not worth another search
_NEWEST_SHARE = 0.3  # of a card's running confidence
_BETTER = 0.15  # confidence that an outline must gain to replace a held one
_FACE_WEIGHT = 16.0  # log odds for each unit of likeness beyond the neutral one
_NEUTRAL_LIKENESS = 0.55
_MIN_LIKENESS = 0.5  # below which it is another card's face


class _Offer(NamedTuple):
    claim: tuple[int, float]
    """The highest is served first: a card that is known by its face, then a new one, then one in another's place."""
    card: Card
    quad: Quad
    face: Face
    confidence: float


class CardFinder:
    """An outline counts as found from the probability `least`."""

    def __init__(self, cards: Sequence[Card], lens: Lens, least: float = FOUND) -> None:
        self._cards, self._lens, self._least = cards, lens, least
        self._searches, self._waited, self._searched, self._held = 0, 0, None, 0

    def look(self, picture: Rgb) -> None:
        """Call it for each frame, after `follow_cards`."""
        view = Rectifier(picture, self._lens)
        for index, card in enumerate(self._cards):
            if (card.frames_held + 7 * index) % _BETWEEN_CHECKS == 0 and _is_clear(card) and not self._is_wanted(card):
                self._settle(view, [card], around(view, [card.held] if card.held else []))
        if self._is_due(picture):
            # One search weighs a few dozen outlines, so a crowded picture takes more.
            wanted = list(filter(self._is_wanted, self._cards))
            while self._search(view, wanted) > 1 and (wanted := [card for card in wanted if not card.held]):
                pass
        self._held = sum(card.held is not None for card in self._cards)

    def _is_wanted(self, card: Card) -> bool:
        return not card.held or card.confidence < max(SURE, self._least)

    def _is_due(self, picture: Rgb) -> bool:
        held = sum(card.held is not None for card in self._cards)
        self._waited += 1
        if not (is_needed := any(map(self._is_wanted, self._cards))) or held < self._held:
            self._searches, self._searched = 0, None
        pause = min(
            2 ** max(min(self._searches, 10) + 1 - _EAGER_SEARCHES, 0), _LONGEST_PAUSE if held else _PAUSE_IF_ALONE
        )
        if not is_needed or self._waited < pause:
            return False
        small = cv2.resize(picture, (48, 36), interpolation=cv2.INTER_AREA)
        is_alike = self._searched is not None and cv2.norm(small, self._searched, cv2.NORM_INF) < _LEAST_CHANGE
        if is_alike and self._waited < _LONGEST_PAUSE:
            return False
        self._searches, self._waited, self._searched = self._searches + 1, 0, small
        return True

    def _taken(self, but: Sequence[Card]) -> list[Corners]:
        return [card.held.corners for card in self._cards if card.held and card not in but]

    def _search(self, view: Rectifier, wanted: Sequence[Card]) -> int:
        """How many more cards are then held."""
        before, found = (
            len(self._taken([])),
            search(view, sorted({card.aspect for card in wanted}), self._taken(wanted)),
        )
        self._settle(view, wanted, distinct([*found, *(card.held for card in wanted)]))
        return len(self._taken([])) - before

    def _settle(self, view: Rectifier, cards: Sequence[Card], quads: Sequence[Quad]) -> None:
        taken, offers = self._taken(cards), list[_Offer]()
        quads = [quad for quad in quads if _is_free(quad.corners, taken)]
        for aspect in {card.aspect for card in cards}:
            outlines = outlines_among(view, quads, aspect)
            faces, log_odds = [face_of(view.picture, quad.corners) for quad in outlines.quads], outlines.log_odds()
            for card in cards:
                offers += self._offers(card, outlines, log_odds, faces) if card.aspect == aspect else []
        served: list[Card] = []
        for _, card, quad, face, confidence in sorted(offers, key=lambda offer: offer.claim, reverse=True):
            if card not in served and _is_free(quad.corners, self._taken([card])):
                if card.held or card.face is None or not is_same_face(face, card.face):
                    card.forget()
                card.take(quad, face)
                card.confidence = confidence
                served.append(card)

    def _offers(self, card: Card, outlines: Outlines, log_odds: np.ndarray, faces: Sequence[Face]) -> Iterator[_Offer]:
        """It also weighs the outline that the card holds, and lets go if that has become unlikely."""
        views = [_upright(card, quad, face) for quad, face in zip(outlines.quads, faces, strict=True)]
        if card.printed is not None:
            log_odds = log_odds + _by_likeness(np.array([likeness(face, card.printed) for _, face in views]))
        shares = _shares(outlines, log_odds)
        if card.held and _is_clear(card):
            own = sum(share for share, (quad, _) in zip(shares, views, strict=True) if _is_held(card, quad))
            card.confidence += _NEWEST_SHARE * (min(own, 1) - card.confidence)
            if card.confidence < 0.6 * self._least:
                card.forget()
        if card.quad is None:
            card.confidence = float(shares.max(initial=0))
        elif not card.held and card.face is not None:
            alike = np.array([likeness(face, card.face) * is_same_face(face, card.face) for _, face in views])
            for index in np.flatnonzero(_shares(outlines, log_odds + _by_likeness(alike)) >= self._least):
                quad, face = views[index]
                moved = np.abs(quad.corners - card.quad.corners).mean() / area(quad.corners) ** 0.5
                cost = 4 * (1 - alike[index]) + np.abs(face - card.face).mean() / 40 + np.log1p(moved)
                yield _Offer((2, -cost), card, quad, face, card.confidence)
            if card.frames_lost < _KEPT_FREE and card.printed is None:
                return
        for share, (quad, face) in zip(shares, views, strict=True):
            if share >= max(self._least, card.confidence + _BETTER if card.held else 0) and not _is_held(card, quad):
                claim = (int(card.quad is None), share) if card.printed is None else (2, likeness(face, card.printed))
                yield _Offer(claim, card, quad, face, float(share))


def _is_clear(card: Card) -> bool:
    """Whether it is held with all its edges in view. A card that is half hidden says nothing against itself."""
    return card.held is not None and bool(card.held.support.min() > 0.7)


def _is_held(card: Card, quad: Quad) -> bool:
    return card.held is not None and among(quad.corners, [card.held.corners], 0.03)


def _is_free(corners: Corners, taken: Sequence[Corners]) -> bool:
    return all(max(overlap(corners, other), overlap(other, corners)) < 0.6 for other in taken)


def _by_likeness(alike: Float[np.ndarray, " outlines"]) -> Float[np.ndarray, " outlines"]:
    return np.where(alike > _MIN_LIKENESS, _FACE_WEIGHT * (alike - _NEUTRAL_LIKENESS), -np.inf)


def _shares(outlines: Outlines, log_odds: Float[np.ndarray, " outlines"]) -> Float[np.ndarray, " outlines"]:
    return probabilities(np.exp(np.minimum(log_odds, 30)), outlines.rivals)


def _upright(card: Card, quad: Quad, face: Face) -> tuple[Quad, Face]:
    """Turned so that the card's top comes first."""
    known = card.printed if card.printed is not None else card.face
    # Only a bank card that is not on its end has a magnetic stripe along the top.
    has_stripe = abs(card.aspect * ID_CARD[1] / ID_CARD[0] - 1) < 0.03

    def merit(turned: tuple[Quad, Face]) -> float:
        (quad, face), top = turned, turned[0].corners[1] - turned[0].corners[0]
        level = top[0] / np.linalg.norm(top)
        if known is None or (alike := likeness(face, known)) < _MIN_LIKENESS:
            return 3 * has_stripe * stripe_at_top(face) + level - 10
        moved = 0 if card.quad is None else np.abs(quad.corners - card.quad.corners).mean() / area(quad.corners) ** 0.5
        return 4 * alike - np.log1p(moved) + 0.01 * level

    # A tilt can hide which side is the longer, but a known face tells.
    turns = range(0, 4, 1 if known is not None or abs(np.log(card.aspect)) < 0.02 else 2)
    return max(((quad.turned(places), np.rot90(face, places)) for places in turns), key=merit)
