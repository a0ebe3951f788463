"""The flags that name a live stream."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsar.cli.flags import refuse_given

if TYPE_CHECKING:
    from jaxsar import Source

Scale = Annotated[float, Option(metavar="FACTOR", help="Turns the stream's lengths into metres.")]
StreamUp = Annotated[str | None, Option(metavar="y|z", help="The stream's up axis, if it is not the model's.")]
Interface = Annotated[str | None, Option(metavar="ADDRESS", help="This machine's address on the stream's network.")]
Multicast = Annotated[
    str | None, Option(metavar="GROUP[:PORT]", help="NatNet: join this group, whatever the server says.")
]
NatNetVersion = Annotated[
    str | None, Option(metavar="X.Y", help="NatNet: the version of a server that does not answer.")
]
FrameRate = Annotated[float | None, Option(metavar="HZ", help="RTTrPM and NatNet before 2.7: the cameras' rate.")]


def open_source(stream: str, multicast: str | None, natnet_version: str | None, **options: Any) -> "Source":
    import jaxsar
    from jaxsar.live.network import split_protocol

    protocol, address = split_protocol(stream)
    if protocol == "natnet":
        return jaxsar.NatNetSource(address, multicast=multicast, version=natnet_version, **options)
    refuse_given("is for NatNet only", multicast=multicast, natnet_version=natnet_version)
    return jaxsar.RttrpmSource(address, **options)
