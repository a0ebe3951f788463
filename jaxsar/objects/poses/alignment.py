"""Compare tracked poses with a ground truth that has its own clock, its own world and its own markers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares
from scipy.signal import correlate
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError
from jaxsar.takes.pose_path import PosePath

MIN_POSES = 20
_MAX_FITTED = 600  # poses; a longer path is thinned
_MAX_GRID = 2_000_000  # samples in the search for the clocks' offset
_SPEED_SECONDS, _GRID_SECONDS = 0.2, 0.02
# A turn of a radian weighs like a shift of this many metres.
_LEVER, _TYPICAL_MISS = 0.2, 0.005


class PoseComparison(NamedTuple):
    """How tracked poses line up with a ground truth, and the errors that remain.

    The truth at `time + offset` is matched by `world_from_camera @ estimate @ object_from_markers`.
    """

    offset: float
    """The seconds by which the truth's clock is ahead of the estimate's."""
    world_from_camera: Float[np.ndarray, "7"]
    """The pose that takes the camera's axes to the truth's world, as `tx ty tz qx qy qz qw`."""
    object_from_markers: Float[np.ndarray, "7"]
    """The pose that takes the axes of the body that the truth follows to the object's axes, in the same form."""
    times: Float[np.ndarray, " frames"]
    """The times of the poses that were compared, in seconds on the estimate's clock."""
    errors: Float[np.ndarray, "frames 6"]
    """The estimate less the truth: metres along the camera's three axes, and then radians about them."""


def compare_poses(estimate: PosePath, truth: PosePath, offset: float | None = None) -> PoseComparison:
    """Align tracked poses with a ground truth that has its own clock and axes, and measure their errors.

    Poses at which the truth has a gap are left out. At least 20 must remain.

    Args:
        estimate: The tracked poses, which take the object's axes to the camera's.
        truth: The true poses of the same motion, such as those from a motion-capture system.
        offset: The seconds by which the truth's clock is ahead of the estimate's. Unless given, it is found from the
            motion.

    Returns:
        The time `offset`, the fitted poses `world_from_camera` and `object_from_markers`, and the `times` and `errors`
            of the compared poses. Each row of `errors` holds metres along the camera's three axes, and then radians
            about them.
    """
    if min(len(estimate.times), len(truth.times)) < MIN_POSES:
        raise InputError(f"a comparison needs {MIN_POSES} poses or more in each path")
    rough = _offset_by_speed(estimate, truth) if offset is None else offset
    covered = _covered(truth, estimate.times + rough)
    if covered.sum() < MIN_POSES:
        raise InputError("the two paths hardly overlap in time; check that they show the same motion")
    both = PosePath(estimate.times[covered], estimate.poses[covered])
    stride = 1 + len(both.times) // _MAX_FITTED
    sample = PosePath(both.times[::stride], both.poses[::stride])

    def shift(values: np.ndarray) -> float:
        return rough + (values[12] if offset is None else 0)

    def misses(values: np.ndarray) -> np.ndarray:
        errors = _errors(values, sample, truth, shift(values)) * np.repeat([1, _LEVER], 3)
        # A motion without turns cannot place the markers on the object, so they are drawn gently to its origin.
        return np.r_[errors.ravel(), 0.01 * values[9:12], 1e-3 * values[12]]

    fits = (
        least_squares(misses, start, loss="soft_l1", f_scale=_TYPICAL_MISS, max_nfev=40)
        for start in _starts(sample, truth, rough)
    )
    values = min(fits, key=lambda fit: fit.cost).x
    frames = [np.r_[values[i + 3 : i + 6], Rotation.from_rotvec(values[i : i + 3]).as_quat()] for i in (0, 6)]
    return PoseComparison(shift(values), frames[0], frames[1], both.times, _errors(values, both, truth, shift(values)))


def _errors(values: np.ndarray, estimate: PosePath, truth: PosePath, offset: float) -> Float[np.ndarray, "frames 6"]:
    world, markers = Rotation.from_rotvec(values[:3]), Rotation.from_rotvec(values[6:9])
    positions, rotations = truth.at(estimate.times + offset)
    rotations = world.inv() * rotations * markers.inv()
    positions = world.inv().apply(positions - values[3:6]) - rotations.apply(values[9:12])
    return np.c_[estimate.positions - positions, (estimate.rotations * rotations.inv()).as_rotvec()]


def _starts(estimate: PosePath, truth: PosePath, offset: float) -> list[np.ndarray]:
    """With the world turned to match the shifts, and to match the turns."""
    positions, rotations = truth.at(estimate.times + offset)
    starts = []
    for ours, theirs in (
        (estimate.positions - estimate.positions.mean(axis=0), positions - positions.mean(axis=0)),
        [(each * each.mean().inv()).as_rotvec() for each in (estimate.rotations, rotations)],
    ):
        left, _, right = np.linalg.svd(theirs.T @ ours)
        world = Rotation.from_matrix(left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right)
        markers = ((world * estimate.rotations).inv() * rotations).mean()
        origin = (positions - world.apply(estimate.positions)).mean(axis=0)
        starts.append(np.r_[world.as_rotvec(), origin, markers.as_rotvec(), np.zeros(4)])
    return starts


def _covered(path: PosePath, times: np.ndarray) -> np.ndarray:
    spans = np.r_[np.inf, np.diff(path.times), np.inf]
    return spans[np.searchsorted(path.times, times)] <= max(3 * np.median(spans), 0.1)


def _offset_by_speed(estimate: PosePath, truth: PosePath) -> float:
    """Speeds are the same on any axes, so they can be matched before the axes are known."""

    def speeds(path: PosePath) -> np.ndarray:
        if np.ptp(path.times) > _MAX_GRID * _GRID_SECONDS:
            raise InputError("a path lasts over 11 hours, which is the limit; give its time in seconds")
        grid = np.arange(path.times[0], path.times[-1], _GRID_SECONDS)
        (before, first), (after, second) = (path.at(grid + sign * _SPEED_SECONDS / 2) for sign in (-1, 1))
        values = np.c_[np.linalg.norm(after - before, axis=1), _LEVER * (second * first.inv()).magnitude()]
        return np.minimum(values, np.percentile(values, 98, axis=0))

    ours, theirs = speeds(estimate), speeds(truth)
    if min(ours.std(axis=0).max(), theirs.std(axis=0).max()) < 1e-4:
        raise InputError("the speed hardly changes, so the time offset cannot be found; give it")

    def sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.stack([correlate(a, b) for a, b in zip(first.T, second.T, strict=True)])

    one, other = np.ones_like(theirs), np.ones_like(ours)
    count, a, b = sums(one, other).round(), sums(theirs, other), sums(one, ours)
    spreads = (sums(theirs**2, other) - a * a / count).sum(axis=0) * (sums(one, ours**2) - b * b / count).sum(axis=0)
    agreement = (sums(theirs, ours) - a * b / count).sum(axis=0) / np.sqrt(np.abs(spreads) + 1e-30)
    lag = np.argmax(np.where(count[0] >= count.max() / 2, agreement, -1)) - (len(ours) - 1)
    return float(truth.times[0] - estimate.times[0] + lag * _GRID_SECONDS)
