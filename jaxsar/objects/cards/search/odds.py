"""Turn the evidence for each outline into the probability that it is the card.

`scripts/pretraining/cards.py` trains the small networks that do this, on rendered stills and on photos without cards.
One is informed of what `card_borders` makes of the outline. That can be sure and wrong about a thing unlike its
training, so the other goes by the measurements alone, and their odds are averaged.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.core.weights import shipped_weights
from jaxsar.objects.cards.edges import Quad
from jaxsar.objects.cards.quads import area, overlap
from jaxsar.objects.cards.search.borders import EVIDENCE, borders
from jaxsar.objects.cards.search.evidence import MAX_MISFIT, Shape, evidence, shapes_of
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.rectangles import cross2

# A text box takes up a fifth of its card or more. A card takes up less of the sheet that it lies on.
_SMALLEST_PART, _MAX_SKEW = 0.16, 0.12
_MAX_WEIGHED = 48
EXPERTS = {"card_odds": slice(-EVIDENCE), "card_odds_informed": slice(None)}
"""The features that each network takes, by the file of its weights."""


class Outlines(NamedTuple):
    """The quadrilaterals of one picture that have a card's shape."""

    quads: list[Quad]
    """Each is turned so that its first side is the card's width."""
    features: Float[np.ndarray, "outlines features"]
    rivals: Bool[np.ndarray, "outlines outlines"]
    """Pairs that overlap so far that only one of them can be a card."""

    def log_odds(self) -> Float[np.ndarray, " outlines"]:
        """Of each on its own."""
        if not self.quads:
            return np.zeros(0)
        each = [network(shipped_weights(name), self.features[:, taken]) for name, taken in EXPERTS.items()]
        return np.logaddexp(*each) - np.log(2)


def outlines_among(view: Rectifier, quads: Sequence[Quad], aspect: float) -> Outlines:
    shapes = [shape for shape in shapes_of(quads, aspect, view.lens) if shape.misfit < MAX_MISFIT]
    shapes = sorted(shapes, key=lambda shape: -_merit(shape) * area(shape.quad.corners) ** 0.1)[:_MAX_WEIGHED]
    if not shapes:
        return Outlines([], np.zeros((0, 0)), np.zeros((0, 0), bool))
    corners = np.array([shape.quad.corners for shape in shapes])
    within = np.array([[overlap(first, second) for second in corners] for first in corners]) * (1 - np.eye(len(shapes)))
    areas = np.array([area(each) for each in corners])
    shares = areas[:, None] / areas
    rivals = (np.maximum(within, within.T) > 0.6) & (np.minimum(shares, shares.T) > _SMALLEST_PART)
    own = [evidence(view, shape, aspect) for shape in shapes]
    seen = [border.evidence for border in borders(view, corners)]
    return Outlines([shape.quad for shape in shapes], np.c_[own, _nesting(shapes, within, shares), seen], rivals)


def _merit(shape: Shape) -> float:
    return shape.quad.support.mean() ** 3 / (1 + (shape.misfit / 0.012) ** 2)


def _nesting(shapes: Sequence[Shape], within: np.ndarray, shares: np.ndarray) -> Float[np.ndarray, "outlines 6"]:
    """The merit of the best outline that each lies in, and that it holds: as a frame, a box and another object."""
    corners = np.array([shape.quad.corners for shape in shapes])
    axes = corners[:, [1, 2]] - corners[:, [0, 1]] + corners[:, [2, 3]] - corners[:, [3, 0]]
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    skew = np.abs(cross2(axes[:, None, :, None], axes[None, :, None, :])).min(axis=-1).max(axis=-1)
    nested = (within > 0.93) & (shares < 1)
    printed = nested & (skew < _MAX_SKEW) & (shares > _SMALLEST_PART)
    merits = np.array([_merit(shape) for shape in shapes])
    kinds = printed & (shares > 0.62), printed & (shares <= 0.62), nested & ~printed
    return np.stack([(pairs * merits).max(axis=1) for kind in kinds for pairs in (kind, kind.T)], axis=1)


def network(weights: Mapping[str, Any], features: Float[Any, "*outlines features"]) -> Float[Any, "*outlines"]:
    """It takes NumPy's arrays or JAX's. Values beyond those of the training count as no more than extreme."""
    scaled = ((features - weights["mean"]) / weights["deviation"]).clip(-4, 4)
    hidden = (scaled @ weights["first"] + weights["first_bias"]).clip(0)
    return hidden @ weights["second"] + scaled @ weights["direct"] + weights["bias"]


def probabilities(odds: Float[Any, "*batch outlines"], rivals: Bool[Any, "*batch outlines outlines"]) -> Any:
    """Rivals share the probability, so neither is sure while both look right."""
    return odds / (1 + odds + (rivals * odds[..., None, :]).sum(axis=-1))
