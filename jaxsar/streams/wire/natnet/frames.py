"""A frame of data."""

import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxsar.streams.wire.natnet.messages import NEWEST_KNOWN, OLDEST, Kind, Version, encode
from jaxsar.streams.wire.packets import Cursor, PacketError

Points = Float[np.ndarray, "points 3"]
OCCLUDED, FROM_POINT_CLOUD, FROM_MODEL, OF_AN_ASSET, UNLABELLED = 0x01, 0x02, 0x04, 0x08, 0x10
DEFINITIONS_CHANGED = 0x02
_POINT = np.dtype(("<f4", 3))
_LONGEST_TRAILER = 54
_Entry = TypeVar("_Entry")


class Body(NamedTuple):
    id: int
    position: tuple[float, float, float]
    xyzw: tuple[float, float, float, float]
    tracked: bool


class Markers(NamedTuple):
    ids: Int[np.ndarray, " points"]
    """The asset in the high 16 bits, and its member, from 1, in the low ones."""
    positions: Points
    flags: Int[np.ndarray, " points"]


class NatNetFrame(NamedTuple):
    number: int
    marker_sets: dict[str, Points]
    other_points: Points
    """The old list of unlabelled markers."""
    bodies: list[Body]
    markers: Markers
    timestamp: float | None = None
    """Seconds. 2.5 has none, and the 32 bits of 2.6 are too few."""
    exposure_ticks: int = 0
    transmit_ticks: int = 0
    flags: int = 0
    asset_markers: tuple[Markers, ...] = ()
    """Of each trained marker set."""


@functools.cache
def _marker_type(version: Version) -> np.dtype:
    fields = [("id", "<i4"), ("position", "<f4", 3), ("size", "<f4")]
    return np.dtype(fields + [("flags", "<u2")] * (version >= (2, 6)) + [("residual", "<f4")] * (version >= (3, 0)))


def decode_frame(payload: bytes, version: Version) -> NatNetFrame:
    """Frames do not say their version. A wrong one is caught because the frame must then end exactly."""
    if version < OLDEST:
        raise PacketError(f"NatNet {version[0]}.{version[1]} is older than 2.5; upgrade Motive")
    cursor, sized = Cursor(payload), version >= (4, 1)

    def section() -> tuple[int, Cursor]:
        count = cursor.count()
        return count, cursor.part(cursor.count()) if sized else cursor

    def entries(read: Callable[[Cursor], _Entry]) -> list[_Entry]:
        count, part = section()
        return [read(part) for _ in range(count)]

    def array(dtype: np.dtype) -> np.ndarray:
        count, part = section()
        return part.array(dtype, count)

    (number,) = cursor.unpack("i")
    marker_sets = dict(entries(lambda part: (part.text(), part.array(_POINT, part.count()))))
    other_points, bodies = array(_POINT), entries(lambda part: _body(part, version))
    assets: list[Markers] = []
    if sized:
        section()  # skeletons
        assets = entries(lambda part: _asset(part, version))
    else:
        entries(lambda part: (part.take(4), [_body(part, version) for _ in range(part.count())]))
    found = array(_marker_type(version))
    flags = found["flags"] if version >= (2, 6) else np.zeros(len(found), int)
    # Force plates, devices, and whatever later versions put after them.
    while sized and cursor.left > _LONGEST_TRAILER:
        section()
    for _ in range(0 if sized else (version >= (2, 9)) + (version >= (2, 11))):
        entries(lambda part: (part.take(4), [part.take(4 * part.count()) for _ in range(part.count())]))
    frame = NatNetFrame(number, marker_sets, other_points, bodies, Markers(found["id"], found["position"], flags))
    return _with_trailer(frame, cursor, version)._replace(asset_markers=tuple(assets))


def marker_id(asset: int, member: Any) -> Any:
    """As in the list of labelled markers, whether or not `member` already holds the asset."""
    return (asset & 0x7FFF) << 16 | member & 0xFFFF


def _asset(cursor: Cursor, version: Version) -> Markers:
    (asset,) = cursor.unpack("i")
    for _ in range(cursor.count()):
        _body(cursor, version)
    found = cursor.array(_marker_type(version), cursor.count())
    return Markers(marker_id(asset, found["id"]), found["position"], found["flags"])


def _body(cursor: Cursor, version: Version) -> Body:
    identity, x, y, z, *xyzw = cursor.unpack("i7f")
    if version < (3, 0):
        cursor.take(20 * cursor.count())
    cursor.take(4)
    return Body(identity, (x, y, z), tuple(xyzw), version < (2, 6) or bool(cursor.unpack("H")[0] & 1))


def _trailer_layout(version: Version) -> str:
    """Only the timestamp, two of the ticks, the flags and the end marker are not skipped."""
    if version >= (3, 0):
        return "8xdQ8xQ" + "8x" * (version >= (4, 1)) + "Hi"
    return {(2, 5): "12xi", (2, 6): "12xfHi"}.get(version, "12xdHi")


def _with_trailer(frame: NatNetFrame, cursor: Cursor, version: Version) -> NatNetFrame:
    *fields, end = cursor.unpack(_trailer_layout(version))
    if end or cursor.left or (fields and not abs(fields[0]) < 1e11):
        known = f"; jaxsar knows layouts up to {NEWEST_KNOWN[0]}.{NEWEST_KNOWN[1]}" if version > NEWEST_KNOWN else ""
        raise PacketError(f"the frame does not end as one of NatNet {version[0]}.{version[1]} does{known}")
    if version >= (3, 0):
        return NatNetFrame(*frame[:5], *fields)
    return frame._replace(timestamp=fields[0] if version >= (2, 7) else None, flags=fields[1] if fields else 0)


def encode_frame(frame: NatNetFrame, version: Version) -> bytes:
    """A whole message, without the bodies."""

    def section(count: int = 0, entries: bytes = b"") -> bytes:
        return struct.pack("<i", count) + struct.pack("<i", len(entries)) * (version >= (4, 1)) + entries

    sets = b"".join(
        name.encode() + struct.pack("<xi", len(points)) + points.astype("<f4").tobytes()
        for name, points in frame.marker_sets.items()
    )
    markers = np.zeros(len(frame.markers.ids), _marker_type(version))
    markers["id"], markers["position"], markers["size"] = frame.markers.ids, frame.markers.positions, 0.0127
    fields = [frame.timestamp or 0.0, *(frame.exposure_ticks, frame.transmit_ticks) * (version >= (3, 0)), frame.flags]
    if version >= (2, 6):
        markers["flags"] = frame.markers.flags
    parts = (
        struct.pack("<i", frame.number),
        section(len(frame.marker_sets), sets),
        section(len(frame.other_points), frame.other_points.astype("<f4").tobytes()),
        section() * (2 + (version >= (4, 1))),
        section(len(markers), markers.tobytes()),
        section() * ((version >= (2, 9)) + (version >= (2, 11))),
        struct.pack("<" + _trailer_layout(version), *fields * (version >= (2, 6)), 0),
    )
    return encode(Kind.FRAME, b"".join(parts))
