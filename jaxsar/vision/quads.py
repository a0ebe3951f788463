"""Search a whole picture for quadrilaterals."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsar.io.images import Rgb
from jaxsar.vision.edges import Corners, Quad, cross2, fit_edges, side_lengths
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_SEARCH_SIDE, _MIN_SIDE, _MAX_CANDIDATES = 640, 20, 80
_MAX_GROWN = 16
_LEVELS = range(35, 240, 28)
_MIN_SUPPORT, _MIN_MEAN_SUPPORT, _MAX_RAGGEDNESS = 0.45, 0.8, 12.0


def find_quads(picture: Rgb, lens: Lens) -> list[Quad]:
    """Those whose four edges all show, largest first."""
    scale = max(max(picture.shape) / _SEARCH_SIDE, 1)
    small = cv2.resize(picture, None, fx=1 / scale, fy=1 / scale, interpolation=cv2.INTER_AREA)
    outlines = sorted(_outlines(cv2.GaussianBlur(small, (3, 3), 0)), key=lambda found: -found[0])
    tried: list[Corners] = []
    for _, outline in outlines:
        corners = (outline + 0.5) * scale - 0.5
        if len(tried) < _MAX_CANDIDATES and not among(corners, tried):
            tried.append(corners)
    # A stripe close to an edge can draw a wide search away from it, so a narrow one is made too.
    reaches = [max(share * side_lengths(corners).min(), 3 * scale) for share in (0, 0.12) for corners in tried]
    quads = _distinct(fit_edges(picture, lens, 2 * tried, reaches))
    # What was found may be the part of a card below its stripe.
    grown = [corners for quad in quads[:_MAX_GROWN] for corners in _grown(quad.corners)]
    return _distinct(
        [*quads, *fit_edges(picture, lens, grown, [0.04 * side_lengths(corners).min() for corners in grown])]
    )


def _distinct(fitted: list[Quad | None]) -> list[Quad]:
    quads: list[Quad] = []
    for quad in sorted(
        (quad for quad in fitted if quad and _is_convincing(quad)), key=lambda quad: -quad.support.mean()
    ):
        if not among(quad.corners, [other.corners for other in quads]):
            quads.append(quad)
    return sorted(quads, key=lambda quad: -area(quad.corners))


def _grown(corners: Corners) -> Iterator[Corners]:
    """With either of its longer sides moved outwards."""
    longest = int(side_lengths(corners).argmax())
    for side, share in itertools.product((longest, longest + 2), (0.35, 0.5, 0.65)):
        a, b, c, d = np.roll(corners, -side, axis=0)
        yield np.array([a + share * (a - d), b + share * (b - c), c, d])


def _is_convincing(quad: Quad) -> bool:
    """Chance lines through clutter have a ragged colour inside them."""
    raggedness = np.abs(np.diff(quad.rim, axis=1)).mean()
    shows = quad.support.min() >= _MIN_SUPPORT and quad.support.mean() >= _MIN_MEAN_SUPPORT
    return bool(shows and raggedness < _MAX_RAGGEDNESS and side_lengths(quad.corners).min() >= _MIN_SIDE)


def area(corners: Corners) -> float:
    """Positive if they run clockwise."""
    return float(cross2(corners[2] - corners[0], corners[3] - corners[1])) / 2


def overlap(first: Corners, second: Corners) -> float:
    """The share of the first that lies in the second."""
    return cv2.intersectConvexConvex(first.astype(np.float32), second.astype(np.float32))[0] / max(area(first), 1)


def among(corners: Corners, others: list[Corners]) -> bool:
    """Whether one of the others has nearly these corners."""
    distances = np.abs(np.reshape(others, (-1, 4, 1, 2)) - corners).max(axis=-1).min(axis=1).max(axis=1)
    return bool((distances < 0.05 * abs(area(corners)) ** 0.5).any())


def _masks(small: Rgb) -> Iterator[np.ndarray]:
    """Regions that are lighter or darker than their surroundings, and regions that edges enclose."""
    red, green, blue = cv2.split(small)
    least, most = cv2.min(cv2.min(red, green), blue), cv2.max(cv2.max(red, green), blue)
    for channel in [least, most] if cv2.norm(least, most, cv2.NORM_INF) > 20 else [least]:
        yield from (cv2.threshold(channel, level, 255, cv2.THRESH_BINARY)[1] for level in _LEVELS)
    for low in (20, 60):
        yield cv2.dilate(cv2.Canny(small, low, 2.5 * low), np.ones((2, 2), np.uint8))


def _outlines(small: Rgb) -> Iterator[tuple[float, Corners]]:
    """Rough corners of the contours that are nearly quadrilaterals, each after how nearly."""
    for mask in _masks(small):
        solid: list[tuple[float, np.ndarray]] = []
        for contour in cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]:
            if len(contour) >= 4 and (filled := cv2.contourArea(contour)) >= _MIN_SIDE**2 / 4:
                yield from _three_sided(contour) if filled >= _MIN_SIDE**2 else ()
                if filled > 0.6 * cv2.contourArea(hull := cv2.convexHull(contour)) and filled < 0.9 * mask.size:
                    solid.append((filled, hull))
        boxes = np.array([cv2.boundingRect(hull) for _, hull in solid]).reshape(-1, 4)
        centres, sizes = boxes[:, :2] + boxes[:, 2:] / 2, boxes[:, 2:].max(axis=1)
        for (filled, hull), centre, size in zip(solid, centres, sizes, strict=True):
            if alone := _enclosing(filled, hull):
                yield alone
                # A dark stripe cuts a card in two.
                near = (np.abs(centres - centre).max(axis=1) < 0.8 * size) & (np.abs(np.log(sizes / size)) < 0.5)
                for smaller, part in (solid[index] for index in np.flatnonzero(near) if solid[index][0] < filled):
                    if both := _enclosing(filled + smaller, cv2.convexHull(np.concatenate([hull, part]))):
                        yield both


def _enclosing(filled: float, hull: np.ndarray) -> tuple[float, Corners] | None:
    whole = cv2.contourArea(hull)
    if len(hull) < 4 or filled < max(_MIN_SIDE**2, 0.6 * whole):
        return None
    corners = cv2.approxPolyN(hull.astype(np.float32), 4, ensure_convex=True).reshape(-1, 2).astype(float)
    if len(corners) != 4 or whole < 0.87 * abs(area(corners)) or side_lengths(corners).min() < 0.6 * _MIN_SIDE:
        return None
    return whole / abs(area(corners)) + 0.02 * np.log(whole) + 0.05, corners if area(corners) > 0 else corners[::-1]


def _three_sided(contour: np.ndarray) -> Iterator[tuple[float, Corners]]:
    """A rectangle that merges with its background on one side still leaves three straight sides in a row."""
    starts = cv2.approxPolyDP(contour, 2.5, closed=True)[:, 0].astype(float)
    spans = np.roll(starts, -1, axis=0) - starts
    lengths = np.linalg.norm(spans, axis=1)
    long = np.flatnonzero(lengths >= 1.5 * _MIN_SIDE)
    for sides in (np.take(long, range(first, first + 3), mode="wrap") for first in range(len(long) * (len(long) > 2))):
        begins, along, size = starts[sides], spans[sides], lengths[sides]
        turns = cross2(along[:2], along[1:])
        if turns.prod() > 0 and (np.abs(turns) > 0.7 * size[:2] * size[1:]).all():
            reached = cross2(begins[1:] - begins[:2], along[1:]) / turns
            meetings = begins[:2] + reached[:, None] * along[:2]
            if (
                np.abs(reached - 1).max() < 0.25
                and np.linalg.norm(meetings - begins[1:], axis=1).max() < 0.25 * size[1]
            ):
                first, last = begins[0] - meetings[0], begins[2] + along[2] - meetings[1]
                # One side may run on into the background, or stop short.
                near = np.linalg.norm(first) / np.linalg.norm(last)
                for a, b in [(1, 1)] if 0.9 < near < 1.1 else [(1, 1), (1, near), (1 / near, 1)]:
                    corners = np.array([meetings[0] + a * first, *meetings, meetings[1] + b * last])
                    corners = corners if area(corners) > 0 else corners[::-1]
                    yield 0.98 + 0.02 * np.log(max(area(corners), 1)), corners
