"""The points of a C3D file: integers or floats, from Intel, DEC or MIPS processors.

The two libraries for it each fail on ordinary files, one by crashing the process.
"""

import math
import warnings
from pathlib import Path

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.origins import warn_if_far
from jaxsar.io.coordinates import out_of_reach
from jaxsar.io.exports import common
from jaxsar.io.files import encoding_of
from jaxsar.io.table import require_samples

_BLOCK, _KEY = 512, 0x50
_INTEL, _DEC, _MIPS = 84, 85, 86
_TEXT, _FLOAT = -1, 4
_MAX_SHORT, _ROTATION_BYTES = 65535, 4 * 17
# Models store these among the points, though they are no positions.
_NOT_MARKERS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")
Parameters = dict[str, np.ndarray | list[bytes]]


class _Numbers:
    """How one kind of processor stored its numbers."""

    def __init__(self, processor: int) -> None:
        self._order, self._dec = ">" if processor == _MIPS else "<", processor == _DEC

    def integers(self, data: bytes | np.ndarray, kind: str = "u2") -> np.ndarray:
        return np.frombuffer(data, self._order + kind)

    def floats(self, data: bytes | np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            if not self._dec:
                return np.frombuffer(data, self._order + "f4").astype(float)
            # DEC's floats have their halves swapped, and an exponent that is larger by two.
            return self.integers(data).reshape(-1, 2)[:, ::-1].copy().view("<f4").ravel().astype(float) / 4


def is_c3d(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(_BLOCK)
        if len(start) < 24 or start[0] < 2 or start[1] != _KEY or 0 not in start:
            return False
        stream.seek((start[0] - 1) * _BLOCK + 3)
        processor = stream.read(1)
    return not processor or processor[0] in (_INTEL, _DEC, _MIPS)


def read(path: Path) -> common.TakeFile:
    with path.open("rb") as stream:
        header = stream.read(_BLOCK)
        stream.seek((header[0] - 1) * _BLOCK)
        section = stream.read(255 * _BLOCK)
    if len(section) < 4:
        raise InputError(f"{path} is a C3D file that is cut off; copy it again")
    numbers = _Numbers(section[3])
    _, count, analog, first, last, _, _, _, block = numbers.integers(header[:18]).tolist()
    scale, rate = numbers.floats(header[12:16] + header[20:24]).tolist()
    if count == 0:
        raise InputError(f"{path} holds no markers; export it again with them")
    if block <= header[0] or not 1e-3 < rate < 1e6 or not 0 < abs(scale) < math.inf:
        raise InputError(f"{path} has a damaged C3D header; copy or export it again")
    parameters = _parameters(section[4 : (block - header[0]) * _BLOCK], numbers)

    word, start = 4 if scale < 0 else 2, (block - 1) * _BLOCK
    size = word * (4 * count + analog)
    present = max(path.stat().st_size - start, 0) // size
    first, stated = _frame_range(parameters, first, last, present)
    stated = _unstated_count(path, parameters, start, size) if stated is None else stated
    frames = min(stated, present)
    if frames < 1:
        raise InputError(f"{path} has a header but no frames; copy or export it again")
    require_samples(path, frames * count)
    common.check_frame_count(path, stated, frames)
    stored = np.array(np.memmap(path, np.uint8, "r", start, (frames, size))[:, : 4 * word * count])
    points = (numbers.floats(stored) if scale < 0 else numbers.integers(stored, "i2") * scale).reshape(frames, count, 4)
    positions = points[..., :3]
    positions[points[..., 3] < 0] = np.nan
    positions[(np.isnan(positions) | out_of_reach(positions)).any(axis=-1)] = np.nan
    common.hide_zeros(positions)

    names = (_texts(parameters, "LABELS") + [""] * count)[:count]
    others = {name for kind in _NOT_MARKERS for name in _texts(parameters, kind)} - {""}
    kept = [index for index, name in enumerate(names) if name not in others]
    if len(kept) < count:
        warnings.warn(f"{path}: {count - len(kept)} angles, forces and the like are left out.", stacklevel=2)
    unit = "".join(_texts(parameters, "UNITS")[:1])
    if not unit:
        warnings.warn(f"{path} names no unit. It is read as millimetres, as is usual for C3D.", stacklevel=2)
    times = (first - 1 + np.arange(frames)) / rate
    found = common.as_take(path, "C3D", times, positions[:, kept], [names[index] for index in kept], unit or "mm")
    warn_if_far(found.take.positions, f"C3D holds float32, so export {path} as text, or about a local origin")
    return found


def _frame_range(parameters: Parameters, first: int, last: int, present: int) -> tuple[int, int | None]:
    """The first frame's number, and the count. The header's 16 bits hold eleven minutes at 100 Hz."""
    fields = [parameters.get(f"TRIAL:ACTUAL_{end}_FIELD") for end in ("START", "END")]
    if _MAX_SHORT not in (first, last) and first <= last and present < _MAX_SHORT:
        return first, last - first + 1
    words = [
        field.astype(int).tolist() for field in fields if isinstance(field, np.ndarray) and field.dtype.kind == "u"
    ]
    if [len(pair) for pair in words] == [2, 2]:
        start, end = (low + (high << 16) for low, high in words)
        return start, end - start + 1
    for name in ("POINT:LONG_FRAMES", "POINT:FRAMES"):
        value = parameters.get(name)
        if isinstance(value, np.ndarray) and value.size == 1 and _MAX_SHORT < value[0] < 1e9:
            return first, int(value[0])
    return first, None


def _unstated_count(path: Path, parameters: Parameters, start: int, size: int) -> int:
    """The frames run up to the rotations or to the file's end, less the zeros that fill their last block."""
    end = path.stat().st_size
    used, ratio, block = (_number(parameters, f"ROTATION:{name}") for name in ("USED", "RATIO", "DATA_START"))
    if used and ratio:
        # The block's number wraps round at 16 bits, so the sizes of the two parts say how often.
        roughly = (start + (end - start) * size / (size + _ROTATION_BYTES * used * ratio)) / _BLOCK
        end = min((block - 1 + 65536 * round((roughly - block) / 65536)) * _BLOCK, end)
    if (count := max(end - start, 0) // size) == 0:
        return 0
    last = np.memmap(path, np.uint8, "r", start, (count, size))[max(count - _BLOCK // size, 0) :]
    return count - len(last) + 1 + int(np.flatnonzero(last.any(axis=1)).max(initial=-1))


def _number(parameters: Parameters, name: str) -> int:
    value = parameters.get(name)
    return int(value[0]) if isinstance(value, np.ndarray) and 0 < value[0] < 1e9 else 0


def _parameters(data: bytes, numbers: _Numbers) -> Parameters:
    """By GROUP:NAME. Writers end the list in many ways, so the first record that makes no sense ends it."""
    groups: dict[int, str] = {}
    values: dict[tuple[int, str], np.ndarray | list[bytes]] = {}
    at = 0
    while at + 2 < len(data):
        length, group = np.frombuffer(data, np.int8, 2, at).tolist()
        link = at + 2 + abs(length)
        if length == 0 or link + 4 > len(data):
            break
        name = data[at + 2 : link].decode("latin-1").upper()
        if group < 0:
            groups[-group] = name
        elif (value := _value(data, link + 2, numbers)) is not None:
            values[group, name] = value
        if (step := int(numbers.integers(data[link : link + 2])[0])) == 0:
            break
        at = link + step
    return {f"{groups.get(group)}:{name}": value for (group, name), value in values.items()}


def _value(data: bytes, at: int, numbers: _Numbers) -> np.ndarray | list[bytes] | None:
    kind, start = int.from_bytes(data[at : at + 1], signed=True), at + 2 + data[at + 1]
    shape = data[at + 2 : start]
    end = start + abs(kind) * math.prod(shape)
    if kind not in (_TEXT, 2, _FLOAT) or not start < end <= len(data):
        return None
    if kind == _TEXT:
        width = shape[0] if shape else 1
        return [data[entry : entry + width].partition(b"\0")[0].strip() for entry in range(start, end, width)]
    return numbers.floats(data[start:end]) if kind == _FLOAT else numbers.integers(data[start:end])


def _texts(parameters: Parameters, name: str) -> list[str]:
    """A list of over 255 entries goes on in NAME2, NAME3 and so on."""
    texts: list[bytes] = []
    part = 1
    while isinstance(value := parameters.get(f"POINT:{name}{part if part > 1 else ''}"), list):
        texts, part = texts + value, part + 1
    return [text.decode(encoding_of(text) or "ascii", "replace") for text in texts]
