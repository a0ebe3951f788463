"""Tracked poses beside their ground truth."""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from jaxsar.io.files import PathLike
from jaxsar.objects.poses.alignment import PoseComparison
from jaxsar.render.plots.figures import FORECAST_COLOUR, LATE_COLOUR, TRUTH_COLOUR, finish, save_figure
from jaxsar.takes.pose_path import PosePath


def plot_comparison(path: PathLike, estimate: PosePath, found: PoseComparison) -> None:
    """The motion since the first pose, on the camera's axes, and the error."""
    positions, rotations = estimate.at(found.times)
    true_rotations = Rotation.from_rotvec(-found.errors[:, 3:]) * rotations
    units, times, start = np.repeat([1e3, 180 / np.pi], 3), found.times - found.times[0], rotations[0].inv()
    ours = np.c_[positions - positions[0], (rotations * start).as_rotvec()] * units
    true = np.c_[positions - positions[0] - found.errors[:, :3], (true_rotations * start).as_rotvec()] * units
    figure = Figure(figsize=(10, 9), layout="constrained")
    panels = figure.subplots(6, 2, sharex=True)
    for index, (motion, error) in enumerate(panels):
        motion.plot(times, true[:, index], color=TRUTH_COLOUR, linewidth=2.5, label="truth")
        motion.plot(times, ours[:, index], color=FORECAST_COLOUR, linewidth=1, label="estimate")
        motion.set_ylabel(f"{'xyz'[index]} (mm)" if index < 3 else f"about {'xyz'[index - 3]} (deg)")
        error.plot(times, units[index] * found.errors[:, index], color=LATE_COLOUR, linewidth=1, label="error")
    for column in panels.T:
        column[-1].set_xlabel("time (s)")
        finish(*column)
    save_figure(path, figure)
