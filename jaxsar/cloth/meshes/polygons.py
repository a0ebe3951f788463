"""Cut faces into triangles that use every corner, so that neighbouring faces stay joined."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsar.core.errors import InputError

MAX_CORNERS = 2000  # of a face that is not convex
_FLAT = 0.01  # a triangle's height, as a share of its face's shortest side, below which it is a sliver


def triangulated(faces: Any, positions: Any = None) -> Int[np.ndarray, "triangles 3"]:
    """Without `positions`, the faces are taken to be convex."""
    corners, counts = corners_of(faces)
    return corners[cuts(corners, counts, positions)]


def corners_of(faces: Any) -> tuple[Int[np.ndarray, " corners"], Int[np.ndarray, " faces"]]:
    """The vertex at each corner, face after face, and how many corners each face has."""
    try:
        rows = faces.tolist() if hasattr(faces, "tolist") else list(faces)
        corners, counts = np.array([each for face in rows for each in face]), np.array([len(face) for face in rows])
        if corners.dtype.kind in "iu" and corners.ndim == 1 and counts.min() >= 3:
            return corners, counts
    except (TypeError, ValueError):
        pass
    raise InputError("triangles must be rows of three node indices, or of more for other faces")


def cuts(
    corners: Int[np.ndarray, " corners"], counts: Int[np.ndarray, " faces"], positions: Any = None
) -> Int[np.ndarray, "triangles 3"]:
    """The triangles, as indices into `corners`. A face becomes a fan about its first corner if that is sound."""
    starts, firsts = np.cumsum(counts) - counts, np.cumsum(counts - 2) - (counts - 2)
    triangles = np.empty(((counts - 2).sum(), 3), int)
    if positions is not None and not 0 <= corners.min() <= corners.max() < len(positions):
        raise InputError(f"a face names a vertex that does not exist; they count from 0 to {len(positions) - 1}")
    for count in np.unique(counts):
        alike, steps = np.flatnonzero(counts == count), np.arange(count - 2)
        own = np.tile(np.c_[0 * steps, steps + 1, steps + 2], (len(alike), 1, 1))
        if positions is not None and count > 3:
            outlines = np.asarray(positions, float)[corners[starts[alike, None] + np.arange(count)]]
            outlines -= outlines[:, :1]
            for face in np.flatnonzero(_has_unsound_fan(outlines)):
                own[face] = _by_ears(outlines[face])
        triangles[firsts[alike, None] + steps] = starts[alike, None, None] + own
    return triangles


@np.errstate(all="ignore")
def _has_unsound_fan(outlines: Float[np.ndarray, "faces corners 3"]) -> Bool[np.ndarray, " faces"]:
    areas = np.cross(outlines[:, 1:-1], outlines[:, 2:])
    normals = areas.sum(axis=1, keepdims=True)
    spokes, sides = (np.linalg.norm(each, axis=-1) for each in (outlines, outlines - np.roll(outlines, 1, axis=1)))
    longest = np.max([spokes[:, 1:-1], spokes[:, 2:], sides[:, 2:]], axis=0)
    heights = (areas * normals).sum(axis=-1) / np.linalg.norm(normals, axis=-1) / longest
    return heights.min(axis=1) < _FLAT * sides.min(axis=1)


def _by_ears(outline: Float[np.ndarray, "corners 3"]) -> list[tuple[int, int, int]]:
    """Ear clipping, with the plumpest ear first. Libraries for it drop the corners that lie in line."""
    if len(outline) > MAX_CORNERS:
        raise InputError(f"a face has {len(outline):,} corners, and the limit is {MAX_CORNERS:,}; cut it up")
    normal = np.cross(outline[:-1], outline[1:]).sum(axis=0)
    across = outline[np.linalg.norm(np.cross(outline, normal), axis=1).argmax()]
    axes = np.array([np.cross(np.cross(normal, across), normal), np.cross(normal, across)])
    flat = outline @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T @ [1, 1j]
    left, triangles = list(range(len(flat))), []

    def ear(place: int) -> tuple[int, int, int]:
        return left[place - 1], left[place], left[(place + 1) % len(left)]

    def plumpness(place: int) -> float:
        """Its height or, if less, how far the nearest other corner keeps clear of it. Below zero, it is no ear."""
        points, others = flat[list(ear(place))], flat[left]
        if not (sides := np.roll(points, -1) - points).all():
            return 0.0
        inwards = ((others[~np.isin(others, points), None] - points) * np.abs(sides) / sides).imag
        height = (sides[1] * sides[0].conjugate()).imag / np.abs(sides).max()
        return min(height, -inwards.min(axis=1).max(initial=-np.inf)) / np.abs(sides).max()

    scores = [plumpness(place) for place in range(len(left))]
    while len(left) > 3:
        if max(scores) < _FLAT / len(left):
            scores = [plumpness(place) for place in range(len(left))]
        triangles.append(ear(place := int(np.argmax(scores))))
        del left[place], scores[place]
        for neighbour in ((place - 1) % len(left), place % len(left)):
            scores[neighbour] = plumpness(neighbour)
    return [*triangles, ear(1)]
