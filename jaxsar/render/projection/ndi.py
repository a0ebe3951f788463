"""Live pictures from and to other programs, over NDI."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, cast

import numpy as np
from PIL import Image

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io.images import Rgb
from jaxsar.render.projection.textures import MAX_TEXTURE_SIDE, NDI

with needing("ndi"):
    import cyndilib

_POLL_SECONDS = 0.004
_SEARCH_SECONDS = 0.5
_LAST_PICTURES = 6  # NDI drops what it has not sent when it closes
_PATIENCE = 2.0  # s without a source, before the operator is told


@functools.cache
def _finder() -> cyndilib.Finder:
    """NDI goes on searching on a thread of its own."""
    return cyndilib.Finder()


def sources() -> list[str]:
    """The streams on the network, each as `ndi://MACHINE (NAME)`."""
    return sorted({NDI + name for name in _finder().update_sources()})


def received(address: str, stop: threading.Event, tell: Callable[[str], object]) -> Iterator[Rgb]:
    """Each newest picture of a stream. It waits for one that has not begun, or that has gone."""
    # The default bandwidth gives a preview that is 640 pixels wide.
    receiver = cyndilib.Receiver(
        color_format=cyndilib.RecvColorFormat.RGBX_RGBA,
        bandwidth=cyndilib.RecvBandwidth.highest,
        allow_video_fields=False,
        recv_name="jaxsar",
    )
    receiver.frame_sync.set_video_frame(frame := cyndilib.VideoFrameSync())
    finder = cyndilib.Finder()
    while source := _awaited(finder, address, stop, tell):
        receiver.set_source(source)
        last, connected_at = None, time.perf_counter()
        while not stop.wait(_POLL_SECONDS) and time.perf_counter() < connected_at + _PATIENCE:
            connected_at = time.perf_counter() if receiver.is_connected() else connected_at
            receiver.frame_sync.capture_video()
            if frame.xres and last != (last := (frame.get_timestamp_posix(), frame.get_timecode_posix())):
                yield _over_black(frame)
        receiver.set_source(cast(Any, None))


def _awaited(
    finder: cyndilib.Finder, address: str, stop: threading.Event, tell: Callable[[str], object]
) -> cyndilib.Source | None:
    wanted, since = address[len(NDI) :].strip().casefold(), time.perf_counter()
    while not stop.is_set():
        names = sorted(set(finder.update_sources()))
        fitting = [name for name in names if wanted in (name.casefold(), name.casefold().partition(" (")[2][:-1])]
        if len(fitting) == 1:
            return finder.get_source(fitting[0])
        if fitting:
            tell(f"{address} could be {' or '.join(fitting)}; give one of those names")
        elif time.perf_counter() > since + _PATIENCE:
            tell(f"{address} is not being sent; the NDI sources are {', '.join(names) or 'none'}")
        stop.wait(_SEARCH_SECONDS)
    return None


def _over_black(frame: cyndilib.VideoFrameSync) -> Rgb:
    size, stride = frame.get_resolution(), frame.get_line_stride()
    sent = Image.frombuffer("RGBA", size, frame.get_array(), "raw", "RGBA", stride, 1)
    picture = Image.new("RGB", size)
    picture.paste(sent, mask=sent if frame.get_fourcc() == cyndilib.FourCC.RGBA else None)
    picture.thumbnail((MAX_TEXTURE_SIDE, MAX_TEXTURE_SIDE), Image.Resampling.BOX)
    return np.asarray(picture)


class Output:
    """A stream that other programs can take."""

    def __init__(self, name: str, size: tuple[int, int], rate: float) -> None:
        self._size, self._sender = size, cyndilib.Sender(name, clock_video=False)
        frame = cyndilib.VideoSendFrame()
        frame.set_resolution(*size)
        frame.set_frame_rate(Fraction(rate).limit_denominator(1001))
        frame.set_fourcc(cyndilib.FourCC.RGBX)
        self._sender.set_video_frame(frame)
        # No sound is sent, but without this a failure to open crashes cyndilib 0.1.3.
        self._sender.set_audio_frame(cyndilib.AudioSendFrame())
        try:
            self._sender.open()
        except MemoryError:
            raise InputError(
                f"NDI cannot send as {name!r}; another program on this machine may have that name"
            ) from None

    @property
    def is_watched(self) -> bool:
        return self._sender.get_num_connections(0) > 0

    def send(self, pixels: bytes) -> None:
        """Four bytes for each pixel, from the bottom row up, as OpenGL gives them."""
        self._sender.write_video_async(np.frombuffer(pixels, np.uint8).reshape(self._size[1], -1)[::-1].flatten())

    def close(self) -> None:
        """Receivers hold the last picture, so that is black."""
        for _ in range(_LAST_PICTURES):
            self.send(bytes(4 * self._size[0] * self._size[1]))
            time.sleep(0.05)
        self._sender.close()
