"""The pieces from which a cloth was cut, which give each triangle its size when it is not stretched."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import splu

from jaxsar.cloth.meshes.checks import check_areas
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, cross3, is_traced, norm3

Pattern = Float[Array, "triangles 3 axes"]
"""Each triangle's corners, to the right and down on the flat fabric, or in space."""
_MOST_STRETCH = 3.0  # a pose that is this many times larger or smaller than its pattern is in another unit
_ANCHOR = 1e-6  # beside a weight of one for each edge, this keeps the sewn cloth where its panels were


def as_pattern(mesh: Mesh, given: Any, positions: Any) -> Pattern:
    """From a place for each node, or for each corner of each triangle."""
    count, shape = len(mesh.triangles), np.shape(given)
    if not count or shape[:-1] not in ((mesh.node_count,), (count, 3)) or shape[-1] not in (2, 3):
        raise InputError(
            f"a pattern is for a mesh with triangles, and must have shape ({mesh.node_count}, 2) or ({count}, 3, 2), "
            f"but has shape {shape}"
        )
    pattern = given if is_traced(given) else np.asarray(given, float)
    pattern = pattern[mesh.triangles] if len(shape) == 2 else pattern
    if not is_traced((pattern, positions)):
        posed = np.asarray(positions, float)[mesh.triangles]
        if not np.isfinite(pattern).all():
            raise InputError("the pattern holds something that is not a number")
        check_areas(mesh.triangles, np.pad(pattern, ((0, 0), (0, 0), (0, 3 - shape[-1]))), posed, "pattern")
        ratio = np.median(_perimeters(posed) / _perimeters(pattern))
        if not 1 / _MOST_STRETCH < ratio < _MOST_STRETCH:
            raise InputError(f"the cloth is placed at {ratio:.3g} times the size of its pattern; give both in metres")
    return as_floats(pattern)


def _perimeters(corners: Any) -> Float[np.ndarray, " triangles"]:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).sum(axis=1)


def in_space(pattern: Pattern) -> Float[Array, "triangles 3 3"]:
    return jnp.pad(pattern, ((0, 0), (0, 0), (0, 3 - pattern.shape[-1])))


def areas_of(corners: Float[Array, "triangles 3 3"]) -> Float[Array, " triangles"]:
    return norm3(1e6 * cross3(*((corners[:, end] - corners[:, 0]).T for end in (1, 2)))) / 2e6


def drawn_together(
    triangles: Int[np.ndarray, "triangles 3"], corners: Float[np.ndarray, "triangles 3 3"]
) -> Float[np.ndarray, "nodes 3"]:
    """The nodes that best keep every side of triangles that lay apart. A seam's gap is spread over its panels."""
    starts, ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    rows, signs = np.tile(np.arange(starts.size), 2), np.repeat([-1.0, 1.0], starts.size)
    sides = coo_array((signs, (rows, np.r_[starts, ends]))).tocsc()
    means = np.stack([np.bincount(starts, axis) for axis in corners.reshape(-1, 3).T], axis=1)
    means /= np.bincount(starts)[:, None]
    misses = (np.roll(corners, 1, axis=1) - corners).reshape(-1, 3) - sides @ means
    return means + splu((sides.T @ sides + _ANCHOR * eye_array(len(means))).tocsc()).solve(sides.T @ misses)
