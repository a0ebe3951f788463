"""`jaxsar live`."""

import contextlib
import gc
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli.display import note, status_line
from jaxsar.cli.flags import given, positive, refuse_given
from jaxsar.errors import InputError

if TYPE_CHECKING:
    from jaxsar import LiveForecast, OscSender, Recorder, Source

_SILENT_SECONDS = 2


def live(
    stream: Annotated[
        str, Argument(metavar="STREAM", help="natnet://MOTIVE_HOST[:PORT], or rttrpm://ADDRESS[:PORT] to listen on.")
    ] = "natnet://127.0.0.1",
    model: Annotated[
        Path | None,
        Option("--model", metavar="MODEL", help="From jaxsar fit. Without one, it only watches and records."),
    ] = None,
    osc: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to send forecasts. 127.0.0.1:9000 unless given.")
    ] = None,
    record: Annotated[Path | None, Option(metavar="TAKE.csv", help="A new marker table for the stream.")] = None,
    delay: Annotated[
        float | None,
        Option(metavar="SECONDS", help="From sending a forecast to its light. The model's horizon unless given."),
    ] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Send at the display's rate, not once for each frame.")
    ] = None,
    fixed_horizon: Annotated[
        bool, Option("--fixed-horizon", help="Count the delay from each frame's own time, as track does.")
    ] = False,
    unlabelled: Annotated[bool, Option("--unlabelled", help="Trust none of the stream's names.")] = False,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this long, not at Ctrl-C.")] = None,
    scale: Annotated[float, Option(metavar="FACTOR", help="Turns the stream's lengths into metres.")] = 1.0,
    up: Annotated[str | None, Option(metavar="y|z", help="The stream's up axis, if it is not the model's.")] = None,
    interface: Annotated[str | None, Option(metavar="ADDRESS", help="This machine's address on that network.")] = None,
    multicast: Annotated[
        str | None, Option(metavar="GROUP[:PORT]", help="NatNet: join this group, whatever the server says.")
    ] = None,
    natnet_version: Annotated[
        str | None, Option(metavar="X.Y", help="NatNet: the version of a server that does not answer.")
    ] = None,
    frame_rate: Annotated[
        float | None, Option(metavar="HZ", help="RTTrPM and NatNet before 2.7: the cameras' rate.")
    ] = None,
) -> None:
    """Track a NatNet or RTTrPM stream, and send forecasts over OSC."""
    positive(rate=rate, duration=duration)
    if model is None:
        refuse_given("needs --model", osc=osc, delay=delay, rate=rate, up=up)

    import jaxsar
    from jaxsar.cloth.mesh import turning_up
    from jaxsar.live.network import split_protocol

    protocol, address = split_protocol(stream)
    tracker = jaxsar.load_model(model) if model else None
    rotation = turning_up(up.lower(), tracker.cloth.up) if up and tracker else None
    options = given(interface=interface, frame_rate=frame_rate, scale=scale, rotation=rotation)
    with contextlib.ExitStack() as stack:
        recorder = stack.enter_context(jaxsar.Recorder(record)) if record else None
        if protocol == "natnet":
            source = jaxsar.NatNetSource(address, multicast=multicast, version=natnet_version, **options)
        else:
            refuse_given("is for NatNet only", multicast=multicast, natnet_version=natnet_version)
            source = jaxsar.RttrpmSource(address, **options)
        stack.enter_context(source).listeners += [recorder] if recorder else []
        sender, forecasts = None, _watching(source)
        if tracker:
            sender = stack.enter_context(jaxsar.OscSender(osc or ""))
            note("Compiling")
            follower = jaxsar.LiveTracker(tracker, delay=delay, unlabelled=unlabelled, fixed_horizon=fixed_horizon)
            forecasts = follower.follow(source, rate)
        note(f"Listening to {stream}" + ("; sending OSC to {}:{}".format(*sender.address) if sender else ""))
        _run(source, forecasts, sender, recorder, duration or math.inf)
    if recorder and recorder.frames:
        note(f"Recorded {recorder.frames} frames in {record}")
    if recorder and recorder.failure:
        raise InputError(f"the recording stopped early: {recorder.failure}")
    if duration and not source.counts.frames:
        raise InputError(f"no frame came. {source.advice()}")


def _watching(source: "Source") -> Iterator[None]:
    while True:
        source.newest(0.1)
        yield None


def _run(
    source: "Source",
    forecasts: Iterator["LiveForecast | None"],
    sender: "OscSender | None",
    recorder: "Recorder | None",
    duration: float,
) -> None:
    from jaxsar.live.health import Health

    # A full collection would walk all that compiling left behind, and stall a frame.
    gc.collect()
    gc.freeze()
    health, end, last, silent = Health(source.counts), time.perf_counter() + duration, None, 0
    with status_line() as (show, warn), contextlib.suppress(KeyboardInterrupt):
        for forecast in forecasts:
            if forecast and sender:
                sender.send(last := forecast)
                health.sent(forecast.frame.received_at)
            if health.seconds_since_report() >= 1:
                seen = f"{last.visible} of {len(last.positions)} markers in " if last else ""
                line = health.report(f"{seen}{source.point_count} points")
                silent = 0 if line else silent + 1
                show(line or f"no frames for {silent} s")
                warn(_trouble(source, silent, last, sender, recorder))
            if time.perf_counter() >= end:
                break
    gc.unfreeze()
    note(health.summary())


def _trouble(
    source: "Source",
    silent: int,
    last: "LiveForecast | None",
    sender: "OscSender | None",
    recorder: "Recorder | None",
) -> str | None:
    if silent:
        return source.advice() if silent >= _SILENT_SECONDS else None
    if not source.point_count:
        return (
            "The frames hold no markers. Check that they are in view, and that markers are switched on for streaming."
        )
    if last and not last.visible:
        return "The points do not look like the model's cloth. Check the model, --scale and --up."
    if recorder and recorder.failure:
        return f"The recording has stopped: {recorder.failure}"
    return f"OSC cannot be sent: {sender.failure}" if sender and sender.failure else None
