"""Bring a take's columns into the form that a tracker wants: in its marker order, or as a cloud of a fixed size."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.origins import local_origin, to_local
from jaxsar.takes.names import columns_by_name, is_nameless
from jaxsar.takes.take import Take
from jaxsar.tracking.association.search import marker_spacing, strain_costs

MAX_POINTS = 5000
_SPARE_POINTS = 100
_SAMPLED_FRAMES = 100


def in_marker_order(take: Take, cloth: Cloth, names: Sequence[str]) -> Take:
    count = cloth.mesh.node_count
    columns = columns_by_name(names, take.names)
    by_name = len(set(columns) - {-1}) == count
    if take.marker_count == count:
        return take.select(columns) if by_name and columns != sorted(columns) else take
    # Names alone prove little, since two cloths may both count from m00.
    if by_name and has_shape_of(cloth, chosen := take.select(columns)):
        warnings.warn(f"{take.source}: the model knows {count} of its {take.marker_count} markers.", stacklevel=3)
        return chosen
    raise InputError(
        f"{take.source} has {take.marker_count} markers, but the model has {count}; "
        "use a take and a model of the same cloth, or --unlabelled if the columns are not its markers"
    )


def needs_identifying(take: Take, cloth: Cloth, names: Sequence[str]) -> bool:
    """A capture system numbers the points that it cannot name anew in each take, so those numbers mean nothing."""
    count, nameless = cloth.mesh.node_count, sum(map(is_nameless, take.names))
    if take.names == tuple(names) and (not nameless or has_shape_of(cloth, take)):
        return False
    named = {
        column for column in columns_by_name(names, take.names) if column >= 0 and not is_nameless(take.names[column])
    }
    return 2 * nameless >= count > len(named)


def with_returned(named: Take, whole: Take, identify: Callable[[Take], Take]) -> Take:
    """Fill the gaps of the `named` markers from the `whole` take's other columns, if they came back in those."""
    seen, hidden = whole.seen(), ~named.seen()
    is_named = np.isin(whole.names, named.names)
    # A point that is often there beside all the markers is none of them.
    returned = ~is_named & (10 * seen[~hidden.any(axis=1)].sum(axis=0) < seen.sum(axis=0))
    if not returned.any():
        return named
    frames, markers = np.nonzero(hidden)
    found = identify(whole.select(np.flatnonzero(is_named | returned).tolist())).positions[frames, markers]
    spare, positions = ~(found[:, :1] == named.positions[frames, :, 0]).any(axis=1), named.positions.copy()
    positions[frames[spare], markers[spare]] = found[spare]
    return replace(named, positions=positions)


def by_majority(
    take: Take, matches: Int[np.ndarray, "frames markers"], cloth: Cloth
) -> Int[np.ndarray, "frames markers"]:
    """Give each tracklet to the marker that it has most often been taken for so far, by Boyer and Moore's vote.

    A tracklet is a column between two breaks. No label depends on a later frame.
    """
    reach, result, before = 0.4 * float(marker_spacing(cloth)), np.full_like(matches, -1), take.positions[0]
    leader, lead, age = (np.zeros(take.marker_count, int) for _ in range(3))
    matched = np.where(matches[..., None] >= 0, np.take_along_axis(take.positions, matches[..., None], axis=1), np.nan)
    travel = np.diff(matched, axis=0, prepend=matched[:1])
    for frame, (points, columns) in enumerate(zip(take.positions, matches, strict=True)):
        steps, before = points - before, points
        # After frames that were lost, the whole cloth has moved on, and that is no break.
        followed = travel[frame, np.isfinite(travel[frame]).all(axis=1)]
        unbroken = np.linalg.norm(steps - (np.median(followed, axis=0) if len(followed) else 0), axis=1) < reach
        lead, age = lead * unbroken, age * unbroken + 1
        markers = np.flatnonzero(columns >= 0)
        voters = columns[markers]
        leader[voters] = np.where(lead[voters] > 0, leader[voters], markers)
        lead[voters] += np.where(leader[voters] == markers, 1, -1)
        # A reflection is taken for a marker only now and then. Where two claim one marker, the surer is written last.
        claims = np.flatnonzero(4 * lead >= age)
        claims = claims[np.argsort(lead[claims], kind="stable")]
        result[frame, leader[claims]] = claims
    return result


def has_shape_of(cloth: Cloth, take: Take) -> bool:
    """Whether the markers that are neighbours on the cloth are mostly as far apart as they should be."""
    sample = take.positions[np.linspace(0, len(take) - 1, _SAMPLED_FRAMES).astype(int)]
    sample = to_local(sample, local_origin(sample))
    costs = np.asarray(jax.jit(jax.vmap(lambda positions: strain_costs(cloth, positions)))(sample))
    return (costs > 2).sum() <= 0.1 * np.isfinite(costs).sum()


def cloud_size(markers: int, points: int = 0) -> int:
    """Room for the markers and for strays, doubled until it holds `points`."""
    if points > MAX_POINTS:
        raise InputError(f"a frame has {points:,} points, and the limit is {MAX_POINTS:,}; mask the reflections")
    size = markers + _SPARE_POINTS
    while size < points:
        size *= 2
    return size


def padded(points: Any, size: int) -> Any:
    """Filled up with points that were not seen."""
    widths = [(0, 0)] * (points.ndim - 2) + [(0, size - points.shape[-2]), (0, 0)]
    return (np if isinstance(points, np.ndarray) else jnp).pad(points, widths, constant_values=np.nan)


def packed(
    points: Float[np.ndarray, "frames columns 3"], markers: int
) -> tuple[Float[np.ndarray, "frames size 3"], Int[np.ndarray, "frames kept"]]:
    """The points that were seen, and their columns. A system may open a new column each time a marker returns."""
    seen = np.isfinite(points).all(axis=-1)
    size = cloud_size(markers, int(seen.sum(axis=1).max()))
    columns = np.argsort(~seen, axis=1, kind="stable")[:, :size]
    return padded(np.take_along_axis(points, columns[..., None], axis=1), size), columns
