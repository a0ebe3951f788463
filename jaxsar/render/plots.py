"""Plots of forecasts and their errors."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxsar.io.files import PathLike, replacing
from jaxsar.tracking.scoring import Distances, Score
from jaxsar.tracking.take import Take

TRUTH_COLOUR, FORECAST_COLOUR, LATE_COLOUR = "#222222", "#0072b2", "#d55e00"
_ERROR_COLOURS = (FORECAST_COLOUR, LATE_COLOUR, "#009e73", "#cc79a7")


def plot_errors(path: PathLike, truth: Take, forecast: Take, errors: Mapping[str, Distances]) -> None:
    """Draw the liveliest coordinate with its forecast, above each predictor's error. The tracker's comes first."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    marker, axis = np.unravel_index(np.nanargmax(np.nanstd(truth.positions, axis=0)), (truth.marker_count, 3))
    path_mm = 1e3 * truth.positions[:, marker, axis]
    above.plot(truth.times, path_mm, color=TRUTH_COLOUR, linewidth=2.5, label="true")
    above.plot(forecast.times, path_mm, color=LATE_COLOUR, linewidth=1, label="shown late")
    above.plot(forecast.times, 1e3 * forecast.positions[:, marker, axis], color=FORECAST_COLOUR, label="forecast")
    above.set_ylabel(f"{'xyz'[axis]} of marker {marker} (mm)")
    for (name, distances), colour in zip(errors.items(), _ERROR_COLOURS, strict=False):
        by_frame = np.sqrt(np.ma.masked_invalid(distances**2).mean(axis=1))
        label = f"{name}: {1e3 * Score.of(distances).rms:.1f} mm"
        below.plot(forecast.times, 1e3 * by_frame, color=colour, linewidth=1.2, label=label)
    below.set(xlabel="time (s)", ylabel="RMS error over the markers (mm)", ylim=(0, None))
    for axes, columns in ((above, 3), (below, 2)):
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0.2)
        axes.spines[["top", "right"]].set_visible(False)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, format="png")
