"""Find small bright or dark dots to a fraction of a pixel, under uneven light."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from jaxsar.vision.opencv import cv2

Grey = UInt8[np.ndarray, "height width"]
MAX_DOTS = 3000
# A dot differs from its surroundings by this share of the brighter of the two, and by these grey levels more.
_CONTRAST, _GRAIN = 0.25, 8
_STARK = 0.6  # likewise, to tell a large dot from a shape of its size in the projected picture
_MIN_PEAK = 0.08  # mean contrast over a dot
_MIN_AREA = 3  # pixels
_MAX_ELONGATION = 5.0  # long axis over short
_MIN_FILL = 0.7  # share of its ellipse that a dot covers


class DotLook(NamedTuple):
    bright: bool
    reach: int
    """The odd side, in pixels, of a square that is wider than any dot."""
    contrast: float = _CONTRAST


class Dots(NamedTuple):
    pixels: Float[np.ndarray, "dots 2"]
    radii: Float[np.ndarray, " dots"]
    """Along the longer axis, which a tilt does not shorten."""


def find_dots(grey: Grey, look: DotLook, region: tuple[int, int, int, int] | None = None) -> Dots:
    """`region` is the left, top, right and bottom of the part to search."""
    left, top, right, bottom = (max(edge, 0) for edge in region or (0, 0, *grey.shape[::-1]))
    if min((grey := grey[top:bottom, left:right]).shape) < look.reach:
        return Dots(np.empty((0, 2)), np.empty(0))
    # Opening or closing removes the dots and keeps the edges of the light, so the ratio does not depend on the light.
    square = np.ones((look.reach, look.reach), np.uint8)
    around = cv2.morphologyEx(grey, cv2.MORPH_OPEN if look.bright else cv2.MORPH_CLOSE, square)
    high, low = (grey, around) if look.bright else (around, grey)
    excess = cv2.addWeighted(high, 1 - look.contrast, low, -1, -_GRAIN)
    count, labels = cv2.connectedComponents(excess, connectivity=8)
    if count == 1:
        return Dots(np.empty((0, 2)), np.empty(0))
    x, y = cv2.findNonZero(excess).astype(int).reshape(-1, 2).T
    which, weights = labels[y, x].astype(int) - 1, excess[y, x] / (around[y, x] + 2.0 * _GRAIN)

    area, mass = np.bincount(which), np.bincount(which, weights)
    centres = np.stack([np.bincount(which, weights * along) / mass for along in (x, y)], axis=1)
    dx, dy = x - centres[which, 0], y - centres[which, 1]
    # A pixel is a square, with a variance of its own.
    xx, yy, xy = (np.bincount(which, part) / area for part in (dx * dx + 1 / 12, dy * dy + 1 / 12, dx * dy))
    mean, gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    long, short = 2 * np.sqrt(mean + gap), 2 * np.sqrt(np.maximum(mean - gap, 1e-6))
    inside = ((centres > long[:, None] / 2) & (centres < np.array(grey.shape[::-1]) - 1 - long[:, None] / 2)).all(
        axis=1
    )
    oval = (long < _MAX_ELONGATION * short) & (area > _MIN_FILL * np.pi * long * short) & (long < look.reach)
    kept = np.flatnonzero(inside & oval & (area >= _MIN_AREA) & (mass > _MIN_PEAK * area))
    kept = kept[np.argsort(-mass[kept])[:MAX_DOTS]]
    return Dots(centres[kept] + [left, top], long[kept])


def usual_looks(height: int, width: int) -> list[DotLook]:
    """Those to try on a picture of this size while the dots are unknown."""
    side = min(height, width)
    kinds = (40, _CONTRAST), (14, _CONTRAST), (5, _STARK), (5, _CONTRAST)
    return [DotLook(bright, max(side // share, 9) | 1, least) for share, least in kinds for bright in (True, False)]


def as_grey(picture: np.ndarray) -> Grey:
    return picture if picture.ndim == 2 else cv2.cvtColor(np.ascontiguousarray(picture), cv2.COLOR_RGB2GRAY)
