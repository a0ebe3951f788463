"""Turn what a system exported into a take: in metres, on an exact clock, with a name for each marker."""

import collections
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.clocks import Times
from jaxsar.io.files import PathLike
from jaxsar.io.units import METRES, length_unit
from jaxsar.takes.take import Take

Positions = Float[np.ndarray, "frames markers 3"]


class TakeFile(NamedTuple):
    """A take, and how its file held it."""

    take: Take
    format: str
    unit: str | None
    """None if the file names none, and its numbers stand as they are."""
    timed: bool = True
    """False if the take's times only count frames."""


def unit_symbol(path: PathLike, text: str) -> str:
    if (symbol := length_unit(text)) is None:
        raise InputError(f"{path} gives its unit of length as {text[:40]!r}; export it in m, cm or mm")
    return symbol


def as_take(
    path: PathLike, format: str, times: Times, positions: Positions, names: Sequence[str], unit: str
) -> TakeFile:
    """`positions` are in `unit`, and are scaled in place."""
    unit = unit_symbol(path, unit)
    positions *= METRES[unit]
    return TakeFile(Take(times, positions, _distinct(names), str(path)), format, unit)


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    taken: dict[str, None] = {}
    uses = collections.Counter[str]()
    for index, given in enumerate(names):
        name = given = " ".join(given.split()) or f"m{index:02d}"
        while name in taken:
            uses[given] += 1
            name = f"{given} ({uses[given] + 1})"
        taken[name] = None
    return tuple(taken)


def hide_zeros(positions: Positions) -> None:
    """Several systems write (0, 0, 0) for a marker that they did not see."""
    positions[(positions == 0).all(axis=-1)] = np.nan


def number_or_zero(text: str) -> float:
    """For a header's figure that the file can do without."""
    value = cells.number(text) if cells.is_number(text) else 0.0
    return value if np.isfinite(value) else 0.0


def check_frame_count(path: PathLike, stated: float, found: int) -> None:
    if stated and stated != found:
        warnings.warn(f"{path} holds {found:,} frames, though its header says {stated:,.0f}.", stacklevel=2)


def warn_of_stand_ins(path: PathLike, count: int, what: str) -> None:
    warnings.warn(f"{path} holds no markers, so the positions of its {what} ({count}) stand in.", stacklevel=2)
