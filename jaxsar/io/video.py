"""Video files, with their own timestamps."""

import contextlib
import functools
import itertools
import threading
import warnings
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike, readable

with needing("show"):
    import av
    from av.error import FFmpegError, InvalidDataError
    from av.filter import Graph
    from av.video.reformatter import Colorspace, VideoReformatter

Picture = UInt8[np.ndarray, "height width *colours"]
MAX_VIDEO_BYTES, MAX_VIDEO_PIXELS = 200_000_000_000, 8192 * 8192
_CODECS = {".mp4": "libx264", ".mov": "libx264", ".mkv": "libx264", ".avi": "mpeg4", ".webm": "libvpx-vp9"}
_FRAGMENTS, _CLUSTERS = {"movflags": "frag_keyframe+empty_moov"}, {"cluster_time_limit": "500"}
# PyAV warns of an option that is another container's.
_PIECEWISE = {".mp4": _FRAGMENTS, ".mov": _FRAGMENTS, ".mkv": _CLUSTERS, ".webm": _CLUSTERS}
# The codes of ITU-T H.273 for matrices, primaries and transfer functions.
_BT709, _UNSPECIFIED, _HDR_TRANSFERS = 1, 2, (16, 18)
# FFmpeg's own decoders leave out these formats' transparency.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MAPPING = threading.Lock()


class VideoFrame(NamedTuple):
    """One picture of a video, with its time."""

    time: float
    """The seconds since the first frame."""
    picture: Picture
    """The picture as uint8, with the shape `(height, width, 3)` in RGB or `(height, width)` in grey."""


def read_video(path: PathLike, *, grey: bool = False, max_width: int | None = None) -> Iterator[VideoFrame]:
    """Read a video file frame by frame.

    Pictures are turned upright as a phone's rotation flag says. In RGB, whatever is transparent becomes black.

    Args:
        path: The file to read.
        grey: Whether to give grey pictures in place of RGB ones.
        max_width: The greatest width in pixels, before any turning upright. Wider pictures are scaled down to it.

    Returns:
        An iterator of `(time, picture)` pairs. The time is in seconds since the first frame. The picture is a uint8
            array with the shape `(height, width, 3)`, or `(height, width)` if it is grey.
    """
    return _read(path, grey, max_width, as_played=False)


def read_as_played(path: PathLike, max_width: int) -> Iterator[VideoFrame]:
    """Deinterlaced, and with square pixels. A camera's calibration is of the pixels as they are stored."""
    return _read(path, False, max_width, as_played=True)


def _read(path: PathLike, grey: bool, max_width: int | None, as_played: bool) -> Iterator[VideoFrame]:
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
            step, converter = 1 / float(stream.average_rate or 30), VideoReformatter()
            wide = coded.width * float((as_played and stream.sample_aspect_ratio) or 1)
            scale = min((max_width or wide) / max(wide, 1), 1)
            width, height = max(round(scale * wide), 1), max(round(scale * coded.height), 1)
            method, frames = "POINT" if grey and scale == 1 else "AREA", _decoded(path, container, stream)
            for frame in _deinterlaced(frames) if as_played else frames:
                first = (frame.time or 0.0) if first is None else first
                time = (frame.time or 0.0) - first
                last = time if time > last else last + step
                turns = round(frame.rotation / 90)
                if not grey and frame.color_trc in _HDR_TRANSFERS:
                    with _MAPPING:
                        (tone_map := _tone_map(_source(frame), frame.color_trc, frame.color_primaries)).push(frame)
                        frame: Any = tone_map.pull()
                form = "gray" if grey else _colour_format(frame)
                picture = converter.reformat(frame, width, height, form, interpolation=method, threads=1).to_ndarray()
                if form == "rgba":
                    picture = np.asarray(Image.fromarray(picture).convert("RGBa"))[..., :3]
                yield VideoFrame(last, np.ascontiguousarray(np.rot90(picture, turns)))
    except FFmpegError as error:
        where = "" if first is None else f" after {last:.2f} s"
        raise InputError(f"{path} cannot be read as a video{where} ({error.strerror}); save it again as MP4") from None
    if first is None:
        raise InputError(f"{path} holds no frames; save it again as MP4")


def _decoded(path: Path, container: Any, stream: av.VideoStream) -> Iterator[Any]:
    decoder: Any = stream.codec_context
    has_alpha = any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())
    if has_alpha and _ALPHA_DECODERS.get(decoder.name) in av.codecs_available:
        decoder = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
    decoder.thread_type = "AUTO"
    whole, begun = True, False
    for packet in container.demux(stream):
        try:
            frames = decoder.decode(packet)
        except InvalidDataError:
            if whole and begun:
                warnings.warn(f"{path} is damaged, and the pictures that cannot be read are left out.", stacklevel=2)
            frames, whole = [], not begun
        for frame in frames:
            frame.time_base, begun = stream.time_base, True
            yield frame


def _deinterlaced(frames: Iterator[Any]) -> Iterator[Any]:
    if (first := next(frames, None)) is None or not first.interlaced_frame:
        yield from itertools.chain(filter(None, [first]), frames)
        return
    graph, source = Graph(), _source(first, first.time_base)
    graph.link_nodes(graph.add("buffer", source), graph.add("yadif"), graph.add("buffersink")).configure()
    for frame in itertools.chain([first], frames, [None]):
        graph.push(frame)
        with contextlib.suppress(BlockingIOError, EOFError):
            while True:
                yield graph.pull()


def _colour_format(frame: Any) -> str:
    """The one to convert to. It also gives the frame a colour matrix if that is missing."""
    # Players take untagged video for BT.709 if it is larger than standard definition. JPEG is always BT.601.
    if frame.colorspace == _UNSPECIFIED and (frame.width >= 1280 or frame.height > 576):
        frame.colorspace = _UNSPECIFIED if frame.format.name.startswith("yuvj") else _BT709
    return "rgba" if frame.format.has_palette or any(part.is_alpha for part in frame.format.components) else "rgb24"


def _source(frame: Any, time_base: Fraction = Fraction(1, 1000)) -> str:
    """The options of a filter graph's input."""
    size = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base={time_base}"
    return f"{size}:colorspace={int(frame.colorspace)}:range={int(frame.color_range)}"


@functools.lru_cache(maxsize=4)
def _tone_map(source: str, *_tags: int) -> Graph:
    """Its tables take seconds to build, which a video that loops must not wait for again."""
    graph = Graph()
    graph.link_nodes(
        graph.add("buffer", source),
        graph.add("scale", "out_transfer=bt709:out_primaries=bt709:intent=perceptual"),
        graph.add("format", "rgb24"),
        graph.add("buffersink"),
    ).configure()
    return graph


def check_video_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _CODECS:
        raise InputError(f"{path} names no kind of video that jaxsar writes; end it with {', '.join(_CODECS)}")


def write_video(path: PathLike, frames: Iterable[VideoFrame], rate: float, live: bool = False) -> int:
    """Write RGB frames at their own times, whole or not at all. `rate` is the usual one. Gives their number.

    A `live` video, which the caller has claimed, is written quickly and in place, in pieces that outlast a kill.
    """
    check_video_name(path)
    frames, count, tick = iter(frames), 0, Fraction(1, 60_000)
    if (first := next(frames, None)) is None:
        raise InputError(f"there are no frames to write to {path}")
    suffix = Path(path).suffix.lower()
    codec, piecewise = _CODECS[suffix], {"flush_packets": "1", **_PIECEWISE.get(suffix, {})}
    try:
        with (
            contextlib.nullcontext(Path(path).absolute()) if live else outputs.replacing(path, kinds.VIDEO) as scratch,
            av.open(str(scratch), "w", container_options=piecewise if live else {}) as container,
        ):
            x264 = {"preset": "ultrafast", "tune": "zerolatency", "g": "30"} if live else {"preset": "veryfast"}
            options = {"crf": "18", **x264} if codec == "libx264" else {"b": "12M"}
            stream = container.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
            assert isinstance(stream, av.VideoStream)
            # Players want even sizes.
            stream.codec_context.height, stream.codec_context.width = (
                side + side % 2 for side in first.picture.shape[:2]
            )
            stream.codec_context.time_base = tick if codec != "mpeg4" else 1 / Fraction(rate).limit_denominator(101)
            coded, stamp = stream.codec_context, -1
            coded.colorspace = coded.color_primaries = coded.color_trc = _BT709
            for count, (time, picture) in enumerate(itertools.chain([first], frames), start=1):  # noqa: B007
                odd = [(0, side % 2) for side in picture.shape[:2]]
                frame = av.VideoFrame.from_ndarray(np.pad(picture, [*odd, (0, 0)]) if np.any(odd) else picture, "rgb24")
                frame = frame.reformat(format="yuv420p", dst_colorspace=Colorspace.ITU709, dst_color_range="MPEG")
                frame.time_base = coded.time_base
                frame.pts = stamp = max(round((time - first.time) / frame.time_base), stamp + 1)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    except FFmpegError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return count
