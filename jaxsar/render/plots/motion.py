"""How a filter's estimates of a fall or a swing converge."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsar.io.files import PathLike
from jaxsar.objects.motion.fall import Fall
from jaxsar.objects.motion.filtering import FilterRun
from jaxsar.objects.motion.oscillation import Oscillation
from jaxsar.render.plots.figures import FORECAST_COLOUR, LATE_COLOUR, TRUTH_COLOUR, finish, save_figure

if TYPE_CHECKING:
    from jaxsar.objects.motion.blobs import BlobPath


def plot_motion(path: PathLike, found: Fall | Oscillation, unit: str, until: float, blob: "BlobPath | None") -> None:
    """The forecast runs to the time `until`."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    panels = figure.subplots(3, 2).ravel()
    history = found.height if isinstance(found, Fall) else found.history
    times, last = history.times, history.means[-1]
    ahead = np.linspace(0, max(np.nan_to_num(until - times[-1], posinf=0), 0), 400)
    panels[0].plot(times, history.measured, ".", color=TRUTH_COLOUR, markersize=3, label="measured")
    _state(panels[0], history, 0, f"position ({unit})", zoom=False)
    _state(panels[1], history, 1, f"velocity ({unit}/s)", differences=1)
    if isinstance(found, Fall):
        heights = found.law.states(found.fit.parameters, times[-1] + ahead)[0, 0]
        panels[0].plot(times[-1] + ahead, heights, "--", color=LATE_COLOUR, label="forecast")
        _state(panels[2], history, 2, f"acceleration ({unit}/s²)", differences=2)
        names = ["position", "velocity", "acceleration"]
        panels[3].semilogy(times, history.deviations, label=names)
        panels[3].set_ylabel("standard deviation")
    else:
        shares = found.law.envelope(found.fit.parameters, (np.ptp(times) + ahead) / found.unit_time)
        swing = shares * (np.nanmax(history.measured) - np.nanmin(history.measured)) / 2
        panels[0].plot(
            times[-1] + ahead, last[4] + np.outer(swing, [1, -1]), "--", color=LATE_COLOUR, label=["forecast", ""]
        )
        _state(panels[2], history, 2, "natural frequency (rad/s)")
        _state(panels[3], history, 3, "damping ratio")
        names = ["position", "velocity", "frequency", "damping"]
    panels[4].semilogy(times[1:], np.abs(history.gains[1:, : len(names)]), linewidth=0.8, label=names)
    panels[4].set_ylabel("size of the Kalman gain")
    for axes in panels[:5]:
        axes.set_xlabel("time (s)")
        finish(axes)
    panels[5].axis("off")
    if blob is not None:
        panels[5].imshow(blob.background)
        used = (blob.times >= times[0]) & (blob.times <= times[-1])
        for chosen, colour, label in ((used, "#56b4e9", "used"), (~used, LATE_COLOUR, "left out")):
            panels[5].plot(*blob.pixels[chosen].T, ".", color=colour, markersize=4, label=label)
        finish(panels[5])
    save_figure(path, figure)


def _state(axes: Axes, history: FilterRun, index: int, title: str, differences: int = 0, zoom: bool = True) -> None:
    times, means, doubts = history.times, history.means[:, index], history.deviations[:, index]
    # The first estimates are vague, and would flatten the rest.
    settled = slice(max(len(times) // 20, 4), None)
    shown: list[Any] = [(means - 2 * doubts)[settled], (means + 2 * doubts)[settled]]
    if differences:
        moments, values = times, history.measured
        for _ in range(differences):
            moments, values = (moments[1:] + moments[:-1]) / 2, np.diff(values) / np.diff(moments)
        axes.plot(moments, values, ".", color=LATE_COLOUR, markersize=3, label="finite differences")
        shown.append(np.nanpercentile(np.r_[values, means[-1]], [2, 98]))
    axes.plot(times, means, color=FORECAST_COLOUR, linewidth=1, label="filter")
    axes.fill_between(times, means - doubts, means + doubts, color=FORECAST_COLOUR, alpha=0.25, linewidth=0)
    low, high = np.concatenate(shown).min(), np.concatenate(shown).max()
    axes.set(ylabel=title, ylim=(low - 0.1 * (high - low), high + 0.1 * (high - low)) if zoom else None)
