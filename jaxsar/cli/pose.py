"""`jaxsar pose`."""

import collections
import contextlib
import functools
import itertools
import signal
import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import note, status_line
from jaxsar.cli.flags import given, positive, refuse_given, two_lengths
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import Camera
    from jaxsar.experiments.configs.pose import ObjectSection
    from jaxsar.io.video import VideoFrame
    from jaxsar.objects.cards.follower import Sight

FrameRate = Annotated[
    float | None,
    Option(metavar="HZ", help="The frames a second that were filmed. It overrules the file's own times."),
]
_ADVICE = "Check its size, and that all four edges stand out; or give its picture in a config, or use a --tag"
_ENDINGS = (".txt", ".pixels.csv", ".confidence.csv")
_STILLS = (".png", ".jpg", ".jpeg")


def pose(
    sources: Annotated[
        list[Path], Argument(metavar="VIDEO|CAMERA", help="A video, images or their folder, or a camera's number.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for each object's poses, pixels and confidence.")],
    camera: Annotated[
        Path | None, Option(metavar="CAMERA.yml", help="The camera's calibration. Without it, the lens is guessed.")
    ] = None,
    size: Annotated[
        str | None,
        Option(metavar="WIDTHxHEIGHT", help="The rectangle's size in metres. It is a bank card's unless given."),
    ] = None,
    count: Annotated[
        int | None,
        Option(metavar="N", min=1, max=100, help="How many such rectangles to look for. It is 1 unless given."),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file that lists the objects, and the tracker's settings.")
    ] = None,
    overlay: Annotated[
        Path | None, Option(metavar="FILE", help="Draw what was found into this video, or the last frame into a .png.")
    ] = None,
    window: Annotated[bool, Option("--window", help="Show what is found in a window. Q stops.")] = False,
    mesh: Annotated[Path | None, Option(metavar="FILE.obj", help="A 3-D model to draw on each object.")] = None,
    horizon: Annotated[
        float, Option(metavar="SECONDS", min=0, max=10, help="Write and draw the poses this far ahead.")
    ] = 0.0,
    frame_rate: FrameRate = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this long.")] = None,
    tag: Annotated[
        list[str] | None,
        Option(
            metavar="DICTIONARY:N",
            help="An ArUco or AprilTag tag of that --size, such as 4x4_50:7. Repeat it for more.",
        ),
    ] = None,
    min_confidence: Annotated[
        float | None,
        Option(metavar="P", help="The probability from which a rectangle is found. It is 0.65 unless given."),
    ] = None,
) -> None:
    """Track cards and other known objects with one camera."""
    positive(frame_rate=frame_rate, duration=duration)
    refuse_given("needs --overlay or --window", mesh=None if overlay or window else mesh)

    import jaxsar
    from jaxsar.experiments.configs.pose import LARGEST_CARD, PoseConfig
    from jaxsar.io.config import load_config
    from jaxsar.io.footage import read_footage
    from jaxsar.io.images import write_image
    from jaxsar.io.obj_file import read_obj
    from jaxsar.io.video import VideoFrame, check_video_name, write_video
    from jaxsar.render.plots.overlay import Overlay
    from jaxsar.streams.sources.camera_feed import filmed_by, is_webcam

    settings = load_config(config, PoseConfig) if config else PoseConfig()
    if settings.object:
        refuse_given(f"cannot change the objects in {config}; edit them there", size=size, count=count, tag=tag)
    else:
        rectangle = given(
            size=size and two_lengths("--size", size, "metres, such as 0.057x0.087", LARGEST_CARD), count=count
        )
        rectangle |= given(unit=size and "m")
        settings = settings.model_copy(update={"object": _sections(rectangle, tag)})
    objects, meshes = zip(*settings.library(config.parent if config else Path()), strict=True)
    read_once = functools.cache(read_obj)
    solids = [read_once(path) if path else None for path in (own or mesh for own in meshes)]
    if overlay and overlay.suffix.lower() in _STILLS:
        outputs.claim(overlay, kinds.image(overlay))
    elif overlay:
        check_video_name(overlay)
        outputs.claim(overlay, kinds.VIDEO)
    outputs.claim_folder(out, *(each.name + ending for each in objects for ending in _ENDINGS))
    if all(each.tag for each in objects):
        refuse_given("is for rectangles, and a tag is known by its number", min_confidence=min_confidence)
    lens = jaxsar.load_camera(camera) if camera else None
    is_camera = len(sources) == 1 and is_webcam(sources[0])
    refuse_given("is for files, and a camera has its own clock", frame_rate=frame_rate if is_camera else None)
    frames = filmed_by(sources[0], lens and lens.size) if is_camera else read_footage(sources, frame_rate)
    first = next(frames)
    lens = _camera_for(first, lens, camera)
    note("Compiling")
    tracker, least = functools.partial(settings.tracker_for, horizon=horizon), given(min_confidence=min_confidence)
    follower = jaxsar.ObjectFollower(lens, objects, tracker, lens_is_guessed=camera is None, **least)
    draw, log, confidences = Overlay(lens, objects, solids) if overlay or window else None, [], []

    def followed() -> Generator[VideoFrame, None, None]:
        with contextlib.closing(frames), status_line() as (show, _), _stop_at_ctrl_c() as stopped:
            for time, picture in itertools.chain([first], frames):
                if stopped.is_set() or time > (duration or time):
                    break
                log.append((time, sights := follower.step(picture, time)))
                confidences.append(follower.confidences)
                if len(log) % 100 == 0:
                    show(f"{len(log)} frames, with {sum(sight.is_seen for sight in sights)} of {len(sights)} in view")
                yield VideoFrame(time, draw(picture, sights) if draw else picture)
        if not any(sight.is_seen for _, sights in log for sight in sights):
            likeliest = max(each.max() for each in confidences)
            raise InputError(
                f"no object was found in {sources[0]}. "
                + (
                    f"The likeliest outline had a confidence of {likeliest:.2f}; see --min-confidence. "
                    if likeliest >= 0.05
                    else ""
                )
                + ("Check the tag's dictionary and number" if all(each.tag for each in objects) else _ADVICE)
            )

    shown = _in_a_window(followed(), lens.size) if window else followed()
    if overlay and overlay.suffix.lower() not in _STILLS:
        write_video(overlay, shown, frame_rate or 30)
    else:
        (last,) = collections.deque(shown, maxlen=1)
        if overlay:
            write_image(overlay, last.picture)
    _write_paths(out, log, confidences, horizon)
    note(f"Wrote {out}" + (f" and {overlay}" if overlay else ""))


def _sections(rectangle: dict[str, Any], tags: list[str] | None) -> list["ObjectSection"]:
    from jaxsar.experiments.configs.pose import ObjectSection
    from jaxsar.objects.cards.tags import Tag

    if not tags:
        return [ObjectSection(**rectangle)]
    refuse_given("is not for tags; repeat --tag", count=rectangle.get("count"))
    if len(set(rectangle.get("size", ()))) != 1:
        raise InputError("--tag needs the --size of the tag's black square, such as 0.05x0.05")
    numbered = {tag: Tag.parse(tag) for tag in tags}
    return [ObjectSection(name="{}-{}".format(*parts), tag=tag, **rectangle) for tag, parts in numbered.items()]


@contextlib.contextmanager
def _stop_at_ctrl_c() -> Iterator[threading.Event]:
    """Between frames, so that what was tracked is saved."""
    stopped = threading.Event()
    before = signal.signal(signal.SIGINT, lambda *_: stopped.set())
    try:
        yield stopped
    finally:
        signal.signal(signal.SIGINT, before)


def _in_a_window(frames: Generator["VideoFrame", None, None], size: tuple[int, int]) -> Iterator["VideoFrame"]:
    from jaxsar.render.projection.window import Window

    with contextlib.closing(frames), Window(None, size) as window:
        for frame in frames:
            yield frame
            window.show(frame.picture, paced=False)
            if "q" in window.pressed():
                break


def _camera_for(first: "VideoFrame", camera: "Camera | None", path: Path | None) -> "Camera":
    from jaxsar.vision.lens import guessed_camera

    height, width = first.picture.shape[:2]
    if camera is None:
        note("Warning: with no --camera the focal length and the distances are guesses; see jaxsar calibrate camera.")
        return guessed_camera((width, height))
    if camera.size != (width, height):
        sizes = "is for {}x{} pixels, but the pictures have {}x{}".format(*camera.size, width, height)
        raise InputError(f"{path} {sizes}; calibrate at that resolution and orientation")
    return camera


def _write_paths(out: Path, log: list[tuple[float, list["Sight"]]], confidences: list[Any], horizon: float) -> None:
    import numpy as np

    import jaxsar
    from jaxsar.io.columns import write_rows
    from jaxsar.objects.cards.model import SURE

    times = np.array([time for time, _ in log])
    for sights, shares in zip(zip(*(sights for _, sights in log), strict=True), np.transpose(confidences), strict=True):
        name, poses = sights[0].name, np.array([sight.forecast for sight in sights])
        known = np.array([sight.status != jaxsar.Status.WAITING for sight in sights]) & np.isfinite(poses).all(axis=1)
        seen = shares[[sight.is_seen for sight in sights]]
        verdict = f"with a mean confidence of {seen.mean():.2f}" if len(seen) else "not found"
        print(f"{name}: seen in {len(seen)} of {len(sights)} frames, {verdict}")
        if len(seen) and (seen < SURE).mean() > 0.1:
            note(f"Warning: {name} is in doubt in {(seen < SURE).sum()} of those frames; look at it with --overlay.")
        write_rows(out / f"{name}.confidence.csv", ["time", "confidence"], np.c_[times, shares.round(3)])
        if known.any():
            jaxsar.write_poses(out / f"{name}.txt", jaxsar.PosePath(times[known] + horizon, poses[known]))
        else:
            # An earlier run's poses would pass for this one's.
            (out / f"{name}.txt").unlink(missing_ok=True)
        titles = ["time", *(f"{axis}{point}" for point in range(len(sights[0].pixels)) for axis in "uv")]
        write_rows(
            out / f"{name}.pixels.csv", titles, np.c_[times, [sight.pixels.ravel().round(3) for sight in sights]]
        )
