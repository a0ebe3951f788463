"""Join a garment's mesh to the markers of a take, or refuse it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from jaxsar.cloth.garments.folds import Facets
from jaxsar.cloth.garments.garment import Garment, require_garment_size
from jaxsar.cloth.garments.shaping import Shaper, best_turns
from jaxsar.cloth.meshes.checks import check_areas, groups_of, place
from jaxsar.cloth.meshes.mesh import Mesh, up_axis
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.cloth.model import DEFAULT_MASS, Cloth
from jaxsar.core.errors import InputError
from jaxsar.takes.names import columns_by_name
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.members import keep
from jaxsar.tracking.layout.sticking import Points, Spots, following, given_spots, nearest_spots, registered, size_of
from jaxsar.tracking.layout.support import Up

Places = Mapping[str, Any]
MIN_MARKERS, _MIN_ON_A_PIECE = 6, 3
# As shares of the mesh's diagonal: how far off it a marker may be, their RMS, and how far the whole may have moved.
_MAX_MISS, _MAX_USUAL_MISS, _MAX_SHIFT = 0.04, 0.012, 0.1
_STRAY, _MAX_STRAYS = 0.08, 1 / 3  # from there on a marker is on something else, as this share of them may be
_MAX_STRETCH, _SLACK = 1.15, 0.02  # m
_LEAST_SPREAD = 0.7  # of the distance between neighbours in the mesh's pose
# A marker that is hidden at first must show for these seconds and this share of the frames, or its fold is a guess.
_GLIMPSE, _LEAST_SEEN = 0.5, 0.4
_MOMENT = 0.03  # s
_FRAMES, _NAMED = 40, 5
_REMEDY = "Check the mesh and its unit, and begin the take in its pose, or give the markers' places by --places"


def require_garment(mesh: WeldedMesh) -> None:
    require_garment_size(len(mesh.positions), 1)
    if mesh.uv is None or not np.ptp(mesh.uv, axis=(0, 1)).all():
        raise InputError("the garment has no UVs, which say where a picture lies on it; unwrap it and export them")
    check_areas(mesh.triangles, mesh.positions[mesh.triangles], mesh.positions[mesh.triangles], "mesh")


def hanging_axis(positions: Points, triangles: np.ndarray) -> Up:
    """A garment's sides are more upright than not, and its hems and collars more level."""
    facets, border = Facets.of(positions, triangles, np.zeros(3)), Mesh.from_triangles(len(positions), triangles).border
    hems = positions[border[:, 1]] - positions[border[:, 0]]
    costs = facets.areas @ np.cross(facets.downhill, facets.across) ** 2 / facets.areas.sum()
    costs += np.square(hems).sum(axis=0) / (np.square(hems).sum() + 1e-12)
    return "z" if costs[2] < costs[1] else "y"


def first_pose(take: Take) -> Points:
    """The fullest frame of the first moment in which the garment is seen."""
    counts = take.seen().sum(axis=1)
    start = np.argmax(counts >= MIN_MARKERS)
    return take.positions[
        start + counts[start : np.searchsorted(take.times, take.times[start] + _MOMENT)].argmax()
    ].astype(float)


def dress(mesh: WeldedMesh, take: Take, places: Places | None, up: Up | None) -> tuple[Garment, Take]:
    """The garment, and the take with those markers alone."""
    require_garment(mesh)
    take = take if places is None else _listed(take, list(places))
    points = first_pose(take)
    if (count := (seen := np.isfinite(points.sum(axis=1))).sum()) < MIN_MARKERS:
        raise InputError(f"{take.source} begins with {count} markers in view, and a garment needs {MIN_MARKERS}")
    if places is None:
        pose, spots, is_on = _by_pose(mesh, take, points, seen)
    else:
        spots = given_spots(mesh, take.names, list(places.values()))
        drawn = spots.on(mesh.positions[mesh.triangles])[seen]
        pose = (mesh.positions - drawn.mean(axis=0)) @ best_turns(drawn, points[seen]) + points[seen].mean(axis=0)
        is_on = np.ones(take.marker_count, bool)
    assert mesh.uv is not None
    upwards, middle = np.eye(3)[up_axis(up or hanging_axis(pose, mesh.triangles))], points[seen & is_on].mean(axis=0)
    known = np.flatnonzero(is_on)
    garment = Garment(pose - middle, mesh.triangles, mesh.uv, spots.triangles[known], spots.shares[known], upwards)
    _require_markers_on_each_piece(garment, mesh.positions)
    garment, known = _with_latecomers(garment, take, known, late := np.flatnonzero(~seen & ~is_on))
    for markers, fate in (
        (np.intersect1d(late, known), "placed only roughly"),
        (np.setdiff1d(late, known), "left out"),
    ):
        if names := ", ".join(np.take(take.names, markers)):
            remedy = "Begin with all markers in view, or give their places"
            warnings.warn(f"{take.source}: hidden at first, and {fate}: {names[:300]}. {remedy}.", stacklevel=4)
    found = np.union1d(np.flatnonzero(seen), known)
    take = keep(take.select(found.tolist()), np.searchsorted(found, known))
    _require_distinct(take.names, garment._sampling @ garment.positions)
    return garment, take


def worn_cloth(garment: Garment, take: Take, **options: Any) -> Cloth:
    """Its nodes are the markers, at rest in the garment's pose, where the take begins."""
    rest = garment._sampling @ garment.positions
    rest += np.nanmean(first_pose(take) - rest, axis=0)
    masses: dict[str, Any] = {} if "material" in options else {"node_mass": DEFAULT_MASS / len(rest)}
    return replace(Cloth.from_mesh(garment._marker_mesh(), rest, **masses | options), garment=garment)


def _listed(take: Take, names: Sequence[str]) -> Take:
    columns = columns_by_name(names, take.names)
    if -1 in columns:
        raise InputError(
            f"{take.source} has no marker {names[columns.index(-1)]}, which is among the places; jaxsar info lists "
            "its markers"
        )
    keep(take, np.unique(columns))
    return take.select(columns)


def _by_pose(
    mesh: WeldedMesh, take: Take, points: Points, seen: Bool[np.ndarray, " markers"]
) -> tuple[Points, Spots, Bool[np.ndarray, " markers"]]:
    pose, size = registered(mesh, points[seen]), size_of(mesh.positions)
    # A symmetric mesh that was drawn far away would fit just as well the wrong way round.
    if np.linalg.norm(pose - mesh.positions, axis=1).mean() > _MAX_SHIFT * size:
        pose = mesh.positions
    spots = nearest_spots(pose[mesh.triangles], np.where(seen[:, None], points, pose[0]))
    misses = seen * np.linalg.norm(spots.on(pose[mesh.triangles]) - np.nan_to_num(points), axis=1)
    is_on = seen & (misses < _STRAY * size)
    if (
        is_on.sum() < max((1 - _MAX_STRAYS) * seen.sum(), MIN_MARKERS)
        or misses[is_on].max() > _MAX_MISS * size
        or np.sqrt(np.mean(misses[is_on] ** 2)) > _MAX_USUAL_MISS * size
    ):
        raise _misfit(take, misses, "off it")
    return pose, spots, is_on


def _with_latecomers(garment: Garment, take: Take, known: np.ndarray, late: np.ndarray) -> tuple[Garment, np.ndarray]:
    """Markers that were hidden at first go where the garment keeps them company. The surest then shape it further."""
    enough = take.seen()[:, known].sum(axis=1) >= MIN_MARKERS
    sightings = take.seen()[enough][:, late].sum(axis=0)
    late = late[sightings >= max(_GLIMPSE / take.usual_interval(), _LEAST_SEEN * enough.sum())]
    while len(late):
        shown, shaper = take.seen()[:, late] & enough[:, None], Shaper(garment)
        frames = np.unique([_spread(np.flatnonzero(when), max(_FRAMES * 4 // len(late), 8)) for when in shown.T])
        paths = np.array([shaper(take.positions[frame, known]) for frame in frames])
        found = (
            following(paths, garment.triangles, take.positions[frames, at], _overstretch(garment, take, known, at))
            for at in late
        )
        spots, misses = zip(*found, strict=True)
        surest = np.argsort(misses)[: len(late) // 3 + 1]
        if not len(surest := surest[np.take(misses, surest) < _STRAY * size_of(garment.positions)]):
            break
        order = np.argsort(known := np.r_[known, late[surest]])
        triangles, shares = zip(*(spots[each] for each in surest), strict=True)
        garment = replace(
            garment,
            marker_triangles=np.r_[garment.marker_triangles, triangles][order],
            marker_shares=np.r_[garment.marker_shares, shares][order],
        )
        known, late = known[order], np.delete(late, surest)
    return garment, known


def _overstretch(garment: Garment, take: Take, known: np.ndarray, marker: int) -> Float[np.ndarray, " nodes"]:
    """What the cloth would have had to stretch if the marker were at each node. It tells one fold from the next."""
    poses = take.positions[_spread(np.flatnonzero(take.seen()[:, marker]), 5 * _FRAMES)]
    longest = np.nan_to_num(np.linalg.norm(poses[:, known] - poses[:, marker, None], axis=-1)).max(axis=0)
    return np.square((longest[:, None] - garment._to_nodes).clip(0)).sum(axis=0)


def _spread(frames: np.ndarray, count: int) -> np.ndarray:
    return frames[np.linspace(0, len(frames) - 1, count).astype(int)]


def require_lengths(garment: Garment, take: Take) -> None:
    """Cloth folds, but hardly stretches. A marker that falls off now and then is no reason to refuse."""
    first, second = garment._marker_mesh().springs.T
    poses = take.positions[_spread(np.arange(len(take)), 5 * _FRAMES)]
    lengths = np.linalg.norm(poses[:, second] - poses[:, first], axis=-1)
    first, second, lengths = (each[..., np.isfinite(lengths).any(axis=0)] for each in (first, second, lengths))
    usual, longest = np.nanpercentile(lengths, [30, 95], axis=0)
    rest = garment._sampling @ garment.positions
    drawn = np.linalg.norm(rest[second] - rest[first], axis=1)
    if (ratio := np.percentile(longest / drawn, 75)) < _LEAST_SPREAD:
        raise _misfit(
            take, _by_marker(take, first, second, drawn - longest), f"too near to others, at {ratio:.2g} of its size"
        )
    excess = usual - garment._apart[first, second]
    if (usual > _MAX_STRETCH * garment._apart[first, second] + _SLACK).sum() > _MIN_ON_A_PIECE:
        raise _misfit(take, _by_marker(take, first, second, excess), "too far from others")


def _by_marker(take: Take, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> Float[np.ndarray, " markers"]:
    """The mean over each marker's links."""
    ends, count = np.r_[first, second], take.marker_count
    return np.bincount(ends, np.tile(values.clip(0), 2), count) / np.bincount(ends, minlength=count).clip(1)


def _misfit(take: Take, misses: Float[np.ndarray, " markers"], how: str) -> InputError:
    worst = ", ".join(f"{take.names[at]} by {1e3 * misses[at]:.0f} mm" for at in np.argsort(-misses)[:_NAMED])
    return InputError(f"the garment does not fit {take.source}, whose markers are {how}: {worst}. {_REMEDY}")


def _require_markers_on_each_piece(garment: Garment, drawn: Points) -> None:
    triangles = garment.triangles
    pieces = groups_of(len(drawn), np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    counts = np.bincount(pieces[triangles[garment.marker_triangles, 0]], minlength=pieces.max() + 1)
    if counts.min() < _MIN_ON_A_PIECE:
        raise InputError(
            f"the garment's piece about {place(drawn[pieces == counts.argmin()].mean(axis=0))} is not joined to the "
            f"rest, and has {counts.min()} markers; sew it on, delete it, or give it {_MIN_ON_A_PIECE}"
        )


def _require_distinct(names: Sequence[str], rest: Points) -> None:
    for first, second in np.argwhere(np.triu(cdist(rest, rest) < 1e-4, 1))[:1]:
        raise InputError(f"markers {names[first]} and {names[second]} have one place on the garment; leave one out")
