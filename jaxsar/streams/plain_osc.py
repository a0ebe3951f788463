"""OSC that every receiver takes: no bundles, only the types i, f and s, and datagrams that fit an Ethernet frame."""

import time
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from pythonosc.parsing.osc_types import write_float, write_int, write_string

from jaxsar.cloth.surface import Surface
from jaxsar.streams import network
from jaxsar.streams.osc import OscOutput
from jaxsar.streams.tracking import LiveForecast
from jaxsar.tracking.tracker import ClothTracker

MESH = (17, 17)
_NUMBERS = 252  # of five bytes with their types, which leave room for the address within 1,400
_TEXT_BYTES = 1200  # of names in one message
_NAME_BYTES = 255  # of one name
_BEAT_SECONDS, _BEATS_A_LAYOUT = 0.25, 4
_WRITERS: dict = {"i": write_int, "f": write_float, "s": write_string}


def marker_titles(tracker: ClothTracker) -> tuple[str, ...]:
    return tracker.marker_names or tuple(f"marker {index}" for index in range(tracker.cloth.mesh.node_count))


class PlainOscSender(OscOutput):
    """The messages of one cloth, under /jaxsar/cloth/NAME. The mesh is that of `surface`, which may be replaced."""

    def __init__(self, address: str, cloth: str) -> None:
        super().__init__(address)
        self.names: Sequence[str] = ()
        self.surface: Surface | None = None
        self.upwards = np.array([0.0, 1, 0])
        self.projectors: Mapping[str, tuple[tuple[int, int], np.ndarray, np.ndarray, np.ndarray]] = {}
        """By name, the size, OpenGL's view and projection, and the distortion."""
        self._prefix, self._beats, self._beat_at = f"/jaxsar/cloth/{cloth}", 0, -np.inf

    def send(self, forecast: LiveForecast) -> None:
        """The frame's own message comes last, and so tells that the rest is there."""
        self._check_reach(forecast)
        number, surface, frame = forecast.frame.number % 2**31, self.surface, forecast.frame
        self._send(*self._parts("markers", forecast.positions, number))
        if surface:
            self._send(*self._parts("vertices", surface(forecast.positions).reshape(-1, 3), number))
        lead = frame.exposed_at + forecast.time - frame.time - time.perf_counter()
        self._send(self._message("frame", number, int(forecast.status), forecast.visible, lead))

    def beat(self, state: str, level: float) -> None:
        """Call it often. It sends the heartbeat, and what does not change, when they are due."""
        if (now := time.perf_counter()) < self._beat_at + _BEAT_SECONDS:
            return
        if self._beats % _BEATS_A_LAYOUT == 0 and self.names:
            self._send(*self._layout(self.surface))
        self._send(self._message("heartbeat", self._beats % 2**31, state, float(level)))
        for name, (size, view, projection, distortion) in self.projectors.items():
            prefix = f"/jaxsar/projector/{name}"
            self._send(
                self._message("view", numbers=view.T, prefix=prefix),
                self._message("projection", numbers=projection.T, prefix=prefix),
                self._message("lens", *size, numbers=distortion, prefix=prefix),
            )
        self._beats, self._beat_at = self._beats + 1, now

    def _layout(self, surface: Surface | None) -> Iterator[bytes]:
        shape, size = ((*surface.shape, 1)[:2], surface.size) if surface else ((0, 0), (0.0, 0.0))
        yield self._message("layout", len(self.names), *shape, *size)
        yield self._message("up", numbers=self.upwards)
        names = [name.replace("\0", "").encode()[:_NAME_BYTES].decode(errors="ignore") for name in self.names]
        each = _TEXT_BYTES // (5 + max(len(name.encode()) for name in names))
        for part, first in enumerate(range(0, len(names), each)):
            yield self._message(f"names/{part}", first, *names[first : first + each])
        if surface:
            yield from self._parts("uv", surface.uv)
            yield from self._parts("triangles", surface.triangles)

    def _parts(self, name: str, rows: np.ndarray, *before: int) -> Iterator[bytes]:
        """Each part has an address of its own, since some receivers keep only the last message of an address."""
        each = _NUMBERS // rows.shape[1]
        for part, first in enumerate(range(0, len(rows), each)):
            yield self._message(f"{name}/{part}", *before, first, numbers=rows[first : first + each])

    def _message(
        self, name: str, *values: int | float | str, numbers: np.ndarray | None = None, prefix: str = ""
    ) -> bytes:
        kinds = "".join("s" if isinstance(value, str) else "f" if isinstance(value, float) else "i" for value in values)
        data = b"".join(_WRITERS[kind](value) for kind, value in zip(kinds, values, strict=True))
        if numbers is not None:
            kind = "f" if numbers.dtype.kind == "f" else "i"
            kinds, data = kinds + kind * numbers.size, data + numbers.astype(f">{kind}4").tobytes()
        return write_string(f"{prefix or self._prefix}/{name}") + write_string(f",{kinds}") + data

    def _send(self, *datagrams: bytes) -> None:
        for datagram in datagrams:
            self.failure = network.try_to_send(self._socket, datagram, self.address)
