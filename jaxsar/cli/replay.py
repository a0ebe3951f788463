"""`jaxsar replay`."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import given, positive, refuse_given
from jaxsar.cli.takes import FrameRate, Unit


def replay(
    take: Annotated[
        Path,
        Argument(
            metavar="TAKE",
            help="The take to play, which is a recording of markers in any format that jaxsar info reads.",
        ),
    ],
    stream: Annotated[
        str,
        Argument(
            metavar="STREAM",
            help="Where to play it, which is natnet://ADDRESS[:PORT] or qtm://ADDRESS[:PORT] to serve on, or "
            "rttrpm://HOST[:PORT] to send to.",
        ),
    ] = "natnet://127.0.0.1",
    loop: Annotated[bool, Option("--loop", help="Repeat the take until Ctrl-C.")] = False,
    speed: Annotated[
        float,
        Option(metavar="FACTOR", help="Send this many times faster than recorded. The time stamps do not change."),
    ] = 1.0,
    unlabelled: Annotated[
        bool, Option("--unlabelled", help="With NatNet, send the points without their names.")
    ] = False,
    natnet_version: Annotated[
        str | None, Option(metavar="X.Y", help="The NatNet version to speak, from 2.5 to 4.3. It is 3.0 unless given.")
    ] = None,
    multicast: Annotated[
        str | None,
        Option(
            metavar="GROUP[:PORT]", help="With NatNet, send the frames to this multicast group, not to each client."
        ),
    ] = None,
    interface: Annotated[
        str | None, Option(metavar="ADDRESS", help="With RTTrPM, send from this address of this machine.")
    ] = None,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Serve a take as NatNet, RTTrPM or Qualisys, to try jaxsar live without hardware."""
    positive(speed=speed)

    import jaxsar
    from jaxsar.streams.network import split_protocol
    from jaxsar.streams.wire.rttrpm import RATE

    protocol, address = split_protocol(stream)
    recording = jaxsar.read_take(take, unit=unit, frame_rate=frame_rate)
    if protocol == "natnet":
        refuse_given("is for RTTrPM only; put the address in natnet://ADDRESS", interface=interface)
        options = given(version=natnet_version, multicast=multicast)
        server = jaxsar.NatNetReplay(recording, address, unlabelled=unlabelled, **options)
        start = "" if multicast else ", once a client connects"
    elif protocol == "qtm":
        others = {"unlabelled": unlabelled, "natnet_version": natnet_version, "multicast": multicast}
        refuse_given("is not for Qualisys", interface=interface, **others)
        server, start = jaxsar.QualisysReplay(recording, address), ", once a client connects"
    else:
        refuse_given("is for NatNet only", unlabelled=unlabelled, natnet_version=natnet_version, multicast=multicast)
        server = jaxsar.RttrpmReplay(recording, address, interface=interface)
        start = "" if server.counter_rate() == RATE else f"; give live --frame-rate {server.counter_rate():g}"
    with server, contextlib.suppress(KeyboardInterrupt):
        note("Playing {} frames as {}://{}:{}{}".format(len(recording), protocol, *server.address, start))
        server.play(speed, loop)
