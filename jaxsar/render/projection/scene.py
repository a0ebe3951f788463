"""What a projector's process is told: the settings by post, and the cloths' paths through shared memory."""

from typing import NamedTuple

import numpy as np

from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.framing import Framing
from jaxsar.render.projection.view import View
from jaxsar.streams.worker import PROCESSES
from jaxsar.tracking.playback import ForecastPath

_VERSION, _COUNT, _SEEN_AT, _HEADER = 0, 1, 2, 3


class Layer(NamedTuple):
    """The picture on one cloth."""

    picture: str
    started_at: float
    """On `time.perf_counter`, so that all projectors show the same frame of a video."""
    framing: Framing
    mirrored: bool
    others: tuple[View, ...] = ()
    """The other projectors that light this cloth."""


class Scene(NamedTuple):
    view: View
    layers: dict[int, Layer]
    """By the cloth's number, under which its `Surface` is posted too."""
    delay: float
    compensating: bool = True
    lighting: Lighting = Lighting()
    gamma: float = 2.2


class Sighting(NamedTuple):
    seen_at: float
    """When the cloth was last in view."""
    exposed_at: float
    path: ForecastPath


class SharedPath:
    """No lock, since a process that died holding one would stop the others. The version is odd during a write."""

    def __init__(self, max_markers: int) -> None:
        self._memory = PROCESSES.RawArray("d", _HEADER + 4 + 9 * max_markers)

    def write(self, sighting: Sighting) -> None:
        shared, (seen_at, exposed_at, path) = np.frombuffer(self._memory), sighting
        values = np.concatenate([[path.positions.size, seen_at, exposed_at], path.horizons, path.positions.ravel()])
        shared[_VERSION] += 1
        shared[_COUNT : _COUNT + len(values)] = values
        shared[_VERSION] += 1

    def read(self) -> Sighting | None:
        shared = np.frombuffer(self._memory)
        version = shared[_VERSION]
        values = shared[_SEEN_AT : _HEADER + 4 + int(shared[_COUNT])].copy()
        if version % 2 or version == 0 or version != shared[_VERSION]:
            return None
        return Sighting(values[0], values[1], ForecastPath(values[2:5], values[5:].reshape(3, -1, 3)))
