"""Join a picture's straight edges into quadrilaterals.

Unlike a contour, this needs no closed outline, so it copes with a finger on an edge and with a patterned background.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsar.io.images import Rgb
from jaxsar.vision.opencv import cv2
from jaxsar.vision.rectangles import cross2

Segments = Float[np.ndarray, "segments 2 2"]
_MAX_LINES = 220
_MIN_LENGTH = 11  # pixels of a segment
_MIN_SIDE = 14  # pixels between two corners
_MAX_SIDES = 30_000
_MAX_QUADS = 6000
# Sines: of the least angle at a corner, and of the greatest between opposite sides.
_MIN_CORNER, _MAX_TAPER = 0.55, 0.6
_MIN_SUPPORT, _FAINT = 0.35, 1.2
Slopes = list[np.ndarray]
"""The picture's gradient in x and in y, for each colour."""


def line_quads(
    small: Rgb, ignored: Bool[np.ndarray, "height width"]
) -> tuple[Float[np.ndarray, "quads 4 2"], Float[np.ndarray, " quads"]]:
    """Their corners, clockwise, and how well their edges show, from 0 to 1."""
    slopes, segments = _slopes(small), _segments(small)
    x, y = segments.mean(axis=1).clip(0, np.array(small.shape[1::-1]) - 1).astype(int).T
    segments = _merged(segments[~ignored[y, x]], slopes)
    if len(segments) < 4:
        return np.zeros((0, 4, 2)), np.zeros(0)
    centres, spans = segments.mean(axis=1), segments[:, 1] - segments[:, 0]
    halves = np.linalg.norm(spans, axis=1) / 2
    along = spans / (2 * halves[:, None])
    sines = cross2(along[:, None], along)
    # Where line j crosses line i, from the middle of segment i.
    crossings = cross2(centres - centres[:, None], along) / np.where(np.abs(sines) > _MIN_CORNER, sines, np.nan)
    gaps = np.abs(crossings) - halves[:, None]
    near = gaps < 10 + 3 * halves[:, None]
    corner = near & near.T & (np.minimum(gaps, gaps.T) < 8 + np.maximum(halves, halves[:, None]))

    reach = int(np.hypot(*small.shape[:2]))
    shown = _shown(slopes, centres, along, reach)
    places = (np.nan_to_num(crossings) + reach).clip(12, 2 * reach - 13).astype(int)
    sums, before, after = (np.take_along_axis(shown, places + shift, axis=1) for shift in (0, -12, 12))
    line, first, last = _sides(corner, np.abs(sines) < _MAX_TAPER)
    lengths = np.abs(crossings[line, last] - crossings[line, first])
    support = np.abs(sums[line, last] - sums[line, first]) / np.maximum(lengths, 1)
    rising = places[line, last] > places[line, first]
    low, high = np.where(rising, first, last), np.where(rising, last, first)
    running_on = (sums[line, low] - before[line, low] + after[line, high] - sums[line, high]) / 24
    merit = support - 0.25 * running_on - 2 / np.maximum(lengths, 1)
    good = np.flatnonzero((support > _MIN_SUPPORT) & (lengths > _MIN_SIDE))
    good = np.sort(good[np.argsort(-merit[good])[:_MAX_SIDES]])
    line, first, last, merit = line[good], first[good], last[good], merit[good]

    count = len(segments)
    one, other = _pairs_alike(first * count + last)
    a, c, b, d = line[one], line[other], first[one], last[one]
    keys = np.r_[(line * count + first) * count + last, count**3]
    wanted = [(each * count + a) * count + c for each in (b, d)]
    found = [np.searchsorted(keys, each) for each in wanted]
    whole = (keys[found[0]] == wanted[0]) & (keys[found[1]] == wanted[1]) & (a < b)
    merits = merit[np.stack([one, other, *found])[:, whole]]
    scores = 0.7 * merits.mean(axis=0) + 0.3 * merits.min(axis=0)
    best = np.argsort(-scores)[:_MAX_QUADS]
    lines = np.stack([a, b, c, d], axis=1)[whole][best]
    corners = centres[lines] + crossings[lines, np.roll(lines, 1, axis=1)][..., None] * along[lines]
    edges = np.roll(corners, -1, axis=1) - corners
    turns = cross2(edges, np.roll(edges, -1, axis=1))
    convex = (turns > 0).all(axis=1) | (turns < 0).all(axis=1)
    return np.where(turns[:, :1, None] > 0, corners, corners[:, ::-1])[convex], scores[best][convex]


def _segments(small: Rgb) -> Segments:
    """Sharp ones in brightness, with the shadows lifted. Soft or faint ones at half the size, in colour too."""
    lifted = cv2.LUT(cv2.cvtColor(small, cv2.COLOR_RGB2GRAY), (255 * np.linspace(0, 1, 256) ** 0.7).astype(np.uint8))
    _, *colours = cv2.split(cv2.cvtColor(cv2.pyrDown(small), cv2.COLOR_RGB2YCrCb))
    layers = [(lifted, 1, 2), (cv2.pyrDown(lifted), 2, 0.8), *((each, 2, 0.8) for each in colours if np.ptp(each) > 8)]
    found = [np.zeros((0, 2, 2))]
    for layer, scale, least in layers:
        lines = cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, scale=0.8, sigma_scale=0.75, quant=least).detect(
            layer
        )[0]
        found += [] if lines is None else [scale * lines.reshape(-1, 2, 2)]
    return np.concatenate(found)


def _merged(segments: Segments, slopes: Slopes) -> Segments:
    """The longest and clearest, each drawn out over the shorter ones that continue it."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    segments, lengths = segments[lengths > _MIN_LENGTH], lengths[lengths > _MIN_LENGTH]
    if not len(segments):
        return segments
    along = (segments[:, 1] - segments[:, 0]) / lengths[:, None]
    across, lengthwise = _squared_slopes(slopes, segments[:, 0], along, lengths[:, None] * np.linspace(0.1, 0.9, 8))
    clarity = (across / (across + 8 * lengthwise + 20)).mean(axis=1)
    order = np.argsort(-clarity * lengths**0.6)[: 4 * _MAX_LINES]
    segments, lengths = segments[order], lengths[order]
    free, merged = np.ones(len(order), bool), []
    for index, ((start, end), length) in enumerate(zip(segments, lengths, strict=True)):
        if free[index] and len(merged) < _MAX_LINES:
            along = (end - start) / length
            places, offsets = (segments - start) @ along, (segments - start) @ [-along[1], along[0]]
            beyond = (np.abs(places - length / 2) - length / 2).clip(0)
            joins = free & (np.abs(offsets) < 1 + 0.012 * beyond).all(axis=1) & (beyond.min(axis=1) < 0.7 * length)
            free &= ~joins
            ends = np.array([places[joins].min(), places[joins].max()])
            slope, base = np.polyfit(places[joins].ravel(), offsets[joins].ravel(), 1, w=np.repeat(lengths[joins], 2))
            merged.append(start + ends[:, None] * along + (base + slope * ends)[:, None] * [-along[1], along[0]])
    return np.reshape(merged, (-1, 2, 2))


def _slopes(small: Rgb) -> Slopes:
    smooth = cv2.GaussianBlur(small.astype(np.float32), (5, 5), 0.9)
    return [cv2.Sobel(smooth, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1))]


def _squared_slopes(slopes: Slopes, starts: np.ndarray, along: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Across each line and along it, at these distances from its start, summed over the colours."""
    x, y = ((starts[:, axis, None] + places * along[:, axis, None]).astype(np.float32) for axis in (0, 1))
    gx, gy = (cv2.remap(each, x, y, cv2.INTER_LINEAR) for each in slopes)
    ax, ay = along.T.astype(np.float32)[..., None, None]
    return [np.square(each) @ np.ones(3, np.float32) for each in (gy * ax - gx * ay, gx * ax + gy * ay)]


def _shown(slopes: Slopes, centres: np.ndarray, along: np.ndarray, reach: int) -> Float[np.ndarray, "lines places"]:
    """The running sum, pixel by pixel along each whole line, of how clearly an edge runs that way."""
    across, lengthwise = _squared_slopes(slopes, centres, along, np.arange(-reach, reach, 3))
    return np.repeat(across / (across + 5 * lengthwise + _FAINT), 3, axis=1).cumsum(axis=1)


def _sides(corner: np.ndarray, parallel: np.ndarray) -> Sequence[Int[np.ndarray, " sides"]]:
    """Each line with two others that cross it and could be opposite sides, in sorted order."""
    line, crossing = np.nonzero(corner)
    one, other = _pairs_alike(line)
    keep = parallel[crossing[one], crossing[other]]
    return line[one[keep]], crossing[one[keep]], crossing[other[keep]]


def _pairs_alike(keys: Int[np.ndarray, " items"]) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """The indices of every two items that have the same key, the earlier one first."""
    order = np.argsort(keys, kind="stable")
    later = np.searchsorted(keys[order], keys[order], side="right") - np.arange(len(keys)) - 1
    one = np.repeat(np.arange(len(keys)), later)
    return order[one], order[one + 1 + np.arange(len(one)) - np.repeat(later.cumsum() - later, later)]
