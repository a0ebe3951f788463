"""Frames from a video or a series of images."""

from collections.abc import Generator, Sequence
from pathlib import Path

from jaxsar.io.images import is_still, listed_images, read_image
from jaxsar.io.video import VideoFrame, read_video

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
