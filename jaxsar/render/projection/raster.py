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
    triangles = triangles[(depths[triangles] > NEAR).all(axis=1) & np.isfinite(pixels[triangles]).all(axis=(1, 2))]
    corners = pixels[triangles].astype(np.float32)
    low = np.ceil(corners.min(axis=1).clip(0, size)).astype(np.int32)
    spans = np.maximum(np.floor(corners.max(axis=1).clip(-1, (width - 1, height - 1))).astype(np.int32) + 1 - low, 0)
    (ax, ay), (bx, by) = (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    areas = ax * by - ay * bx
    counts = spans.prod(axis=1) * (np.abs(areas) > 1e-9)

    # Every pixel of every triangle's bounding box is a candidate.
    def each(per_triangle: np.ndarray) -> np.ndarray:
        return np.repeat(per_triangle, counts)

    down, across = np.divmod(
        np.arange(counts.sum(), dtype=np.int32) - each(np.cumsum(counts) - counts), each(spans[:, 0])
    )
    x, y = each(low[:, 0]) + across, each(low[:, 1]) + down
    dx, dy, area = x - each(corners[:, 0, 0]), y - each(corners[:, 0, 1]), each(areas)
    second, third = (dx * each(by) - dy * each(bx)) / area, (dy * each(ax) - dx * each(ay)) / area
    inside = np.flatnonzero((second >= -1e-5) & (third >= -1e-5) & (second + third <= 1 + 1e-5))
    vertices, places = triangles[each(np.arange(len(triangles)))[inside]], (y * width + x)[inside]
    weights = np.stack([1 - second[inside] - third[inside], second[inside], third[inside]], axis=1) / depths[vertices]
    distances = 1 / weights.sum(axis=1)

    depth, found = np.full(height * width, np.inf), np.full((height * width, values.shape[1]), np.nan, np.float32)
    np.minimum.at(depth, places, distances)
    won = distances <= depth[places]
    if one_sided:
        won &= area[inside] < 0
    found[places[won]] = np.einsum("pc,pcv->pv", weights[won] * distances[won, None], values[vertices[won]])
    return Raster(depth.reshape(height, width), found.reshape(height, width, values.shape[1]))
