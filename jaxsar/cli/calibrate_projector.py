"""`jaxsar calibrate projector`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli import boards, streams
from jaxsar.cli.display import note
from jaxsar.cli.flags import positive, refuse_given, two_numbers
from jaxsar.core.errors import InputError, naming
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import Source

_POSES = 6
_KEYS = "Space takes it, S skips it, Backspace goes back, Q stops"


def projector(
    pairs: Annotated[
        Path,
        Argument(
            metavar="PAIRS.csv",
            help="A table of points in space (columns x, y and z, in metres) and of the projector's pixels that light "
            "them (columns u and v).",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE.toml", help="The projector file to write.")],
    size: Annotated[
        str | None,
        Option(
            metavar="WIDTHxHEIGHT",
            help="The projector's resolution in pixels. With --collect, it is the monitor's unless given.",
        ),
    ] = None,
    distortion: Annotated[
        bool | None,
        Option(
            "--distortion/--no-distortion",
            help="Whether to fit the lens's radial distortion. Unless told, it is fitted where it clearly helps.",
        ),
    ] = None,
    collect: Annotated[
        str | None,
        Option(
            metavar="STREAM|CAMERA",
            help="First measure pairs and add them to PAIRS.csv. With a stream, such as natnet://HOST, you hold a "
            "marker in projected crosses. With a camera's number and --camera, stripes are projected onto a "
            "board. With realsense and its depth camera's --camera, they are projected onto the room as it is.",
        ),
    ] = None,
    monitor: Annotated[
        int | None, Option(metavar="N", help="The monitor that is the projector, counted from 0. It is 0 unless given.")
    ] = None,
    dwell: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="Go on without a key press once the marker or the board has been still for this long.",
        ),
    ] = None,
    scale: streams.Scale = 1.0,
    interface: streams.Interface = None,
    multicast: streams.Multicast = None,
    natnet_version: streams.NatNetVersion = None,
    camera: Annotated[
        Path | None, Option(metavar="CAMERA.yml", help="The calibration of the camera that --collect names.")
    ] = None,
    board: boards.Corners = None,
    square: boards.Square = None,
    charuco: boards.Charuco = None,
    marker: boards.Marker = None,
    exposure: streams.Exposure = None,
    poses: Annotated[int, Option(metavar="N", help="With --camera, read the board at this many places.")] = _POSES,
    unit: Annotated[
        str | None, Option(metavar="m|cm|mm", help="The unit of the points in PAIRS.csv, if that is in doubt.")
    ] = None,
) -> None:
    """Calibrate a projector from points in space and the pixels that light them."""
    positive(dwell=dwell, exposure=exposure, poses=poses)
    outputs.claim(out, kinds.PROJECTOR)
    if not camera:
        refuse_given("needs --camera", board=board, square=square, charuco=charuco, marker=marker, exposure=exposure)
        refuse_given("needs --camera", poses=poses != _POSES)
    if camera or not collect:
        network = {"interface": interface, "multicast": multicast, "natnet_version": natnet_version}
        refuse_given("is for a stream that --collect names", scale=scale != 1, **network)
    if collect and unit not in (None, "m"):
        raise InputError("--collect measures in metres; for a stream in another unit, give --scale")
    outputs.claim(pairs if collect else None, kinds.PAIRS, is_input=True)
    pixels = two_numbers("--size", size, "WIDTHxHEIGHT, such as 1280x800") if size else None
    if collect and camera and collect.partition(":")[0] == "realsense":
        from jaxsar.cli.stripe_collection import collect_from_room

        refuse_given("is not for a depth camera", board=board, square=square, charuco=charuco, marker=marker)
        refuse_given("is not for a depth camera", dwell=dwell, poses=poses != _POSES)
        pixels = collect_from_room(collect, camera, pairs, monitor or 0, pixels, exposure)
    elif collect and camera:
        from jaxsar.cli.stripe_collection import collect_from_boards

        printed = boards.board_of(board, square, charuco, marker)
        pixels = collect_from_boards(collect, camera, printed, pairs, monitor or 0, pixels, poses, dwell, exposure)
    elif collect:
        from jaxsar.streams.sources.opening import open_stream

        with open_stream(collect, multicast, natnet_version, scale=scale, interface=interface) as source:
            pixels = _collect(source, pairs, monitor or 0, pixels, dwell)
    else:
        refuse_given("needs --collect", monitor=monitor, dwell=dwell, camera=camera)
    if pixels is None:
        raise InputError("give the projector's pixels with --size, such as 1280x800")

    import jaxsar
    from jaxsar.io.columns import PAIR_TITLES, read_columns
    from jaxsar.io.units import metres_in

    table, metres = read_columns(pairs, PAIR_TITLES), None if unit is None else metres_in(unit)
    with naming(pairs):
        found = jaxsar.calibrate_projector(table[:, :3], table[:, 3:], pixels, distortion, scale=metres)
    for index in found.outliers:
        note(f"Warning: pair {index + 1} is {found.errors[index]:.0f} px off, and is left out.")
    jaxsar.save_projector(out, found.projector)
    kept = [error for index, error in enumerate(found.errors) if index not in found.outliers]
    print(f"Reprojection error over {len(kept)} pairs: RMS {found.rms:.2f} px, worst {max(kept):.2f} px")
    print(f"Focal length: {found.projector.focal[0]:.1f} px, to within {100 * found.focal_doubt:.1f} %")
    print("Position: {:.3f}, {:.3f}, {:.3f} m".format(*found.projector.position.tolist()))
    note(f"Wrote {out}")


def _collect(
    source: "Source", pairs: Path, monitor: int, size: tuple[int, int] | None, dwell: float | None
) -> tuple[int, int]:
    """The pairs are saved as they are taken, and a later sitting carries on from them."""
    import numpy as np

    from jaxsar.io.columns import PAIR_TITLES, read_columns, write_rows
    from jaxsar.render.projection.patterns import cross
    from jaxsar.render.projection.window import Window
    from jaxsar.streams.collection import CrossCollector

    earlier = read_columns(pairs, PAIR_TITLES) if pairs.exists() else None
    if (first := source.newest(3)) is None:
        raise InputError(f"no frame came. {source.advice()}")
    with Window(monitor) as window:
        size = size or window.size
        collector, shown, picture = CrossCollector(size, earlier), None, None
        collector.observe(first)
        note(f"The {len(first.positions)} markers now in view count as scenery. Bring one more. {_KEYS}.")
        while not collector.done and "q" not in (keys := window.pressed()):
            if frame := source.newest(0):
                collector.observe(frame)
            obstacle, count = collector.obstacle(time.perf_counter()), len(collector.pairs)
            words = f"{collector.instruction()}\n{obstacle or 'ready'}\n{_KEYS}"
            if words != shown or picture is None:
                shown, picture = words, cross(size, collector.pixel, words)
            window.show(picture)
            if not obstacle and ("space" in keys or (dwell and collector.still_for() >= dwell)):
                note(f"{collector.instruction()}: taken")
                collector.take()
            elif "s" in keys:
                collector.skip()
            elif "back" in keys:
                collector.back()
            if len(collector.pairs) != count:
                write_rows(pairs, PAIR_TITLES, np.array(collector.pairs)) if collector.pairs else pairs.unlink()
    if not collector.pairs:
        raise InputError("no pair was taken")
    return size
