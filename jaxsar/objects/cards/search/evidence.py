"""Measure what speaks for and against a quadrilateral being a card's outline."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.objects.cards.edges import Quad
from jaxsar.objects.cards.quads import area
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2
from jaxsar.vision.rectangles import facing, misfits, side_lengths

MAX_MISFIT = 0.05


class Shape(NamedTuple):
    """How well a quadrilateral has a rectangle's shape. Misfits are RMS reprojection errors over the shorter side."""

    quad: Quad
    """Turned so that its first side is the rectangle's width."""
    misfit: float
    facing: float
    crosswise: float
    """The misfit with width and height swapped."""
    square: float
    """The misfit of a square."""


def shapes_of(quads: Sequence[Quad], aspect: float, lens: Lens) -> list[Shape]:
    """The aspect is the rectangle's width over its height."""
    fits = misfits(lens, np.array([quad.corners for quad in quads]), [aspect, 1 / aspect, 1]) if quads else []
    turned = [quad.turned(int(fit[1] < fit[0])) for quad, fit in zip(quads, fits, strict=True)]
    return [
        Shape(quad, min(fit[:2]), facing(quad.corners[None], aspect)[0], min(max(fit[:2]), 1), min(fit[2], 1))
        for quad, fit in zip(turned, fits, strict=True)
    ]


def evidence(view: Rectifier, shape: Shape, aspect: float) -> Float[np.ndarray, " features"]:
    """Its geometry, and then its looks. None of the figures changes when the card is turned."""
    quad, frame = shape.quad, np.array(view.picture.shape[1::-1])
    side, size = side_lengths(quad.corners).min(), area(quad.corners) ** 0.5
    elongation = min(abs(np.log(aspect)), 1)
    # That a square fits too is no evidence against a card that is nearly square itself.
    excuse = 0.3 * max(0.3 - elongation, 0)
    fits = np.array([shape.misfit, shape.crosswise + excuse, shape.square + excuse])
    inside = np.minimum(quad.corners, frame - 1 - quad.corners).min()
    return np.r_[
        np.log(fits + 0.002),
        np.log(fits * side + 0.1),
        shape.facing,
        elongation,
        view.lens.is_guessed,
        np.log([min(size, 400), size / frame.min()]),
        np.clip(inside / 5, -1, 1),
        np.sort(quad.support),
        _looks(view, quad, size),
    ]


def _looks(view: Rectifier, quad: Quad, size: float) -> Float[np.ndarray, " looks"]:
    inner = int(np.clip(1.3 * size, 56, 112))
    margin = inner // 4
    places = (np.arange(-margin, inner + margin, dtype=np.float32) + 0.5) / inner
    patch = view.colours(view.pixels(view.homography(quad.corners), places, places[:, None]), size / inner)
    # Each side in turn is on top: rows run from outside in, and the edge lies just before row `margin`.
    sides = np.concatenate([np.rot90(patch, turn)[: 2 * margin] for turn in range(4)])
    smooth = cv2.blur(sides, (inner // 16 | 1, 1)).reshape(4, 2 * margin, -1, 3)
    steps = (smooth[:, 3:] + smooth[:, 2:-1] - smooth[:, 1:-2] - smooth[:, :-3]) / 2
    heights, edge = _norm(steps), margin - 2
    middle, on = slice(margin + inner // 10, -margin - inner // 10), heights[:, edge - 1 : edge + 2].max(axis=1)
    weakest, usual = _quantiles(on[:, middle], (0.15, 0.5))
    lines = _quantiles(heights[..., middle], (0.35,))[0]
    one_way = _norm(steps[..., middle, :].mean(axis=2))
    clutter = heights[:, edge - 9 : edge - 3, middle].mean(axis=1)

    # A card's edges reach its corners and stop there. Those of tiles, windows and printed boxes often run on.
    ends = np.stack([on, on[:, ::-1]])
    near = ends[..., margin + inner // 14 : margin + inner // 6].mean(axis=-1)
    beyond = ends[..., margin // 2 : margin - 3].min(axis=-1)
    reaching, running_on = near / (near + usual + 1), beyond / (beyond + near + 1)

    rim, surround = smooth[:, margin + 2, middle], smooth[:, margin - 3, middle]
    face = patch[margin + 3 : -margin - 3 : 2, margin + 3 : -margin - 3 : 2]
    by_side = [
        np.log1p(usual),
        np.log1p(weakest),
        one_way[:, edge] / (heights[:, edge, middle].mean(axis=-1) + 0.1),
        (on[:, middle] / (on[:, middle] + clutter + 0.5)).mean(axis=-1),
        np.log1p(lines[:, edge - 9 : edge - 3].max(axis=1)),
        np.log1p(one_way[:, edge - 9 : edge - 3].max(axis=1)),
        np.log1p(lines[:, : edge - 3].max(axis=1)),
        np.log1p(lines[:, : edge - 3].min(axis=1)),
        np.log1p(lines[:, edge + 3 : edge + 10].max(axis=1)),
        # A shadow's edge is softer than a card's.
        lines[:, edge] / (lines[:, edge - 2] + lines[:, edge + 2] + lines[:, edge] + 0.5),
        np.log1p(_norm(np.diff(rim[:, ::4], axis=1)).mean(axis=1)),
        reaching.min(axis=0),
        running_on.max(axis=0),
        running_on.min(axis=0),
        _roundness(sides.reshape(4, 2 * margin, -1, 3), margin, inner // 10),
    ]
    overall = [
        *(_spread(band) for band in (rim, surround, smooth[:, 1, middle], face)),
        _norm(np.diff(face, axis=0)).mean() + _norm(np.diff(face, axis=1)).mean(),
        _spread(rim.mean(axis=1)),
        _spread(surround.mean(axis=1)),
        _norm(surround - smooth[:, 1, middle]).mean(),
    ]
    return np.r_[np.sort(by_side, axis=1).ravel(), np.log1p(overall), rim.mean() / 255, surround.mean() / 255]


def _roundness(sides: Float[np.ndarray, "4 rows columns 3"], margin: int, reach: int) -> Float[np.ndarray, "4"]:
    """How much of the background shows at the very tip of each corner, from 0 to 1."""
    tip = sides[:, margin : margin + 2, margin : margin + 2].mean(axis=(1, 2))
    edges = sides[:, margin : margin + 2, margin + reach].mean(axis=1), sides[:, margin + reach, margin : margin + 2]
    card = (edges[0] + edges[1].mean(axis=1)) / 2
    contrast = card - sides[:, margin - 2, margin - 2]
    return (((card - tip) * contrast).sum(axis=-1) / (np.square(contrast).sum(axis=-1) + 30)).clip(-0.5, 1.5)


def _norm(colours: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch"]:
    return np.sqrt(np.square(colours) @ np.full(3, 1 / 3, np.float32))


def _spread(colours: Float[np.ndarray, "*batch 3"]) -> float:
    flat = colours.reshape(-1, 3)
    return float(_norm(flat - flat.mean(axis=0)).mean())


def _quantiles(values: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    ordered = np.sort(values, axis=-1)
    return [ordered[..., int(share * values.shape[-1])] for share in shares]
