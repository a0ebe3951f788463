"""Which place of a sheet each pixel sees. It is NumPy, so measuring and the demo need no OpenGL."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.optics.camera import NEAR


class Raster(NamedTuple):
    depth: Float[np.ndarray, "height width"]
    """Infinite where nothing is seen."""
    values: Float[np.ndarray, "height width values"]
    """NaN where nothing is seen."""


def rasterise(
    size: tuple[int, int],
    pixels: Float[np.ndarray, "vertices 2"],
    depths: Float[np.ndarray, " vertices"],
    triangles: Int[np.ndarray, "triangles 3"],
    values: Float[np.ndarray, "vertices values"],
    one_sided: bool = False,
) -> Raster:
    """The nearest triangle's vertex values at each pixel's centre, interpolated in perspective.

    If it is `one_sided`, a triangle that is seen from behind hides others, but has no values.
    """
    width, height = size
    # The corners run along the first axis, since NumPy is slow to reduce a short last one.
    usable, ends = (depths > NEAR) & np.isfinite(pixels[:, 0] + pixels[:, 1]), np.ascontiguousarray(triangles.T)
    ends = np.compress(usable[ends].all(axis=0), ends, axis=1)
    corners = pixels.astype(np.float32).take(ends, axis=0)
    low = np.ceil(corners.min(axis=0).clip(0, size)).astype(np.int32)
    spans = np.maximum(np.floor(corners.max(axis=0).clip(-1, (width - 1, height - 1))).astype(np.int32) + 1 - low, 0)
    (ax, ay), (bx, by) = (corners[1] - corners[0]).T, (corners[2] - corners[0]).T
    areas = ax * by - ay * bx
    counts = spans[:, 0] * spans[:, 1] * (np.abs(areas) > 1e-9)

    # Every pixel of every triangle's bounding box is a candidate.
    def each(per_triangle: np.ndarray) -> np.ndarray:
        return np.repeat(per_triangle, counts)

    down, across = np.divmod(
        np.arange(counts.sum(), dtype=np.int32) - each(np.cumsum(counts) - counts), each(spans[:, 0])
    )
    x, y = each(low[:, 0]) + across, each(low[:, 1]) + down
    dx, dy, area = x - each(corners[0, :, 0]), y - each(corners[0, :, 1]), each(areas)
    second, third = (dx * each(by) - dy * each(bx)) / area, (dy * each(ax) - dx * each(ay)) / area
    inside = np.flatnonzero((second >= -1e-5) & (third >= -1e-5) & (second + third <= 1 + 1e-5))
    vertices, places = ends.take(each(np.arange(len(areas)))[inside], axis=1), (y * width + x)[inside]
    weights = np.stack([1 - second[inside] - third[inside], second[inside], third[inside]]) / depths[vertices]
    distances = 1 / weights.sum(axis=0)

    depth, found = np.full(height * width, np.inf), np.full((height * width, values.shape[1]), np.nan, np.float32)
    np.minimum.at(depth, places, distances)
    if values.size:
        won = (distances <= depth[places]) & ((area[inside] < 0) | (not one_sided))
        found[places[won]] = np.einsum("cp,cpv->pv", (weights * distances)[:, won], values[vertices[:, won]])
    return Raster(depth.reshape(height, width), found.reshape(height, width, values.shape[1]))
