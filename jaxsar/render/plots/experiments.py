"""Plots of sweeps and of marker placements."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxsar.fitting.placement import Placement
from jaxsar.io.files import PathLike
from jaxsar.render.plots.figures import FORECAST_COLOUR, TRUTH_COLOUR, finish, save_figure

_MAX_LEVELS = 12


def plot_sweep(path: PathLike, table: Mapping[str, np.ndarray], varied: list[str]) -> None:
    """The forecast error against each setting, over all the others. Diverged runs are left out, and counted."""
    names, sound = [name for name in varied if name != "filter"] or ["seed"], table["status"] == "ok"
    across = min(len(names), 3)
    down = -(-len(names) // across)
    figure = Figure(figsize=(max(4 * across, 6), 3.3 * down + 0.5), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        for filter in dict.fromkeys(table["filter"][sound]):
            x, y = (table[column][sound & (table["filter"] == filter)] for column in (name, "rms_mm"))
            levels = np.unique(x)
            if len(np.unique(table[name])) > _MAX_LEVELS:
                axes.plot(x, y, ".", markersize=3, label=filter)
                continue
            low, middle, high = np.transpose([np.percentile(y[x == level], [25, 50, 75]) for level in levels])
            axes.plot(levels, middle, "o-", label=f"{filter}: median and quartiles")
            axes.fill_between(levels, low, high, alpha=0.2)
        wide = table[name].max() >= 20 * table[name].min() > 0
        axes.locator_params(axis="x", nbins=4)
        axes.set(xlabel=name, **({"xscale": "log"} if wide else {}))
    for axes in panels[len(names) :]:
        axes.axis("off")
    figure.supylabel("RMS forecast error (mm)", fontsize=10)
    figure.suptitle(f"{len(sound)} runs, of which {(~sound).sum()} diverged", fontsize=10)
    if sound.any():
        finish(*panels, ncols=1)
    save_figure(path, figure)


def plot_placements(path: PathLike, placements: Mapping[str, Placement], size: tuple[float, float]) -> None:
    """Each with its measurements in millimetres from the top left corner."""
    width, height = 1e3 * size[0], 1e3 * size[1]
    figure = Figure(figsize=(4 * len(placements), 1 + 3.4 * np.clip(height / width, 0.4, 2)), layout="constrained")
    for axes, (title, (rows, columns)) in zip(figure.subplots(1, len(placements)), placements.items(), strict=True):
        axes.fill([0, width, width, 0], [0, 0, height, height], color=FORECAST_COLOUR, alpha=0.15)
        axes.plot(*(part.ravel() for part in np.meshgrid(width * columns, height * rows)), "o", color=TRUTH_COLOUR)
        axes.set(xticks=np.round(width * columns), yticks=np.round(height * rows), aspect=1, title=title)
        axes.set(xlabel="mm from the left", ylabel="mm from the top")
        axes.invert_yaxis()
        axes.grid(linewidth=0.5)
    save_figure(path, figure)
