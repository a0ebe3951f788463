"""What the operator's page is told. It holds only plain values, since it crosses to another process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

SEEN, DOUBTED, MISSING, FAULTY = range(4)
_COLOURS = {
    "cloth": (("white", "#e8ecf2"), ("sand", "#e0c394"), ("pink", "#f5b0d0"), ("mint", "#a8e6cf")),
    "projector": (("blue", "#6ea8ff"), ("orange", "#ff9440"), ("cyan", "#3fd8e0"), ("lime", "#c0e040")),
    "source": (("grey", "#b0b6c0"),),
}


def colour_of(kind: str, number: int) -> tuple[str, str]:
    """Its name, and its form in CSS."""
    return _COLOURS[kind][number % len(_COLOURS[kind])]


class ClothStatus(NamedTuple):
    state: str
    line: str
    """The rate, the markers and the latency."""
    errors: tuple[float, float] | None = None
    """RMS metres, with the forecast and without."""
    names: tuple[str, ...] = ()
    markers: Float[np.ndarray, "markers 3"] = np.empty((0, 3))
    conditions: Int[np.ndarray, " markers"] = np.empty(0, int)
    lines: Sequence[Float[np.ndarray, "points 3"]] = ()
    """A wireframe of the forecast surface."""
    upwards: tuple[float, ...] = (0, 1, 0)


class ProjectorStatus(NamedTuple):
    line: str
    beam: Float[np.ndarray, "5 3"]
    """The lens, and the corners of its picture."""
    picture: bytes
    """A small JPEG of what it draws, or nothing."""


class PlaybackStatus(NamedTuple):
    position: float
    duration: float


class ShowStatus(NamedTuple):
    controls: dict[tuple[str, ...], Any]
    cloths: dict[str, ClothStatus]
    projectors: dict[str, ProjectorStatus]
    sources: dict[str, str]
    playback: dict[str, PlaybackStatus]
    troubles: list[str]
    pictures: list[str]
    takes: list[str]
    loading: list[str]
    """The controls whose choice is still being opened, with slashes between the parts of each key."""
