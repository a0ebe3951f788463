"""The flags that name a live stream."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsar.cli.display import note
from jaxsar.cli.films import Filming, first_picture_of
from jaxsar.cli.flags import positive, refuse_given
from jaxsar.core.errors import InputError

if TYPE_CHECKING:
    from jaxsar import CameraSource, ClothTracker, FilmRecorder, Source

Scale = Annotated[
    float,
    Option(
        metavar="FACTOR", help="The factor that turns the stream's lengths into metres, such as 0.001 for millimetres."
    ),
]
StreamUp = Annotated[
    str | None,
    Option(metavar="y|z", help="The axis that points up in the stream, if it is not the one that does in the model."),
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


def open_source(stream: str, multicast: str | None, natnet_version: str | None, **options: Any) -> "Source":
    import jaxsar
    from jaxsar.streams.network import split_protocol

    protocol, address = split_protocol(stream)
    if protocol == "natnet":
        return jaxsar.NatNetSource(address, multicast=multicast, version=natnet_version, **options)
    refuse_given("is for NatNet only", multicast=multicast, natnet_version=natnet_version)
    return jaxsar.RttrpmSource(address, **options)


def open_cameras(
    stack: contextlib.ExitStack,
    names: list[str],
    filming: Filming,
    model: "ClothTracker | None",
    film: list[Path] | None,
    frame_rate: float | None,
    exposure: float | None,
) -> "CameraSource":
    import jaxsar
    from jaxsar.streams.sources.camera_feed import is_video

    positive(frame_rate=frame_rate)
    if len(names) != len(cameras := filming.cameras()) or any("://" in name for name in names):
        raise InputError("name one camera for each --camera: its number, such as 0, or a video that stands in for it")
    feeds = [
        stack.enter_context(jaxsar.CameraFeed(name, camera.size, frame_rate=frame_rate, exposure=exposure))
        for name, camera in zip(names, cameras, strict=True)
    ]
    if film:
        stack.callback(_finish, jaxsar.FilmRecorder(feeds, film))
    reconstructor = filming.reconstructor(
        model, lambda: first_picture_of(names[0]) if is_video(names[0]) else feeds[0].next().picture
    )
    return stack.enter_context(jaxsar.CameraSource(reconstructor, feeds))


def _finish(recorder: "FilmRecorder") -> None:
    recorder.close()
    if recorder.failure:
        note(f"Warning: the filming stopped early: {recorder.failure}")
    if recorder.dropped:
        note(f"Warning: {recorder.dropped} pictures came too fast to be written.")
