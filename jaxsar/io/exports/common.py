"""Turn what a system exported into a take: in metres, on an exact clock, with a name for each marker."""

import collections
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike
from jaxsar.takes.take import Take

Times = Float[np.ndarray, " frames"]
Positions = Float[np.ndarray, "frames markers 3"]
_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_SPELLINGS = {
    **{
        prefix + ending: symbol
        for prefix, symbol in (("", "m"), ("deci", "dm"), ("centi", "cm"), ("milli", "mm"))
        for ending in ("meter", "meters", "metre", "metres")
    },
    **{"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"},
}


class TakeFile(NamedTuple):
    """A take, and how its file held it."""

    take: Take
    format: str
    unit: str


def unit_symbol(path: PathLike, text: str) -> str:
    word = cells.key(text).strip("()[]")
    if (symbol := _SPELLINGS.get(word, word)) not in _METRES:
        raise InputError(f"{path} gives its unit of length as {text[:40]!r}; export it in m, cm or mm")
    return symbol


def as_take(
    path: PathLike, format: str, times: Times, positions: Positions, names: Sequence[str], unit: str
) -> TakeFile:
    """`positions` are in `unit`, and are scaled in place."""
    unit = unit_symbol(path, unit)
    positions *= _METRES[unit]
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


def unrounded(times: Times, frames: Times, rates: Sequence[float]) -> Times:
    """Times from the frame numbers, if the written times are just those rounded. Rounding would read as jitter."""
    quantum = next((10.0**-digits for digits in range(7) if np.allclose(times, times.round(digits), 0, 1e-9)), 0.0)
    for rate in rates:
        if (
            not quantum
            or not 0 < rate < 1e6
            or (quantum <= 1 / rate and np.isclose(round(1 / rate / quantum) * quantum * rate, 1))
        ):
            continue
        offsets = times - frames / rate
        if np.ptp(offsets) <= 1.001 * quantum:
            start = (offsets.min() + offsets.max()) / 2
            whole_frames = np.round(start * rate) / rate
            return frames / rate + (whole_frames if np.abs(offsets - whole_frames).max() <= 0.501 * quantum else start)
    return times


def number_or_zero(text: str) -> float:
    """For a header's figure that the file can do without."""
    value = cells.number(text) if cells.is_number(text) else 0.0
    return value if np.isfinite(value) else 0.0


def check_frame_count(path: PathLike, stated: float, found: int) -> None:
    if stated and stated != found:
        warnings.warn(f"{path} holds {found:,} frames, though its header says {stated:,.0f}.", stacklevel=2)


def warn_of_stand_ins(path: PathLike, count: int, what: str) -> None:
    warnings.warn(f"{path} holds no markers, so the positions of its {what} ({count}) stand in.", stacklevel=2)
