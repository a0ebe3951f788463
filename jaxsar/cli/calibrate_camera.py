"""`jaxsar calibrate camera`."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxsar.cli import boards
from jaxsar.cli.display import note
from jaxsar.cli.flags import refuse_given, two_numbers
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.files import VIDEO_SUFFIXES

_VIDEO_PICTURES = 40


def camera(
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE...",
            help="The camera's photos of a printed board, tilted in different ways, a folder of them, or a "
            "video of it.",
        ),
    ],
    board: Annotated[
        str,
        Option(
            metavar="ACROSSxDOWN",
            help="The number of the board's inner corners, or of its dots, across and down, such as 9x6.",
        ),
    ],
    square: Annotated[
        float, Option(metavar="METRES", help="The side of one square, or the distance from dot to dot in a row.")
    ],
    out: Annotated[Path, Option(metavar="CAMERA.yml", help="The calibration file to write, in OpenCV's YAML format.")],
    charuco: boards.Charuco = None,
    marker: boards.Marker = None,
    dots: Annotated[bool, Option("--dots", help="Look for a grid of dark dots, not for a chessboard.")] = False,
    staggered: Annotated[
        bool, Option("--staggered", help="With --dots, expect every second row of dots to be shifted.")
    ] = False,
    fisheye: Annotated[
        bool, Option("--fisheye", help="Fit a fisheye's model, for a lens that sees more than about 110 degrees.")
    ] = False,
) -> None:
    """Calibrate a camera from photos of a chessboard, a ChArUco board or a grid of dots."""
    if dots:
        refuse_given("is not for --dots", charuco=charuco)
    else:
        refuse_given("needs --dots", staggered=staggered)
    printed = boards.board_of(board, square, charuco, marker)

    import jaxsar
    from jaxsar.io.images import listed_images, read_image

    images, names = listed_images(images), list[str]()
    outputs.claim(out, kinds.CAMERA)

    def pictures() -> Iterator[Any]:
        for path in images:
            if path.suffix.lower() in VIDEO_SUFFIXES:
                count = sum(1 for _ in jaxsar.read_video(path, grey=True, max_width=16))
                for time, picture in itertools.islice(jaxsar.read_video(path), 0, None, 1 + count // _VIDEO_PICTURES):
                    names.append(f"{path} at {time:.1f} s")
                    yield picture
                continue
            try:
                picture = read_image(path)
            except InputError as error:
                if not path.is_file():
                    raise
                note(f"Warning: {error}. It is left out.")
                continue
            names.append(str(path))
            yield picture

    printed = jaxsar.DotBoard(printed.corners, square, staggered) if dots else printed
    found = jaxsar.calibrate_camera(pictures(), printed, fisheye=fisheye, names=names)
    jaxsar.save_camera(out, found.camera, found.rms)
    print(f"Reprojection error over {sum(found.errors >= 0)} pictures: RMS {found.rms:.2f} px")
    print(
        "Focal length: {:.1f}, {:.1f} px, to within {:.2f} %".format(
            *found.camera.focal.tolist(), 100 * found.focal_doubt
        )
    )
    print("Centre: {:.1f}, {:.1f} px".format(*found.camera.centre.tolist()))
    note(f"Wrote {out}")


def depth(
    camera: Annotated[str, Argument(metavar="realsense[:SERIAL]", help="The depth camera.")],
    out: Annotated[Path, Option(metavar="CAMERA.yml", help="The calibration file to write, in OpenCV's YAML format.")],
    size: Annotated[str, Option(metavar="WIDTHxHEIGHT", help="The pixels of its depth pictures.")] = "848x480",
) -> None:
    """Save the factory calibration of a RealSense."""
    pixels = two_numbers("--size", size, "pixels, such as 848x480")
    outputs.claim(out, kinds.CAMERA)

    from jaxsar import save_camera
    from jaxsar.streams.sources.realsense import factory_camera

    save_camera(out, factory_camera(camera, pixels))
    note(f"Wrote {out}")
