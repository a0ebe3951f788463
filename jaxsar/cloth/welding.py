"""Turns a mesh as a modelling program writes it into one piece of cloth."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.checks import coincident
from jaxsar.cloth.mesh import MAX_NODES, Mesh, triangulated
from jaxsar.cloth.model import Cloth
from jaxsar.errors import InputError


class WeldedMesh(NamedTuple):
    positions: Float[np.ndarray, "nodes 3"]
    triangles: Int[np.ndarray, "triangles 3"]
    node_of_vertex: Int[np.ndarray, " vertices"]
    """The node that each of the original vertices became, or -1 if it was in no face."""
    uv: Float[np.ndarray, "triangles 3 2"] | None = None
    """Of each corner, with v running down the picture. A node on a seam has several."""

    def nodes(self, vertices: Iterable[int]) -> list[int]:
        """The nodes of these original vertices, which count from 0."""
        count, vertices = len(self.node_of_vertex), list(vertices)
        for vertex in vertices:
            if not 0 <= vertex < count:
                raise InputError(f"vertex {vertex} does not exist; the vertices count from 0 to {count - 1}")
            if self.node_of_vertex[vertex] < 0:
                raise InputError(f"vertex {vertex} is in no face, so it is no part of the cloth; choose another")
        return list(dict.fromkeys(self.node_of_vertex[vertices].tolist()))

    def cloth(self, **options: Any) -> Cloth:
        """Options are those of `Cloth.from_mesh`, so `pinned` counts nodes. The warp runs along v of the UVs."""
        mesh = Mesh.from_triangles(len(self.positions), self.triangles)
        options.setdefault("flat_positions", self.flat_positions())
        return Cloth.from_mesh(mesh, self.positions, **options)

    def flat_positions(self) -> Float[np.ndarray, "nodes 2"] | None:
        """The UVs in metres, if they lay the cloth out in one piece."""
        if self.uv is None:
            return None
        flat = np.zeros((len(self.positions), 2))
        flat[self.triangles] = self.uv
        if not np.allclose(flat[self.triangles], self.uv, atol=1e-5):
            return None
        sides, steps = (
            np.diff(each[self.triangles], axis=1).reshape(-1, each.shape[1]) for each in (self.positions, flat)
        )
        scales = np.linalg.lstsq(steps**2, (sides**2).sum(axis=1))[0]
        return (flat - flat.min(axis=0)) * np.sqrt(scales) if (scales > 0).all() else None


def weld(vertices: Any, faces: Any, uv: Any = None) -> WeldedMesh:
    """Join vertices that are in the same place, drop those in no face, and cut the faces into triangles.

    The nodes keep the order of the vertices. `uv` is given for each corner of each triangle.
    """
    vertices, triangles = np.asarray(vertices, float), triangulated(faces)
    if vertices.ndim != 2 or vertices.shape[1] != 3 or len(vertices) > 4 * MAX_NODES:
        raise InputError(
            f"vertices must be at most {4 * MAX_NODES:,} rows of x, y and z, but have shape {vertices.shape}"
        )
    if not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise InputError(f"a face names a vertex that does not exist; they count from 0 to {len(vertices) - 1}")
    if not np.isfinite(vertices).all():
        raise InputError(f"vertex {np.isfinite(vertices).all(axis=1).argmin()} is not a number")
    first = coincident(vertices, triangles)
    triangles = first[triangles]
    # Exporters write some faces twice, once for each side, and collapse the sides of others.
    kept = np.sort(np.unique(np.sort(triangles, axis=1), axis=0, return_index=True)[1])
    kept = kept[(triangles[kept] != np.roll(triangles[kept], 1, axis=1)).all(axis=1)]
    if len(kept) == 0:
        raise InputError("no face of the mesh has an area")
    used, node_of = np.unique(triangles[kept]), np.full(len(vertices), -1)
    node_of[used] = np.arange(len(used))
    return WeldedMesh(
        vertices[used], node_of[triangles[kept]], node_of[first], None if uv is None else np.asarray(uv)[kept]
    )
