"""A NatNet client."""

import contextlib
import math
import struct
import time
import warnings
from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.streams import network
from jaxsar.streams.sources.clock import Stamp
from jaxsar.streams.sources.source import Source
from jaxsar.streams.wire.natnet import messages
from jaxsar.streams.wire.natnet.definitions import REQUESTS, Definitions, decode_definitions, has_flags, measured_points
from jaxsar.streams.wire.natnet.frames import DEFINITIONS_CHANGED, NatNetFrame, decode_frame
from jaxsar.streams.wire.natnet.messages import Kind, ServerInfo
from jaxsar.streams.wire.packets import PacketError

_RETRY_SECONDS, _KEEP_ALIVE_SECONDS = 0.25, 1.0
_GONE_SECONDS = 1.5  # without an answer to the greetings that silence calls for
_USUAL_RATE = 120.0  # Hz, until the stream shows its own
_PATIENT_REQUESTS = 3 * len(REQUESTS)  # that may go unanswered
_LAST_UNSIZED = (4, 0)  # the last version whose sections do not state their sizes


class NatNetSource(Source):
    """A live source of markers from OptiTrack's Motive, or from another server of NatNet 2.5 to 4.x.

    The server's answer says whether to use unicast or multicast. The source connects again if the server restarts.
    """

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
        """Open the sockets. The server is contacted by `start`, or when the first frame is asked for.

        Args:
            server: The server's address, as `HOST` or `HOST:COMMAND_PORT`. The port is 1510 unless given.
            interface: This machine's address on the server's network. Unless given, it is the one that reaches the
                server.
            multicast: A group to join whatever the server says, as `GROUP` or `GROUP:PORT`.
            version: The NatNet version, such as "3.0", for a server that does not answer or does not send what it
                announces.
            frame_rate: The rate in Hz of a server before NatNet 2.7, whose frames have no usable time. Unless given,
                the server is asked.
            scale: The factor that turns the stream's lengths into metres.
            rotation: A matrix with the shape `(3, 3)` that turns each point from the stream's axes to yours.
        """
        super().__init__(scale, rotation)
        self._address = network.parse_address(server, messages.COMMAND_PORT)
        if network.is_multicast(self._address[0]):
            raise InputError(f"{server} is a multicast group; name Motive's machine, and the group with --multicast")
        if frame_rate is not None:
            require_positive("the frame rate", frame_rate)
        self._interface = network.resolve(interface) if interface else network.interface_towards(self._address[0])
        self.server: ServerInfo | None = None
        """What the server has said of itself, such as its `version`, or None until it answers."""
        self.definitions = Definitions({}, {}, {})
        """The server's description of its assets, from which the markers get their names."""
        self._given_rate = frame_rate
        self._version, self._frame_rate = messages.parse_version(version) if version else None, frame_rate
        self._given_version, self._unanswered, self._has_flags, self._rests_on_sets = self._version, 0, False, False
        self._group = network.parse_address(multicast, messages.DATA_PORT) if multicast else None
        self._listening: set[network.Address] = set()
        self._wants_definitions = True
        self._last_frame = self._greeted_at = self._last_greeting = self._last_keep_alive = (
            self._last_question
        ) = -math.inf
        self._set_clock()
        if self._group:
            network.require_group(self._group[0])
            self._listen(self._group)
        self._commands = network.open_socket((self._interface, 0))
        self._sockets.append(self._commands)

    def close(self) -> None:
        """Disconnect from the server, stop receiving, and close the sockets."""
        if self.server and not self._closed:
            self._send(messages.encode(Kind.DISCONNECT))
        super().close()

    def trouble(self) -> str | None:
        """Say what is wrong although frames come, such as markers without names, or give None if all is well."""
        if self._rests_on_sets and self.point_count:
            return (
                "Motive streams no labelled markers, so points that it fills in cannot be told from measured ones. "
                "Switch on Labeled Markers in its streaming settings."
            )
        if self._unanswered > _PATIENT_REQUESTS:
            return "The server does not answer requests for the markers' names, so they are matched by position."
        return super().trouble()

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
        if self.server and self._wants_definitions and now - self._last_question > _RETRY_SECONDS:
            self._send(REQUESTS[self._unanswered % len(REQUESTS)])
            self._last_question, self._unanswered = now, self._unanswered + 1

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
            self._unanswered = 0
        elif kind == Kind.FRAME and self._version:
            frame = self._decoded(payload, self._version)
            self._has_flags |= has_flags(frame)
            self._rests_on_sets = not self._has_flags and bool(frame.marker_sets)
            self._last_frame = arrival
            self._wants_definitions |= bool(frame.flags & DEFINITIONS_CHANGED)
            ticks_per_second = self.server.ticks_per_second if self.server else 0
            latency = (frame.transmit_ticks - frame.exposure_ticks) / ticks_per_second if ticks_per_second else 0.0
            ticks = frame.number if frame.timestamp is None else frame.timestamp
            stamp = Stamp(ticks, frame.number, arrival, latency if 0 < latency < 0.1 else 0.0)
            self._offer(stamp, *measured_points(frame, self.definitions, self._version, not self._has_flags))

    def _decoded(self, payload: bytes, version: messages.Version) -> NatNetFrame:
        """A frame fits only one layout, so it settles a quarrel between the user, the server and what that sends."""
        try:
            return decode_frame(payload, version)
        except PacketError:
            announced = self.server and self.server.version
            older = _LAST_UNSIZED if announced and announced > messages.NEWEST_KNOWN else None
            for other in filter(None, (self._given_version, announced, older)):
                with contextlib.suppress(PacketError):
                    frame = decode_frame(payload, other)
                    self._use(other)
                    return frame
            raise

    def _use(self, version: messages.Version) -> None:
        if version != self._version:
            self._version, self._wants_definitions = version, True
            self._set_clock()

    def _counts_frames(self) -> bool:
        return self._version is not None and self._version < (2, 7)

    def _set_clock(self) -> None:
        counting = self._counts_frames()
        if self._given_rate and self._version and not counting:
            warnings.warn("this stream has times of its own, so the frame rate has no effect.", stacklevel=2)
        self._clock.set_rate(self._frame_rate or _USUAL_RATE if counting else 1.0, counting and not self._frame_rate)

    def _greeted(self, server: ServerInfo) -> None:
        if not self._given_version and not messages.OLDEST <= server.version < (5, 0):
            raise PacketError(f"the server speaks NatNet {server.version[0]}.{server.version[1]}, not 2.5 to 4.x")
        if self.server is None or server.version != self.server.version:
            self._use(self._given_version or server.version)
        self._has_flags, self._greeted_at = False, time.perf_counter()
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
        if self.server and time.perf_counter() - self._greeted_at > _GONE_SECONDS:
            return f"The server at {host}:{port} has stopped answering. Check that it is running, and check its cable."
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
