"""Find a cloth's markers in a take whose columns mean nothing."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.filters.local import LocalKalman
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.lattice import MAX_IRREGULARITY, Lattice, Points, find_lattice
from jaxsar.tracking.layout.pattern import Pattern, cloth_through, find_pattern, require_enough
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker

_MOMENTS = 100  # at which a start is tried, most of them early
_TRIES_FOR_EACH_COUNT = 3  # of points
_FRAMES_FOLLOWED = 10  # after such a moment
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
    lasting = seen[:, seen.mean(axis=0) > 0.02]
    renamed = lasting.size and lasting.argmax(axis=0).max() >= len(take) - lasting[::-1].argmax(axis=0).max()
    brief = all(map(is_nameless, take.names)) and (seen.mean(axis=0) < 0.5).any()
    return bool(fragments or renamed or brief) or swaps_columns(take)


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
            # Scattered points can pass for a crooked grid, above all if some are left out.
            whole = shape or (lattice is not None and lattice.nodes.size == len(points))
            if lattice is not None and lattice.irregularity < (MAX_IRREGULARITY if whole else 0.1):
                found.append((points, lattice))
    least = min((lattice.irregularity for _, lattice in found), default=0)
    good = [points[lattice.nodes] for points, lattice in found if lattice.irregularity <= 2 * least + 0.05]
    return sorted({pose.shape: pose for pose in reversed(good)}.values(), key=lambda pose: -pose.size)


def label_afresh(take: Take, shape: tuple[int, int] | None) -> Pattern:
    """Find the cloth, and follow it through the take with no fitted model."""
    usual = np.median(take.seen().sum(axis=1))
    for pose in _rest_poses(take, shape)[:_MAX_POSES_TRIED]:
        rows, columns, _ = pose.shape
        if shape is None and rows * columns < 0.7 * usual:
            break
        followed = _followed(take, Cloth.grid(pose.reshape(-1, 3), (rows, columns), forces=()))
        if _lasts(followed).all():
            return (
                Pattern(followed, np.arange(rows * columns).reshape(rows, columns)) if shape else find_pattern(followed)
            )
    if shape is not None:
        raise InputError(
            f"the points of {take.source} do not form a {shape[0]}x{shape[1]} grid that lasts. "
            "Start the take with the cloth hanging still and every marker in view, and mask any reflections"
        )
    points = first_points(take)
    require_enough(take.source, len(points))
    followed = _followed(take, cloth_through(points))
    return find_pattern(followed.select(np.flatnonzero(_lasts(followed)).tolist()))


def first_points(take: Take) -> Points:
    """The points of the earliest frame that shows as many as any in the first second or so."""
    start = int(np.argmax(take.seen().sum(axis=1) >= 2))
    frames = np.unique(np.searchsorted(take.times, take.times[start] + np.linspace(0, 0.9, 10)).clip(0, len(take) - 1))
    return max((_lasting_points(take, int(frame)) for frame in frames), key=len)


def _followed(take: Take, cloth: Cloth) -> Take:
    return without_strays(ClothTracker(cloth, LocalKalman()).label_tracklets(take), cloth)


def _lasts(take: Take) -> Bool[np.ndarray, " markers"]:
    """A reflection that was taken for a marker does not."""
    shares = take.seen().mean(axis=0)
    return shares >= _MIN_SHARE_SEEN * shares.max()


def without_strays(take: Take, cloth: Cloth) -> Take:
    """Hide samples that lie at an unusual distance from most of their neighbours."""
    first, second = cloth.mesh.springs.T
    lengths = np.linalg.norm(take.positions[:, second] - take.positions[:, first], axis=-1)
    known = np.isfinite(lengths)
    low, high = np.nanpercentile(np.where(known.any(axis=0), lengths, 0), [5, 95], axis=0)
    margin = 0.02 * high + (high - low)
    unusual, ends = (lengths < low - margin) | (lengths > high + margin), csr_array(np.abs(cloth.mesh.incidence()))
    stray = (unusual @ ends > 0.4 * (known @ ends)) & (unusual @ ends >= 2)
    return replace(take, positions=np.where(stray[..., None], np.nan, take.positions))
