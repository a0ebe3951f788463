"""`jaxsar live`."""

import contextlib
import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli import films, pictures, streams
from jaxsar.cli.display import note
from jaxsar.cli.flags import given, positive, refuse_given
from jaxsar.core.errors import InputError
from jaxsar.io.files import check_outputs
from jaxsar.streams.promptness import limit_xla_threads

if TYPE_CHECKING:
    from jaxsar import ClothTracker, LiveTracker


def live(
    sources: Annotated[
        list[str],
        Argument(
            metavar="STREAM|CAMERA...",
            help="The stream of markers, which is natnet://MOTIVE_HOST[:PORT], or rttrpm://ADDRESS[:PORT] to listen "
            "on. With --camera, give each camera's number, or a video that stands in for it.",
        ),
    ] = ["natnet://127.0.0.1"],  # noqa: B006
    models: Annotated[
        list[Path] | None,
        Option(
            "--model",
            metavar="MODEL",
            help="A model file from jaxsar fit. Without one, the tracker learns the cloth as it goes.",
        ),
    ] = None,
    osc: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Where to send the forecasts as Open Sound Control (OSC). It is 127.0.0.1:9000 unless given.",
        ),
    ] = None,
    osc_layout: Annotated[
        str | None,
        Option(
            metavar="bundle|plain",
            help="The form of the OSC messages. The default, bundle, sends one bundle for each forecast. plain adds a "
            "mesh and a heartbeat, and suits every receiver.",
        ),
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="TAKE.csv", help="Record the markers in this CSV file, which must not exist yet.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="MODEL", help="At the end, write the model to this file with what it has learnt.")
    ] = None,
    delay: pictures.Delay = None,
    rate: Annotated[float | None, Option(metavar="HZ", help="Send OSC at this rate, not once for each frame.")] = None,
    fixed_horizon: Annotated[
        bool,
        Option(
            "--fixed-horizon",
            help="Count the delay from each frame's own time, as jaxsar track does, without adding the frame's age.",
        ),
    ] = False,
    unlabelled: pictures.Unlabelled = False,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop after this long. Otherwise it runs until Ctrl-C.")
    ] = None,
    projector: pictures.Projector = None,
    monitor: Annotated[
        int | None, Option(metavar="N", help="The monitor that is the projector, counted from 0. It is 0 unless given.")
    ] = None,
    window: Annotated[bool, Option("--window", help="Show the picture in a window, not full screen.")] = False,
    texture: pictures.TextureName = None,
    margins: pictures.Margins = None,
    mirror: pictures.Mirror = False,
    fit: pictures.Fit = None,
    fade_after: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="How long the cloth may go unseen before its picture fades out. It is 1 unless given.",
        ),
    ] = None,
    scale: streams.Scale = 1.0,
    up: streams.StreamUp = None,
    interface: streams.Interface = None,
    multicast: streams.Multicast = None,
    natnet_version: streams.NatNetVersion = None,
    frame_rate: streams.FrameRate = None,
    cameras: films.Cameras = None,
    grid: films.DotGrid = None,
    size: films.Size = None,
    corners: films.Corners = None,
    exposure: streams.Exposure = None,
    film: Annotated[
        list[Path] | None,
        Option(
            metavar="VIDEO.mp4",
            help="Record a camera's pictures in this video, which must not exist yet. Give one for each camera.",
        ),
    ] = None,
) -> None:
    """Track a stream or cameras, send forecasts over OSC and, with --projector, show the picture."""
    positive(rate=rate, duration=duration, exposure=exposure)
    limit_xla_threads(cloths=1)
    model, plain = models[-1] if models else None, (osc_layout or "").lower() == "plain"
    if len(models or ()) > 1:
        note(f"Warning: live tracks one cloth, so only {model} is used. jaxsar show takes several.")
    if not plain and (osc_layout or "bundle").lower() != "bundle":
        raise InputError(f"--osc-layout takes bundle or plain, not {osc_layout!r}")
    filming = films.filming(cameras, sources, grid=grid, size=size, corners=corners, exposure=exposure, film=film)
    if filming:
        filming.up = up
        network = {"interface": interface, "multicast": multicast, "natnet_version": natnet_version}
        refuse_given("is not for cameras", unlabelled=unlabelled, scale=scale != 1, **network)
    elif model is None:
        refuse_given("needs --model", up=up)
    check_outputs([save, record, *(film or [])], [model, projector, *(cameras or [])])
    tracks = given(model=model, osc=osc, osc_layout=osc_layout, save=save, delay=delay, rate=rate, projector=projector)
    only_records = (record or film) and not tracks
    if projector is None:
        refuse_given("needs --projector", monitor=monitor, window=window, texture=texture, mirror=mirror, fit=fit)
    if projector is None and not plain:
        refuse_given("needs --projector", margins=margins, fade_after=fade_after)

    import jaxsar
    from jaxsar.cli.live_loop import LiveLoop
    from jaxsar.cloth.meshes.mesh import turning_up
    from jaxsar.core.numerics import require_positive
    from jaxsar.render.projection.fading import Lighting
    from jaxsar.render.projection.screen import KEYS
    from jaxsar.show import acquisition
    from jaxsar.streams.plain_osc import PlainOscSender
    from jaxsar.tracking.tracker import DEFAULT_HORIZON

    tracker, duration = jaxsar.load_model(model) if model else None, duration or math.inf
    delay = (tracker.horizon if tracker else DEFAULT_HORIZON) if delay is None else delay
    require_positive("the delay", delay, or_zero=True)
    lighting = Lighting(**given(fade_after=fade_after))
    require_positive("--fade-after", lighting.fade_after, or_zero=True)
    with contextlib.ExitStack() as stack:
        recorder = stack.enter_context(jaxsar.Recorder(record)) if record else None
        if filming:
            source = streams.open_cameras(stack, sources, filming, tracker, film, frame_rate, exposure)
            tracker_for = functools.partial(filming.live_tracker, tracker, source.reconstructor.sheet, delay)
            tracker = None if only_records else filming.stand_in_tracker(sources, tracker, delay)
        else:
            rotation = turning_up(up.lower(), tracker.cloth.up) if up and tracker else None
            options = {"interface": interface, "frame_rate": frame_rate, "scale": scale, "rotation": rotation}
            source = stack.enter_context(streams.open_source(films.only(sources), multicast, natnet_version, **options))
            tracker_for = functools.partial(acquisition.tracker_for, horizon=delay, unlabelled=unlabelled)
        show = LiveLoop(source, recorder, lighting)
        if not only_records:
            show.sender = stack.enter_context(
                PlainOscSender(osc or "", "main") if plain else jaxsar.OscSender(osc or "")
            )
        if tracker is None and not only_records and (tracker := show.find_cloth(tracker_for, duration)):
            note(f"Found {tracker.cloth!r}")
        if tracker:
            tracker = tracker.reaching(delay)
            _prepare(show.sender, tracker, margins)
            if projector:
                surface = pictures.surface_of(tracker, margins)
                lens, mirrored = pictures.aimed_projector(projector, tracker, surface, mirror)
                where = None if window else monitor or 0
                look = {"framing": pictures.framing_of(fit, texture, surface), "fade_after": lighting.fade_after}
                screen = jaxsar.Screen(
                    lens, surface, texture or "checker", delay=delay, monitor=where, mirrored=mirrored, **look
                )
                show.screen = stack.enter_context(screen)
                note(KEYS)
            note("Compiling")
            show.tracker = jaxsar.LiveTracker(tracker, delay=delay, unlabelled=unlabelled, fixed_horizon=fixed_horizon)
            if save:
                # What an evening has taught outlasts a termination or a failure too.
                stack.callback(_save, save, show.tracker)
        if tracker or only_records:
            sending = "; sending OSC to {}:{}".format(*show.sender.address) if show.sender else ""
            note(f"Listening to {', '.join(sources)}{sending}")
            show.run(rate, duration)
    if recorder and recorder.frames:
        note(f"Recorded {recorder.frames} frames in {record}")
    if recorder and recorder.failure:
        raise InputError(f"the recording is not whole: {recorder.failure}")
    if (duration < math.inf or filming) and not show.source.counts.frames:
        raise InputError(f"no frame came. {show.source.advice()}")
    if not tracker and (osc or save or projector or (filming and not only_records)):
        cause = source.trouble() if filming else show.refusal
        raise InputError(f"no cloth was found: {cause or 'no markers came'}")


def _prepare(sender: object, tracker: "ClothTracker", margins: str | None) -> None:
    from jaxsar.streams.osc import MAX_MARKERS_IN_A_FRAME
    from jaxsar.streams.plain_osc import MESH, PlainOscSender, marker_titles

    if isinstance(sender, PlainOscSender):
        sender.surface = pictures.surface_of(tracker, margins, MESH) if len(tracker.cloth.mesh.triangles) else None
        sender.names = marker_titles(tracker)
    elif tracker.cloth.mesh.node_count > MAX_MARKERS_IN_A_FRAME:
        note(
            "Warning: this many markers make an OSC bundle too large for some receivers. --osc-layout plain splits it."
        )


def _save(path: Path, live: "LiveTracker") -> None:
    from jaxsar import save_model

    save_model(path, live.learnt())
    note(f"Wrote {path}")
