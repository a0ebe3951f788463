"""A picture of how a take's markers were found to lie."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.io.files import PathLike
from jaxsar.render.plots.figures import FORECAST_COLOUR, LATE_COLOUR, save_figure
from jaxsar.render.plots.garment import plot_garment
from jaxsar.tracking.layout.discovery import Layout


def plot_layout(path: PathLike, layout: Layout) -> None:
    """The rest pose from the front, the side and above, with the numbers that --pinned uses."""
    if layout.garment is not None:
        return plot_garment(path, layout.garment, layout.takes[0].names)
    pose, up = layout.takes[0].rest_positions(), up_axis(layout.up)
    wide, deep = sorted({0, 1, 2} - {up}, key=lambda axis: -np.ptp(pose[:, axis]))
    mesh = layout.cloth().mesh
    links = mesh.springs[mesh.kinds == 0]
    held = np.isin(np.arange(len(pose)), layout.pinned)
    views = {"front": [wide, up], "side": [deep, up], "above": [wide, deep]}
    numbered = max(views.values(), key=lambda axes: np.ptp(pose[:, axes], axis=0).prod())
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    figure.suptitle(f"{len(pose)} markers as " * (layout.nodes is not None) + repr(layout), wrap=True)
    for axes, (title, shown) in zip(figure.subplots(1, 3), views.items(), strict=True):
        flat = pose[:, shown]
        axes.add_collection(LineCollection(list(flat[links]), colors="#bbbbbb", zorder=1))
        axes.scatter(*flat[~held].T, color=FORECAST_COLOUR, s=25, label="free")
        axes.scatter(*flat[held].T, color=LATE_COLOUR, s=55, marker="s", label="held")
        for index in range(len(pose) if shown == numbered else 0):
            axes.annotate(
                str(index), tuple(flat[index]), (5, 4), textcoords="offset points", fontsize=9 if len(pose) < 80 else 5
            )
        axes.set(title=title, xlabel=f"{'xyz'[shown[0]]} (m)", ylabel=f"{'xyz'[shown[1]]} (m)")
        axes.margins(0.1)
        axes.set_aspect("equal", "datalim")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    save_figure(path, figure)
