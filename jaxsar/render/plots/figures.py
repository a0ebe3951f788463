"""Plots of forecasts and their errors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.takes.scores import Distances, Score
from jaxsar.takes.take import Take

TRUTH_COLOUR, FORECAST_COLOUR, LATE_COLOUR = "#222222", "#0072b2", "#d55e00"
_ERROR_COLOURS = (FORECAST_COLOUR, LATE_COLOUR, "#009e73", "#cc79a7", "#8c8c8c")
_MAX_POINTS = 2500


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
    finish(above)
    draw_errors(below, forecast.times, errors)
    save_figure(path, figure)


def save_figure(path: PathLike, figure: Figure) -> None:
    with outputs.replacing(path, kinds.PNG) as scratch:
        figure.savefig(scratch, dpi=110, format="png")


def draw_errors(axes: Axes, times: Float[np.ndarray, " frames"], errors: Mapping[str, Distances]) -> None:
    for order, ((name, distances), colour) in enumerate(zip(errors.items(), _ERROR_COLOURS, strict=False)):
        by_frame = np.ma.masked_invalid(distances**2).mean(axis=1).filled(np.nan)
        label = f"{name}: {1e3 * Score.of(distances).rms:.1f} mm"
        axes.plot(
            binned(times), 1e3 * np.sqrt(binned(by_frame)), color=colour, linewidth=1, label=label, zorder=9 - order
        )
    axes.set(xlabel="time (s)", ylabel="RMS error (mm)", ylim=(0, None))
    finish(axes)


def binned(values: Float[np.ndarray, " frames"], reduce: Callable[..., Any] = np.ma.mean) -> Float[np.ndarray, " bins"]:
    """No more points than a plot can show."""
    size = 1 + len(values) // _MAX_POINTS
    whole = np.pad(np.asarray(values, float), (0, -len(values) % size), constant_values=np.nan)
    return reduce(np.ma.masked_invalid(whole.reshape(-1, size)), axis=1).filled(np.nan)


def finish(first: Axes, *others: Axes, **legend: Any) -> None:
    """A legend above the first panel, and no box."""
    columns = 4 if len(first.get_legend_handles_labels()[1]) <= 4 else 3
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns, "borderaxespad": 0.2}
    first.legend(frameon=False, fontsize=9, **above | legend)
    for axes in (first, *others):
        axes.spines[["top", "right"]].set_visible(False)
