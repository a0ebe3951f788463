"""The envelope of every message, and the handshake."""

import enum
import ipaddress
import re
import struct
from typing import NamedTuple

from jaxsar.core.errors import InputError
from jaxsar.streams.wire.packets import MAX_DATAGRAM_BYTES, Cursor, PacketError

COMMAND_PORT = 1510
DATA_PORT = 1511
GROUP = "239.255.42.99"
Version = tuple[int, int]
OLDEST, NEWEST_KNOWN = (2, 5), (4, 3)


class Kind(enum.IntEnum):
    CONNECT = 0
    SERVER_INFO = 1
    REQUEST = 2
    RESPONSE = 3
    ASK_FOR_DEFINITIONS = 4
    DEFINITIONS = 5
    ASK_FOR_FRAME = 6
    FRAME = 7
    TEXT = 8
    DISCONNECT = 9
    KEEP_ALIVE = 10
    TIMED_OUT = 11
    ECHO_REQUEST = 12
    ECHO_RESPONSE = 13
    DISCOVERY = 14
    NOT_UNDERSTOOD = 100


class ServerInfo(NamedTuple):
    name: str
    version: Version
    """Of NatNet."""
    ticks_per_second: int = 0
    data_port: int = DATA_PORT
    multicast: bool | None = None
    """Servers before 3.0 do not say."""
    group: str = GROUP


def parse_version(text: str) -> Version:
    match = re.fullmatch(r"([2-4])(?:\.(\d{1,2}))?(?:\.\d+){0,2}", text.strip())
    version = (int(match[1]), int(match[2] or 0)) if match else (0, 0)
    if version < OLDEST:
        raise InputError(f"a NatNet version runs from 2.5 to 4.x, such as 3.0, not {text!r}")
    return version


def encode(kind: Kind, payload: bytes = b"") -> bytes:
    if len(payload) + 4 > MAX_DATAGRAM_BYTES:
        raise InputError(f"a NatNet message of {len(payload):,} bytes does not fit a packet; send fewer markers")
    return struct.pack("<HH", kind, len(payload)) + payload


def decode(packet: bytes) -> tuple[Kind, bytes]:
    cursor = Cursor(packet)
    kind, size = cursor.unpack("HH")
    if kind not in list(Kind):
        raise PacketError(f"{kind} is no kind of NatNet message")
    # Some recorders drop a frame's end marker, which is only zeros.
    if kind == Kind.FRAME and size == cursor.left + 4:
        return Kind.FRAME, cursor.take(cursor.left) + bytes(4)
    return Kind(kind), cursor.take(size)


def encode_connect() -> bytes:
    return encode(Kind.CONNECT, struct.pack("<256s4B4B", b"jaxsar", 4, 1, 0, 0, 4, 1, 0, 0))


def encode_request(text: str) -> bytes:
    return encode(Kind.REQUEST, text.encode() + b"\0")


def decode_server_info(payload: bytes) -> ServerInfo:
    cursor = Cursor(payload)
    name, major, minor = cursor.unpack("256s4xBB2x")
    info = ServerInfo(name.partition(b"\0")[0].decode(errors="replace"), (major, minor))
    if cursor.left < 15:
        return info
    ticks, port, multicast, group = cursor.unpack("QH?4s")
    return ServerInfo(info.name, info.version, ticks, port, multicast, str(ipaddress.IPv4Address(group)))


def encode_server_info(info: ServerInfo) -> bytes:
    payload = struct.pack("<256s4B4B", info.name.encode(), *info.version, 0, 0, *info.version, 0, 0)
    if info.version >= (3, 0):
        group = ipaddress.IPv4Address(info.group).packed
        payload += struct.pack("<QH?4s", info.ticks_per_second, info.data_port, info.multicast, group)
    return encode(Kind.SERVER_INFO, payload)
