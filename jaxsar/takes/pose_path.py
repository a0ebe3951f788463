"""The poses of one object over time."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class PosePath:
    """The positions and orientations of one rigid object over time."""

    times: Float[np.ndarray, " frames"]
    """The rising times of the poses, in seconds. They are float64, so that Unix times keep their digits."""
    poses: Float[np.ndarray, "frames 7"]
    """Each pose as `tx ty tz qx qy qz qw`, as in the TUM format: a position in metres, then a unit quaternion."""

    def __post_init__(self) -> None:
        times, poses = np.asarray(self.times, float), np.asarray(self.poses, float)
        if times.ndim != 1 or poses.shape != (len(times), 7) or not len(times):
            raise InputError(f"a path needs times (frames,) and poses (frames, 7), not {times.shape} and {poses.shape}")
        if not ((np.diff(times) > 0).all() and np.isfinite(times).all() and np.isfinite(poses).all()):
            raise InputError("a path needs rising times and finite poses")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "poses", poses)

    def __repr__(self) -> str:
        return f"PosePath({len(self.times)} poses, {np.ptp(self.times):.3g} s)"

    @property
    def positions(self) -> Float[np.ndarray, "frames 3"]:
        """The position of each pose, in metres."""
        return self.poses[:, :3]

    @property
    def rotations(self) -> Rotation:
        """The orientations of all poses, as one SciPy `Rotation`."""
        return Rotation.from_quat(self.poses[:, 3:])

    def at(self, times: Float[np.ndarray, " count"]) -> tuple[Float[np.ndarray, "count 3"], Rotation]:
        """Interpolate the path. Beyond its ends, the first or the last pose is held.

        Args:
            times: The moments that are wanted, in seconds.

        Returns:
            The positions in metres, and the orientations.
        """
        if len(self.times) == 1:
            return np.repeat(self.positions, len(times), axis=0), Rotation.from_quat(self.poses[[0] * len(times), 3:])
        before = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        share = np.clip((times - self.times[before]) / np.diff(self.times)[before], 0, 1)[:, None]
        first, second = self.poses[before], self.poses[before + 1]
        second[:, 3:] *= np.where((first * second)[:, 3:].sum(axis=1, keepdims=True) < 0, -1, 1)
        blend = first + share * (second - first)
        return blend[:, :3], Rotation.from_quat(blend[:, 3:])
