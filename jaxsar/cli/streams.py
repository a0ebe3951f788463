"""The flags that name a live stream."""

from typing import Annotated

from typer import Option

Scale = Annotated[
    float,
    Option(
        metavar="FACTOR", help="The factor that turns the stream's lengths into metres, such as 0.001 for millimetres."
    ),
]
StreamUp = Annotated[
    str | None,
    Option(metavar="y|z", help="The axis that points up in the stream. Unless given, it is the model's, or is found."),
]
Interface = Annotated[str | None, Option(metavar="ADDRESS", help="This machine's address on the stream's network.")]
Multicast = Annotated[
    str | None, Option(metavar="GROUP[:PORT]", help="With NatNet, join this multicast group whatever the server says.")
]
NatNetVersion = Annotated[
    str | None,
    Option(metavar="X.Y", help="The NatNet version of the stream, if the server announces none or a wrong one."),
]
FrameRate = Annotated[
    float | None,
    Option(
        metavar="HZ",
        help="The frame rate to ask of cameras, or the rate of a stream without times (RTTrPM, or NatNet before 2.7).",
    ),
]
Exposure = Annotated[
    float | None,
    Option(metavar="SECONDS", help="With --camera, fix the camera's exposure at this time, such as 0.004."),
]
