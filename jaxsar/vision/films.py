"""Reconstruct a cloth from one video for each camera."""

import heapq
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from jaxsar.core.errors import InputError, naming
from jaxsar.io.files import PathLike
from jaxsar.io.footage import read_film, read_footage
from jaxsar.io.video import Picture
from jaxsar.takes.take import Take
from jaxsar.vision.depth_reconstructor import DepthReconstructor
from jaxsar.vision.reconstructor import SAME_MOMENT, Reconstruction, Reconstructor

Moment = tuple[float, list[Picture | None]]
_USEFUL_SHARE = 0.05


def reconstruct(
    reconstructor: Reconstructor,
    videos: Sequence[PathLike],
    offsets: Sequence[float] = (),
    frame_rate: float | None = None,
) -> Take:
    """Follow a cloth through one video from each camera, and give the paths of its nodes as a take.

    Args:
        reconstructor: What finds the cloth in the pictures, such as a `DotReconstructor`.
        videos: One file for each of the reconstructor's cameras, in the same order. Their rates may differ. A
            folder of pictures is a video too, in the order of their names. Those of depth are 16-bit PNGs in mm, or
            point clouds in metres as PLY or NPY files.
        offsets: The time at which each video starts, in seconds. Unless given, they start together.
        frame_rate: The pictures a second in a folder.

    Returns:
        A take with a frame for each frame of the first video, and with NaN for the nodes that no camera saw.
    """
    frames = reconstructions(reconstructor, videos, offsets, frame_rate)
    return as_take(reconstructor, (found for found, _ in frames), videos)


def reconstructions(
    reconstructor: Reconstructor,
    videos: Sequence[PathLike],
    offsets: Sequence[float] = (),
    frame_rate: float | None = None,
) -> Iterator[tuple[Reconstruction, list[Picture | None]]]:
    """For each frame of the first video, with each camera's newest picture and what was found in it."""
    count = len(reconstructor.cameras)
    if len(videos) != count or len(offsets) not in (0, count) or not np.isfinite(offsets).all():
        raise InputError(f"each of the {len(videos)} videos needs one calibration, and one offset if any has one")
    moments = _moments(reconstructor, videos, offsets or [0.0] * count, frame_rate)
    newest: list[Picture | None] = [None] * count
    pixels = None
    # The next pictures are decoded while these are worked on.
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, moments, None)
        while (moment := coming.result()) is not None:
            coming, found = pool.submit(next, moments, None), reconstructor.see(*moment)
            pixels = np.array(found.pixels if pixels is None else pixels)
            for camera, picture in enumerate(moment[1]):
                if picture is not None:
                    newest[camera], pixels[camera] = picture, found.pixels[camera]
            if moment[1][0] is not None:
                yield found._replace(pixels=pixels), list(newest)


def as_take(reconstructor: Reconstructor, found: Iterable[Reconstruction], videos: Sequence[PathLike]) -> Take:
    """It refuses videos that never show the cloth, and warns of those that seldom do."""
    times, positions, shown = [], [], np.zeros(len(videos))
    for each in found:
        times.append(each.time)
        positions.append(each.markers)
        shown += np.isfinite(each.pixels).any(axis=(1, 2))
    if not shown.any():
        raise InputError(f"no cloth was found in {', '.join(map(str, videos))}: {reconstructor.refusal}")
    for video in itertools.compress(videos, shown < _USEFUL_SHARE * shown.max()):
        warnings.warn(f"the cloth was hardly found in {video}. Check the order of the calibrations.", stacklevel=2)
    return Take(np.array(times), np.array(positions), reconstructor.sheet.names, str(videos[0]))


def _moments(
    reconstructor: Reconstructor, videos: Sequence[PathLike], offsets: Sequence[float], frame_rate: float | None
) -> Iterator[Moment]:
    def frames(camera: int) -> Iterator[tuple[float, int, Picture]]:
        for time, picture in read_film(videos[camera], frame_rate, isinstance(reconstructor, DepthReconstructor)):
            with naming(videos[camera]):
                checked = reconstructor._checked(camera, picture)
            yield time + offsets[camera], camera, checked

    since, pictures = -np.inf, list[Picture | None]()
    for time, camera, picture in heapq.merge(*map(frames, range(len(videos))), key=lambda frame: frame[:2]):
        if time - since > SAME_MOMENT or pictures[camera] is not None:
            if pictures:
                yield since, pictures
            since, pictures = time, list[Picture | None]([None] * len(videos))
        since, pictures[camera] = time if camera == 0 else since, picture
    yield since, pictures


def first_picture_of(video: PathLike) -> Picture:
    return next(read_footage([Path(video)])).picture
