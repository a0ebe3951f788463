"""A looping GIF of a cloth and its markers, drawn without OpenGL."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from jaxsar.cloth.meshes.mesh import Mesh, up_axis
from jaxsar.io.images import gif_bytes
from jaxsar.render.plots.figures import FORECAST_COLOUR, LATE_COLOUR
from jaxsar.takes.take import Take

MAX_PICTURES = 300
_PICTURES_PER_SECOND = 20
_TURN, _TILT = np.radians(55), np.radians(12)


def animate(mesh: Mesh, cloth: Take, up: str, overlays: Mapping[str, tuple[Mesh, Take]]) -> bytes:
    """A GIF of a cloth's first 15 seconds, in one panel for each overlay: a coarser mesh that is laid over it."""
    times = cloth.times[0] + np.arange(MAX_PICTURES) / _PICTURES_PER_SECOND
    times = times[times <= cloth.times[-1]]
    view = side_view(up)
    nodes = cloth.at(times) @ view.T if len(cloth) > 1 else cloth.positions @ view.T
    laid_over = [(coarse, take.at(times) @ view.T) for coarse, take in overlays.values()]
    low, high = np.nanmin(nodes, axis=(0, 1)) - 0.04, np.nanmax(nodes, axis=(0, 1)) + 0.04

    figure = Figure(figsize=(4 * len(overlays), 4.4), dpi=90)
    canvas, panels = FigureCanvasAgg(figure), []
    figure.subplots_adjust(left=0.02, right=0.98, bottom=0.02, top=0.92, wspace=0.04)
    for index, title in enumerate(overlays):
        axes = figure.add_subplot(1, len(overlays), index + 1, title=title, aspect="equal")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.set_axis_off()
        surface = PolyCollection([], linewidths=0.3)
        rope = LineCollection([], colors="#cccccc", linewidths=5)
        axes.add_collection(rope)
        lines = LineCollection([], colors=LATE_COLOUR if index < len(overlays) - 1 else FORECAST_COLOUR, linewidths=1.4)
        axes.add_collection(surface)
        axes.add_collection(lines)
        panels.append((surface, rope, lines))

    pictures = []
    for frame, points in enumerate(nodes):
        corners, colours = shaded_triangles(points[mesh.triangles])
        for index, (surface, rope, lines) in enumerate(panels):
            if len(mesh.triangles) == 0:
                rope.set_segments(list(points[mesh.springs[mesh.kinds == 0]][..., :2]))
            surface.set(verts=corners, color=colours)
            wire, joints = laid_over[index]
            lines.set_segments(list(joints[frame][wire.springs[wire.kinds == 0]][..., :2]))
        canvas.draw()
        pictures.append(np.array(canvas.buffer_rgba())[..., :3])
    return gif_bytes(pictures, _PICTURES_PER_SECOND)


def side_view(up: str) -> Float[np.ndarray, "3 3"]:
    """Rows: rightwards, upwards and towards the viewer."""
    side, vertical = np.eye(3)[0], np.eye(3)[up_axis(up)]
    level = np.cos(_TURN) * np.cross(side, vertical) + np.sin(_TURN) * side
    towards, right = np.cos(_TILT) * level + np.sin(_TILT) * vertical, np.cross(vertical, level)
    return np.stack([right, np.cross(towards, right), towards])


def shaded_triangles(
    corners: Float[np.ndarray, "triangles 3 3"],
) -> tuple[Float[np.ndarray, "triangles 3 2"], Float[np.ndarray, "triangles 3"]]:
    """Outlines from back to front, with their colours."""
    corners = corners[np.argsort(corners[..., 2].mean(axis=1))]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [-0.48, 0.36, 0.8]) / (np.linalg.norm(normals, axis=1) + 1e-12)
    return corners[..., :2], (0.55 + 0.42 * light[:, None]) * [1.0, 0.97, 0.9]
