"""A NatNet client."""

import math
import struct
from typing import Any

from jaxsar.errors import InputError
from jaxsar.io.natnet import messages
from jaxsar.io.natnet.definitions import Definitions, decode_definitions, measured_points
from jaxsar.io.natnet.frames import DEFINITIONS_CHANGED, decode_frame
from jaxsar.io.natnet.messages import Kind, ServerInfo
from jaxsar.io.packets import PacketError
from jaxsar.live import network
from jaxsar.live.clock import Stamp
from jaxsar.live.source import Source
from jaxsar.numerics import require_positive

_RETRY_SECONDS, _KEEP_ALIVE_SECONDS = 0.25, 1.0
_USUAL_RATE = 120.0


class NatNetSource(Source):
    """Markers from Motive. The server's answer says whether to use unicast or multicast."""

    def __init__(
        self,
        server: str = network.LOOPBACK,
        *,
        interface: str | None = None,
        multicast: str | None = None,
        version: str | None = None,
        frame_rate: float | None = None,
        scale: float = 1.0,
        rotation: Any = None,
    ) -> None:
        """`server` is HOST or HOST:COMMAND_PORT.

        Args:
            interface: this machine's address. Unless given, the one that reaches the server.
            multicast: GROUP or GROUP:PORT, to join whatever the server says.
            version: such as "3.0", to read frames from a server that does not answer.
            frame_rate: for servers before 2.7, whose frames have no usable time. Unless given, the server is asked.
        """
        super().__init__(scale, rotation)
        self._address = network.parse_address(server, messages.COMMAND_PORT)
        if network.is_multicast(self._address[0]):
            raise InputError(f"{server} is a multicast group; name Motive's machine, and the group with --multicast")
        if frame_rate is not None:
            require_positive("the frame rate", frame_rate)
        self._interface = network.resolve(interface) if interface else network.interface_towards(self._address[0])
        self.server: ServerInfo | None = None
        self.definitions = Definitions({}, {})
        self._version, self._frame_rate = messages.parse_version(version) if version else None, frame_rate
        self._group = network.parse_address(multicast, messages.DATA_PORT) if multicast else None
        self._listening: set[network.Address] = set()
        self._wants_definitions = True
        self._last_frame = self._last_greeting = self._last_keep_alive = self._last_question = -math.inf
        self._set_clock()
        if self._group:
            network.require_group(self._group[0])
            self._listen(self._group)
        self._commands = network.open_socket((self._interface, 0))
        self._sockets.append(self._commands)

    def close(self) -> None:
        if self.server and not self._closed:
            self._send(messages.encode(Kind.DISCONNECT))
        super().close()

    def _send(self, packet: bytes) -> None:
        network.try_to_send(self._commands, packet, self._address)

    def _listen(self, address: network.Address) -> None:
        if address not in self._listening:
            self._sockets.append(network.open_socket(address, self._interface))
            self._listening.add(address)

    def _maintain(self, now: float) -> None:
        # A server that has restarted knows no clients and may speak another version, so silence calls for a greeting.
        silent = now - self._last_frame > 2 * _RETRY_SECONDS
        if (silent or self.server is None) and now - self._last_greeting > _RETRY_SECONDS:
            self._last_greeting = now
            self._send(messages.encode_connect())
        if self.server and now - self._last_keep_alive > _KEEP_ALIVE_SECONDS:
            self._last_keep_alive = now
            self._send(messages.encode(Kind.KEEP_ALIVE))
        if self.server and self._wants_definitions and now - self._last_question > _KEEP_ALIVE_SECONDS:
            self._last_question = now
            self._send(messages.encode(Kind.ASK_FOR_DEFINITIONS))

    def _read(self, packet: bytes, arrival: float) -> None:
        kind, payload = messages.decode(packet)
        if kind == Kind.SERVER_INFO:
            self._greeted(messages.decode_server_info(payload))
        elif kind == Kind.RESPONSE and len(payload) == 4 and self._counts_frames():
            (rate,) = struct.unpack("<f", payload)
            if 1 <= rate <= 10_000 and self._frame_rate is None:
                self._clock.set_rate(rate)
        elif kind in (Kind.DEFINITIONS, Kind.FRAME) and self._version is None:
            raise PacketError("the server sends frames but does not answer, so their --natnet-version is unknown")
        elif kind == Kind.DEFINITIONS and self._version:
            self.definitions, self._wants_definitions = decode_definitions(payload, self._version), False
        elif kind == Kind.FRAME and self._version:
            frame = decode_frame(payload, self._version)
            self._last_frame = arrival
            self._wants_definitions |= bool(frame.flags & DEFINITIONS_CHANGED)
            ticks_per_second = self.server.ticks_per_second if self.server else 0
            latency = (frame.transmit_ticks - frame.exposure_ticks) / ticks_per_second if ticks_per_second else 0.0
            ticks = frame.number if frame.timestamp is None else frame.timestamp
            stamp = Stamp(ticks, frame.number, arrival, latency if 0 < latency < 0.1 else 0.0)
            self._offer(stamp, *measured_points(frame, self.definitions, self._version))

    def _counts_frames(self) -> bool:
        return self._version is not None and self._version < (2, 7)

    def _set_clock(self) -> None:
        counting = self._counts_frames()
        self._clock.set_rate(self._frame_rate or _USUAL_RATE if counting else 1.0, counting and not self._frame_rate)

    def _greeted(self, server: ServerInfo) -> None:
        if not messages.OLDEST <= server.version < (5, 0):
            raise PacketError(f"the server speaks NatNet {server.version[0]}.{server.version[1]}, not 2.5 to 4.x")
        if server.version != self._version:
            self._version = server.version
            self._set_clock()
        self.server, self._wants_definitions, self._last_question = server, True, -math.inf
        if self._counts_frames():
            self._send(messages.encode_request("FrameRate"))
        if server.version > messages.NEWEST_KNOWN and not server.multicast:
            self._send(messages.encode_request("Bitstream,4.1"))
        # An old server does not say how it sends. On another machine it may use its group or our data port.
        either = server.multicast is None and not network.is_loopback(self._address[0])
        try:
            if not self._group and (server.multicast or either):
                self._listen((network.require_group(server.group), server.data_port))
            if not self._group and either:
                self._listen((self._interface, server.data_port))
        except InputError as error:
            raise PacketError(str(error)) from None

    def _what_to_check(self) -> str:
        host, port = self._address
        if self.server is None:
            return (
                f"No NatNet server answers at {host}:{port}. In Motive's streaming settings, check that streaming is "
                f"enabled, that Local Interface is {host} and that the command port is {port}. Let UDP through both "
                "firewalls. To try without hardware, run jaxsar replay."
            )
        route = (
            f"that multicast reaches {self._interface}, or switch Motive to unicast"
            if self._listening
            else "that the firewall lets UDP in" + (", or give --multicast" if self.server.multicast is None else "")
        )
        return (
            f"The server at {host}:{port} answered, but no frames come. Check that it is live or playing, and {route}."
        )
