"""A stream of frames that never builds a backlog."""

import abc
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxsar.core.mailbox import Mailbox
from jaxsar.core.numerics import require_positive
from jaxsar.io.coordinates import out_of_reach
from jaxsar.streams.network import waiting_packets
from jaxsar.streams.sources.clock import CaptureClock, Counts, Stamp
from jaxsar.streams.wire.packets import PacketError

POLL_SECONDS, _RECENT_SECONDS = 0.05, 2.0


class LiveFrame(NamedTuple):
    """The points that a live source saw at one moment. A tracker's `step` takes it like a `Frame`."""

    positions: Float[np.ndarray, "points 3"]
    """The positions of the points, in metres. A marker that was not seen has no row."""
    dt: float
    """The seconds since the frame that was handed out before. It is 0 in the first frame, and for listeners."""
    names: tuple[str, ...]
    """The name of each point, which is empty if the capture system did not label it."""
    time: float
    """The time in seconds on the capture system's clock. It keeps rising even if that clock restarts."""
    number: int
    """The frame's number, as the capture system counts."""
    exposed_at: float
    """When the frame was captured, as far as the source can tell, in seconds on `time.perf_counter`."""
    received_at: float
    """When the frame arrived, in seconds on `time.perf_counter`."""


class FrameSource(Iterator[LiveFrame], abc.ABC):
    """The base class of live sources: an iterator that always hands out the newest `LiveFrame`.

    A thread receives from the first use until `close`. A frame that a newer one overtakes is skipped, so no backlog
    builds up. Use a source in a `with` block, or call `close`.
    """

    def __init__(self) -> None:
        self.counts = Counts()
        """The numbers of `frames` so far, of those `skipped`, `lost`, `late` or `repeated`, and of other mishaps."""
        self.listeners: list[Callable[[LiveFrame], object]] = []
        """Functions that the receiving thread calls with every frame, even a skipped one. They must be quick."""
        self.late_listeners: list[Callable[[LiveFrame], object]] = []
        """Functions that it calls with each frame that comes after a newer one. Nothing else gets such a frame."""
        self.point_count = 0
        """The number of points in the last frame."""
        self._mailbox = Mailbox[LiveFrame]()
        self._handed_time: float | None = None
        self._thread = threading.Thread(
            target=self._mailbox.serve, args=(self._receive,), name="jaxsar source", daemon=True
        )

    @abc.abstractmethod
    def _receive(self) -> None:
        """`_publish` frames until the source is closed or has no more."""

    @abc.abstractmethod
    def advice(self) -> str:
        """Say what to check while no frames come."""

    def trouble(self) -> str | None:
        """Say what is wrong although frames come, or give None if all is well."""
        if self.point_count:
            return None
        return "The frames hold no markers. Check that they are in view, and that markers are being streamed."

    @property
    def closed(self) -> bool:
        """Whether the source has ended or was closed. After a failure it stays False, and `newest` raises the error."""
        return self._closed and self._mailbox.failure is None

    @property
    def _closed(self) -> bool:
        return self._mailbox.closed

    def start(self) -> Self:
        """Start receiving unless that has begun, and return the source."""
        if self._thread.ident is None and not self._closed:
            self._thread.start()
        return self

    def newest(self, timeout: float | None = None) -> LiveFrame | None:
        """Give the newest frame that has not been handed out, or None if none comes in time or the source is closed.

        Args:
            timeout: The longest time to wait, in seconds. With None, there is no limit.
        """
        self.start()
        if (frame := self._mailbox.take(timeout)) is None:
            return None
        dt, self._handed_time = 0.0 if self._handed_time is None else frame.time - self._handed_time, frame.time
        return frame._replace(dt=dt)

    def __next__(self) -> LiveFrame:
        # Short waits let Windows deliver Ctrl-C.
        while (frame := self.newest(POLL_SECONDS)) is None:
            if self._closed:
                raise StopIteration
        return frame

    def close(self) -> None:
        """Stop receiving, which also ends any iteration."""
        self._mailbox.close()
        if self._thread.is_alive() and threading.current_thread() is not self._thread:
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _publish(self, frame: LiveFrame) -> None:
        for listener in self.listeners:
            listener(frame)
        self.counts.frames, self.point_count = self.counts.frames + 1, len(frame.names)
        self.counts.skipped += self._mailbox.put(frame)


class Source(FrameSource):
    """The base class of live sources whose frames come in network packets: `NatNetSource` and `RttrpmSource`."""

    def __init__(self, scale: float = 1.0, rotation: Any = None) -> None:
        """Set how the stream's points are converted.

        Args:
            scale: The factor that turns the stream's lengths into metres.
            rotation: A matrix with the shape `(3, 3)` that turns each point from the stream's axes to yours.
        """
        require_positive("the scale", scale)
        super().__init__()
        self._clock, self._sockets = CaptureClock(self.counts), list[socket.socket]()
        self._transform = scale * np.asarray(np.eye(3) if rotation is None else rotation, float)
        self._complaint, self._complained_at, self._repeated_at = "", -np.inf, -np.inf
        self._dropped: tuple[Stamp, np.ndarray, tuple[str, ...]] | None = None

    @abc.abstractmethod
    def _read(self, packet: bytes, arrival: float) -> None:
        """Decode a packet, and `_offer` any frame in it."""

    @abc.abstractmethod
    def _what_to_check(self) -> str: ...

    def _maintain(self, now: float) -> None:
        """Called often, for handshakes and keep-alives."""

    def start(self) -> Self:
        """Drop any stale packets and start receiving, unless that has begun. Return the source."""
        if self._thread.ident is None and not self._closed:
            for each in self._sockets:
                while list(waiting_packets(each)):
                    pass
        return super().start()

    def advice(self) -> str:
        """Say what to check while no frames come, judging by the packets that have arrived."""
        if time.perf_counter() - self._repeated_at < _RECENT_SECONDS:
            return "The server keeps sending one frame. Start its playback, or switch it to live."
        if time.perf_counter() - self._complained_at < _RECENT_SECONDS:
            return (
                f"Packets arrive but cannot be used: {self._complaint}. Check the protocol, its version and the port."
            )
        return self._what_to_check()

    def close(self) -> None:
        """Stop receiving, and close the sockets."""
        super().close()
        for each in self._sockets:
            each.close()

    def _receive(self) -> None:
        while not self._closed:
            self._maintain(time.perf_counter())
            for ready in select.select(self._sockets, [], [], POLL_SECONDS)[0]:
                for packet, _ in waiting_packets(ready):
                    self._try_to_read(packet)

    def _try_to_read(self, packet: bytes) -> None:
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                self._read(packet, time.perf_counter())
        except PacketError as error:
            self.counts.malformed += 1
            self._complaint, self._complained_at = str(error), time.perf_counter()

    def _note_repeat(self, arrival: float) -> None:
        self.counts.repeated, self._repeated_at = self.counts.repeated + 1, arrival

    def _offer(self, stamp: Stamp, points: Float[np.ndarray, "points 3"], names: tuple[str, ...]) -> None:
        if self._clock.repeats(stamp):
            return self._note_repeat(stamp.arrival)
        if placed := self._clock.place(stamp):
            self._publish(self._frame(placed, stamp, points, names))
            # The first frame after a restart is known for what it is only when the second has come.
            late, self._dropped = self._dropped, None
        else:
            late = self._dropped = stamp, points, names
        if late and (placed := self._clock.place_late(late[0])):
            for listener in self.late_listeners:
                listener(self._frame(placed, *late))

    def _frame(
        self, placed: tuple[float, float], stamp: Stamp, points: np.ndarray, names: tuple[str, ...]
    ) -> LiveFrame:
        points = points @ self._transform.T
        sound = np.flatnonzero((np.isfinite(points) & ~out_of_reach(points)).all(axis=1))
        names = tuple(names[index] for index in sound)
        return LiveFrame(points[sound], 0.0, names, placed[0], stamp.number, placed[1], stamp.arrival)
