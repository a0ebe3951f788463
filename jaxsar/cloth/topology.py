"""How the vertices of a surface are joined, and where a picture lies on them."""

import functools
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array

from jaxsar.cloth.meshes.checks import groups_of
from jaxsar.cloth.meshes.mesh import Mesh, twin_sides

Vertices = Float[np.ndarray, "*shape 3"]
"""A sheet's in rows and columns, or a garment's in one list."""
_LINES, _MAX_SEGMENTS = 13, 2000
_CURVED = 0.15  # the mean cosine between the normal and the way out from the middle, from which there is an inside


def sheet_uv(shape: tuple[int, ...]) -> Float[np.ndarray, "vertices 2"]:
    """Of an even sheet's vertices, row by row."""
    return np.stack(np.meshgrid(np.linspace(0, 1, shape[1]), np.linspace(0, 1, shape[0])), axis=-1).reshape(-1, 2)


@functools.lru_cache(maxsize=8)
def sheet_triangles(shape: tuple[int, ...]) -> Int[np.ndarray, "triangles 3"]:
    """Anticlockwise, seen from the side on which the picture reads properly."""
    return Mesh.grid(*shape).triangles


@dataclass(frozen=True, eq=False)
class Topology:
    shape: tuple[int, ...]
    uv: Float[np.ndarray, "vertices 2"]
    """From (0, 0) at the picture's top left to (1, 1)."""
    triangles: Int[np.ndarray, "triangles 3"]
    """Anticlockwise, seen from the front or the outside."""
    nodes: Int[np.ndarray, " vertices"]
    """A node on a seam has a vertex in each of its panels."""
    pose: Vertices | None = None
    """A garment's, in which distances are measured, since its UVs leap at the seams."""
    has_inside: bool = False
    """Where the wearer is, and no light belongs."""
    bounds: tuple[float, float, float, float] = (0, 0, 1, 1)
    """The mesh's own UVs at the picture's top left and bottom right."""

    @classmethod
    def of_sheet(cls, shape: tuple[int, ...]) -> Self:
        return cls(shape, sheet_uv(shape), sheet_triangles(shape), np.arange(shape[0] * shape[1]))

    @classmethod
    def of_mesh(cls, positions: Vertices, triangles: np.ndarray, uv: Float[np.ndarray, "triangles 3 2"]) -> Self:
        """UVs that leave the unit square are a pattern in some unit, and the picture covers its bounding rectangle."""
        low, high = (uv.min(axis=(0, 1)), uv.max(axis=(0, 1))) if np.abs(uv - 0.5).max() > 0.51 else np.mgrid[:2, :2][0]
        distinct, corners = np.unique(np.c_[triangles.ravel(), uv.reshape(-1, 2).round(7)], axis=0, return_inverse=True)
        corners, (is_backwards, has_inside) = corners.reshape(-1, 3).astype(np.int32), _winding(positions, triangles)
        corners[is_backwards] = corners[is_backwards, ::-1]
        places, nodes = (distinct[:, 1:] - low) / (high - low), distinct[:, 0].astype(int)
        return cls((len(nodes),), places, corners, nodes, positions[nodes], has_inside, (*low.tolist(), *high.tolist()))

    def picture_size(self) -> tuple[float, float]:
        """On a garment, in metres, by the middling triangle."""
        assert self.pose is not None
        sides, steps = (np.diff(each[self.triangles], axis=1) for each in (self.pose, self.uv))
        laid_out = np.linalg.det(steps) != 0
        width, height = np.median(np.linalg.norm(np.linalg.solve(steps[laid_out], sides[laid_out]), axis=2), axis=0)
        return float(width), float(height)

    def lines(self, vertices: Vertices) -> list[Float[np.ndarray, "points 3"]]:
        """A light wireframe. A sheet's first line is its top edge."""
        if vertices.ndim == 3:
            kept = (np.linspace(0, count - 1, min(count, _LINES)).round().astype(int) for count in self.shape)
            thinned = vertices[np.ix_(*kept)]
            return [*thinned, *thinned.swapaxes(0, 1)]
        starts, ends, shares = self._contours
        return list(vertices[starts] + shares[..., None] * (vertices[ends] - vertices[starts]))

    @functools.cached_property
    def _contours(self) -> tuple[np.ndarray, ...]:
        """The panels' outlines and lines of equal u and v, as segments whose ends lie on edges."""
        border, following = Mesh.from_triangles(len(self.uv), self.triangles).border, np.roll(self.triangles, 1, axis=1)
        parts = [(border, border, 0.0 * border)]
        for values, level in itertools.product(self.uv.T, np.linspace(0, 1, _LINES)[1:-1]):
            crossed = (values[self.triangles] < level) != (values[following] < level)
            starts, ends = self.triangles[crossed].reshape(-1, 2), following[crossed].reshape(-1, 2)
            parts.append((starts, ends, (level - values[starts]) / (values[ends] - values[starts])))
        joined = [np.concatenate(each) for each in zip(*parts, strict=True)]
        return tuple(each[:: 1 + len(each) // _MAX_SEGMENTS] for each in joined)

    def normals(self, vertices: Vertices) -> Float[np.ndarray, "vertices 3"]:
        """Towards the front or the outside, and alike on both sides of a seam."""
        first, second, third = vertices.reshape(-1, 3)[self.triangles.T]
        normals = (self._faces @ np.cross(second - first, third - first))[self.nodes]
        return normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-20)

    def blurred(self, values: Float[np.ndarray, "vertices *more"]) -> Float[np.ndarray, "vertices *more"]:
        """The mean over each vertex's triangles, across seams too."""
        return (self._faces @ values.take(self.triangles.T, axis=0).mean(axis=0))[self.nodes]

    @functools.cached_property
    def _faces(self) -> csr_array:
        """The mean at each node of its triangles' values."""
        nodes = self.nodes[self.triangles.ravel()]
        sums = csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)) // 3)))
        return csr_array(diags_array(1 / np.bincount(nodes)) @ sums)


def _winding(positions: Vertices, triangles: Int[np.ndarray, "triangles 3"]) -> tuple[np.ndarray, bool]:
    """Which triangles face inwards, and whether the mesh is curved enough to tell. Panels are often wound both ways."""
    count, twins = len(triangles), twin_sides(Mesh.from_triangles(len(positions), triangles)).ravel()
    own, starts = np.flatnonzero(twins >= 0), np.roll(triangles, -1, axis=1).ravel()
    differs = starts[own] == starts[twins[own]]
    # Each triangle has two faces, and each face is joined to the one that continues it.
    pairs = [np.c_[own // 3 + count * face, twins[own] // 3 + count * (differs ^ face)] for face in (False, True)]
    sides = groups_of(2 * count, np.concatenate(pairs))
    first, second, third = positions[triangles.T]
    normals, middles = np.cross(second - first, third - first), (first + second + third) / 3
    areas = np.linalg.norm(normals, axis=1)
    outwards = middles - areas @ middles / areas.sum()
    bulges = (normals * outwards).sum(axis=1)
    totals = np.bincount(sides, np.r_[bulges, -bulges])
    return totals[sides[:count]] < 0, bool(totals.clip(0).sum() > _CURVED * areas @ np.linalg.norm(outwards, axis=1))
