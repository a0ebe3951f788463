"""Open the cameras of a show's source, and find the cloth that they film."""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.show.acquisition import SEARCH_SECONDS, Finder
from jaxsar.show.settings import Settings
from jaxsar.streams.sources.camera import CameraSource
from jaxsar.streams.sources.camera_feed import CameraFeed, is_realsense, is_video, is_webcam
from jaxsar.streams.sources.source import LiveFrame
from jaxsar.takes.take import Take
from jaxsar.tracking.shape.sheet import Sheet
from jaxsar.tracking.tracker import ClothTracker
from jaxsar.vision.filming import Filming
from jaxsar.vision.films import as_take, first_picture_of, reconstructions


def open_cameras(
    stack: contextlib.ExitStack, settings: Settings, name: str, model: ClothTracker | None
) -> tuple[CameraSource, ClothTracker | Finder]:
    show = settings.now
    table, cloth = show.source[name], show.cloth[show.cloths_of(name)[0]]
    filming = Filming(
        [settings.file(each) for each in table.calibrations],
        cloth.grid,
        cloth.size,
        cloth.corners,
        table.up,
        table.depth,
        cloth.print and settings.file(cloth.print),
        cloth.outline,
    )
    # A stored show has to open, so this is no refusal.
    if problem := filming.idle_up():
        warnings.warn(f"source.{name}: {problem}.", stacklevel=2)
    names = [
        each if each.isdecimal() or is_webcam(each) or is_realsense(each) else str(settings.file(each))
        for each in table.cameras
    ]
    feeds = [
        stack.enter_context(
            CameraFeed(each, camera.size, frame_rate=table.frame_rate, exposure=table.exposure, depth=table.depth)
        )
        for each, camera in zip(names, filming.cameras(), strict=True)
    ]
    reconstructor = filming.reconstructor(
        model, lambda: first_picture_of(names[0]) if is_video(names[0]) else feeds[0].next().picture
    )
    source = stack.enter_context(CameraSource(reconstructor, feeds))
    if cloth.track and all(map(is_video, names)):
        return source, _found_in_videos(filming, list(map(Path, names)), table.frame_rate, model, show.delay)
    return source, functools.partial(_found_in_frames, filming, model, reconstructor.sheet, show.delay)


def _found_in_frames(
    filming: Filming, model: ClothTracker | None, sheet: Sheet, horizon: float, frames: Sequence[LiveFrame]
) -> ClothTracker:
    fullest, nodes = max(frames, key=lambda frame: len(frame.names)), np.nan * sheet.flat
    if not fullest.names:
        raise InputError("the cloth is not in view")
    nodes[[sheet.names.index(name) for name in fullest.names]] = fullest.positions
    return filming.tracker(model, sheet, Take(np.zeros(1), nodes[None]), horizon)


def _found_in_videos(
    filming: Filming, videos: list[Path], frame_rate: float | None, model: ClothTracker | None, horizon: float
) -> ClothTracker:
    """Before they play, or a short one would end while the tracker compiles."""
    reconstructor, found = filming.reconstructor(model, lambda: first_picture_of(videos[0])), []
    for each, _ in reconstructions(reconstructor, videos, frame_rate=frame_rate):
        found += [each] * bool(found or each.found)
        if found and each.time > found[0].time + SEARCH_SECONDS:
            break
    take = as_take(reconstructor, found, videos)
    return filming.tracker(model, reconstructor.sheet, take[take.seen().sum(axis=1).argmax() :], horizon)
