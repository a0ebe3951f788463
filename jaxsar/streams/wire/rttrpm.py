"""BlackTrax's RTTrPM protocol, version 2.4.2, as pure functions between bytes and data."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsar.core.errors import InputError
from jaxsar.streams.wire.packets import MAX_DATAGRAM_BYTES, Cursor, PacketError

PORT = 24002
RATE = 100.0  # Hz
MAX_TRACKABLES = 255  # a packet counts them in one byte
Point = tuple[float, float, float]
_INTEGER_ORDERS, _FLOAT_ORDERS = {b"AT": ">", b"TA": "<"}, {b"C4": ">", b"4C": "<"}
_LIGHTING = (b"D4", b"4D")
_TRACKABLE, _STAMPED_TRACKABLE = 0x01, 0x51
_CENTROID, _LED, _CENTROID_MOTION, _LED_MOTION = 0x02, 0x06, 0x20, 0x21
_HEADER_BYTES, _VERSION = 18, 2
# A position that was last measured longer ago than this is only a memory.
_STALE_MILLISECONDS = 100


class Trackable(NamedTuple):
    name: str
    stamp: int | None
    """A count of camera frames."""
    centroid: Point | None
    leds: dict[int, Point]
    ages: dict[int | None, float]
    """The seconds since each LED, or under None the centroid, was measured, where the packet says."""


class RttrpmPacket(NamedTuple):
    sequence: int
    trackables: list[Trackable]
    """A heartbeat has none."""


def decode_rttrpm(packet: bytes) -> RttrpmPacket | None:
    """None for a packet of the lighting protocol, which may share the port."""
    integers, floats = _INTEGER_ORDERS.get(packet[:2]), _FLOAT_ORDERS.get(packet[2:4])
    if integers and packet[2:4] in _LIGHTING:
        return None
    if not integers or not floats:
        raise PacketError("the packet does not start as RTTrPM does")
    cursor = Cursor(packet, integers)
    version, sequence, format, size, count = cursor.unpack("4xHIBH4xB")
    # The reference code writes the version big-endian whatever the signature says.
    if version not in (_VERSION, _VERSION << 8):
        raise PacketError(f"the packet is of RTTrPM version {version}, not {_VERSION}")
    if format:
        raise PacketError("the packet is Protobuf or Thrift; set the output's format to raw")
    modules = _modules(cursor.part(size - _HEADER_BYTES), count)
    found = [_trackable(kind, body, floats) for kind, body in modules if kind in (_TRACKABLE, _STAMPED_TRACKABLE)]
    return RttrpmPacket(sequence, found)


def _modules(cursor: Cursor, count: int) -> Iterator[tuple[int, Cursor]]:
    for _ in range(count):
        kind, size = cursor.unpack("BH")
        yield kind, cursor.part(size - 3)


def _trackable(kind: int, cursor: Cursor, floats: str) -> Trackable:
    name = cursor.take(cursor.unpack("B")[0]).decode(errors="replace")
    stamp = cursor.unpack("I")[0] if kind == _STAMPED_TRACKABLE else None
    points: dict[int | None, Point] = {}
    stale, ages = set(), {}
    for module, body in _modules(cursor, cursor.unpack("B")[0]):
        if module in (_CENTROID, _LED, _CENTROID_MOTION, _LED_MOTION):
            latency = body.unpack("H")[0] if module in (_CENTROID, _LED) else 0
            position = body.unpack("3d", floats)
            body.take(24 if module in (_CENTROID_MOTION, _LED_MOTION) else 0)
            index = body.unpack("B")[0] if module in (_LED, _LED_MOTION) else None
            points[index] = position
            if latency > _STALE_MILLISECONDS:
                stale.add(index)
            elif module in (_CENTROID, _LED):
                ages[index] = latency / 1e3
    leds = {index: point for index, point in points.items() if index is not None and index not in stale}
    return Trackable(name, stamp, None if None in stale else points.get(None), leds, ages)


def named_points(trackable: Trackable, max_age: float = math.inf) -> dict[str, Point]:
    """Its LEDs, as NAME:INDEX, or else its centroid."""
    name, _, centroid, leds, ages = trackable
    if leds or centroid is None:
        return {f"{name}:{index}": point for index, point in leds.items() if ages.get(index, 0) <= max_age}
    return {name: centroid} if ages.get(None, 0) <= max_age else {}


def encode_rttrpm(
    sequence: int, stamp: int, centroids: Sequence[tuple[str, Point]], integers: str = ">", floats: str = "<"
) -> bytes:
    """The byte orders are "<" or ">", and are BlackTrax's own unless given."""

    def module(kind: int, body: bytes) -> bytes:
        return struct.pack(integers + "BH", kind, 3 + len(body)) + body

    body = b""
    for name, point in centroids:
        text = name.encode()[:255].decode(errors="ignore").encode()
        start = bytes([len(text)]) + text + struct.pack(integers + "IB", stamp % 2**32, 1)
        body += module(_STAMPED_TRACKABLE, start + module(_CENTROID, struct.pack(floats + "2x3d", *point)))
    size = _HEADER_BYTES + len(body)
    if len(centroids) > MAX_TRACKABLES or size > MAX_DATAGRAM_BYTES:
        raise InputError(f"{len(centroids)} trackables do not fit one RTTrPM packet; send fewer at a time")
    signatures = (b"AT" if integers == ">" else b"TA") + (b"C4" if floats == ">" else b"4C")
    return signatures + struct.pack(integers + "HIBHIB", _VERSION, sequence % 2**32, 0, size, 0, len(centroids)) + body
