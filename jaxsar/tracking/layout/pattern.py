"""How labelled markers lie: as a grid, as a rope, or scattered."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.meshes.flattening import Flat, flatten, is_line, triangulate, upright
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.lattice import MAX_IRREGULARITY, Lattice, Nodes, find_lattice, irregularity, symmetries
from jaxsar.tracking.layout.members import DRIFT, is_rigid, keep, sampled_poses, still_markers, tied_together
from jaxsar.tracking.tracker import MAX_MARKERS

Shape = tuple[int, int]
_POSES_COMPARED = 12
_FEW = 4  # markers
_MAX_ON_A_BODY = 9  # markers that may be a rigid prop's
# In spacings: how far a grid's markers may lie from straight rows and columns on the flat cloth.
_MAX_CROOKEDNESS = 0.15
_DOUBTFUL_STRAIN = 0.035  # of the flat pattern, from which it is questioned
_MAX_STRAIN = 0.08  # from which it is refused
_CLEARLY_REGULAR = 0.15  # irregularity of a grid


class Pattern(NamedTuple):
    take: Take
    """Without the markers that are not on the cloth."""
    nodes: Nodes | None
    """The marker at each place of a grid or a rope."""
    flat: Flat | None = None
    """Where scattered markers lie."""


def find_pattern(take: Take, grid: Shape | None = None) -> Pattern:
    require_enough(take.source, take.marker_count)
    if grid is None or grid[0] * grid[1] != take.marker_count:
        take = keep(
            take, np.flatnonzero(take.seen().any(axis=0)) if take.seen().any() else np.arange(take.marker_count)
        )
        require_enough(take.source, take.marker_count)
    if grid is not None:
        return _given_grid(take, grid)
    pattern = _any_pattern(take)
    if pattern.take.marker_count < _FEW:
        _doubt(take, f"only {pattern.take.marker_count} markers stay together, which is too few to tell")
    return pattern


def _any_pattern(take: Take) -> Pattern:
    if found := _even_lattice(take):
        return _on_lattice(take, found, None)
    kept, count = tied_together(take), take.marker_count
    if len(kept) < max(count / 4, 3):
        raise _no_cloth(take, "its markers do not stay near each other")
    take = keep(take, kept)
    if len(kept) < count and (found := _even_lattice(take)):
        return _on_lattice(take, found, None)
    poses = sampled_poses(take)
    flat, strain = flatten(poses)
    strain -= take.noise() * np.sqrt(len(flat)) / np.ptp(flat)
    if strain > _MAX_STRAIN:
        raise _no_cloth(take, "its markers lie on no sheet or rope")
    if strain > _DOUBTFUL_STRAIN and len(flat) <= _MAX_ON_A_BODY and is_rigid(take, DRIFT):
        raise _no_cloth(take, "its markers form one rigid body")
    if strain > _DOUBTFUL_STRAIN:
        _doubt(take, f"its markers lie flat only if stretched by {100 * strain:.0f} %, where cloth needs about 1 %")
    if is_line(flat):
        return Pattern(take, np.argsort(flat[:, 0])[:, None])
    if is_rigid(take) and not still_markers(poses, take.noise()).all():
        # So does a cloth that is carried gently.
        _doubt(take, "its markers move as one rigid body")
    return Pattern(take, None, flat)


def cloth_through(points: Float[np.ndarray, "markers 3"], **options: Any) -> Cloth:
    """A rope or a sheet through the points of one frame, which nothing holds and no force moves."""
    poses, options = points[None].astype(float), {"forces": (), **options}
    flat = flatten(poses).flat
    rope = find_lattice(poses, (len(points), 1), leave_out=False) if len(points) < 100 else None
    if rope is not None and rope.irregularity < MAX_IRREGULARITY:
        return Cloth.grid(points, (len(points), 1), rope.nodes, **options)
    if is_line(flat):
        return Cloth.grid(points, (len(points), 1), np.argsort(flat[:, 0]), **options)
    # A cloth that hangs reaches far along the up axis.
    flat = upright(flat, points, 1 + int(np.ptp(points[:, 1]) < 0.4 * np.ptp(points[:, 2])))
    return Cloth.from_triangles(points, triangulate(flat), flat_positions=flat, **options)


def require_enough(source: str, count: int) -> None:
    if count < 2:
        raise InputError(f"{source} shows too few markers ({count}): a rope needs 2 and a cloth 3, and 10 do better")
    if count > MAX_MARKERS:
        raise InputError(f"{source} has {count:,} markers, and the limit is {MAX_MARKERS:,}; leave some out")


def runs_row_by_row(nodes: Nodes) -> bool:
    return np.array_equal(nodes.ravel(), np.arange(nodes.size))


def _no_cloth(take: Take, reason: str) -> InputError:
    return InputError(
        f"{take.source} seems to hold no cloth: {reason}. Use a take in which the cloth is spread out at times, "
        "or put the markers in order, row by row, and give --grid ROWSxCOLS. For clothing, give its mesh by --garment"
    )


def _doubt(take: Take, reason: str) -> None:
    warnings.warn(f"{take.source} may hold no cloth: {reason}.", stacklevel=4)


def _given_grid(take: Take, grid: Shape) -> Pattern:
    poses, count = sampled_poses(take, _POSES_COMPARED), take.marker_count
    found = find_lattice(poses, grid)
    regular = found is not None and found.irregularity < MAX_IRREGULARITY
    if grid[0] * grid[1] == count:
        in_order = np.arange(count).reshape(grid)
        cost = irregularity(poses, in_order)
        if found is None or not regular or cost < 1.5 * found.irregularity + 0.05:
            if cost > 2 * MAX_IRREGULARITY:
                problem = f"{take.source} does not look like a {grid[0]}x{grid[1]} grid"
                warnings.warn(f"{problem}; check --grid.", stacklevel=4)
            return Pattern(take, in_order)
    if found is None or not regular:
        size = f"a {grid[0]}x{grid[1]} grid has {grid[0] * grid[1]}"
        raise InputError(f"{take.source} has {count} markers, but {size}; check --grid")
    return _on_lattice(take, found, grid)


def _even_lattice(take: Take) -> Lattice | None:
    """Scattered markers can pass for a crooked grid, above all if some are left out."""
    found, poses = find_lattice(sampled_poses(take, _POSES_COMPARED)), sampled_poses(take)
    if found is None or found.irregularity >= MAX_IRREGULARITY:
        return None
    left_out = np.setdiff1d(np.arange(take.marker_count), found.nodes)
    if len(left_out) and not (
        still_markers(poses, take.noise())[left_out].all() and found.irregularity < _CLEARLY_REGULAR
    ):
        return None
    if min(found.nodes.shape) == 1:
        return found
    places = flatten(poses[:, found.nodes.ravel()]).flat.reshape(*found.nodes.shape, 2)
    crookedness = places - places.mean(axis=0) - places.mean(axis=1, keepdims=True)
    spacing = min(np.linalg.norm(np.diff(places, axis=axis), axis=-1).mean() for axis in (0, 1))
    return (
        found if np.linalg.norm(crookedness, axis=-1).mean() < _MAX_CROOKEDNESS * spacing + 2 * take.noise() else None
    )


def _on_lattice(take: Take, found: Lattice, grid: Shape | None) -> Pattern:
    kept = np.sort(found.nodes, axis=None)
    turns = symmetries(np.searchsorted(kept, found.nodes), grid)
    return Pattern(keep(take, kept), next(filter(runs_row_by_row, turns), turns[0]))
