"""`jaxsar pattern`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import positive, two_lengths, two_numbers
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs

_USUAL_SHARE_OF_SPACING = 1 / 8


def pattern(
    grid: Annotated[str, Option(metavar="ROWSxCOLS", help="The rows and columns of dots, such as 9x7.")],
    size: Annotated[
        str, Option(metavar="WIDTHxHEIGHT", help="The width and the height between the outer dots, in metres.")
    ],
    out: Annotated[Path, Option(metavar="FILE.pdf", help="The PDF or SVG file to write.")],
    camera: Annotated[
        Path | None,
        Option(
            metavar="CAMERA.yml",
            help="Choose the size of the dots to suit the camera with this calibration. It needs --distance.",
        ),
    ] = None,
    distance: Annotated[
        float | None, Option(metavar="METRES", help="The greatest distance from the camera to the cloth.")
    ] = None,
    diameter: Annotated[
        float | None,
        Option(
            metavar="METRES",
            help="The diameter of a dot. Unless given, it suits --camera or is an eighth of the dots' spacing.",
        ),
    ] = None,
    bright: Annotated[bool, Option("--bright", help="Draw white dots on black, not black dots on white.")] = False,
) -> None:
    """Draw a grid of dots to print at true scale, in the size that suits a camera."""
    positive(distance=distance, diameter=diameter)
    if (camera is None) != (distance is None):
        raise InputError("give both --camera and --distance, or neither")
    outputs.claim(out, kinds.DRAWING)
    counts = two_numbers("--grid", grid, "ROWSxCOLS, such as 9x7")
    metres = two_lengths("--size", size, "metres, such as 0.57x0.81")

    import jaxsar
    from jaxsar.render.plots.dot_pattern import LEAST_PIXELS, dot_diameter, write_dot_pattern

    sheet = jaxsar.Sheet(counts, metres)
    if camera and distance:
        lens = jaxsar.load_camera(camera)
        good, pixel = dot_diameter(lens, distance), dot_diameter(lens, distance, 1)
        print(f"At {distance:g} m, use dots of {1e3 * good:.1f} mm, or at least {1e3 * LEAST_PIXELS * pixel:.1f}.")
        if (diameter := diameter or good) < LEAST_PIXELS * pixel:
            note(f"Warning: these dots span only {diameter / pixel:.1f} pixels, so they will often be missed.")
        if any(side > pixel * count for side, count in zip(sheet.size, lens.size, strict=True)):
            note("Warning: the cloth does not fit in the picture at that distance.")
    diameter = diameter or _USUAL_SHARE_OF_SPACING * sheet.spacing
    write_dot_pattern(out, sheet, diameter, bright)
    note(f"Wrote {out}, with dots of {1e3 * diameter:.1f} mm. Print it at 100 %, on a plotter or as a poster.")
