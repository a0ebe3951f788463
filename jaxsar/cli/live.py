"""`jaxsar live`."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli import pictures, streams
from jaxsar.cli.display import note
from jaxsar.cli.flags import given, positive, refuse_given
from jaxsar.errors import InputError
from jaxsar.io.files import check_outputs

if TYPE_CHECKING:
    from jaxsar import LiveTracker


def live(
    stream: Annotated[
        str, Argument(metavar="STREAM", help="natnet://MOTIVE_HOST[:PORT], or rttrpm://ADDRESS[:PORT] to listen on.")
    ] = "natnet://127.0.0.1",
    model: Annotated[
        Path | None,
        Option("--model", metavar="MODEL", help="From jaxsar fit. Without one, it learns as it goes."),
    ] = None,
    osc: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to send forecasts. 127.0.0.1:9000 unless given.")
    ] = None,
    record: Annotated[Path | None, Option(metavar="TAKE.csv", help="A new marker table for the stream.")] = None,
    save: Annotated[
        Path | None, Option(metavar="MODEL", help="At the end, write the model with what it has learnt.")
    ] = None,
    delay: pictures.Delay = None,
    rate: Annotated[float | None, Option(metavar="HZ", help="Send OSC at this rate, not once for each frame.")] = None,
    fixed_horizon: Annotated[
        bool, Option("--fixed-horizon", help="Count the delay from each frame's own time, as track does.")
    ] = False,
    unlabelled: pictures.Unlabelled = False,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this long, not at Ctrl-C.")] = None,
    projector: pictures.Projector = None,
    monitor: Annotated[int | None, Option(metavar="N", help="The projector's monitor, from 0. 0 unless given.")] = None,
    window: Annotated[bool, Option("--window", help="Show the picture in a window, not full screen.")] = False,
    texture: pictures.TextureName = None,
    margins: pictures.Margins = None,
    mirror: pictures.Mirror = False,
    scale: streams.Scale = 1.0,
    up: streams.StreamUp = None,
    interface: streams.Interface = None,
    multicast: streams.Multicast = None,
    natnet_version: streams.NatNetVersion = None,
    frame_rate: streams.FrameRate = None,
) -> None:
    """Track a NatNet or RTTrPM stream, send forecasts over OSC and, with --projector, show the picture."""
    positive(rate=rate, duration=duration)
    if model is None:
        refuse_given("needs --model", up=up)
    check_outputs([save, record], [model, projector])
    only_records = record and not given(model=model, osc=osc, save=save, delay=delay, rate=rate, projector=projector)
    if projector is None:
        refuse_given(
            "needs --projector", monitor=monitor, window=window, texture=texture, margins=margins, mirror=mirror
        )

    import jaxsar
    from jaxsar.cli.show import Show
    from jaxsar.cloth.mesh import turning_up
    from jaxsar.numerics import require_positive
    from jaxsar.tracking.tracker import DEFAULT_HORIZON

    tracker, duration = jaxsar.load_model(model) if model else None, duration or math.inf
    delay = (tracker.horizon if tracker else DEFAULT_HORIZON) if delay is None else delay
    require_positive("the delay", delay, or_zero=True)
    rotation = turning_up(up.lower(), tracker.cloth.up) if up and tracker else None
    options = {"interface": interface, "frame_rate": frame_rate, "scale": scale, "rotation": rotation}
    with contextlib.ExitStack() as stack:
        recorder = stack.enter_context(jaxsar.Recorder(record)) if record else None
        show = Show(stack.enter_context(streams.open_source(stream, multicast, natnet_version, **options)), recorder)
        show.sender = None if only_records else stack.enter_context(jaxsar.OscSender(osc or ""))
        if tracker is None and not only_records and (tracker := show.find_cloth(delay, unlabelled, duration)):
            note(f"Found {tracker.cloth!r}")
        if tracker:
            tracker = tracker.reaching(delay)
            if projector:
                surface = pictures.surface_of(tracker, margins)
                lens, mirrored = pictures.aimed_projector(projector, tracker, surface, mirror)
                where = None if window else monitor or 0
                screen = jaxsar.Screen(
                    lens, surface, texture or "checker", delay=delay, monitor=where, mirrored=mirrored
                )
                show.screen = stack.enter_context(screen)
                note("Keys: up and down change the delay by 1 ms, right and left by 10; C toggles it; Q quits.")
            note("Compiling")
            show.tracker = jaxsar.LiveTracker(tracker, delay=delay, unlabelled=unlabelled, fixed_horizon=fixed_horizon)
            if save:
                # What an evening has taught outlasts a termination or a failure too.
                stack.callback(_save, save, show.tracker)
        if tracker or only_records:
            sending = "; sending OSC to {}:{}".format(*show.sender.address) if show.sender else ""
            note(f"Listening to {stream}{sending}")
            show.run(rate, duration)
    if recorder and recorder.frames:
        note(f"Recorded {recorder.frames} frames in {record}")
    if recorder and recorder.failure:
        raise InputError(f"the recording stopped early: {recorder.failure}")
    if duration < math.inf and not show.source.counts.frames:
        raise InputError(f"no frame came. {show.source.advice()}")
    if not tracker and (osc or save or projector):
        raise InputError(f"no cloth was found: {show.refusal or 'no markers came'}")


def _save(path: Path, live: "LiveTracker") -> None:
    from jaxsar import save_model

    save_model(path, live.learnt())
    note(f"Wrote {path}")
