"""`jaxsar show`."""

import contextlib
import functools
import itertools
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli import films, streams
from jaxsar.cli.display import note, status_line
from jaxsar.cli.flags import positive
from jaxsar.core.errors import InputError, naming
from jaxsar.streams.promptness import go_first, limit_xla_threads, prompt_threads

if TYPE_CHECKING:
    from jaxsar import ClothTracker, FrameSource
    from jaxsar.show.page.process import Page
    from jaxsar.show.settings import Settings
    from jaxsar.show.show import Show

Duration = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop the live show after this long. Otherwise it runs until Ctrl-C.")
]
_STEP_SECONDS, _LEAST_STEP_SECONDS = 1 / 15, 0.01


def show(
    file: Annotated[
        Path,
        Argument(
            metavar="SHOW.toml",
            help="The show file, which lists the sources, cloths and projectors. What the operator tunes is saved in "
            "it.",
        ),
    ],
    page: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Serve the operator's page at this address, not at the one in the show file."),
    ] = None,
    no_windows: Annotated[
        bool, Option("--no-windows", help="Track the cloths without opening the projectors' windows.")
    ] = False,
    realtime: Annotated[
        bool,
        Option(
            "--realtime", help="On Linux, track at a real-time priority, so that other programs cannot delay a frame."
        ),
    ] = False,
    duration: Duration = None,
) -> None:
    """Run a show file: several cloths and projectors, with a page in the browser for the operator."""
    positive(duration=duration)
    run_show(file, page, not no_windows, duration, realtime)


def run_show(file: Path, address: str | None, windows: bool | None, duration: float | None, realtime: bool) -> None:
    """If `windows` is None, it does without those that cannot be opened."""
    from jaxsar.render.projection.screen import KEYS
    from jaxsar.show.page.process import Page
    from jaxsar.show.remote import OscRemote
    from jaxsar.show.settings import Settings
    from jaxsar.show.show import Show

    with contextlib.ExitStack() as stack:
        settings = stack.enter_context(contextlib.closing(Settings(file)))
        limit_xla_threads(len(settings.now.cloth))
        sources, trackers = _open_sources(stack, settings)
        note("Compiling")
        with naming(file):
            running, page = Show(stack, settings, sources, trackers), None
            if settings.now.control:
                remote = stack.enter_context(contextlib.closing(OscRemote(settings.now.control, running.hear)))
                note("Controls are taken over OSC at {}:{}".format(*remote.address))
            if address := settings.now.page if address is None else address:
                page = stack.enter_context(contextlib.closing(Page(address, file.stem, running.hear)))
                note(f"The operator's page is at {page.open()}")
            if windows is not False and settings.now.projector:
                try:
                    running.projectors.open()
                    note(KEYS)
                except InputError as error:
                    if windows:
                        raise InputError(f"{error}. --no-windows runs the show without its projectors") from error
                    note(f"Warning: {error}.")
        _record(stack, running)
        running.start()
        if realtime and not go_first():
            note("Warning: --realtime needs Linux and a limit of at least 1 in `ulimit -r`; the show goes on without.")
        note("The show is running." + " It is blacked out, as it was left." * settings.now.blackout)
        with prompt_threads():
            _attend(running, page, time.perf_counter() + (duration or math.inf))
    for name, cloth in running.cloths.items():
        note(f"{name}: {cloth.health.summary()}")
    for recorder in running.recorders.values():
        note(f"Recorded {recorder.frames} frames" + f" in {recorder.path}" * bool(recorder.frames))
    if failures := [each.failure for each in (settings, *running.recorders.values()) if each.failure]:
        raise InputError("; ".join(failures))


def _attend(running: "Show", page: "Page | None", end: float) -> None:
    told, printed_at = list[str](), time.perf_counter()
    with status_line() as (line, warn), contextlib.suppress(KeyboardInterrupt):
        while not running.quit and (now := time.perf_counter()) < end:
            running.woken.clear()
            running.step()
            due = now - printed_at >= 1
            if page and (page.watched or due):
                page.show(running.status())
            if due:
                line("; ".join(f"{name} {cloth.state}: {cloth.line}" for name, cloth in running.cloths.items()))
                troubles, printed_at = running.troubles(), now
                warn("\n".join(trouble for trouble in troubles if trouble not in told))
                told = troubles
            # A stream of controls must not take the time that tracking needs.
            time.sleep(_LEAST_STEP_SECONDS)
            running.woken.wait(_STEP_SECONDS - _LEAST_STEP_SECONDS)


def _open_sources(stack: contextlib.ExitStack, settings: "Settings") -> tuple[dict[str, "FrameSource"], dict[str, Any]]:
    """Also each cloth's tracker, or the way to find one."""
    import jaxsar
    from jaxsar.show.acquisition import tracker_for

    show, sources, trackers = settings.now, {}, {}
    for name, table in show.cloth.items():
        with naming(f"{settings.path}, cloth.{name}"):
            finder = functools.partial(tracker_for, horizon=show.delay, unlabelled=table.unlabelled)
            trackers[name] = jaxsar.load_model(settings.file(table.model)) if table.model else finder
    for name, table in show.source.items():
        with naming(f"{settings.path}, source.{name}"):
            if not (cloths := show.cloths_of(name)):
                raise InputError("no cloth has this source; name it in a cloth's table, or remove it")
            model = next((trackers[cloth] for cloth in cloths if show.cloth[cloth].model), None)
            if table.cameras:
                sources[name], trackers[cloths[0]] = _open_cameras(stack, settings, name, model)
            else:
                sources[name] = stack.enter_context(_open_markers(settings, name, model))
    return sources, trackers


def _open_markers(settings: "Settings", name: str, model: "ClothTracker | None") -> "FrameSource":
    from jaxsar.cloth.meshes.mesh import turning_up
    from jaxsar.streams.sources.take import TakeSource

    table = settings.now.source[name]
    if table.stream is None:
        return TakeSource(settings.read_take(table.take or ""))
    rotation = turning_up(table.up, model.cloth.up) if table.up and model else None
    options = {"interface": table.interface, "frame_rate": table.frame_rate, "scale": table.scale, "rotation": rotation}
    return streams.open_source(table.stream, table.multicast, table.natnet_version, **options)


def _open_cameras(
    stack: contextlib.ExitStack, settings: "Settings", name: str, model: "ClothTracker | None"
) -> tuple["FrameSource", Any]:
    show = settings.now
    table, cloth = show.source[name], show.cloth[show.cloths_of(name)[0]]
    grid, size = (pair and "{}x{}".format(*pair) for pair in (cloth.grid, cloth.size))
    filming = films.Filming([settings.file(each) for each in table.calibrations], grid, size, up=table.up)
    cameras = [each if each.isdecimal() else str(settings.file(each)) for each in table.cameras]
    source = streams.open_cameras(stack, cameras, filming, model, None, table.frame_rate, table.exposure)
    finder = functools.partial(filming.live_tracker, model, source.reconstructor.sheet, show.delay)
    return source, filming.stand_in_tracker(cameras, model, show.delay) or finder


def _record(stack: contextlib.ExitStack, running: "Show") -> None:
    """Each run gets files of its own, so that a restart after a crash replaces nothing."""
    from jaxsar import Recorder

    for name, table in running.settings.now.source.items():
        if table.record is not None:
            stem = f"{name}-{time.strftime('%Y-%m-%d-%H%M%S')}"
            paths = (running.settings.file(table.record) / f"{stem}{'+' * count}.csv" for count in itertools.count())
            recorder = running.recorders[name] = stack.enter_context(Recorder(next(p for p in paths if not p.exists())))
            running.inputs[name].live.listeners.append(recorder)
            running.inputs[name].live.late_listeners.append(recorder.insert)
            # No frame may come after the recorder has closed.
            stack.callback(running.inputs[name].live.close)
