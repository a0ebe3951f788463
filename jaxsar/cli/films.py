"""The flags that name cameras and the cloth before them, and the reading of videos as a take."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import note, status_line
from jaxsar.cli.flags import given, refuse_given, two_lengths, two_numbers
from jaxsar.core.errors import InputError

if TYPE_CHECKING:
    from jaxsar import Camera, ClothTracker, LiveFrame, Reconstructor, Sheet, Take

TakeOrVideos = Annotated[
    list[Path],
    Argument(
        metavar="TAKE|VIDEO...",
        help="A take, which is a recording of markers in any format that jaxsar info reads, or one video for each "
        "--camera.",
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
        help="The rows and columns of dots on the cloth, which --camera needs if there is no model.",
    ),
]
Size = Annotated[
    str | None,
    Option(
        metavar="WIDTHxHEIGHT",
        help="With --camera, the width and the height in metres between the outer dots, or between the corners of "
        "a print.",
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
_VIDEO_SUFFIXES, _PRINT_NODES, _FRAMES_A_LINE = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mts"}, 80, 600


@dataclass
class Filming:
    """What a command was told of the cameras and of the cloth that they see."""

    calibrations: list[Path]
    grid: str | None = None
    size: str | None = None
    corners: str | None = None
    up: str | None = None

    def reconstructor(self, model: "ClothTracker | None", first_picture: Callable[[], Any]) -> "Reconstructor":
        import jaxsar

        sheet, cameras = self._sheet(model), self.cameras()
        if self.corners is None:
            return jaxsar.DotReconstructor(sheet, cameras, self._upwards(model))
        try:
            numbers = [float(part) for part in re.split(r"[,;\s]+", self.corners.strip())]
        except ValueError:
            numbers = []
        if len(numbers) != 8:
            raise InputError(f"--corners takes the x and y of four pixels, not {self.corners!r}")
        return jaxsar.PrintReconstructor(sheet, cameras, first_picture(), [numbers[i : i + 2] for i in (0, 2, 4, 6)])

    def cameras(self) -> list["Camera"]:
        from jaxsar import load_camera

        return [load_camera(path) for path in self.calibrations]

    def tracker(
        self, model: "ClothTracker | None", sheet: "Sheet", take: "Take", horizon: float | None = None
    ) -> "ClothTracker":
        """The model, or else one that learns as it goes, with its cloth where these cameras first saw it."""
        import jaxsar

        cloth = sheet.cloth(take.positions[take.seen().any(axis=1).argmax()], self._upwards(model))
        if model is None:
            settings = {"gate": None, "learner": True, "marker_names": sheet.names} | given(horizon=horizon)
            return jaxsar.ClothTracker(cloth, jaxsar.LocalKalman(), **settings)
        if isinstance(model.filter, jaxsar.LocalKalman):
            model = replace(model, cloth=replace(cloth, pinned=model.cloth.pinned))
        return replace(model, marker_names=sheet.names)

    def live_tracker(
        self, model: "ClothTracker | None", sheet: "Sheet", horizon: float, frames: list["LiveFrame"]
    ) -> "ClothTracker":
        import numpy as np

        from jaxsar import Take

        fullest, nodes = max(frames, key=lambda frame: len(frame.names)), np.nan * sheet.flat
        if not fullest.names:
            raise InputError("the cloth is not in view")
        nodes[[sheet.names.index(name) for name in fullest.names]] = fullest.positions
        return self.tracker(model, sheet, Take(np.zeros(1), nodes[None]), horizon)

    def stand_in_tracker(
        self, names: Sequence[str], model: "ClothTracker | None", horizon: float
    ) -> "ClothTracker | None":
        """Find the cloth in videos before they play, or a short one would end while the tracker compiles.

        It is None if there is a real camera among them.
        """
        from jaxsar.show.acquisition import SEARCH_SECONDS
        from jaxsar.streams.sources.camera_feed import is_video
        from jaxsar.vision.films import as_take, reconstructions

        if not all(map(is_video, names)):
            return None
        reconstructor, found = self.reconstructor(model, lambda: first_picture_of(names[0])), []
        for each, _ in reconstructions(reconstructor, names):
            found += [each] * bool(found or each.found)
            if found and each.time > found[0].time + SEARCH_SECONDS:
                break
        take = as_take(reconstructor, found, names)
        return self.tracker(model, reconstructor.sheet, take[take.seen().sum(axis=1).argmax() :], horizon)

    def _sheet(self, model: "ClothTracker | None") -> "Sheet":
        from jaxsar import Sheet

        size = None if self.size is None else two_lengths("--size", self.size, "metres, such as 0.57x0.81")
        grid = None if self.grid is None else two_numbers("--grid", self.grid, "ROWSxCOLS, such as 9x7")
        if model is not None:
            sheet = Sheet.of(model.cloth)
            if grid not in (None, sheet.grid):
                raise InputError("the model has a grid of {}x{}; leave out --grid".format(*sheet.grid))
            return replace(sheet, size=size or sheet.size)
        if size is None or (grid is None and self.corners is None):
            raise InputError("describe the cloth: --grid and --size for dots, or --corners and --size for a print")
        rows, columns = (min(max(round((_PRINT_NODES * a / b) ** 0.5), 4), 20) for a, b in (size[::-1], size))
        return Sheet(grid or (rows, columns), size)

    def _upwards(self, model: "ClothTracker | None") -> Any:
        import numpy as np

        from jaxsar.cloth.meshes.mesh import up_axis
        from jaxsar.optics.world import is_placed, upwards_of

        camera, told = self.cameras()[0], None if self.up is None else np.eye(3)[up_axis(self.up.lower())]
        # A model that was fitted on a camera's own axes knows nothing of this world.
        if told is None and model is not None and np.max(model.cloth.upwards) > 0.99:
            told = np.asarray(model.cloth.upwards, float)
        # Up cannot lie along the line of sight, or the top row would be a guess.
        if told is None or not is_placed(camera) or abs(camera.camera_from_world.rotation().apply(told)[2]) > 0.9:
            return upwards_of(camera)
        return told

    def read(
        self,
        videos: Sequence[Path],
        model: "ClothTracker | None",
        offsets: Sequence[float] | None = None,
        overlay: Path | None = None,
    ) -> tuple["ClothTracker", "Take"]:
        from jaxsar.io.video import VideoFrame, check_video_name, write_video
        from jaxsar.render.plots.reconstruction import ReconstructionOverlay
        from jaxsar.vision.films import as_take, reconstructions

        if len(videos) != len(self.calibrations):
            raise InputError(f"give one --camera for each video, not {len(self.calibrations)} for {len(videos)}")
        if overlay:
            check_video_name(overlay)
        reconstructor, found = self.reconstructor(model, lambda: first_picture_of(videos[0])), []
        draw = ReconstructionOverlay(reconstructor)

        def frames() -> Iterator[tuple[Any, Any]]:
            with status_line() as (show, _):
                for each, pictures in reconstructions(reconstructor, videos, offsets or ()):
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
        return self.tracker(model, reconstructor.sheet, take), take


def filming(calibrations: list[Path] | None, sources: Sequence[object], **flags: Any) -> Filming | None:
    """None if the sources are not cameras. `flags` are those of `Filming`, and others that need cameras too."""
    if calibrations:
        return Filming(calibrations, **{name: flags.get(name) for name in ("grid", "size", "corners", "up")})
    for source in sources:
        if Path(str(source)).suffix.lower() in _VIDEO_SUFFIXES:
            raise InputError(f"{source} is a video; give its calibration with --camera")
    refuse_given("needs --camera", **given(**{name: value or None for name, value in flags.items()}))
    return None


def first_picture_of(video: Path | str) -> Any:
    from jaxsar.io.video import read_video

    return next(read_video(video)).picture


def only(sources: Sequence[Any]) -> Any:
    if len(sources) != 1:
        raise InputError(f"give one source of markers, not {len(sources)}; several are videos with a --camera each")
    return sources[0]
