"""Follow one small moving thing before a camera that stands still."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.vision.opencv import cv2

Frames = Callable[[], Iterable[tuple[float, Rgb]]]
"""Gives a video's times and pictures afresh on each call."""
_BACKGROUND_FRAMES = 32
_MIN_CONTRAST = 25  # grey levels against the background
_MIN_AREA = 6  # pixels
_BLOBS_A_FRAME = 12  # the largest ones
_MAX_GAP = 5  # frames that a trail may miss
_MIN_SIGHTINGS = 6  # of a trail that counts


class BlobPath(NamedTuple):
    """The path of a small moving object through a video."""

    times: Float[np.ndarray, " frames"]
    """The time of each frame, in seconds."""
    pixels: Float[np.ndarray, "frames 2"]
    """The x and y of the object's centre in each frame, in pixels, or NaN where it was not seen."""
    background: Rgb
    """The RGB picture of the scene without the object, which is the median of frames from all over the video."""


class _Blob(NamedTuple):
    frame: int
    centre: np.ndarray
    area: float
    roundness: float


@dataclass
class _Trail:
    blobs: list[_Blob] = field(default_factory=list)

    def miss(self, blob: _Blob, times: list[float], unknown_step: float) -> float:
        """How far the blob is from where this trail leads. Over 1 is too far."""
        last, ahead = self.blobs[-1], times[blob.frame] - times[self.blobs[-1].frame]
        size = np.median([each.area for each in self.blobs[-5:]])
        if not 1 / 3 < blob.area / size < 3:
            return np.inf
        if len(self.blobs) == 1:
            return 0.5 + 0.5 * float(np.linalg.norm(blob.centre - last.centre)) / unknown_step
        before = self.blobs[-2]
        step = (last.centre - before.centre) * ahead / (times[last.frame] - times[before.frame])
        room = (2 * size**0.5 + 0.15 * unknown_step) * (blob.frame - last.frame) + 0.5 * np.linalg.norm(step)
        return float(np.linalg.norm(blob.centre - last.centre - step) / room)

    def merit(self) -> float:
        """A ball is round, keeps its size and travels far. An arm does not."""
        centres, areas, roundness = (np.array(part) for part in list(zip(*self.blobs, strict=True))[1:])
        steadiness = np.exp(-2 * np.median(np.abs(np.log(areas / np.median(areas)))))
        return float(
            np.linalg.norm(np.ptp(centres, axis=0)) * len(areas) ** 0.5 * np.median(roundness) ** 2 * steadiness
        )


def track_blob(frames: Frames, through: tuple[float, float] | None = None) -> BlobPath:
    """Follow one small moving object, such as a ball or a pendulum's bob, in a video from a camera that stands still.

    Args:
        frames: A function that gives the video's `(time, picture)` pairs afresh on each call, such as
            `lambda: read_video(path)`. The times are in seconds, and the pictures are RGB.
        through: The x and y of a pixel, to follow the object that passes nearest to it. Unless given, it follows the
            one that is most like a ball: round, steady in size and far-travelled.

    Returns:
        The `times` of the frames, the `background` picture, and the object's `pixels` with the shape `(frames, 2)`.
            Their y counts downwards, and they are NaN where the object was not seen.
    """
    background = _background(picture for _, picture in frames())
    times, trails, open_trails = [], [], []
    for index, (time, picture) in enumerate(frames()):
        times.append(time)
        blobs = _blobs(index, picture, background)
        offers = [
            (trail.miss(blob, times, max(picture.shape) / 10), t, b)
            for t, trail in enumerate(open_trails)
            for b, blob in enumerate(blobs)
        ]
        taken = set()
        for miss, t, b in sorted(offers):
            if miss < 1 and b not in taken and open_trails[t].blobs[-1].frame < index:
                open_trails[t].blobs.append(blobs[b])
                taken.add(b)
        open_trails += [_Trail([blob]) for b, blob in enumerate(blobs) if b not in taken]
        patience = [index - trail.blobs[-1].frame < min(len(trail.blobs), _MAX_GAP) for trail in open_trails]
        trails += [
            trail
            for trail, waits in zip(open_trails, patience, strict=True)
            if not waits and len(trail.blobs) >= _MIN_SIGHTINGS
        ]
        open_trails = [trail for trail, waits in zip(open_trails, patience, strict=True) if waits]
    trails += [trail for trail in open_trails if len(trail.blobs) >= _MIN_SIGHTINGS]
    if not trails:
        raise InputError("nothing that moves stands out from the background; film from a tripod, against a plain wall")
    if through is None:
        best = max(trails, key=_Trail.merit)
    else:
        best = min(trails, key=lambda trail: min(np.linalg.norm(blob.centre - through) for blob in trail.blobs))
    pixels, usual = np.full((len(times), 2), np.nan), np.median([blob.area for blob in best.blobs])
    for blob in best.blobs:
        # One that is partly hidden, or joined to something else, has its centre in the wrong place.
        pixels[blob.frame] = blob.centre if 0.5 < blob.area / usual < 2.5 else np.nan
    return BlobPath(np.array(times), pixels, background)


def _background(pictures: Iterable[Rgb]) -> Rgb:
    """The median of frames from all over the video, with few of them in memory."""
    kept, stride = [], 1
    for index, picture in enumerate(pictures):
        if index % stride == 0:
            kept.append(picture)
        if len(kept) == 2 * _BACKGROUND_FRAMES:
            kept, stride = kept[::2], 2 * stride
    return np.partition(np.stack(kept, axis=-1), len(kept) // 2)[..., len(kept) // 2].copy()


def _blobs(frame: int, picture: Rgb, background: Rgb) -> list[_Blob]:
    red, green, blue = cv2.split(cv2.absdiff(picture, background))
    change = cv2.GaussianBlur(cv2.max(cv2.max(red, green), blue), (3, 3), 0)
    level = max(_MIN_CONTRAST, 5 * float(np.median(change[::8, ::8])), 0.3 * float(change.max()))
    _, labels, stats, _ = cv2.connectedComponentsWithStats((change > level).astype(np.uint8))
    blobs = []
    for label in 1 + np.argsort(-stats[1:, 4])[:_BLOBS_A_FRAME]:
        left, top, width, height, area = stats[label]
        if area >= _MIN_AREA:
            window = np.s_[top : top + height, left : left + width]
            inside = (labels[window] == label).astype(float)
            shape, mass = cv2.moments(inside), cv2.moments(inside * np.minimum(change[window] - level, level))
            centre = np.array([left + mass["m10"] / mass["m00"], top + mass["m01"] / mass["m00"]])
            blobs.append(_Blob(frame, centre, area, min(area**2 / (2 * np.pi * (shape["mu20"] + shape["mu02"])), 1)))
    return blobs
