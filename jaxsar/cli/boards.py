"""The flags that describe a printed board, and `jaxsar calibrate place`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import given, positive, refuse_given, two_numbers
from jaxsar.core.errors import InputError, naming
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar.vision.boards import Board

Corners = Annotated[
    str | None,
    Option(
        "--board",
        metavar="ACROSSxDOWN",
        help="The number of the printed board's inner corners across and down, such as 9x6.",
    ),
]
Square = Annotated[float | None, Option(metavar="METRES", help="The side of one of the board's squares.")]
Charuco = Annotated[
    str | None,
    Option(
        metavar="DICTIONARY", help="The dictionary of the markers, such as 4x4_50, if the board is a ChArUco board."
    ),
]
Marker = Annotated[
    float | None,
    Option(metavar="METRES", help="The side of a ChArUco marker. It is three quarters of a square unless given."),
]


def board_of(corners: str | None, square: float | None, charuco: str | None, marker: float | None) -> "Board":
    if corners is None or square is None:
        raise InputError("describe the board with --board and --square, such as --board 9x6 --square 0.04")
    positive(square=square, marker=marker)
    counts = two_numbers("--board", corners, "its inner corners, such as 9x6")

    from jaxsar import CharucoBoard, Chessboard

    if charuco is None:
        refuse_given("needs --charuco", marker=marker)
        return Chessboard(counts, square)
    return CharucoBoard(counts, square, charuco, **given(marker=marker and marker / square))


def place(
    source: Annotated[
        Path,
        Argument(
            metavar="IMAGE|VIDEO|CAMERA",
            help="An image or a video in which the camera sees the board, or the number of a connected camera.",
        ),
    ],
    camera: Annotated[
        Path, Option(metavar="CAMERA.yml", help="The camera's calibration, from jaxsar calibrate camera.")
    ],
    out: Annotated[
        Path,
        Option(
            metavar="PLACED.yml",
            help="The file to write, which holds the calibration and the camera's place in the world.",
        ),
    ],
    board: Corners = None,
    square: Square = None,
    charuco: Charuco = None,
    marker: Marker = None,
) -> None:
    """Place a camera in the world of a board. Leave the board where it is for the other cameras."""
    outputs.claim(out, kinds.CAMERA)
    printed = board_of(board, square, charuco, marker)

    import contextlib
    import itertools

    import jaxsar
    from jaxsar.io.footage import read_footage
    from jaxsar.streams.sources.camera_feed import filmed_by, is_webcam

    lens = jaxsar.load_camera(camera)
    with contextlib.closing(filmed_by(source, lens.size) if is_webcam(source) else read_footage([source])) as frames:
        # A camera needs a moment to set its exposure.
        *_, (_, picture) = itertools.islice(frames, 30 if is_webcam(source) else 1)
    with naming(source):
        placed, rms = jaxsar.place_camera(lens, picture, printed)
    jaxsar.save_camera(out, placed)
    print(f"Reprojection error: RMS {rms:.2f} px")
    print("Position: {:.3f}, {:.3f}, {:.3f} m from the board's first corner".format(*placed.position.tolist()))
    note(f"Wrote {out}")
