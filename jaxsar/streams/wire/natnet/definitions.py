"""Model definitions, and the names that they give to a frame's markers."""

import contextlib
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsar.streams.wire.natnet import frames
from jaxsar.streams.wire.natnet.frames import NatNetFrame, Points
from jaxsar.streams.wire.natnet.messages import Kind, Version, encode
from jaxsar.streams.wire.packets import Cursor, PacketError

_MARKER_SET, _BODY, _SKELETON, _FORCE_PLATE, _DEVICE, _CAMERA, _ASSET = range(7)
REQUESTS = tuple(
    encode(Kind.ASK_FOR_DEFINITIONS, struct.pack("<i", sum(1 << kind for kind in kinds)) if kinds else b"")
    for kinds in ((), (_MARKER_SET, _BODY, _SKELETON, _ASSET), (_MARKER_SET, _BODY))
)
"""To try in turn. Some servers ignore a request with no mask of kinds, or with a kind that they do not know."""
_EVERY_MARKER = "all"


class Definitions(NamedTuple):
    marker_sets: dict[str, tuple[str, ...]]
    asset_names: dict[int, str]
    members: dict[int, str]
    """The names of trained marker sets' markers, by their IDs."""


def decode_definitions(payload: bytes, version: Version) -> Definitions:
    cursor, found, sized = Cursor(payload), Definitions({}, {}, {}), version >= (4, 1)
    for _ in range(cursor.count()):
        (kind,) = cursor.unpack("i")
        part = cursor.part(cursor.count()) if sized else cursor
        if kind == _MARKER_SET:
            name = part.text()
            found.marker_sets[name] = _texts(part)
        elif kind in (_BODY, _SKELETON):
            name, (identity,) = part.text(), part.unpack("i")
            found.asset_names[identity] = name
        elif kind == _ASSET and sized:
            name, (identity,), rest = part.text(), part.unpack("4xi"), part.take(part.left)
            found.asset_names[identity] = name
            found.members.update(_members(rest, identity))
        if not sized and not _skip_rest(part, kind, version):
            break
    return found


def _members(data: bytes, asset: int) -> dict[int, str]:
    """Bones come first, and grew in 4.2. A server may have been asked for the older layout, so both are tried."""
    for layout in ((4, 1), (4, 2)):
        cursor, members = Cursor(data), {}
        with contextlib.suppress(PacketError):
            _skip_rest(cursor, _SKELETON, layout)
            for _ in range(cursor.count()):
                name, (member,) = cursor.text(), cursor.unpack("i18x")
                members[frames.marker_id(asset, member)] = name
            if not cursor.left:
                return members
    return {}


def _texts(cursor: Cursor) -> tuple[str, ...]:
    return tuple(cursor.text() for _ in range(cursor.count()))


# Sizes in bytes, and readers of the parts whose size varies.
_FIELDS: dict[int, tuple[int | Callable[[Cursor], object], ...]] = {
    _FORCE_PLATE: (4, Cursor.text, 4 * (2 + 3 + 144 + 12 + 2), _texts),
    _DEVICE: (4, Cursor.text, Cursor.text, 8, _texts),
    _CAMERA: (Cursor.text, 28),
}


def _skip_rest(cursor: Cursor, kind: int, version: Version) -> bool:
    """Before 4.1 an item has no size, so nothing after one of an unknown kind can be read."""
    if kind == _BODY:
        cursor.take(32 if version >= (4, 2) else 16)
        count = cursor.count() if version >= (3, 0) else 0
        cursor.take(16 * count)
        for _ in range(count if version >= (4, 0) else 0):
            cursor.text()
    elif kind == _SKELETON:
        for _ in range(cursor.count()):
            cursor.text()
            cursor.take(4)
            _skip_rest(cursor, _BODY, version)
    for field in _FIELDS.get(kind, ()):
        cursor.take(field) if isinstance(field, int) else field(cursor)
    return _MARKER_SET <= kind <= _CAMERA


def encode_definitions(marker_sets: dict[str, tuple[str, ...]], version: Version) -> bytes:
    payload = struct.pack("<i", len(marker_sets))
    for name, markers in marker_sets.items():
        item = name.encode() + struct.pack("<xi", len(markers)) + b"".join(text.encode() + b"\0" for text in markers)
        payload += struct.pack("<i", _MARKER_SET) + struct.pack("<i", len(item)) * (version >= (4, 1)) + item
    return encode(Kind.DEFINITIONS, payload)


def measured_points(
    frame: NatNetFrame, definitions: Definitions, version: Version, trust_sets: bool = True
) -> tuple[Points, tuple[str, ...]]:
    """Each marker that the cameras saw, once, with its name as ASSET:MARKER, or "" if it has none.

    Motive has a switch for each list of markers, so this draws on whichever are there. Plain marker sets do not say
    which points Motive filled in, so they are the last resort, and only if `trust_sets`.
    """
    in_sets: dict[bytes, tuple[str, np.ndarray]] = {}
    untracked = {definitions.asset_names.get(body.id) for body in frame.bodies if not body.tracked}
    for asset, points in frame.marker_sets.items():
        names = definitions.marker_sets.get(asset, ())
        if asset != _EVERY_MARKER and asset not in untracked:
            for index, point in enumerate(points):
                in_sets[point.tobytes()] = f"{asset}:{names[index]}" if len(names) == len(points) else "", point

    def name_of(identity: int, point: np.ndarray, flags: int) -> str:
        asset, member = definitions.asset_names.get(identity >> 16, ""), identity & 0xFFFF
        if not flags & frames.UNLABELLED:
            if identity in definitions.members:
                return f"{asset}:{definitions.members[identity]}"
            if 0 < member <= len(names := definitions.marker_sets.get(asset, ())):
                return f"{asset}:{names[member - 1]}"
        return in_sets.get(point.tobytes(), [""])[0]

    found: dict[bytes, tuple[str, np.ndarray]] = {}
    listed = set(frame.markers.ids.tolist())
    for markers in (frame.markers, *frame.asset_markers):
        for identity, point, flags in zip(markers.ids.tolist(), *markers[1:], strict=True):
            if not flags & (frames.OCCLUDED | frames.FROM_MODEL) and (
                markers is frame.markers or identity not in listed
            ):
                found[point.tobytes()] = name_of(identity, point, flags), point
    if trust_sets and not has_flags(frame):
        found = in_sets
    if version < (3, 0) or not (frame.markers.flags & frames.UNLABELLED).any():
        found = found | {key: ("", point) for point in frame.other_points if (key := point.tobytes()) not in found}
    # A marker set holds the place of a hidden marker with zeros.
    kept = [(name, point) for name, point in found.values() if point.any()]
    return np.array([point for _, point in kept], float).reshape(-1, 3), tuple(name for name, _ in kept)


def has_flags(frame: NatNetFrame) -> bool:
    """Whether it lists markers in a way that tells measured ones from those that were filled in."""
    return any(len(markers.ids) for markers in (frame.markers, *frame.asset_markers))
