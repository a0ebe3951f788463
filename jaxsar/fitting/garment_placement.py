"""Where to stick markers on a garment."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array

from jaxsar.cloth.garments.folds import Facets, softest_shapes
from jaxsar.cloth.garments.garment import Garment, require_garment_size
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.core.errors import InputError

_LEAST_SHAPES = 300
_SUPPORT = 1e2  # 1/m⁴; it keeps the garment's motion as a whole from outweighing its folds
_ALONG_FOLDS = 60.0  # less than the surface takes, which would crowd the hem for no gain
_PASSES = 3


def spread_markers(mesh: WeldedMesh, count: int, upwards: Float[np.ndarray, "3"]) -> Int[np.ndarray, " markers"]:
    """The nodes that leave the least doubt about the whole surface, if it bends as hanging cloth does.

    This is an A-optimal design. Markers are added one at a time, and then each is moved to its best place in turn.
    """
    require_garment_size(len(mesh.positions), count)
    if count > len(mesh.positions) // 2:
        raise InputError(f"a mesh of {len(mesh.positions)} nodes is too coarse for {count} markers; subdivide it")
    facets = Facets.of(mesh.positions, mesh.triangles, upwards)
    areas = facets.node_areas
    stiffness = csr_array(facets.bending(_ALONG_FOLDS) + diags_array(_SUPPORT * areas))
    shapes = softest_shapes(stiffness, areas, max(_LEAST_SHAPES, 2 * count))[1]
    # The amounts of these shapes are independent, and of unit variance.
    shapes = np.linalg.solve(np.linalg.cholesky(shapes.T @ (stiffness @ shapes)), shapes.T).T
    gram = shapes.T @ (areas[:, None] * shapes)
    noise = np.linalg.eigvalsh(gram)[::-1][count:].sum() / areas.sum() / 10
    doubt, spreads = np.eye(len(gram)), np.square(shapes).sum(axis=1) + noise
    gains, chosen = (shapes @ gram * shapes).sum(axis=1), np.full(count, -1)

    def observe(node: Any, variance: float) -> None:
        """A negative variance takes the marker away again."""
        change = doubt @ shapes[node]
        scale, weighted = 1 / (shapes[node] @ change + variance), gram @ change
        along, mixed = shapes @ change, shapes @ (doubt @ weighted)
        gains[:] += scale * along * (scale * along * (change @ weighted) - 2 * mixed)
        spreads[:] -= scale * along**2
        doubt[:] -= scale * np.outer(change, change)

    for marker in np.tile(np.arange(count), _PASSES):
        if chosen[marker] >= 0:
            observe(chosen[marker], -noise)
        chosen[marker] = -1
        chosen[marker] = np.where(np.isin(np.arange(len(areas)), chosen), -np.inf, gains / spreads).argmax()
        observe(chosen[marker], noise)
    return np.sort(chosen)


def garment_with(mesh: WeldedMesh, nodes: Int[np.ndarray, " markers"], upwards: Float[np.ndarray, "3"]) -> Garment:
    """With a marker on each of these nodes."""
    assert mesh.uv is not None
    triangles, corners = np.divmod(np.unique(mesh.triangles, return_index=True)[1][nodes], 3)
    return Garment(mesh.positions, mesh.triangles, mesh.uv, triangles, np.eye(3)[corners], upwards)
