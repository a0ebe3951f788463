"""The flags that name cameras and the cloth before them, and the reading of videos as a take."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import note, status_line
from jaxsar.cli.flags import given, numbers, refuse_given, two_lengths, two_numbers
from jaxsar.core.errors import InputError
from jaxsar.io.files import VIDEO_SUFFIXES

if TYPE_CHECKING:
    from jaxsar import ClothTracker, Take
    from jaxsar.vision.filming import Filming

TakeOrVideos = Annotated[
    list[Path],
    Argument(
        metavar="TAKE|VIDEO...",
        help="A take, which is a recording of markers in any format that jaxsar info reads, or one video or folder of "
        "pictures for each --camera.",
    ),
]
Cameras = Annotated[
    list[Path] | None,
    Option(
        "--camera",
        metavar="CAMERA.yml",
        help="A camera's calibration file. Give one for each video or camera, in the same order.",
    ),
]
DotGrid = Annotated[
    str | None,
    Option(
        "--grid",
        metavar="ROWSxCOLS",
        help="The rows and columns of dots on the cloth, which --camera needs if there is no model. On a cloth "
        "without dots, those of the points to follow.",
    ),
]
Size = Annotated[
    str | None,
    Option(
        metavar="WIDTHxHEIGHT",
        help="With --camera, the width and the height in metres between the outer dots, between the corners of a "
        "print, or of a whole plain cloth.",
    ),
]
Corners = Annotated[
    str | None,
    Option(
        metavar="X,Y,X,Y,X,Y,X,Y",
        help="For a printed cloth without dots, the pixels of its four corners in the first picture, clockwise "
        "from the top left.",
    ),
]
Artwork = Annotated[
    Path | None,
    Option(
        "--print", metavar="ARTWORK.png", help="For a printed cloth without dots, its artwork or a flat photo of it."
    ),
]
Depth = Annotated[
    bool,
    Option(
        "--depth",
        help="Follow a plain cloth by depth. A film of depth is a folder of 16-bit PNGs in mm, or of "
        "point clouds in metres.",
    ),
]
Outline = Annotated[
    str | None,
    Option(
        metavar="X,Y,X,Y,...",
        help="With --depth, the corners of a cloth that is no rectangle, in order. They count right and down in any "
        "unit, and are scaled to fill --size.",
    ),
]
WorldUp = Annotated[
    str | None,
    Option(
        "--up",
        metavar="y|z",
        help="With --camera, the axis of the world that points up. Unless given, the model or the first camera's "
        "picture decides.",
    ),
]
Offsets = Annotated[
    list[float] | None,
    Option(
        "--offset",
        metavar="SECONDS",
        help="The time at which a video starts. Give one for each video if they do not start together.",
    ),
]
Overlay = Annotated[
    Path | None,
    Option(metavar="VIDEO.mp4", help="With --camera, write a video that shows what was found in each frame."),
]
_FRAMES_A_LINE = 600


def read(
    filming: "Filming",
    videos: Sequence[Path],
    model: "ClothTracker | None",
    offsets: Sequence[float] | None = None,
    overlay: Path | None = None,
    frame_rate: float | None = None,
) -> tuple["ClothTracker", "Take"]:
    from jaxsar.io.video import VideoFrame, check_video_name, write_video
    from jaxsar.render.plots.reconstruction import ReconstructionOverlay
    from jaxsar.vision.films import as_take, first_picture_of, reconstructions

    if len(videos) != len(filming.calibrations):
        raise InputError(f"give one --camera for each video, not {len(filming.calibrations)} for {len(videos)}")
    if not any(each.is_dir() for each in videos) and not filming.depth:
        refuse_given("is not for videos", frame_rate=frame_rate)
    if problem := filming.idle_up():
        raise InputError(problem)
    if overlay:
        check_video_name(overlay)
    reconstructor, found = filming.reconstructor(model, lambda: first_picture_of(videos[0])), []
    draw = ReconstructionOverlay(reconstructor)

    def frames() -> Iterator[tuple[Any, Any]]:
        with status_line() as (show, _):
            for each, pictures in reconstructions(reconstructor, videos, offsets or (), frame_rate):
                found.append(each)
                if len(found) % _FRAMES_A_LINE == 1:
                    show(f"Following the cloth: {each.time:.0f} s")
                yield each, pictures

    if overlay:
        write_video(overlay, (VideoFrame(each.time, draw(each, pictures)) for each, pictures in frames()), 30)
        note(f"Wrote {overlay}")
    else:
        sum(1 for _ in frames())
    take = as_take(reconstructor, found, videos)
    lost = sum(not each.found for each in found)
    note(f"Saw {100 * take.seen().mean():.1f} % of the points in {len(take)} frames.")
    if lost:
        note(f"Warning: the cloth was not found in {lost} frames. --overlay shows which.")
    return filming.tracker(model, reconstructor.sheet, take), take


def filming(calibrations: list[Path] | None, sources: Sequence[object], **flags: Any) -> "Filming | None":
    """None if the sources are not cameras. `flags` are those of `Filming`, and others that need cameras too."""
    if calibrations:
        from jaxsar.vision.filming import Filming

        grid, size, corners, outline = (flags.get(name) for name in ("grid", "size", "corners", "outline"))
        refuse_given("needs --depth", outline=None if flags.get("depth") else outline)
        if len(kinds := [f"--{name}" for name in ("corners", "print", "depth") if flags.get(name)]) > 1:
            raise InputError(f"{kinds[0]} is not for {kinds[1]}")
        return Filming(
            calibrations,
            None if grid is None else two_numbers("--grid", grid, "ROWSxCOLS, such as 9x7"),
            None if size is None else two_lengths("--size", size, "metres, such as 0.57x0.81"),
            None if corners is None else _pairs("--corners", corners, "the x and y of four pixels", 4),
            flags.get("up"),
            flags.get("depth", False),
            flags.get("print"),
            None if outline is None else _pairs("--outline", outline, "the x and y of each corner"),
        )
    for source in sources:
        if Path(str(source)).suffix.lower() in VIDEO_SUFFIXES:
            raise InputError(f"{source} is a video; give its calibration with --camera")
    refuse_given("needs --camera", **given(**{name: value or None for name, value in flags.items()}))
    return None


def only(sources: Sequence[Any]) -> Any:
    if len(sources) != 1:
        raise InputError(f"give one source of markers, not {len(sources)}; several are videos with a --camera each")
    return sources[0]


def _pairs(flag: str, text: str, form: str, count: int | None = None) -> list[tuple[float, float]]:
    if len(found := numbers(flag, text, form)) != 2 * (count or len(found) // 2):
        raise InputError(f"{flag} takes {form}, not {text!r}")
    return list(zip(found[::2], found[1::2], strict=True))
