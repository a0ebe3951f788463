"""What a projector's process is told: the settings by post, and the cloths' paths through shared memory."""

from typing import Any, NamedTuple

import numpy as np

from jaxsar.optics.performers import MAX_BALLS, Performers
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.framing import Framing
from jaxsar.render.projection.view import View
from jaxsar.streams.worker import PROCESSES
from jaxsar.tracking.playback import ForecastPath

_VERSION, _COUNT, _HEADER = 0, 1, 2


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
    blockers: tuple[int, ...] = ()
    """The cloths whose shadows matter, because some other projector could fill them."""


class Sighting(NamedTuple):
    seen_at: float
    """When the cloth was last in view."""
    exposed_at: float
    path: ForecastPath


class _SharedNumbers:
    """No lock, since a process that died holding one would stop the others. The version is odd during a write."""

    def __init__(self, most: int) -> None:
        self._memory = PROCESSES.RawArray("d", _HEADER + most)

    def write(self, *parts: Any) -> None:
        shared, values = np.frombuffer(self._memory), np.concatenate(parts, axis=None)
        shared[_VERSION] += 1
        shared[_COUNT], shared[_HEADER : _HEADER + len(values)] = len(values), values
        shared[_VERSION] += 1

    def read(self) -> np.ndarray | None:
        shared = np.frombuffer(self._memory)
        version = shared[_VERSION]
        values = shared[_HEADER : _HEADER + int(shared[_COUNT])].copy()
        return None if version % 2 or version == 0 or version != shared[_VERSION] else values


class SharedPath:
    """One cloth's forecast, and the performers in front of it."""

    def __init__(self, max_markers: int) -> None:
        self._path, self._performers = _SharedNumbers(5 + 9 * max_markers), _SharedNumbers(1 + 7 * MAX_BALLS)

    def write(self, sighting: Sighting) -> None:
        self._path.write(*sighting[:2], sighting.path.horizons, sighting.path.positions)

    def read(self) -> Sighting | None:
        if (values := self._path.read()) is None:
            return None
        return Sighting(values[0], values[1], ForecastPath(values[2:5], values[5:].reshape(3, -1, 3)))

    def write_performers(self, exposed_at: float, performers: Performers) -> None:
        self._performers.write(exposed_at, np.column_stack(performers))

    def read_performers(self) -> tuple[float, Performers] | None:
        if (values := self._performers.read()) is None:
            return None
        balls = values[1:].reshape(-1, 7)
        return values[0], Performers(balls[:, :3], balls[:, 3:6], balls[:, 6])
