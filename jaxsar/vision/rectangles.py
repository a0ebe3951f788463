"""How nearly a quadrilateral is the picture of a rectangle of a given shape."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.vision.lens import Lens

_NUDGE = 0.01
_NUDGES = _NUDGE * np.eye(9, 8, -1).reshape(9, 1, 4, 2)


@np.errstate(divide="ignore", invalid="ignore")
def misfits(
    lens: Lens, corners: Float[np.ndarray, "quads 4 2"], aspects: Sequence[float]
) -> Float[np.ndarray, "quads aspects"]:
    """How far the corners must move to be such a picture: the RMS, as a share of the shorter side.

    An aspect is the length of the first side over that of the second. The distance is Sampson's, from two conditions:
    in space the sides are at right angles, and their lengths are in that ratio.
    """
    first, second = _sides(lens, lens.undistorted(corners) + _NUDGES)
    lengths = np.square(first).sum(axis=-1), np.square(second).sum(axis=-1)
    cosine, ratio = (first * second).sum(axis=-1) / np.sqrt(np.prod(lengths, axis=0)), np.log(np.divide(*lengths)) / 2
    u, v = ((each[1:] - each[0]) / _NUDGE for each in (cosine, ratio))
    uu, uv, vv = ((a * b).sum(axis=0)[..., None] for a, b in ((u, u), (u, v), (v, v)))
    skew, stretch = cosine[0][..., None], ratio[0][..., None] - np.log(aspects)
    squares = (vv * skew**2 - 2 * uv * skew * stretch + uu * stretch**2) / (uu * vv - uv**2 + 1e-30)
    shares = np.sqrt(np.abs(squares).min(axis=1) / 4) / side_lengths(corners).min(axis=1)[:, None]
    return np.where(np.isnan(shares), np.inf, shares)


def facing(corners: Float[np.ndarray, "quads 4 2"], aspect: float) -> Float[np.ndarray, " quads"]:
    """The cosine of such a rectangle's tilt from the line of sight, by how much it is foreshortened."""
    spans = np.stack([corners[:, [1, 2]] - corners[:, [0, 3]], aspect * (corners[:, [3, 2]] - corners[:, [0, 1]])], 1)
    larger, smaller = np.linalg.svd(spans.mean(axis=2), compute_uv=False).T
    return smaller / larger


def _sides(lens: Lens, ideal: Float[np.ndarray, "*quads 4 2"]) -> list[Float[np.ndarray, "*quads focals 3"]]:
    """Two sides of the parallelogram in space that has this picture, up to its size."""
    flat = (ideal - lens.matrix[:2, 2]) / np.diagonal(lens.matrix)[:2]
    # Each corner's depth goes with the area of the triangle of the other three.
    after, opposite, before = (np.roll(flat, -turn, axis=-2) for turn in (1, 2, 3))
    depths = cross2(opposite - after, before - after)[..., None]
    points = np.concatenate([flat * depths, depths], axis=-1)
    zooms = np.array([[1, 1, zoom] for zoom in lens.zooms])
    return [(points[..., corner, None, :] - points[..., 0, None, :]) * zooms for corner in (1, 3)]


def cross2(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def side_lengths(corners: Float[np.ndarray, "*quads 4 2"]) -> Float[np.ndarray, "*quads 4"]:
    return np.linalg.norm(corners[..., [1, 2, 3, 0], :] - corners, axis=-1)
