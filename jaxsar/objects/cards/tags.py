"""Read ArUco and AprilTag tags. A tag carries a checked number, so nothing else is taken for it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.objects.cards.edges import Corners, snap_edges
from jaxsar.vision.boards import tag_dictionary
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2


class Tag(NamedTuple):
    dictionary: str
    number: int

    @classmethod
    def parse(cls, text: str) -> Self:
        name, _, number = text.partition(":")
        if not number.strip().isdecimal() or len(number) > 9:
            raise InputError(f"a tag is a dictionary and a number, such as 4x4_50:7 or apriltag_36h11:0, not {text}")
        if int(number) >= (count := len(tag_dictionary(name.strip()).bytesList)):
            raise InputError(f"the tags of {name} have the numbers 0 to {count - 1}, not {number}")
        return cls(name.strip().lower().removeprefix("dict_"), int(number))


def find_tags(picture: Rgb, lens: Lens, tags: Sequence[Tag]) -> list[Corners | None]:
    """The corners of each one's black square. A tag that shows twice is not found, since either could be meant."""
    seen: dict[Tag, list[Corners]] = {}
    for name in {tag.dictionary for tag in tags}:
        corners, numbers, _ = _detector(name).detectMarkers(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY))
        for each, number in zip(corners, () if numbers is None else numbers.ravel(), strict=True):
            seen.setdefault(Tag(name, int(number)), []).append(np.asarray(each, float).reshape(4, 2))
    rough = {tag: seen[tag][0] for tag in tags if len(seen.get(tag, ())) == 1}
    fitted = dict(zip(rough, snap_edges(picture, lens, list(rough.values())), strict=True))
    return [quad.corners if (quad := fitted.get(tag)) and quad.support.min() > 0.8 else rough.get(tag) for tag in tags]


@functools.cache
def _detector(dictionary: str) -> Any:
    options = cv2.aruco.DetectorParameters()
    options.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    return cv2.aruco.ArucoDetector(tag_dictionary(dictionary), options)
