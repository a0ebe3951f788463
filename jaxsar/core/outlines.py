"""The outline of a flat cloth that is no rectangle."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError

Outline = tuple[tuple[float, float], ...]
"""Its corners in order, as shares of the width and the height of the rectangle round them. That rectangle has none."""
RECTANGLE: Outline = ((0, 0), (1, 0), (1, 1), (0, 1))
MAX_CORNERS = 500
_LEAST_AREA = 0.2  # of that rectangle


def as_outline(corners: Any) -> Outline:
    """From corners in any unit, which count right and down. The result goes round clockwise."""
    if not len(corners := np.asarray(corners, float)):
        return ()
    if corners.shape[1:] != (2,) or not 3 <= len(corners) <= MAX_CORNERS or not np.isfinite(corners).all():
        raise InputError(f"an outline needs the x and y of 3 to {MAX_CORNERS} corners")
    corners = (corners - corners.min(axis=0)) / np.ptp(corners, axis=0).clip(1e-300)
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    starts, sides = _sides(corners)
    area = np.imag(starts.conj() * sides).sum() / 2
    first, last = (np.imag(sides.conj() * (each[:, None] - starts)) for each in (starts, starts + sides))
    if ((parted := first * last < -1e-12) & parted.T).any() or abs(area) < _LEAST_AREA:
        raise InputError("an outline must go once round the cloth, and fill a fifth or more of the rectangle round it")
    return tuple((x, y) for x, y in corners[:: int(np.sign(area))].tolist())


def insets(outline: Outline, size: Any, uv: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, " points"]:
    """The metres by which each place lies within the outline. They are negative outside it."""
    starts, sides = _sides(np.multiply(outline or RECTANGLE, size))
    offsets = (uv * size @ [1, 1j])[:, None] - starts
    distances = np.abs(offsets - np.real(offsets / sides).clip(0, 1) * sides).min(axis=1)
    turning = np.angle((offsets - sides) * offsets.conj()).sum(axis=1)
    return np.where(np.abs(turning) > np.pi, distances, -distances)


def _sides(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As complex numbers."""
    starts = corners @ [1, 1j]
    return starts, np.roll(starts, -1) - starts
