"""`jaxsar calibrate camera`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import positive, two_numbers
from jaxsar.io.files import check_output


def camera(
    images: Annotated[list[Path], Argument(metavar="IMAGE...", help="Photos of a chessboard, or a folder of them.")],
    board: Annotated[str, Option(metavar="ACROSSxDOWN", help="Its inner corners, such as 9x6.")],
    square: Annotated[float, Option(metavar="METRES", help="The side of one square.")],
    out: Annotated[Path, Option(metavar="CAMERA.yml", help="OpenCV's YAML.")],
) -> None:
    """Calibrate a camera from photos of a chessboard."""
    corners = two_numbers("--board", board, "its inner corners, such as 9x6")
    positive(square=square)

    import jaxsar
    from jaxsar.io.images import listed_images, read_image

    images = listed_images(images)
    check_output(out, images)
    found = jaxsar.calibrate_camera(map(read_image, images), corners, square)
    for path, error in zip(images, found.errors, strict=True):
        if math.isnan(error):
            note(f"Warning: the board was not found in {path}.")
        elif error > max(3 * found.rms, 1):
            note(f"Warning: {path} is {error:.1f} px off. It may be blurred; try without it.")
    jaxsar.save_camera(out, found.camera, found.rms)
    print(f"Reprojection error over {sum(found.errors >= 0)} pictures: RMS {found.rms:.2f} px")
    print(
        "Focal length: {:.1f}, {:.1f} px, to within {:.2f} %".format(
            *found.camera.focal.tolist(), 100 * found.focal_doubt
        )
    )
    print("Centre: {:.1f}, {:.1f} px".format(*found.camera.centre.tolist()))
    note(f"Wrote {out}")
