"""Trajectories in the TUM format: `timestamp tx ty tz qx qy qz qw` on each line."""

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.columns import read_series
from jaxsar.io.files import PathLike
from jaxsar.io.units import passes_for_seconds
from jaxsar.takes.pose_path import PosePath

_HEADER = "timestamp tx ty tz qx qy qz qw"
_LONGEST_STEP = 4.0


def read_poses(path: PathLike) -> PosePath:
    """Read an object's poses from a text file in the TUM format.

    Each line holds `timestamp tx ty tz qx qy qz qw`, which is a time in seconds, a position in metres and a unit
    quaternion. A line with an empty cell, or with a quaternion of zero, counts as a gap and is left out.

    Args:
        path: The file to read.
    """
    # The format is in seconds, and key frames may be some way apart.
    times, values, titles = read_series(path, lambda titles: _in_order(path, titles), longest_step=_LONGEST_STEP)
    lengths = np.linalg.norm(values[:, 3:], axis=1)
    known = np.isfinite(values).all(axis=1) & (lengths > 0)
    if not known.any() or np.abs(lengths[known] - 1).max() > 0.1:
        raise InputError(f"{path}: {', '.join(titles[3:])} are not unit quaternions; the columns must be {_HEADER}")
    return PosePath(times[known], values[known])


def _in_order(path: PathLike, titles: list[str]) -> list[str]:
    if set(wanted := _HEADER.split()[1:]) <= set(titles):
        return [*wanted]
    if len(titles) != len(wanted) or not all(title.isdecimal() for title in titles):
        raise InputError(f"{path} is not in the TUM format, whose columns are {_HEADER}")
    return titles


def write_poses(path: PathLike, poses: PosePath) -> None:
    """Write an object's poses to a text file in the TUM format, with `timestamp tx ty tz qx qy qz qw` on each line.

    Args:
        path: The file to write.
        poses: The poses, which are stored to six decimal places.
    """
    header = _HEADER if not len(poses.times) or passes_for_seconds(poses.times) else _HEADER.replace(" ", "(s) ", 1)
    with outputs.text_stream(path, kinds.POSES) as stream:
        np.savetxt(stream, np.c_[poses.times, poses.poses], "%.6f", header=header)
