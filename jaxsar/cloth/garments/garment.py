"""A garment's mesh, and the places of the markers on it."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_count, require_shape

MAX_GARMENT_NODES, _MAX_WEIGHTS = 50_000, 25_000_000
_NEAREST = 4  # markers that count as next to one, and as many again as near it


@dataclass(frozen=True, eq=False, repr=False)
class Garment:
    """A garment's own mesh with markers on it, as `find_layout` gives it. It is static under `jit`."""

    positions: Float[np.ndarray, "nodes 3"]
    """The mesh's pose in metres, turned to the axes of the takes and counted from the middle of its markers."""
    triangles: Int[np.ndarray, "triangles 3"]
    """The three nodes of each triangle."""
    uv: Float[np.ndarray, "triangles 3 2"]
    """The texture coordinates of each corner, with v running down the picture."""
    marker_triangles: Int[np.ndarray, " markers"]
    """The triangle on which each marker sits."""
    marker_shares: Float[np.ndarray, "markers 3"]
    """The barycentric coordinates of each marker on its triangle."""
    upwards: Float[np.ndarray, "3"]
    """The unit vector against gravity, which says how the folds run."""

    def __post_init__(self) -> None:
        nodes, triangles, markers = len(self.positions), len(self.triangles), len(self.marker_triangles)
        require_garment_size(nodes, markers)
        require_shape("a garment's positions", self.positions, nodes, 3)
        require_shape("a garment's UVs", self.uv, triangles, 3, 2)
        require_shape("the markers' barycentric coordinates", self.marker_shares, markers, 3)
        if not (np.isin(self.triangles, range(nodes)).all() and np.isin(self.marker_triangles, range(triangles)).all()):
            raise InputError("a garment names a node or a triangle that it lacks")

    def __repr__(self) -> str:
        return f"Garment({len(self.positions)} nodes, {len(self.marker_triangles)} markers)"

    @property
    def marker_uv(self) -> Float[np.ndarray, "markers 2"]:
        """The texture coordinates of each marker."""
        return np.einsum("mc,mcx->mx", self.marker_shares, self.uv[self.marker_triangles])

    @functools.cached_property
    def _sampling(self) -> csr_array:
        """From the nodes to the markers."""
        return by_corner(self.triangles[self.marker_triangles], self.marker_shares, len(self.positions))

    @functools.cached_property
    def _to_nodes(self) -> Float[np.ndarray, "markers nodes"]:
        """Along the cloth. It is infinite to another piece."""
        count, corners = len(self.positions), self.triangles[self.marker_triangles]
        legs = np.linalg.norm(self.positions[corners] - (self._sampling @ self.positions)[:, None], axis=-1)
        starts = np.repeat(count + np.arange(len(corners)), 3)
        paths = paths_along(self.positions, self.triangles).tocoo()
        ends = np.r_[paths.row, paths.col, starts], np.r_[paths.col, paths.row, corners.ravel()]
        graph = csr_array((np.r_[paths.data, paths.data, legs.ravel() + 1e-12], ends), (count + len(corners),) * 2)
        return dijkstra(graph, indices=starts[::3])[:, :count]

    @functools.cached_property
    def _apart(self) -> Float[np.ndarray, "markers markers"]:
        """Along the cloth, which no two markers can exceed. Pieces that are not joined count as far apart."""
        places, size = self._sampling @ self.positions, np.linalg.norm(np.ptp(self.positions, axis=0))
        along, straight = self._sampling @ self._to_nodes.T, cdist(places, places)
        along = np.where(np.isfinite(along), np.maximum(along, straight), straight + size)
        return np.minimum(along, along.T) * ~np.eye(len(places), dtype=bool)

    def _marker_mesh(self) -> Mesh:
        """It joins markers that are near along the cloth, and not those that merely face each other."""
        count = len(self.marker_triangles)
        near = np.argsort(self._apart - np.eye(count), axis=1)[:, : 1 + 2 * _NEAREST]
        ranks, own = np.divmod(np.arange(count * (near.shape[1] - 1)), count)
        springs, first = np.unique(np.sort(np.c_[own, near[own, 1 + ranks]], axis=1), axis=0, return_index=True)
        return Mesh(count, springs, ranks[first] // _NEAREST, np.unique(np.sort(near[:, :3], axis=1), axis=0))


def require_garment_size(nodes: int, markers: int) -> None:
    require_count("the number of a garment's nodes", nodes, MAX_GARMENT_NODES)
    require_count("a garment's nodes times its markers", nodes * markers, _MAX_WEIGHTS)


def by_corner(corners: Int[np.ndarray, "rows 3"], values: Float[np.ndarray, "rows 3"], nodes: int) -> csr_array:
    """The matrix that sums a triangle's corners with these weights."""
    return csr_array((values.ravel(), (np.repeat(np.arange(len(corners)), 3), corners.ravel())), (len(corners), nodes))


def paths_along(positions: Float[np.ndarray, "nodes 3"], triangles: Int[np.ndarray, "triangles 3"]) -> csr_array:
    """The edges and the cuts across them, each once, with their lengths."""
    first, second = Mesh.from_triangles(len(positions), triangles).springs.T
    lengths = np.linalg.norm(positions[second] - positions[first], axis=1)
    return csr_array((lengths + 1e-12, (first, second)), (len(positions),) * 2)
