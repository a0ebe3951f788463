"""Open the sources that a show names, with each cloth's tracker or the way to find one."""

import contextlib
import functools

from jaxsar.cloth.meshes.mesh import turning_up
from jaxsar.core.errors import InputError
from jaxsar.io.model_file import load_model
from jaxsar.io.takes import read_take
from jaxsar.show.acquisition import Finder, tracker_for
from jaxsar.show.settings import Settings
from jaxsar.streams.sources.opening import open_stream
from jaxsar.streams.sources.source import FrameSource
from jaxsar.streams.sources.take import TakeSource
from jaxsar.tracking.tracker import ClothTracker


def open_sources(
    stack: contextlib.ExitStack, settings: Settings
) -> tuple[dict[str, FrameSource], dict[str, ClothTracker | Finder]]:
    show, sources, models, trackers = settings.now, {}, {}, {}
    for name, table in show.cloth.items():
        with settings.naming("cloth", name):
            models[name] = load_model(settings.file(table.model)) if table.model else None
        known = {"horizon": show.delay, "unlabelled": table.unlabelled, "up": show.source[show.source_of(name)].up}
        trackers[name] = models[name] or functools.partial(tracker_for, **known)
    for name, table in show.source.items():
        with settings.naming("source", name):
            if not (cloths := show.cloths_of(name)):
                raise InputError("no cloth has this source; name it in a cloth's table, or remove it")
            model = next(filter(None, map(models.get, cloths)), None)
            if table.cameras:
                # Only cameras need OpenCV.
                from jaxsar.show.cameras import open_cameras

                sources[name], trackers[cloths[0]] = open_cameras(stack, settings, name, model)
            elif table.take:
                sources[name] = stack.enter_context(
                    TakeSource(read_take(settings.file(table.take), **settings.take_options(table.take)))
                )
            elif table.stream:
                rotation = turning_up(table.up, model.cloth.up) if table.up and model else None
                options = table.model_dump(include={"multicast", "natnet_version", "interface", "frame_rate", "scale"})
                sources[name] = stack.enter_context(open_stream(table.stream, rotation=rotation, **options))
    return sources, trackers
