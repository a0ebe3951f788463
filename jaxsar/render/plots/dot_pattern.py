"""A grid of dots to print at true scale, and the size of dot that a camera needs."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.optics.camera import Camera
from jaxsar.tracking.shape.sheet import Sheet

LEAST_PIXELS, GOOD_PIXELS = 4, 7
MAX_SHARE_OF_SPACING = 1 / 3
_INCH = 0.0254  # m
_FOOT_NOTE = 0.02  # m below the pattern
_RULER = 0.1  # m, for checking the printer's scale


def dot_diameter(camera: Camera, distance: float, pixels: float = GOOD_PIXELS) -> float:
    """The metres that span so many pixels at that distance."""
    return pixels * distance / float(camera.focal.min())


def write_dot_pattern(path: PathLike, sheet: Sheet, diameter: float, bright: bool = False) -> None:
    """One page, with a hem of a dot's width around the outer dots, and a ruler below it to check the printer by."""
    if Path(path).suffix.lower() not in (".pdf", ".svg"):
        raise InputError(f"a pattern keeps its scale as PDF or SVG, so end {path} with .pdf or .svg")
    if not 0 < diameter <= MAX_SHARE_OF_SPACING * sheet.spacing:
        raise InputError(
            f"dots of {1e3 * diameter:.1f} mm are too large to stand {1e3 * sheet.spacing:.0f} mm apart; use fewer of "
            "them, or a nearer camera and smaller dots"
        )
    hem, (ink, paper) = 1.5 * diameter, ("white", "black") if bright else ("black", "white")
    width, height = np.add(sheet.size, 2 * hem)
    figure = Figure((width / _INCH, (height + _FOOT_NOTE) / _INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height + _FOOT_NOTE, 0))
    axes.set_axis_off()
    axes.fill([0, width, width, 0], [0, 0, height, height], color=paper, linewidth=0)
    dots = [Circle((x + hem, y + hem), diameter / 2) for x, y, _ in sheet.flat]
    axes.add_collection(PatchCollection(dots, facecolor=ink, linewidth=0))
    axes.axhline(height, color="0.7", linewidth=0.3, linestyle="--")
    ruler = min(_RULER, round(sheet.size[0], 2))
    axes.plot([hem, hem + ruler], [height + 0.3 * _FOOT_NOTE] * 2, color="black", linewidth=1, solid_capstyle="butt")
    flags = "--grid {}x{} --size {:g}x{:g}".format(*sheet.grid, *sheet.size)
    axes.text(hem, height + 0.7 * _FOOT_NOTE, f"The line is {1e3 * ruler:g} mm long. Cut this off. {flags}", size=7)
    with outputs.replacing(path, kinds.DRAWING) as scratch:
        figure.savefig(scratch)
