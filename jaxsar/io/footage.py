"""Frames from a video or a series of images."""

from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.io.clouds import listed_clouds, read_cloud
from jaxsar.io.files import PathLike, readable
from jaxsar.io.images import is_still, listed_images, read_depth, read_image
from jaxsar.io.video import MAX_VIDEO_BYTES, Picture, VideoFrame, read_video

_STILLS_A_SECOND = 30.0


def read_footage(
    sources: Sequence[Path], frame_rate: float | None = None, max_width: int | None = None
) -> Generator[VideoFrame, None, None]:
    """`frame_rate` overrules a file's timestamps."""
    files = listed_images(sources)
    if len(files) == 1 and not is_still(files[0]):
        for index, frame in enumerate(read_video(files[0], max_width=max_width)):
            yield frame._replace(time=index / frame_rate) if frame_rate else frame
    else:
        for index, file in enumerate(files):
            yield VideoFrame(index / (frame_rate or _STILLS_A_SECOND), read_image(file, max_width))


def read_film(path: PathLike, frame_rate: float | None, depth: bool = False, grey: bool = True) -> Iterator[VideoFrame]:
    """A video, or a folder of pictures at `frame_rate`."""
    if not Path(path).is_dir():
        readable(path, MAX_VIDEO_BYTES)
        if depth:
            raise InputError(f"{path} is no folder; a film of depth is a folder of 16-bit PNGs, or of point clouds")
        return read_video(path, grey=grey)
    if frame_rate is None:
        raise InputError(f"the pictures in {path} have no times; give their frame rate")
    require_positive("the frame rate", frame_rate)
    clouds = listed_clouds(Path(path)) if depth else []
    read = read_cloud if clouds else read_depth if depth else _read_grey if grey else read_image
    files = clouds or listed_images([Path(path)])
    return (VideoFrame(index / frame_rate, read(file)) for index, file in enumerate(files))


def _read_grey(path: Path) -> Picture:
    return np.asarray(Image.fromarray(read_image(path)).convert("L"))
