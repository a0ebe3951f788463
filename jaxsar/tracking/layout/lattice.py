"""Arrange points that come in any order as a grid or a rope."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from jaxsar.cloth.meshes.flattening import Poses, classical_scaling, flatten, upright

Points = Float[np.ndarray, "points 3"]
Nodes = Int[np.ndarray, "rows columns"]

# A flat even grid scores 0, a deeply sagging rope about 0.15, and a grid taken for a rope about 0.8.
MAX_IRREGULARITY = 0.45
_ANGLES = np.radians(np.arange(0, 180, 4))
_MAX_REMOVED, _MAX_POINTS_SEARCHED = 4, 400


class Lattice(NamedTuple):
    nodes: Nodes
    """The point at each place. Stray points have none."""
    irregularity: float


def irregularity(poses: Poses, nodes: Nodes) -> float:
    """How far lines bend, cells skew, and neighbours' distances differ from link to link and from pose to pose."""
    grid = poses[:, nodes]
    links = [np.diff(lines, axis=1) for lines in (grid, grid.swapaxes(1, 2)) if lines.shape[1] > 1]
    lengths = [np.linalg.norm(link, axis=-1, keepdims=True) + 1e-9 for link in links]
    units = [link / length for link, length in zip(links, lengths, strict=True)]
    logs = [np.log(length) for length in lengths]
    cost = 3 * _mean_square([np.diff(unit, axis=1) for unit in units])
    cost += 0.15 * _mean_square([np.diff(log, axis=1) for log in logs])
    cost += 5 * _mean_square([np.diff(log, axis=0) for log in logs])
    if len(links) == 2:
        cost += 3 * _mean_square([np.diff(unit, axis=2) for unit in units])
        cost += _mean_square([np.diff(log, axis=2) for log in logs])
        cost += _mean_square([(units[0][:, :, 1:] * units[1].swapaxes(1, 2)[:, 1:]).sum(axis=-1)])
    return cost


def _mean_square(parts: list[np.ndarray]) -> float:
    values = np.concatenate([part.ravel() for part in parts])
    values = values[np.isfinite(values)]
    return float(values @ values) / max(len(values), 1)


def find_lattice(poses: Poses, shape: tuple[int, int] | None = None, leave_out: bool = True) -> Lattice | None:
    """The most regular arrangement, of this shape if given. Points that stand apart are left out if that helps."""
    if poses.shape[1] > _MAX_POINTS_SEARCHED:
        return _along_the_edges(poses, shape)
    found = None
    for kept in _subsets(poses[0]) if leave_out else [np.arange(poses.shape[1])]:
        count = len(kept)
        shapes = [(count // columns, columns) for columns in range(1, int(count**0.5) + 1) if count % columns == 0]
        for rows, columns in shapes if shape is None else [shape] * (shape[0] * shape[1] == count):
            nodes = kept[_arranged(poses[:, kept], rows, columns)]
            cost = irregularity(poses, nodes)
            # Leaving points out always helps a little, so it has to help a lot.
            if found is None or (cost if found.nodes.size == count else 3 * cost + 0.1) < found.irregularity:
                found = Lattice(nodes, cost)
        if found is not None and found.irregularity < 0.1 and found.nodes.size == poses.shape[1]:
            break
    return found


def _along_the_edges(poses: Poses, shape: tuple[int, int] | None) -> Lattice | None:
    """Many points are only tried as rows that run along an edge of the flat cloth."""
    count, flat = poses.shape[1], upright(flatten(poses).flat, poses[0], 1)
    shapes = [shape] if shape else [(rows, count // rows) for rows in range(1, count + 1)]
    tries = [_sorted(flat, angle, *each) for each in shapes if each[0] * each[1] == count for angle in (0, np.pi / 2)]
    return min((Lattice(nodes, irregularity(poses, nodes)) for nodes in tries), key=lambda at: at[1], default=None)


def _subsets(points: Points) -> Iterator[Int[np.ndarray, " kept"]]:
    """All points, then the largest cluster, then that less the points which fit their neighbours worst."""
    yield np.arange(len(points))
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    spacing = np.median(np.sort(distances, axis=1)[:, min(1, len(points) - 2)])
    clusters = connected_components(distances < 2.5 * spacing)[1]
    kept = np.flatnonzero(clusters == np.bincount(clusters).argmax())
    if 2 <= len(kept) < len(points):
        yield kept
    for _ in range(min(_MAX_REMOVED, len(kept) - 6)):
        centred = points[kept] - points[kept].mean(axis=0)
        off_plane = np.abs(centred @ np.linalg.svd(centred, full_matrices=False)[2][2])
        nearest = np.sort(distances[np.ix_(kept, kept)], axis=1)[:, :2].mean(axis=1)
        kept = np.delete(kept, np.argmax(off_plane + np.abs(nearest - spacing)))
        yield kept


def _arranged(poses: Poses, rows: int, columns: int) -> Nodes:
    if min(rows, columns) == 1:
        tries = [chain.reshape(rows, columns) for chain in _chains(poses)]
    else:
        first = poses[:1]
        tries = [_sorted(flat, angle, rows, columns) for flat in _flattened(poses[0]) for angle in _ANGLES]
        tries = sorted({nodes.tobytes(): nodes for nodes in tries}.values(), key=lambda at: irregularity(first, at))
        tries = tries[:4] + [_refined(poses[0], nodes) for nodes in tries[:4]]
    return min(tries, key=lambda nodes: irregularity(poses, nodes))


def _chains(poses: Poses) -> Iterator[Int[np.ndarray, " points"]]:
    """From each likely end, step to the nearest point that is left."""
    distances = np.nanmax([cdist(pose, pose) for pose in poses], axis=0)
    near = np.argsort(distances, axis=1)[:, 1:3]
    # An end has both of its nearest points on one side.
    one_sided = np.linalg.norm((poses[0][near] - poses[0][:, None]).sum(axis=1), axis=-1)
    for start in np.argsort(-one_sided)[:12]:
        chain, left = [start], distances.copy()
        while len(chain) < len(distances):
            left[:, chain[-1]] = np.inf
            chain.append(left[chain[-1]].argmin())
        yield np.array(chain)


def _flattened(points: Points) -> Iterator[Float[np.ndarray, "points 2"]]:
    """Seen face on, and unrolled by distances along the surface."""
    distances = cdist(points, points)
    reach = np.sort(distances, axis=1)[:, min(5, len(points) - 1)]
    for apart in (distances, shortest_path(np.where(distances <= reach[:, None], distances, 0), directed=False)):
        if np.isfinite(apart).all():
            yield classical_scaling(apart)[:, ::-1]


def _sorted(flat: Float[np.ndarray, "points 2"], angle: float, rows: int, columns: int) -> Nodes:
    down, across = flat @ [np.cos(angle), np.sin(angle)], flat @ [-np.sin(angle), np.cos(angle)]
    nodes = np.argsort(down).reshape(rows, columns)
    return np.take_along_axis(nodes, np.argsort(across[nodes], axis=1), axis=1)


def _refined(points: Points, nodes: Nodes) -> Nodes:
    """Fit a smooth sheet, and give each of its places the nearest point. This mends rows that sag into each other."""
    u, v = np.meshgrid(*(np.linspace(-1, 1, size) for size in nodes.shape), indexing="ij")
    basis = np.polynomial.polynomial.polyvander2d(u.ravel(), v.ravel(), [min(size // 2, 3) for size in nodes.shape])
    for _ in range(8):
        sheet = basis @ np.linalg.lstsq(basis, points[nodes.ravel()])[0]
        nodes = linear_sum_assignment(cdist(sheet, points, "sqeuclidean"))[1].reshape(nodes.shape)
    return nodes


def symmetries(nodes: Nodes, shape: tuple[int, int] | None = None) -> list[Nodes]:
    """The same arrangement from each corner and in each direction, in this shape if given. A rope is one column."""
    turns = [turned for turned in (nodes, nodes.T) if turned.shape == shape or (shape is None and len(turned) > 1)]
    return [turned[::down, ::across] for turned in turns for down in (1, -1) for across in (1, -1)]
