"""A tracker for markers that nobody has fitted a model to."""

import warnings

import numpy as np

from jaxsar.core.errors import naming
from jaxsar.filters.local import LocalKalman
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take
from jaxsar.tracking.association.labels import with_returned
from jaxsar.tracking.layout.members import without_nameless, without_rigid_bodies
from jaxsar.tracking.layout.pattern import cloth_through, find_pattern, require_enough
from jaxsar.tracking.layout.unlabelled import first_points, looks_unlabelled, swaps_columns
from jaxsar.tracking.tracker import DEFAULT_HORIZON, ClothTracker


def unrehearsed_tracker(take: Take, horizon: float = DEFAULT_HORIZON, *, unlabelled: bool = False) -> ClothTracker:
    """Build a tracker that needs no fit, from `LocalKalman` and the pretrained learner.

    It uses only where each marker is first seen, so a take of one frame will do. It learns all else as it runs.

    Args:
        take: A recording that shows the markers.
        horizon: How far past each frame to forecast, in seconds.
        unlabelled: Whether the take's columns mean nothing. The markers are then the points that last through its first
            frames.
    """
    seen = take.seen()
    if unlabelled:
        points, names = first_points(take), ()
        require_enough(take.source, len(points))
    else:
        require_enough(take.source, int(seen.any(axis=0).sum()))
        points, names = take.positions[seen.argmax(axis=0), np.arange(take.marker_count)], take.names
        # A marker that is never seen still needs a row in the forecast, so it goes beside the others.
        beside = np.nanmean(points, axis=0) + np.random.default_rng(0).normal(0, 0.01, points.shape)
        points = np.where(np.isfinite(points), points, beside)
    with naming(take.source):
        return ClothTracker(cloth_through(points), LocalKalman(), horizon, marker_names=names)


def cloth_markers(take: Take, unlabelled: bool = False) -> tuple[Take, bool]:
    """The take without rigid bodies and stray points, and whether it is unlabelled."""
    take = without_rigid_bodies(take)
    take = take if unlabelled else named_markers(take, None)
    return take, unlabelled or looks_unlabelled(take)


def garment_markers(take: Take, unlabelled: bool | None) -> tuple[Take, bool]:
    """The same for a garment, whose named markers come and go as the wearer turns."""
    take = take if unlabelled else without_nameless(take, None)
    if unlabelled is None:
        unlabelled = swaps_columns(take) or all(map(is_nameless, take.names))
    return take, unlabelled


def named_markers(take: Take, grid: tuple[int, int] | None) -> Take:
    """Without the nameless points, but for those that are markers which came back without their names."""
    named = without_nameless(take, grid)
    return with_returned(named, take, lambda points: unrehearsed_tracker(named).label_tracklets(points))


def require_cloth(take: Take) -> None:
    """Refuse labelled markers among which there is no cloth. Other things' markers are forecast too, and do no harm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not on the cloth")
        find_pattern(take)
