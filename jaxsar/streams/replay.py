"""Serve a take as a motion-capture system would."""

import abc
import contextlib
import select
import socket
import struct
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.streams import network
from jaxsar.streams.wire import rttrpm
from jaxsar.streams.wire.natnet import frames, messages
from jaxsar.streams.wire.natnet.definitions import encode_definitions
from jaxsar.streams.wire.natnet.messages import Kind
from jaxsar.streams.wire.packets import PacketError
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take

_ASSET, _TICKS_PER_SECOND = "take", 10_000_000
_CLIENT_TIMEOUT = 10.0  # s
_MAX_CLIENTS = 64
_GREETING_SECONDS = 0.2
_TRACKABLES_IN_A_PACKET = 200


class Replay(abc.ABC):
    """What the servers that replay a take share."""

    def __init__(self, take: Take, sender: socket.socket) -> None:
        self.take, self._socket = take, sender

    @abc.abstractmethod
    def packets(self, frame: int) -> list[bytes]: ...

    @abc.abstractmethod
    def send(self, packet: bytes) -> None: ...

    def wait_until(self, moment: float) -> None:
        """Wait for a moment to come.

        Args:
            moment: That moment, in seconds on `time.perf_counter`.
        """
        time.sleep(max(moment - time.perf_counter(), 0))

    def wait_for_listener(self) -> None:  # noqa: B027
        """Wait until something listens, if the protocol can tell. Otherwise return at once."""

    def play(self, speed: float = 1.0, loop: bool = False, progress: Callable[[int], object] | None = None) -> None:
        """Send each frame of the take at its time, and return after the last one.

        Args:
            speed: How many times faster than recorded to send. The time stamps in the packets do not change.
            loop: Whether to repeat the take for ever. The clock then jumps back each time, as it does in a capture
                system's own playback.
            progress: A function that is called after each frame with that frame's number, counted from 1.
        """
        require_positive("the speed", speed)
        self.wait_for_listener()
        start, elapsed = time.perf_counter(), self.take.times - self.take.times[0]
        while True:
            for frame, moment in enumerate(start + elapsed / speed):
                self.wait_until(moment)
                for packet in self.packets(frame):
                    self.send(packet)
                if progress:
                    progress(frame + 1)
            if not loop:
                return
            start += (elapsed[-1] + self.take.usual_interval()) / speed

    def counter_rate(self) -> float:
        """Give the rate in Hz of the frame counter in the packets. It is the take's own rate if the frames are even."""
        interval, steps = self.take.usual_interval(), np.diff(self.take.times)
        even = np.allclose(steps / interval, np.maximum(np.round(steps / interval), 1), rtol=0, atol=0.02)
        if even and len(steps):
            return round(float(np.round(steps / interval).sum() / steps.sum()), 3)
        return rttrpm.RATE * float(np.ceil(2 / (rttrpm.RATE * steps.min(initial=1))))

    def _counter(self) -> list[int]:
        ticks = np.round((self.take.times - self.take.times[0]) * self.counter_rate())
        return ((ticks + max(round(self.take.times[0] * self.counter_rate()), 0)) % 2**31).astype(int).tolist()

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class NatNetReplay(Replay):
    """A NatNet server that plays a take as OptiTrack's Motive would, to try live tracking without hardware.

    By unicast, `play` first waits for a client to connect. Use the server in a `with` block, or call `close`.
    """

    def __init__(
        self,
        take: Take,
        address: str = network.LOOPBACK,
        *,
        version: str = "3.0",
        multicast: str | None = None,
        unlabelled: bool = False,
    ) -> None:
        """Open the server's socket. Clients are answered while `play` runs.

        Args:
            take: The take to play.
            address: The address to serve on, as `HOST` or `HOST:COMMAND_PORT`. The port is 1510 unless given, and 0
                picks a free one.
            version: The NatNet version to speak, from "2.5" to "4.3".
            multicast: A group to send the frames to, as `GROUP` or `GROUP:PORT`. Unless given, they go to each client
                by unicast.
            unlabelled: Whether to send the points without their names.
        """
        self._version = messages.parse_version(version)
        if self._version > messages.NEWEST_KNOWN:
            raise InputError(f"the layout of NatNet {version} is not known; choose up to 4.3")
        self._group = network.parse_address(multicast, messages.DATA_PORT) if multicast else None
        group, port = self._group or (messages.GROUP, messages.DATA_PORT)
        info = messages.ServerInfo(
            "jaxsar", self._version, _TICKS_PER_SECOND, port, bool(multicast), network.require_group(group)
        )
        self._named = np.array([not unlabelled and not is_nameless(name) for name in take.names])
        self._assets, self._ids = dict[str, dict[int, str]](), 1 + np.arange(take.marker_count) % 0xFFFF
        for column in np.flatnonzero(self._named).tolist():
            asset, _, name = take.names[column].partition(":")
            asset, name = (asset, name) if name and asset not in ("", "all") else (_ASSET, take.names[column])
            self._assets.setdefault(asset, {})[column] = name
        for number, members in enumerate(self._assets.values(), start=1):
            self._ids[list(members)] = (number << 16) + 1 + np.arange(len(members))
        greeting = messages.encode_server_info(info)
        definitions = encode_definitions(
            {asset: tuple(each.values()) for asset, each in self._assets.items()}, self._version
        )
        self._answers = {Kind.CONNECT: greeting, Kind.DISCOVERY: greeting, Kind.ASK_FOR_DEFINITIONS: definitions}
        self._clients: dict[network.Address, float] = {}
        self.take, self._frame = take, 0
        self._numbers, self._rate = self._counter(), self.counter_rate()
        self.packets(int(take.seen().sum(axis=1).argmax()))
        super().__init__(take, network.open_socket(network.parse_address(address, messages.COMMAND_PORT)))
        self.address: network.Address = self._socket.getsockname()
        """The host and the port on which the server listens."""

    def packets(self, frame: int) -> list[bytes]:
        """Encode one frame of the take, as a list of one packet.

        Args:
            frame: The frame's index in the take.
        """
        self._frame, points = frame, self.take.positions[frame]
        seen, named = np.isfinite(points).all(axis=1), self._named
        flags = frames.FROM_POINT_CLOUD | np.where(named, frames.OF_AN_ASSET, frames.UNLABELLED) * (
            self._version >= (3, 0)
        )
        listed = seen & (named | (self._version >= (3, 0)))
        markers = frames.Markers(self._ids[listed], points[listed], flags[listed])
        sets = {asset: np.nan_to_num(points[list(members)]) for asset, members in self._assets.items()}
        ticks, moment = _ticks(), float(self.take.times[frame])
        data = frames.NatNetFrame(self._numbers[frame], sets, points[seen & ~named], [], markers, moment, ticks, ticks)
        return [frames.encode_frame(data, self._version)]

    def send(self, packet: bytes) -> None:
        """Send a packet to the multicast group, or else to each client that was heard in the last 10 s.

        Args:
            packet: One of the packets from `packets`.
        """
        now = time.perf_counter()
        self._clients = {client: heard for client, heard in self._clients.items() if now - heard < _CLIENT_TIMEOUT}
        for client in [self._group] if self._group else self._clients:
            network.try_to_send(self._socket, packet, client)

    def wait_for_listener(self) -> None:
        """Wait until a client has connected. With multicast, only answer requests for a moment."""
        while not self._clients and not self._group:
            self.wait_until(time.perf_counter() + 0.02)
        self.wait_until(time.perf_counter() + _GREETING_SECONDS)

    def wait_until(self, moment: float) -> None:
        """Answer the clients' requests until a moment has come.

        Args:
            moment: That moment, in seconds on `time.perf_counter`.
        """
        while select.select([self._socket], [], [], max(moment - time.perf_counter(), 0))[0]:
            for packet, client in network.waiting_packets(self._socket):
                with contextlib.suppress(PacketError):
                    if answer := self._answer(*messages.decode(packet), client):
                        network.try_to_send(self._socket, answer, client)
            if time.perf_counter() >= moment:
                return

    def _answer(self, kind: Kind, payload: bytes, client: network.Address) -> bytes | None:
        if kind == Kind.DISCONNECT:
            self._clients.pop(client, None)
        elif client in self._clients or (kind == Kind.CONNECT and len(self._clients) < _MAX_CLIENTS):
            self._clients[client] = time.perf_counter()
        if kind == Kind.ASK_FOR_FRAME:
            return self.packets(self._frame)[0]
        if kind == Kind.ECHO_REQUEST:
            return messages.encode(Kind.ECHO_RESPONSE, struct.pack("<8sQ", payload, _ticks()))
        if kind == Kind.REQUEST:
            known = {
                b"FrameRate": struct.pack("<f", self._rate),
                b"Bitstream": "Bitstream,{}.{}.0.0\0".format(*self._version).encode(),
            }
            answer = known.get(payload.rstrip(b"\0"))
            return messages.encode(Kind.RESPONSE, answer) if answer else messages.encode(Kind.NOT_UNDERSTOOD)
        return self._answers.get(kind)


class RttrpmReplay(Replay):
    """A sender that plays a take as RTTrPM, as BlackTrax would, to try live tracking without hardware.

    Each marker is sent as the centroid of a trackable. Use the sender in a `with` block, or call `close`.
    """

    def __init__(
        self,
        take: Take,
        address: str = network.LOOPBACK,
        *,
        interface: str | None = None,
        integer_order: str = ">",
        float_order: str = "<",
    ) -> None:
        """Open a socket to send from.

        Args:
            take: The take to play.
            address: The receiver or the multicast group, as `HOST` or `HOST:PORT`. The port is 24002 unless given.
            interface: This machine's address to send from. Unless given, it is the one that reaches the receiver.
            integer_order: The byte order of the integers, which is ">" for big-endian or "<" for little-endian.
            float_order: The byte order of the floats, in the same form.
        """
        if not {integer_order, float_order} <= {"<", ">"}:
            raise InputError('a byte order is "<" for little-endian or ">" for big-endian')
        self.address = network.parse_address(address, rttrpm.PORT)
        """The host and the port to which the packets go."""
        local = network.resolve(interface) if interface else network.interface_towards(self.address[0])
        super().__init__(take, network.open_socket((local, 0)))
        self._orders, self._stamps, self._sequence = (integer_order, float_order), self._counter(), 0

    def packets(self, frame: int) -> list[bytes]:
        """Encode one frame of the take, as packets of up to 200 markers each.

        Args:
            frame: The frame's index in the take.
        """
        points = self.take.positions[frame]
        seen = [
            (self.take.names[at], tuple(points[at].tolist())) for at in np.flatnonzero(np.isfinite(points).all(axis=1))
        ]
        packets = []
        for start in range(0, max(len(seen), 1), _TRACKABLES_IN_A_PACKET):
            self._sequence += 1
            part = seen[start : start + _TRACKABLES_IN_A_PACKET]
            packets.append(rttrpm.encode_rttrpm(self._sequence, self._stamps[frame], part, *self._orders))
        return packets

    def send(self, packet: bytes) -> None:
        """Send a packet to the receiver, and raise an `InputError` if the network refuses it.

        Args:
            packet: One of the packets from `packets`.
        """
        if problem := network.try_to_send(self._socket, packet, self.address):
            raise InputError(f"cannot send to {self.address[0]}:{self.address[1]}: {problem}")


def _ticks() -> int:
    return int(time.perf_counter() * _TICKS_PER_SECOND)
