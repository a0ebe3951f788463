"""A quadrilateral's corners from lines fitted to its edges, so that rounded corners do no harm."""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import convolve1d, maximum_filter1d
from scipy.sparse import csr_array

from jaxsar.io.images import Rgb
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2
from jaxsar.vision.rectangles import cross2, side_lengths

Corners = Float[np.ndarray, "4 2"]
"""Clockwise in the picture."""
Rim = Float[np.ndarray, "4 samples 3"]
"""The colour just inside each edge."""
_SAMPLES = 24
_ALONG = np.linspace(0.1, 0.9, _SAMPLES, dtype=np.float32)
_SEARCH_STEPS = 14  # to each side of an edge, in the coarse pass
_FINE_STEPS = 10  # in the close pass
_RIM_STEPS = 3  # from an edge to where the rim's colour is read
_CLEAR = 12.0  # grey levels of a whole edge, so that a long faint edge beats a short bright one
_FAINT = 2.5  # grey levels, below which there is no edge
_RIM_TOLERANCE = 45.0  # levels by which the rim's colour may vary
_SPARE = np.array([[0, 0], [9, 0], [9, 9], [0, 9]])
_NEXT, _BEFORE = [1, 2, 3, 0], [3, 0, 1, 2]


_Pass = enum.Enum("_Pass", ["SEARCH", "CLOSE", "FAINT"])


class Quad(NamedTuple):
    corners: Corners
    support: Float[np.ndarray, "4"]
    """For each edge from its corner onwards, the share of it that shows."""
    rim: Rim

    def turned(self, places: int) -> "Quad":
        """With the corner of that number first."""
        return Quad(*(np.roll(part, -places, axis=0) for part in self))


def fit_edges(
    picture: Rgb, lens: Lens, corners: Any, reaches: Any, rims: Any = None, speeds: Any = 0.0
) -> list[Quad | None]:
    """For each quadrilateral, search its reach in pixels to each side of its edges, and then close in.

    All are fitted at once, since the arrays are small. Known `rims` tell rival edges apart. `speeds`, in pixels
    a frame, say how blurred the edges may be.
    """
    if not len(corners):
        return []
    corners, rims = np.asarray(corners, float), None if rims is None else np.asarray(rims)
    fine = _fine_step(corners, speeds)
    coarse = np.maximum(np.asarray(reaches) / _SEARCH_STEPS, fine)
    searches = [coarse, 1.5 * fine] if (coarse > 3 * fine).any() else [coarse]
    return _fit(picture, lens, corners, [*((step, _Pass.SEARCH) for step in searches), (fine, _Pass.CLOSE)], rims)


def snap_edges(picture: Rgb, lens: Lens, corners: Any) -> list[Quad | None]:
    """Move each edge to the nearest step, however faint. A stronger one beside it does not draw it away."""
    if not len(corners):
        return []
    corners = np.asarray(corners, float)
    step = np.maximum(_fine_step(corners, 0.0), max(picture.shape) / 1600)
    return _fit(picture, lens, corners, [(step, _Pass.FAINT)] * 2, None)


def _fine_step(corners: np.ndarray, speeds: Any) -> np.ndarray:
    return np.maximum(side_lengths(corners).min(axis=1) / 400, 0.7 + 0.05 * np.minimum(speeds, 40))


def _fit(
    picture: Rgb, lens: Lens, corners: np.ndarray, passes: list[tuple[np.ndarray, _Pass]], rims: Any
) -> list[Quad | None]:
    sound = is_convex(corners)
    for step, kind in passes:
        found = _fit_once(picture, lens, np.where(sound[:, None, None], corners, _SPARE), step, rims, kind)
        corners, sound = found.corners, sound & is_convex(found.corners)
    return [Quad(*parts) if fitted else None for fitted, *parts in zip(sound, *found, strict=True)]  # pyright: ignore


def is_convex(corners: np.ndarray) -> np.ndarray:
    spans = corners[:, _NEXT] - corners
    return (cross2(spans, spans[:, _NEXT]) > 1).all(axis=1) & (np.abs(corners).max(axis=(1, 2)) < 30_000)


def _fit_once(picture: Rgb, lens: Lens, corners: np.ndarray, step: np.ndarray, rims: Any, kind: _Pass) -> Quad:
    """The arrays run over quadrilaterals, edges, samples along an edge and places across it, with colours first."""
    ideal, step, search = lens.undistorted(corners), step[:, None, None], kind is _Pass.SEARCH
    steps = {_Pass.SEARCH: _SEARCH_STEPS, _Pass.CLOSE: _FINE_STEPS, _Pass.FAINT: 7}[kind]
    spans = ideal[:, _NEXT] - ideal
    inwards = spans[..., ::-1] * [-1, 1] / np.linalg.norm(spans, axis=-1, keepdims=True)
    centres = lens.distorted(ideal[:, :, None] + _ALONG[:, None] * spans[:, :, None])
    profiles = _profiles(picture, centres, spans, inwards * step, steps)
    slopes = profiles[..., 2:] - profiles[..., :-2]
    if kind is _Pass.FAINT:
        # A sum of neighbouring samples stands out from the noise, and counts as a higher step.
        slopes = convolve1d(slopes, [0.3, 0.5, 0.6, 0.5, 0.3], axis=-2, mode="nearest")
    strengths = np.sqrt(np.square(slopes).mean(axis=0))
    line = _best_lines(strengths, profiles, rims) if search else np.full(strengths.shape[:-1], steps)
    places, peaks = _peaks(slopes, strengths, line, kind is _Pass.FAINT)
    points = centres + ((places - steps) * step)[..., None] * inwards[:, :, None]
    peaks *= ((points >= 1) & (points <= np.array(picture.shape[1::-1]) - 2)).all(axis=-1)
    offsets = ((lens.undistorted(points) - ideal[:, :, None]) * inwards[:, :, None]).sum(axis=-1)
    trust = np.minimum(peaks / _CLEAR, 1) ** 2 * (peaks > _FAINT)
    base, tilt, agreeing = _robust_lines(offsets / step, line - steps, trust)
    starts, directions = ideal + base * step * inwards, spans + tilt * step * inwards
    before, earlier = starts[:, _BEFORE], directions[:, _BEFORE]
    reached = cross2(earlier, before - starts) / np.maximum(cross2(earlier, directions), 1e-3)
    within = np.minimum(places.round().astype(int) + 1 + _RIM_STEPS, profiles.shape[-1] - 1)
    support = (agreeing * np.minimum(2 * peaks / _CLEAR, 1) ** 2).mean(axis=-1)
    return Quad(
        lens.distorted(starts + directions * reached[..., None]), support, np.moveaxis(_at(profiles, within), 0, -1)
    )


def _at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The value at one place across each sample."""
    flat = places.ravel() + values.shape[-1] * np.arange(places.size)
    leading = values.shape[: values.ndim - places.ndim - 1]
    return values.reshape(*leading, -1)[..., flat].reshape(*leading, *places.shape)


def _profiles(picture: Rgb, centres: np.ndarray, spans: np.ndarray, stride: np.ndarray, steps: int) -> np.ndarray:
    """The colours across each edge, from outside in, averaged along it. Only this window of the picture is read."""
    across = np.arange(-steps - 1, steps + 2, dtype=np.float32)
    nudged = centres + np.array([-0.2, 0.2]).reshape(2, 1, 1, 1, 1) / _SAMPLES * spans[:, :, None]
    x, y = (
        (np.float32(nudged[..., axis, None]) + across * np.float32(stride[:, :, None, axis, None])).reshape(
            -1, len(across)
        )
        for axis in (0, 1)
    )
    colours = np.stack(cv2.split(cv2.remap(picture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)))
    first, second = colours.reshape(3, 2, *centres.shape[:-1], -1).swapaxes(0, 1)
    return np.add(first, second, dtype=np.float32) / 2


@functools.cache
def _hough() -> tuple[np.ndarray, csr_array]:
    """Where each straight line through a strip crosses each sample, and the matrix that sums along the lines."""
    count = 2 * _SEARCH_STEPS + 1
    tilts = np.round(np.arange(-14, 15, 2)[:, None] * (_ALONG - 0.5) / 0.8).astype(int)
    lines = (tilts[:, None] + np.arange(count)[:, None]).reshape(-1, _SAMPLES)
    # Of two equal edges, the one nearer to the prediction wins.
    weights = 1 - 0.25 * np.square(lines / _SEARCH_STEPS - 1).mean(axis=1)
    line, sample = np.nonzero((lines >= 0) & (lines < count))
    sums = csr_array(
        (np.float32(weights[line]), (line, sample * count + lines[line, sample])), (len(lines), _SAMPLES * count)
    )
    return lines.clip(0, count - 1), sums


def _best_lines(strengths: np.ndarray, profiles: np.ndarray, rims: Any) -> np.ndarray:
    votes, (lines, sums) = strengths / (strengths + _CLEAR), _hough()
    if rims is not None:
        changes = np.square(profiles - np.moveaxis(rims, -1, 0)[..., None]).mean(axis=0)
        inside = np.minimum(np.arange(votes.shape[-1]) + 1 + _RIM_STEPS, profiles.shape[-1] - 1)
        votes *= 0.15 + 0.85 / (1 + changes[..., inside] / _RIM_TOLERANCE**2)
    return lines[(sums @ votes.reshape(4 * len(votes), -1).T).argmax(axis=0)].reshape(votes.shape[:-1])


def _peaks(slopes: np.ndarray, strengths: np.ndarray, line: np.ndarray, narrow: bool) -> tuple[np.ndarray, np.ndarray]:
    """The centroid and the height of the step nearest the line. A blurred edge was there in mid-exposure."""
    places = np.arange(strengths.shape[-1], dtype=np.float32)
    distances = np.abs(places - line.astype(np.float32)[..., None])
    merits = np.where(distances <= 2, strengths, -1)
    if narrow:
        # The flank of a higher step is no step of its own.
        merits *= np.where(strengths >= maximum_filter1d(strengths, 3), np.float32(1), np.float32(0.1))
    top = merits.argmax(axis=-1)
    peaks = _at(strengths, top)
    heights = (slopes * (_at(slopes, top) / (3 * peaks + 1e-6))[..., None]).sum(axis=0) - 0.3 * peaks[..., None]
    breaks = np.cumsum(heights <= 0, axis=-1, dtype=np.int8)
    weights = np.maximum(heights, 0) * (breaks == _at(breaks, top)[..., None])
    if narrow:
        weights = np.minimum(weights, 0.7 * peaks[..., None]) * (np.abs(places - top[..., None]) <= 2)
    return (weights @ places + 1e-6 * top) / (weights.sum(axis=-1) + 1e-6), peaks


def _robust_lines(offsets: np.ndarray, expected: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each edge's offset at its start, its change along the edge, and the samples that agree. All are in steps."""
    powers, misses = _ALONG[:, None] ** np.arange(3), offsets - expected
    base = tilt = np.zeros(0)
    for width in (2.0, 1.2, 0.7, 0.7):
        weights = trust / (1 + (misses / width) ** 2) ** 2
        # An edge that hardly shows stays where it was expected.
        a, b, c = ((weights + 1e-3) @ powers).transpose(2, 0, 1)[..., None]
        first, second = ((weights * offsets + 1e-3 * expected) @ powers[:, :2]).transpose(2, 0, 1)[..., None]
        base, tilt = (c * first - b * second) / (a * c - b * b), (a * second - b * first) / (a * c - b * b)
        misses = offsets - base - tilt * _ALONG
    return base, tilt, (np.abs(misses) < 1.5) & (trust > 0)
