"""Video files, with their own timestamps."""

import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from jaxsar.errors import InputError
from jaxsar.extras import needing
from jaxsar.io.files import PathLike, readable, replacing

with needing("show"):
    import av
    from av.error import FFmpegError

Picture = UInt8[np.ndarray, "height width *colours"]
MAX_VIDEO_BYTES, MAX_VIDEO_PIXELS = 200_000_000_000, 8192 * 8192
_CODECS = {".mp4": "libx264", ".mov": "libx264", ".mkv": "libx264", ".avi": "mpeg4", ".webm": "libvpx-vp9"}


class VideoFrame(NamedTuple):
    time: float
    """Seconds since the first frame."""
    picture: Picture


def read_video(path: PathLike, *, grey: bool = False, max_width: int | None = None) -> Iterator[VideoFrame]:
    """Each frame in RGB or grey, upright as a phone's rotation flag says."""
    path, first, last = readable(path, MAX_VIDEO_BYTES), None, -np.inf
    try:
        # A playlist posing as a video must not reach the network.
        with path.open("rb") as file, av.open(file, "r", options={"protocol_whitelist": "none"}) as container:
            if not container.streams.video:
                raise InputError(f"{path} holds no pictures; give a video")
            stream = container.streams.video[0]
            coded = stream.codec_context
            if coded.width * coded.height > MAX_VIDEO_PIXELS:
                raise InputError(f"{path} has {coded.width}x{coded.height} pixels, and the limit is 8192x8192")
            coded.thread_type, step = "AUTO", 1 / float(stream.average_rate or 30)
            scale = min((max_width or coded.width) / max(coded.width, 1), 1)
            width, height = max(round(scale * coded.width), 1), max(round(scale * coded.height), 1)
            for frame in container.decode(stream):
                first = (frame.time or 0.0) if first is None else first
                time = (frame.time or 0.0) - first
                last = time if time > last else last + step
                small = frame.reformat(width, height, "gray" if grey else "rgb24", interpolation="AREA")
                yield VideoFrame(last, np.ascontiguousarray(np.rot90(small.to_ndarray(), round(frame.rotation / 90))))
    except FFmpegError as error:
        where = "" if first is None else f" after {last:.2f} s"
        raise InputError(f"{path} cannot be read as a video{where} ({error.strerror}); save it again as MP4") from None
    if first is None:
        raise InputError(f"{path} holds no frames; save it again as MP4")


def check_video_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _CODECS:
        raise InputError(f"{path} names no kind of video that jaxsar writes; end it with {', '.join(_CODECS)}")


def write_video(path: PathLike, frames: Iterable[VideoFrame], rate: float) -> int:
    """Write RGB frames at their own times, whole or not at all. `rate` is the usual one. Gives their number."""
    check_video_name(path)
    frames, count, tick = iter(frames), 0, Fraction(1, 60_000)
    if (first := next(frames, None)) is None:
        raise InputError(f"there are no frames to write to {path}")
    codec = _CODECS[Path(path).suffix.lower()]
    try:
        with replacing(path) as scratch, av.open(str(scratch), "w") as container:
            options = {"crf": "18", "preset": "veryfast"} if codec == "libx264" else {"b": "12M"}
            stream = container.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
            assert isinstance(stream, av.VideoStream)
            # Players want even sizes.
            stream.codec_context.height, stream.codec_context.width = (
                side + side % 2 for side in first.picture.shape[:2]
            )
            stream.codec_context.time_base = tick if codec != "mpeg4" else 1 / Fraction(rate).limit_denominator(101)
            stamp = -1
            for count, (time, picture) in enumerate(itertools.chain([first], frames), start=1):  # noqa: B007
                odd = [(0, side % 2) for side in picture.shape[:2]]
                frame = av.VideoFrame.from_ndarray(np.pad(picture, [*odd, (0, 0)]) if np.any(odd) else picture, "rgb24")
                frame.time_base = stream.codec_context.time_base
                frame.pts = stamp = max(round((time - first.time) / frame.time_base), stamp + 1)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    except FFmpegError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return count
