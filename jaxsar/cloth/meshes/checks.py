"""Finds the faults that meshes from modelling programs have, and names their places."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.errors import InputError

# As shares of the mesh's usual edge.
_SAME_PLACE, _SLIVER = 1e-3, 1e-3
_PIECES_NAMED = 6
Corners = Float[np.ndarray, "triangles 3 3"]


def place(point: Any) -> str:
    return "({:.3f}, {:.3f}, {:.3f})".format(*np.asarray(point))


def check_geometry(mesh: Mesh, positions: Float[np.ndarray, "nodes 3"], spread_mass: bool, solid: bool) -> None:
    """`spread_mass` says that each node needs an area, and `solid` that each triangle needs a shape."""
    if not np.isfinite(positions).all():
        raise InputError(f"the position of node {np.isfinite(positions).all(axis=1).argmin()} is not a number")
    unused = np.setdiff1d(np.arange(mesh.node_count), mesh.triangles if len(mesh.triangles) else mesh.springs)
    if spread_mass and len(unused):
        raise InputError(
            f"node {unused[0]}, at {place(positions[unused[0]])}, is in no face; "
            "remove it, or build the cloth from jaxsar.weld(vertices, faces)"
        )
    lengths = np.linalg.norm(positions[mesh.springs[:, 1]] - positions[mesh.springs[:, 0]], axis=1)
    if lengths.min() == 0:
        first, second = mesh.springs[lengths.argmin()]
        raise InputError(
            f"nodes {first} and {second} are both at {place(positions[first])}, so the spring between them has no "
            "rest length; move one, or merge them"
        )
    if solid and len(mesh.triangles):
        check_areas(mesh.triangles, positions[mesh.triangles], positions[mesh.triangles], "mesh")


def check_areas(triangles: Int[np.ndarray, "triangles 3"], corners: Corners, posed: Corners, name: str) -> None:
    sides = corners - np.roll(corners, 1, axis=1)
    lengths = np.linalg.norm(sides, axis=2)
    heights = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / (lengths.max(axis=1) + 1e-300)
    if heights[worst := heights.argmin()] <= _SLIVER * np.median(lengths):
        raise InputError(
            f"triangle {worst}, of nodes {', '.join(map(str, triangles[worst]))} near "
            f"{place(posed[worst].mean(axis=0))}, has almost no area; mend the {name} there"
        )


def warn_of_seams(mesh: Mesh, positions: Float[np.ndarray, "nodes 3"]) -> None:
    groups = coincident(positions, mesh.triangles)
    if len(twins := np.flatnonzero(groups != np.arange(len(groups)))):
        warnings.warn(
            f"nodes {groups[twins[0]]} and {twins[0]} are both at {place(positions[twins[0]])} but are not joined, so "
            "the cloth is cut there; to close such seams, build it from jaxsar.weld(vertices, faces)",
            stacklevel=3,
        )
    else:
        warn_of_pieces(positions, mesh.triangles)


def warn_of_pieces(positions: Float[np.ndarray, "nodes 3"], triangles: Int[np.ndarray, "triangles 3"]) -> None:
    labels = groups_of(len(positions), np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    if len(pieces := np.unique(labels[triangles])) > 1:
        members = (positions[labels == piece] for piece in pieces[:_PIECES_NAMED])
        listed = ", ".join(f"{len(each)} nodes about {place(each.mean(axis=0))}" for each in members)
        warnings.warn(
            f"the mesh is in {len(pieces)} pieces that are not joined, so each falls unless it is held: {listed}"
            f"{', ...' * (len(pieces) > _PIECES_NAMED)}. To sew them, give seams, or put their vertices in one place.",
            stacklevel=4,
        )


def coincident(positions: Float[np.ndarray, "nodes 3"], triangles: Int[np.ndarray, "triangles 3"]) -> np.ndarray:
    """For each vertex, the first that is in the same place."""
    edge = np.median(np.linalg.norm(positions[triangles] - positions[np.roll(triangles, 1, axis=1)], axis=-1))
    distinct, index = np.unique(positions, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(_SAME_PLACE * edge, output_type="ndarray")
    labels = groups_of(len(distinct), pairs)[index.ravel()]
    return np.unique(labels, return_index=True)[1][labels]


def groups_of(count: int, pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, " count"]:
    """Which of these many things the pairs join. Groups are numbered in the order of their first members."""
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
