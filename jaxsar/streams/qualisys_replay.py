"""Play a take as Qualisys Track Manager would stream it."""

import contextlib
import select
import socket
import struct
import time
from xml.sax.saxutils import escape

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.streams import network
from jaxsar.streams.replay import Replay
from jaxsar.streams.sources.qualisys import QTM_PORT
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take

_ERROR, _COMMAND, _XML, _DATA = range(4)
_LABELLED, _UNLABELLED = 1, 2
_MAX_CLIENTS, _MAX_COMMAND = 10, 4096


class QualisysReplay(Replay):
    """A server that plays a take as Qualisys Track Manager (QTM) would, to try live tracking without hardware.

    Call `play` to run it. Use it in a `with` block, or call `close`.
    """

    def __init__(self, take: Take, address: str = network.LOOPBACK) -> None:
        """Open the server's socket. Clients are answered while `play` runs.

        Args:
            take: The take to play.
            address: The address to serve on, as `HOST` or `HOST:PORT`. The port is 22223 unless given, and 0 picks a
                free one.
        """
        try:
            super().__init__(take, socket.create_server(network.parse_address(address, QTM_PORT)))
        except OSError as error:
            raise InputError(f"the replay cannot listen on {address}: {error.strerror}") from None
        self.address: network.Address = self._socket.getsockname()
        """The host and the port on which the server listens."""
        self._named, self._numbers = np.array([not is_nameless(name) for name in take.names]), self._counter()
        self._unread, self._streaming = dict[socket.socket, bytes](), set[socket.socket]()

    def packets(self, frame: int) -> list[bytes]:
        """Encode one frame of the take, as a list of one packet.

        Args:
            frame: The frame's index in the take.
        """
        points = 1000 * self.take.positions[frame]
        others = np.flatnonzero(~self._named & np.isfinite(points).all(axis=1))
        rows = {
            _LABELLED: [struct.pack("<3f", *point) for point in points[self._named]],
            _UNLABELLED: [struct.pack("<3fi", *points[each], each) for each in others],
        }
        parts = [_packet(kind, struct.pack("<Ihh", len(each), 0, 0) + b"".join(each)) for kind, each in rows.items()]
        head = struct.pack("<qII", round(1e6 * self.take.times[frame]), self._numbers[frame], len(parts))
        return [_packet(_DATA, head + b"".join(parts))]

    def send(self, packet: bytes) -> None:
        """Send a packet to each client that has asked for frames. One that does not keep up is dropped.

        Args:
            packet: One of the packets from `packets`.
        """
        for client in list(self._streaming):
            self._tell(client, packet)

    def wait_until(self, moment: float) -> None:
        """Answer clients until a moment comes.

        Args:
            moment: That moment, in seconds on `time.perf_counter`.
        """
        while ready := select.select([self._socket, *self._unread], [], [], max(moment - time.perf_counter(), 0))[0]:
            for each in ready:
                self._accept() if each is self._socket else self._hear(each)
            if time.perf_counter() > moment:
                return

    def wait_for_listener(self) -> None:
        """Answer clients until one of them asks for frames."""
        while not self._streaming:
            self.wait_until(time.perf_counter() + 0.02)

    def close(self) -> None:
        """Close the sockets."""
        for client in list(self._unread):
            self._drop(client)
        super().close()

    def _accept(self) -> None:
        if len(self._unread) == _MAX_CLIENTS:
            self._drop(next(iter(self._unread)))
        self._unread[client := self._socket.accept()[0]] = b""
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._tell(client, _packet(_COMMAND, b"QTM RT Interface connected\0"))

    def _hear(self, client: socket.socket) -> None:
        data = b""
        with contextlib.suppress(OSError):
            data = client.recv(_MAX_COMMAND)
        if not data or len(unread := self._unread[client] + data) > _MAX_COMMAND:
            return self._drop(client)
        while len(unread) >= (size := max(int.from_bytes(unread[:4], "little"), 8)):
            self._obey(client, unread[8:size].rstrip(b"\0").lower())
            unread = unread[size:]
        if client in self._unread:
            self._unread[client] = unread

    def _obey(self, client: socket.socket, command: bytes) -> None:
        if command.startswith(b"version "):
            self._tell(client, _packet(_COMMAND, b"Version set to " + command[8:] + b"\0"))
        elif command.startswith(b"getparameters"):
            names = [name for name, named in zip(self.take.names, self._named, strict=True) if named]
            labels = "".join(f"<Label><Name>{escape(name)}</Name></Label>" for name in names)
            root = "QTM_Parameters_Ver_1.19"
            text = f"<{root}><The_3D><Labels>{len(names)}</Labels>{labels}</The_3D></{root}>"
            self._tell(client, _packet(_XML, text.encode() + b"\0"))
        elif command == b"streamframes stop":
            self._streaming.discard(client)
        elif command.startswith(b"streamframes"):
            self._streaming |= {client} & set(self._unread)
        else:
            self._tell(client, _packet(_ERROR, b"Parse error\0"))

    def _tell(self, client: socket.socket, packet: bytes) -> None:
        try:
            client.sendall(packet)
        except OSError:
            self._drop(client)

    def _drop(self, client: socket.socket) -> None:
        self._unread.pop(client, None)
        self._streaming.discard(client)
        client.close()


def _packet(kind: int, payload: bytes) -> bytes:
    return struct.pack("<II", 8 + len(payload), kind) + payload
