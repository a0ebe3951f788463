"""Find where markers sit on a garment's mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxsar.cloth.contact.geometry import Patch
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats

Points = Float[np.ndarray, "points 3"]
_CANDIDATES, _ROUNDS = 32, 30
_DAMPING = 0.01  # of a marker's pull; it keeps the mesh from sliding where it could, as round a skirt
_USUAL_MISS = 0.01  # of the mesh's size, past which a marker pulls less
_PLACE_TOLERANCE = 0.01  # of the mesh's or the pattern's size


class Spots(NamedTuple):
    triangles: Int[np.ndarray, " points"]
    shares: Float[np.ndarray, "points 3"]

    def on(self, corners: Float[np.ndarray, "triangles 3 axes"]) -> Float[np.ndarray, "points axes"]:
        return np.einsum("pc,pcx->px", self.shares, corners[self.triangles])


def size_of(points: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(points.reshape(-1, points.shape[-1]), axis=0)))


def nearest_spots(corners: Float[np.ndarray, "triangles 3 3"], points: Points) -> Spots:
    near = np.reshape(KDTree(corners.mean(axis=1)).query(points, min(_CANDIDATES, len(corners)))[1], (len(points), -1))
    shares, misses = _on_each(corners[near], points[:, None])
    best = np.arange(len(points)), misses.argmin(axis=1)
    return Spots(near[best], shares[best])


def _on_each(corners: Float[np.ndarray, "*batch 3 3"], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's nearest barycentric coordinates, and how far they are."""
    offsets = corners - points[..., None, :]
    u, v = np.asarray(_nearest(as_floats(np.moveaxis(offsets, (-2, -1), (0, 1)))), float)
    shares = np.stack([1 - u - v, u, v], axis=-1)
    return shares, np.linalg.norm(np.einsum("...c,...cx->...x", shares, offsets), axis=-1)


@jax.jit
def _nearest(corners: jax.Array) -> tuple[jax.Array, jax.Array]:
    return Patch.of([0 * corners[0], *corners], True).nearest(True)


def registered(mesh: WeldedMesh, points: Points) -> Float[np.ndarray, "nodes 3"]:
    """The pose, moved rigidly and no farther than it must be to meet the points, by point-to-plane ICP."""
    middle, size, change = mesh.positions.mean(axis=0), size_of(mesh.positions), np.zeros(6)
    corners, lever = mesh.positions[mesh.triangles] - middle, size / 4
    for _ in range(_ROUNDS):
        local = Rotation.from_rotvec(change[:3] / lever).apply(points - middle) + change[3:]
        offsets = local - nearest_spots(corners, local).on(corners)
        misses = np.linalg.norm(offsets, axis=1)
        normals, weights = offsets / (misses[:, None] + 1e-12), 1 / (1 + (misses / (_USUAL_MISS * size)) ** 2)
        slopes, damping = np.c_[np.cross(local - change[3:], normals) / lever, normals], _DAMPING * weights.sum()
        matrix = slopes.T @ (weights[:, None] * slopes) + damping * np.eye(6)
        change -= np.linalg.solve(matrix, slopes.T @ (weights * misses) + damping * change)
    return Rotation.from_rotvec(-change[:3] / lever).apply(mesh.positions - middle - change[3:]) + middle


def following(
    paths: Float[np.ndarray, "frames nodes 3"],
    triangles: np.ndarray,
    marker: Float[np.ndarray, "frames 3"],
    penalties: Float[np.ndarray, " nodes"],
) -> tuple[Spots, float]:
    """The spot that stays nearest to a marker while the mesh moves, and their RMS distance. `penalties` are in m²."""
    seen = np.isfinite(marker).all(axis=1)
    offsets = (paths[seen] - marker[seen, None]).swapaxes(0, 1).reshape(paths.shape[1], -1) / seen.sum() ** 0.5
    near = np.flatnonzero((triangles == (np.square(offsets).sum(axis=1) + penalties).argmin()).any(axis=1))
    # Three paths span three dimensions, in which the nearest point is found as in space.
    shares, misses = _on_each(np.linalg.qr(offsets[triangles[near]].mT)[1].mT, np.zeros(3))
    return Spots(near[misses.argmin()], shares[misses.argmin()]), float(misses.min())


def given_spots(mesh: WeldedMesh, names: Sequence[str], places: Sequence[Any]) -> Spots:
    """Each place is a vertex of the file, a UV, or a point of the mesh's pose."""
    assert mesh.uv is not None
    sizes = {np.size(place) for place in places}
    if sizes not in ({1}, {2}, {3}) or not np.isfinite(points := np.array(places, float)).all():
        raise InputError("the markers' places must all be vertices, all be UVs, or all be points in space")
    if sizes == {1}:
        points = mesh.positions[[mesh.nodes([int(vertex)])[0] for vertex in points.ravel()]]
    corners = mesh.positions[mesh.triangles]
    if sizes == {2}:
        corners, points = np.pad(mesh.uv, ((0, 0), (0, 0), (0, 1))), np.pad(points, ((0, 0), (0, 1)))
        _require_one_panel(mesh, corners, names, points)
    spots = nearest_spots(corners, points)
    misses = np.linalg.norm(spots.on(corners) - points, axis=1)
    if misses.max() > _PLACE_TOLERANCE * size_of(corners):
        where = "the pattern" if sizes == {2} else "the mesh"
        raise InputError(f"the place of marker {names[misses.argmax()]} is not on {where}; check its numbers")
    return spots


def _require_one_panel(mesh: WeldedMesh, flat: np.ndarray, names: Sequence[str], points: Points) -> None:
    for name, point in zip(names, points, strict=True):
        shares, misses = _on_each(flat, point)
        on = np.flatnonzero(misses < misses.min() + 1e-6)
        if size_of(Spots(on, shares[on]).on(mesh.positions[mesh.triangles])) > _PLACE_TOLERANCE * size_of(
            mesh.positions
        ):
            raise InputError(f"panels overlap in the pattern at the UV of marker {name}; give vertices in its place")
