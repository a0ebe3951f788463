"""Lay markers out on the flat cloth, from the distances between them, and join them into triangles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import laplacian, minimum_spanning_tree, shortest_path
from scipy.sparse.linalg import eigsh, splu
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist

Poses = Float[np.ndarray, "poses markers 3"]
"""The first is complete. NaN marks a hidden marker in the others."""
Flat = Float[np.ndarray, "markers 2"]
"""Metres to the right and down."""
Pairs = Int[np.ndarray, "pairs 2"]
_NEAR = 8  # neighbours of each point
_POSES_SEARCHED = 6
_ROUNDS = 150  # of the refinement
# A triangle on the rim is no cloth if its outer edge faces so blunt an angle, or is so many spacings long.
_MAX_RIM_ANGLE, _MAX_RIM_EDGE = np.radians(125), 2.6


class Flattening(NamedTuple):
    flat: Flat
    strain: float
    """The RMS share by which near markers' distances had to change. It is a few hundredths for a cloth."""


def near_pairs(poses: Poses) -> Pairs:
    """Markers that stay near each other, which those that only meet in a fold do not. The pairs connect all markers."""
    apart = cdist(poses[0], poses[0]) + 1e-9
    for index in np.unique(np.linspace(0, len(poses) - 1, _POSES_SEARCHED).astype(int)):
        apart = np.fmax(apart, cdist(poses[index], poses[index]))
    np.fill_diagonal(apart, 0)
    nearest = np.argsort(apart, axis=1)[:, 1 : 1 + _NEAR]
    pairs = np.c_[np.repeat(np.arange(len(apart)), nearest.shape[1]), nearest.ravel()]
    pairs = np.r_[pairs, np.transpose(minimum_spanning_tree(csr_array(apart)).nonzero())]
    return np.unique(np.sort(pairs, axis=1), axis=0)


def lengths_of(poses: Poses, pairs: Pairs) -> Float[np.ndarray, "poses pairs"]:
    return np.linalg.norm(poses[:, pairs[:, 1]] - poses[:, pairs[:, 0]], axis=-1)


def classical_scaling(apart: Float[np.ndarray, "markers markers"]) -> Flat:
    """The points in a plane that best keep these distances. With distances along a surface, this is Isomap."""
    squares = apart**2
    centred = (squares.mean(axis=0) + squares.mean(axis=1, keepdims=True) - squares - squares.mean()) / 2
    sizes, axes = np.linalg.eigh(centred) if len(apart) < 200 else eigsh(centred, 2, which="LA", v0=centred[0])
    return axes[:, :-3:-1] * np.sqrt(np.abs(sizes[:-3:-1]))


def flatten(poses: Poses) -> Flattening:
    """Isomap, refined by stress majorisation. Cloth folds but hardly stretches, so a pair counts at its tautest."""
    count, pairs = poses.shape[1], near_pairs(poses)
    taut = np.nanpercentile(lengths_of(poses, pairs), 95, axis=0) + 1e-6
    first, second = pairs.T

    def graph(values: np.ndarray) -> csr_array:
        return csr_array((np.r_[values, values], (np.r_[first, second], np.r_[second, first])), (count, count))

    flat = classical_scaling(shortest_path(graph(taut)))
    weights = (taut.mean() / np.maximum(taut, taut.mean() / 2)) ** 2
    solver = splu((laplacian(graph(weights)) + diags_array(np.full(count, 1e-9))).tocsc())
    for _ in range(_ROUNDS):
        lengths = np.linalg.norm(flat[second] - flat[first], axis=1) + 1e-9
        flat = solver.solve(laplacian(graph(weights * taut / lengths)) @ flat)
    strains = np.linalg.norm(flat[second] - flat[first], axis=1) / taut - 1
    return Flattening(flat - flat.mean(axis=0), float(np.sqrt(np.mean(strains**2))))


def is_line(flat: Flat) -> bool:
    long, short = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False)
    return bool(short < 0.6 * long / len(flat))


def upright(flat: Flat, pose: Float[np.ndarray, "markers 3"], up: int) -> Flat:
    """Turned to hang as in `pose`, with its edges along the axes if they nearly are, and with its corner at zero.

    To the right is where x rises, or the other level axis if the cloth lies more along that.
    """
    slopes = np.linalg.lstsq(flat - flat.mean(axis=0), pose - pose.mean(axis=0))[0]
    level = [0, 3 - up]
    down = -slopes[:, up] if np.linalg.norm(slopes[:, up]) > 0.3 else slopes[:, level[1]]
    corners = flat[ConvexHull(flat, qhull_options="QJ").vertices]
    edges = np.roll(corners, 1, axis=0) - corners
    angle = np.arctan2(down[1], down[0])
    turns = np.r_[0, (np.arctan2(edges[:, 1], edges[:, 0]) - angle + np.pi / 4) % (np.pi / 2) - np.pi / 4]
    sine, cosine = np.sin(angle + turns), np.cos(angle + turns)
    frames = np.array([[sine, cosine], [-cosine, sine]]).transpose(2, 0, 1)
    frame = frames[np.argmin(np.log(np.ptp(corners @ frames, axis=1).prod(axis=1) + 1e-12) + 0.6 * turns**2)]
    across = (frame[:, 0] @ slopes)[level]
    turned = flat @ frame * [np.sign(across[np.abs(across).argmax()]) or 1, 1]
    return turned - turned.min(axis=0)


def triangulate(flat: Flat) -> Int[np.ndarray, "triangles 3"]:
    """Delaunay's triangles, less the slivers on the rim and those that span a bay in the cloth's outline."""
    triangles = Delaunay(flat, qhull_options="QJ").simplices
    spacing = np.sort(cdist(flat, flat), axis=1)[:, 1:4].mean(axis=1)
    while len(triangles) > 1:
        starts, ends, tips = (np.roll(triangles, -shift, axis=1).ravel() for shift in range(3))
        outer = _on_rim(triangles)
        first, second = flat[starts] - flat[tips], flat[ends] - flat[tips]
        cosines = (first * second).sum(axis=1) / (
            np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-18
        )
        spans = np.linalg.norm(first - second, axis=1) / (np.maximum(spacing[starts], spacing[ends]) + 1e-12)
        excess = np.maximum(np.arccos(cosines.clip(-1, 1)) / _MAX_RIM_ANGLE, spans / _MAX_RIM_EDGE)
        # A triangle whose tip is on the rim too holds the sheet together.
        excess *= outer & ~np.isin(tips, np.r_[starts[outer], ends[outer]])
        if excess.max() <= 1:
            break
        triangles = np.delete(triangles, excess.argmax() // 3, axis=0)
    return triangles


def rim_of(triangles: Int[np.ndarray, "triangles 3"]) -> Int[np.ndarray, " rim"]:
    outer = _on_rim(triangles)
    return np.union1d(triangles.ravel()[outer], np.roll(triangles, -1, axis=1).ravel()[outer])


def _on_rim(triangles: Int[np.ndarray, "triangles 3"]) -> np.ndarray:
    """For the edge from each corner to the next, whether no other triangle has it."""
    starts, ends = triangles.ravel().astype(int), np.roll(triangles, -1, axis=1).ravel().astype(int)
    keys = np.minimum(starts, ends) * (starts.max() + 1) + np.maximum(starts, ends)
    _, edges, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[edges] == 1
