"""Turns a mesh as a modelling program writes it into one piece of cloth."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.checks import coincident, groups_of, warn_of_pieces
from jaxsar.cloth.meshes.mesh import MAX_NODES, Mesh
from jaxsar.cloth.meshes.pattern import drawn_together
from jaxsar.cloth.meshes.polygons import corners_of, cuts
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive


class WeldedMesh(NamedTuple):
    """A triangle mesh whose seams have been closed, as `weld` and `read_mesh` return it."""

    positions: Float[np.ndarray, "nodes 3"]
    """The position of each node, in metres."""
    triangles: Int[np.ndarray, "triangles 3"]
    """The three nodes of each triangle."""
    node_of_vertex: Int[np.ndarray, " vertices"]
    """The node that each of the original vertices became, or -1 if it was in no face."""
    uv: Float[np.ndarray, "triangles 3 2"] | None = None
    """The texture coordinates of each corner, if any, with v running down the picture. A node on a seam has several."""
    pattern: Float[np.ndarray, "triangles 3 axes"] | None = None
    """Each triangle as it was cut, in metres, if the mesh was given a `uv_scale` or `seams`."""

    def nodes(self, vertices: Iterable[int]) -> list[int]:
        """Return the nodes that some of the original vertices became, in the same order and without repeats.

        Args:
            vertices: The indices of the vertices before welding, counted from 0.
        """
        count, vertices = len(self.node_of_vertex), list(vertices)
        for vertex in vertices:
            if not 0 <= vertex < count:
                raise InputError(f"vertex {vertex} does not exist; the vertices count from 0 to {count - 1}")
            if self.node_of_vertex[vertex] < 0:
                raise InputError(f"vertex {vertex} is in no face, so it is no part of the cloth; choose another")
        return list(dict.fromkeys(self.node_of_vertex[vertices].tolist()))

    def cloth(self, **options: Any) -> Cloth:
        """Build a cloth from this mesh. If the UVs lay it out in one piece, the warp runs along their v.

        Args:
            **options: The keyword arguments of `Cloth.from_mesh`. `pinned` counts nodes, not the original vertices, so
                convert those with `nodes`.
        """
        mesh = Mesh.from_triangles(len(self.positions), self.triangles)
        options.setdefault("flat_positions", self.flat_positions())
        options.setdefault("pattern", self.pattern)
        return Cloth.from_mesh(mesh, self.positions, **options)

    def panels(self) -> Int[np.ndarray, " triangles"]:
        """Return the panel of each triangle, counted from 0 in the order of the faces.

        A panel is a piece of the pattern or, without one, of the UVs.
        """
        count, laid_out = len(self.triangles), self.uv if self.pattern is None else self.pattern
        keys = self.triangles.reshape(-1, 1)
        if laid_out is not None:
            keys = np.c_[keys, laid_out.reshape(len(keys), -1).round(6)]
        corners = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return groups_of(4 * count, np.c_[np.repeat(np.arange(count), 3), count + corners])[:count]

    def flat_positions(self) -> Float[np.ndarray, "nodes 2"] | None:
        """Return each node's UV scaled to metres, or None unless the UVs lay the cloth out in one piece."""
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


def weld(vertices: Any, faces: Any, uv: Any = None, *, seams: Any = (), uv_scale: float | None = None) -> WeldedMesh:
    """Turn a mesh from a modelling program into one piece of cloth.

    It joins vertices that are in the same place, drops those that are in no face, and cuts the faces into triangles.
    Repeated and collapsed triangles are dropped too. The nodes keep the order of the vertices.
    A warning names any pieces that are not joined.

    Args:
        vertices: The positions of the vertices, in metres, of shape `(vertices, 3)`.
        faces: For each face, which may be any simple polygon, the indices of its vertices, counted from 0.
        uv: The texture coordinates of each corner of each triangle, of shape `(triangles, 3, 2)`. A face with more
            corners counts as a fan of triangles about its first corner.
        seams: Pairs of vertices that are sewn together, of shape `(pairs, 2)`. Their panels are drawn together, but
            keep their true size in `pattern`.
        uv_scale: The metres in one unit of the UVs. With it, they are the cloth's flat pattern.
    """
    (corners, counts), corner_uv = corners_of(faces), None
    if uv is not None:
        corner_uv = np.empty((len(corners), 2))
        corner_uv[cuts(corners, counts)] = uv
    return weld_corners(vertices, corners, counts, corner_uv, seams, uv_scale)


def weld_corners(
    vertices: Any,
    corners: Int[np.ndarray, " corners"],
    counts: Int[np.ndarray, " faces"],
    uv: Float[np.ndarray, "corners 2"] | None,
    seams: Any = (),
    uv_scale: float | None = None,
) -> WeldedMesh:
    vertices = np.asarray(vertices, float)
    if vertices.ndim != 2 or vertices.shape[1] != 3 or len(vertices) > 4 * MAX_NODES:
        raise InputError(
            f"vertices must be at most {4 * MAX_NODES:,} rows of x, y and z, but have shape {vertices.shape}"
        )
    if not np.isfinite(vertices).all():
        raise InputError(f"vertex {np.isfinite(vertices).all(axis=1).argmin()} is not a number")
    cut = cuts(corners, counts, vertices)
    triangles = corners[cut]
    first = coincident(vertices, triangles)
    if sewn := bool(np.size(seams)):
        groups = groups_of(len(first), np.r_[np.c_[np.arange(len(first)), first], _pairs(seams, triangles)])
        first = np.unique(groups, return_index=True)[1][groups]
    triangles = first[triangles]
    # Exporters write some faces twice, once for each side, and collapse the sides of others.
    kept = np.sort(np.unique(np.sort(triangles, axis=1), axis=0, return_index=True)[1])
    kept = kept[(triangles[kept] != np.roll(triangles[kept], 1, axis=1)).all(axis=1)]
    if len(kept) == 0:
        raise InputError("no face of the mesh has an area")
    used, node_of = np.unique(triangles[kept]), np.full(len(vertices), -1)
    node_of[used] = np.arange(len(used))
    positions, triangles, uv = vertices[used], node_of[triangles[kept]], None if uv is None else uv[cut[kept]]
    pattern = vertices[corners[cut[kept]]] if sewn else None
    if pattern is not None:
        positions = drawn_together(triangles, pattern)
    if uv_scale is not None:
        require_positive("the scale of the UVs", uv_scale)
        if uv is None:
            raise InputError("the mesh has no UVs to take its pattern from; export them, or leave out their scale")
        pattern = uv_scale * uv
    warn_of_pieces(positions, triangles)
    return WeldedMesh(positions, triangles, node_of[first], uv, pattern)


def _pairs(seams: Any, triangles: Int[np.ndarray, "triangles 3"]) -> Int[np.ndarray, "pairs 2"]:
    pairs = np.asarray(seams)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InputError(f"seams must be pairs of vertex numbers, of shape (pairs, 2), but have shape {pairs.shape}")
    if len(loose := np.setdiff1d(pairs, triangles)):
        raise InputError(f"a seam names vertex {loose[0]}, which is in no face; the vertices count from 0")
    return pairs
