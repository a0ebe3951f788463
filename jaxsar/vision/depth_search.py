"""Find the things in a depth picture that could be a hanging cloth of a known size."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxsar.cloth.topology import sheet_uv
from jaxsar.core.outlines import insets
from jaxsar.tracking.shape.sheet import Nodes, Sheet
from jaxsar.vision.clouds import Depths, as_points
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_WIDTH = 320  # pixels; a larger picture is thinned out
_STEP = 5.0  # pixels' widths; a larger step in depth parts two things
_THIN = 0.2  # of the cloth's shorter side; a bar or an arm is thinner
_AREAS = 0.25, 1.3  # the shares of the cloth's area that it may turn towards the camera
_LEAST_PIXELS = 100


def rough_shapes(depths: Depths, lens: Lens, sheet: Sheet, down: Float[np.ndarray, "2"]) -> Iterator[Nodes]:
    """On the camera's axes, with the largest first. `down` is the direction in the picture in which a cloth hangs."""
    depths, stride = thinned(depths)
    width = stride / lens.matrix[0, 0]
    steps = cv2.morphologyEx(depths, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8))
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(
        (steps < _STEP * width * depths).astype(np.uint8), connectivity=4
    )
    uv = sheet_uv((100, 100))
    flat = uv[insets(sheet.outline, sheet.size, uv) > -1e-9] * sheet.size
    shares = np.square(width * depths) / (np.prod(sheet.size) * len(flat) / len(uv))
    areas, found = np.bincount(labels.ravel(), shares.ravel(), count), []
    for label in 1 + np.flatnonzero((areas[1:] > _AREAS[0]) & (boxes[1:, cv2.CC_STAT_AREA] > _LEAST_PIXELS)):
        thing = labels == label
        radius = _THIN * min(sheet.size) / 2 / (width * np.median(depths[thing]))
        found += [each for each in _thick_parts(thing, radius) if _AREAS[0] < shares[each].sum() < _AREAS[1]]
    for mask in sorted(found, key=lambda mask: -shares[mask].sum()):
        pixels = _grid_over(mask, sheet, flat, down) if sheet.outline else _grid_within(mask, sheet.grid, down)
        nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
        reach = ndimage.map_coordinates(depths[*np.asarray(nearest)], pixels.T[::-1], order=1, mode="nearest")
        yield as_points(stride * pixels, reach, lens)


def thinned(depths: Depths) -> tuple[Depths, int]:
    """A small picture without small holes and stray readings, and the stride between its pixels."""
    stride = max(round(depths.shape[1] / _WIDTH), 1)
    depths = np.nan_to_num(depths[::stride, ::stride], posinf=0).clip(0).astype(np.float32)
    closed = cv2.morphologyEx(depths, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    return cv2.medianBlur(np.where(depths > 0, depths, closed), 3), stride


def _thick_parts(mask: Bool[np.ndarray, "height width"], radius: float) -> list[Bool[np.ndarray, "height width"]]:
    """The pieces that are left when all that is thinner than two radii is cut off."""
    inside = cv2.distanceTransform(np.asarray(ndimage.binary_fill_holes(mask), np.uint8), cv2.DIST_L2, 5)
    count, cores = cv2.connectedComponents((inside > radius).astype(np.uint8))
    distances = (cv2.distanceTransform((cores != core).astype(np.uint8), cv2.DIST_L2, 5) for core in range(1, count))
    # A square corner lies this much further from the core than a side does.
    return [mask & (each < 2**0.5 * radius) for each in distances]


def _grid_over(mask: Bool[np.ndarray, "height width"], sheet: Sheet, flat: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The pixels of the nodes, by the map that keeps rows level and gives the points `flat` the mask's moments."""
    axes = np.array([down, [down[1], -down[0]]]) / np.linalg.norm(down)
    seen, flat = np.argwhere(mask)[:, ::-1] @ axes.T, flat[:, ::-1]
    first, second = (np.linalg.cholesky(np.cov(each.T)) for each in (flat, seen))
    return ((sheet.flat[:, 1::-1] - flat.mean(axis=0)) @ (second @ np.linalg.inv(first)).T + seen.mean(axis=0)) @ axes


def _grid_within(mask: Bool[np.ndarray, "height width"], grid: tuple[int, int], down: np.ndarray) -> np.ndarray:
    """The pixels of Coons's patch between the outline's four sides."""
    contours = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    ring = max(contours, key=len)[::-1, 0].astype(float)
    upright = ring @ np.array([[down[1], -down[0]], down]).T
    corners = (upright @ np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])).argmax(axis=0)

    def side(first: int, count: int) -> np.ndarray:
        length = (corners[(first + 1) % 4] - corners[first]) % len(ring)
        return ring[(corners[first] + np.linspace(0, length, count).astype(int)) % len(ring)]

    (rows, columns), (u, v) = grid, sheet_uv(grid).T.reshape(2, *grid, 1)
    top, right, bottom, left = side(0, columns), side(1, rows), side(2, columns)[::-1], side(3, rows)[::-1]
    lofted = top + v * (bottom - top)
    patch = lofted + (1 - u) * (left[:, None] - lofted[:, :1]) + u * (right[:, None] - lofted[:, -1:])
    return patch.reshape(-1, 2)
