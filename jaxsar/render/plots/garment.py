"""A picture of where the markers are on a garment."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from jaxsar.cloth.garments.garment import Garment
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.topology import Topology
from jaxsar.io.files import PathLike
from jaxsar.render.plots.animation import shaded_triangles
from jaxsar.render.plots.figures import FORECAST_COLOUR, save_figure


def plot_garment(path: PathLike, garment: Garment, names: Sequence[str]) -> None:
    """On its pattern, whose frame is that of a picture for it, and from two sides."""
    topology = Topology.of_mesh(garment.positions, garment.triangles, garment.uv)
    size, (low, high) = 1e3 * np.array(topology.picture_size()), np.reshape(topology.bounds, (2, 2))
    figure = Figure(figsize=(12, 5 + 11 * np.clip(size[1] / size[0], 0.3, 0.8)), layout="constrained")
    panels = figure.subplot_mosaic("PP;FB", height_ratios=[11 * np.clip(size[1] / size[0], 0.3, 0.8), 4.5])
    flat, pattern = topology.uv * size, panels["P"]
    pattern.add_collection(PolyCollection(list(flat[topology.triangles]), color="#e9e5da", linewidths=0.3))
    pattern.add_collection(
        LineCollection(list(flat[Mesh.from_triangles(len(flat), topology.triangles).border]), color="k")
    )
    pattern.set(xlim=(0, size[0]), ylim=(size[1], 0), xlabel="mm from the left", ylabel="mm from the top")
    pattern.set_title(f"{len(names)} markers on the pattern")
    shown = [(pattern, (garment.marker_uv - low) / (high - low) * size, np.ones(len(names), bool))]

    places = garment._sampling @ garment.positions
    normals = topology.normals(garment.positions[topology.nodes])[topology.triangles[garment.marker_triangles]].sum(
        axis=1
    )
    for key, side in (("F", 1), ("B", -1)):
        view = np.array([[side, 0, 0], garment.upwards, np.cross([side, 0, 0], garment.upwards)])
        corners, colours = shaded_triangles((garment.positions @ view.T)[garment.triangles])
        panels[key].add_collection(PolyCollection(list(corners), color=colours, linewidths=0.3))
        axis = int(np.abs(view[2]).argmax())
        panels[key].set_title(f"from {'+' if view[2, axis] > 0 else '-'}{'xyz'[axis]}")
        panels[key].set_axis_off()
        shown.append((panels[key], places @ view[:2].T, (normals @ view[2] >= 0) | (not topology.has_inside)))
    for axes, points, is_shown in shown:
        axes.scatter(*points[is_shown].T, color=FORECAST_COLOUR, s=20, zorder=3, clip_on=False)
        for marker in np.flatnonzero(is_shown).tolist():
            label = {"textcoords": "offset points", "fontsize": 7 if len(names) < 150 else 4, "parse_math": False}
            axes.annotate(names[marker][:20], tuple(points[marker]), (3, 3), annotation_clip=False, **label)
        axes.set_aspect(1)
    save_figure(path, figure)
