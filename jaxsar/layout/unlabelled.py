"""Find a cloth's markers in a take whose columns mean nothing."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxsar.cloth.model import Cloth
from jaxsar.errors import InputError
from jaxsar.layout.lattice import MAX_IRREGULARITY, Lattice, Nodes, Points, find_lattice
from jaxsar.takes.take import Take
from jaxsar.tracking.noise import ClothNoise
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker

_MOMENTS, _TRIES_FOR_EACH_COUNT, _FRAMES_FOLLOWED = 100, 3, 10
_MAX_POSES_TRIED, _MIN_SHARE_SEEN = 3, 0.4


def _seen(take: Take, frame: int) -> Points:
    points = take.positions[frame]
    return points[np.isfinite(points).all(axis=1)][: 2 * MAX_MARKERS]


def _spacing(points: Points) -> float:
    return float(np.median(np.sort(cdist(points, points), axis=1)[:, 1]))


def looks_unlabelled(take: Take) -> bool:
    """Whether points keep changing columns: from row to row, or each time that they come back into view."""
    seen = take.seen()
    usual = np.percentile(seen.sum(axis=1), 95)
    fragments = seen.any(axis=0).sum() > 1.5 * usual + 2 and (seen.mean(axis=0) > 0.5).sum() < 0.9 * usual
    return bool(fragments) or swaps_columns(take)


def swaps_columns(take: Take) -> bool:
    """Whether a point's successor in the next row is often in another column."""
    seen, moved, stayed = take.seen(), 0, 0
    for frame in np.unique(np.linspace(0, max(len(take) - 2, 0), 200).astype(int))[: len(take) - 1]:
        columns = np.flatnonzero(seen[frame] & seen[frame + 1])[: 2 * MAX_MARKERS]
        steps = cdist(take.positions[frame, columns], take.positions[frame + 1, columns], "sqeuclidean")
        # Markers that share a place, as in some body models, are no nearer to each other than to themselves.
        jumped = steps[linear_sum_assignment(steps)] < steps.diagonal() / 9
        moved, stayed = moved + jumped.sum(), stayed + (~jumped).sum()
    return bool(moved > 0.1 * stayed)


def _lasting_points(take: Take, frame: int) -> Points:
    """The points of a frame that can be followed for a moment. A flash of a reflection cannot."""
    start = _seen(take, frame)
    if len(start) < 2:
        return start
    points, sightings, reach = start.copy(), np.zeros(len(start)), _spacing(start) / 2
    later = range(frame + 1, min(frame + 1 + _FRAMES_FOLLOWED, len(take)))
    for following in (_seen(take, index) for index in later):
        distances = np.minimum(cdist(points, following), reach)
        old, new = linear_sum_assignment(distances)
        near = distances[old, new] < reach
        points[old[near]] = following[new[near]]
        sightings[old[near]] += 1
    return start[sightings >= min(len(later) / 2, np.median(sightings) / 2)]


def _rest_poses(take: Take, shape: tuple[int, int] | None) -> list[Float[np.ndarray, "rows columns 3"]]:
    """The regular grids that the points form, largest first, each as it is first seen."""
    tries: dict[int, int] = {}
    found: list[tuple[Points, Lattice]] = []
    for frame in np.unique((np.linspace(0, 1, _MOMENTS) ** 2 * (len(take) - 1)).astype(int)):
        points = _lasting_points(take, int(frame))
        tries[len(points)] = tries.get(len(points), 0) + 1
        enough = max([2, *(lattice.nodes.size for _, lattice in found if lattice.irregularity < 0.03)])
        if len(points) >= enough and tries[len(points)] <= _TRIES_FOR_EACH_COUNT:
            lattice = find_lattice(points[None], shape)
            if lattice is not None and lattice.irregularity < MAX_IRREGULARITY:
                found.append((points, lattice))
    least = min((lattice.irregularity for _, lattice in found), default=0)
    good = [points[lattice.nodes] for points, lattice in found if lattice.irregularity <= 2 * least + 0.05]
    return sorted({pose.shape: pose for pose in reversed(good)}.values(), key=lambda pose: -pose.size)


def label_afresh(takes: list[Take], shape: tuple[int, int] | None) -> tuple[list[Take], Nodes]:
    """Find the cloth in the first take, and follow it through all of them with no fitted model."""
    for pose in _rest_poses(takes[0], shape)[:_MAX_POSES_TRIED]:
        rows, columns, _ = pose.shape
        # The pins and the weight are not known yet. Soft springs and lively unknown forces follow any cloth.
        cloth = Cloth.grid(pose.reshape(-1, 3), (rows, columns), forces=(), stiffness=2.0, damping=0.05)
        follower = ClothTracker(
            cloth, horizon=0, noise=ClothNoise.guess(cloth, marker=1e-3, agility=20, pin_agility=20)
        )
        first = _without_strays(follower.label(takes[0]), cloth)
        # A reflection that happened to extend the grid does not last.
        shares = first.seen().mean(axis=0)
        if shares.min() > _MIN_SHARE_SEEN * shares.max():
            others = [_without_strays(follower.label(take), cloth) for take in takes[1:]]
            return [first, *others], np.arange(rows * columns).reshape(rows, columns)
    wanted = "a grid or a rope" if shape is None else f"a {shape[0]}x{shape[1]} grid"
    raise InputError(
        f"the points of {takes[0].source} do not form {wanted} that lasts. "
        "Start the take with the cloth hanging still and every marker in view, and mask any reflections"
    )


def _without_strays(take: Take, cloth: Cloth) -> Take:
    """Hide samples that lie at an unusual distance from most of their neighbours."""
    first, second = cloth.mesh.springs.T
    lengths = np.linalg.norm(take.positions[:, second] - take.positions[:, first], axis=-1)
    known = np.isfinite(lengths)
    low, high = np.nanpercentile(np.where(known.any(axis=0), lengths, 0), [5, 95], axis=0)
    margin = 0.02 * high + (high - low)
    unusual, ends = (lengths < low - margin) | (lengths > high + margin), np.abs(cloth.mesh.incidence())
    stray = (unusual @ ends > 0.4 * (known @ ends)) & (unusual @ ends >= 2)
    return replace(take, positions=np.where(stray[..., None], np.nan, take.positions))
