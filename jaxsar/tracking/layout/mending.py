"""Clear a labelled take of faulty markers, which would otherwise pass for the cloth's shape and motion."""

import warnings

import numpy as np

from jaxsar.cloth.meshes.flattening import lengths_of, near_pairs
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.members import sampled_poses
from jaxsar.tracking.layout.unrehearsed import unrehearsed_tracker
from jaxsar.tracking.tracker import ClothTracker
from jaxsar.tracking.trust.diagnosis import find_faults, without_faults

# A link that grows by this factor, or a marker that repeats itself in this share more of the frames than others do.
_SUSPECT_GROWTH, _SUSPECT_REPEATS = 1.7, 0.02
_MIN_MARKERS, _FAULTS_NAMED = 5, 5


def mended(take: Take, follower: ClothTracker | None = None) -> Take:
    """With swapped labels put right and markers hidden while they are off the cloth or stuck, and a warning of each."""
    seen = take.seen().any(axis=0)
    if seen.sum() < _MIN_MARKERS or not _is_suspect(take.select(np.flatnonzero(seen).tolist())):
        return take
    follower = follower or unrehearsed_tracker(take)
    report = follower.run(take).report
    faults = find_faults(take, report)
    for fault in faults[:_FAULTS_NAMED]:
        warnings.warn(f"{take.source}: {fault.describe(take.names)}", stacklevel=4)
    return without_faults(follower.label(take, report), faults) if faults else take


def _is_suspect(take: Take) -> bool:
    """A quick look, which spares a sound take the tracker's time to compile."""
    poses = sampled_poses(take)
    lengths = lengths_of(poses, near_pairs(poses[:1]))
    repeats = (np.diff(take.positions, axis=0) == 0).all(axis=-1).sum(axis=0) / len(take)
    sticks = (repeats > np.median(repeats) + _SUSPECT_REPEATS) & (repeats < 1 - _SUSPECT_REPEATS)
    return bool(sticks.any() or (np.nanpercentile(lengths, 98, axis=0) > _SUSPECT_GROWTH * lengths[0]).any())
