"""Read a datagram without trusting any count in it."""

import struct
from typing import Any

import numpy as np

from jaxsar.core.errors import InputError

MAX_DATAGRAM_BYTES = 65_507


class PacketError(InputError):
    """A datagram is cut off, damaged or of another protocol."""


class Cursor:
    def __init__(self, data: bytes, order: str = "<") -> None:
        self._data, self._order, self.at = data, order, 0

    @property
    def left(self) -> int:
        return len(self._data) - self.at

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.left:
            raise PacketError(f"the packet needs {size} bytes at a place where it has {self.left}")
        self.at += size
        return self._data[self.at - size : self.at]

    def part(self, size: int) -> "Cursor":
        return Cursor(self.take(size), self._order)

    def unpack(self, layout: str, order: str | None = None) -> tuple[Any, ...]:
        layout = (order or self._order) + layout
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def count(self) -> int:
        """A 32-bit count of things that each take a byte or more."""
        (count,) = self.unpack("i")
        if not 0 <= count <= self.left:
            raise PacketError(f"the packet counts {count} items where it has {self.left} bytes")
        return count

    def array(self, dtype: np.dtype, count: int) -> np.ndarray:
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)

    def text(self) -> str:
        """Up to a NUL."""
        end = self._data.find(b"\0", self.at)
        if end < 0:
            raise PacketError("a name in the packet does not end")
        return self.take(end + 1 - self.at)[:-1].decode(errors="replace")
