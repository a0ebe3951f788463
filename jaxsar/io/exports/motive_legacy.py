"""The CSV of Tracking Tools and early Motive, in which each row names its own type."""

import array
import math
import re
import warnings

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.clocks import even_times
from jaxsar.io.coordinates import MAX_SPREAD
from jaxsar.io.exports import common
from jaxsar.io.table import Row, Rows, Table, require_samples

SIGNATURE = re.compile(
    r'^[ "]*(comment|info)[ "]*(?P<delimiter>[,;\t|])[ "]*(optitrack export|version)', re.IGNORECASE | re.MULTILINE
)
_CELLS_OF_A_BODY = 11
Points = list[tuple[str, Row]]


class _Sightings:
    """Points that come and go by name."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self._places, self._values = array.array("q"), array.array("d")

    def add(self, frame: int, points: Points) -> None:
        for name, texts in points:
            values = cells.numbers(texts)
            if any(abs(value) > MAX_SPREAD for value in values):
                raise ValueError
            if not math.isnan(sum(values)):
                self._places.extend((frame, self.columns.setdefault(name, len(self.columns))))
                self._values.extend(values)

    def positions(self, frames: int) -> common.Positions:
        positions = np.full((frames, len(self.columns), 3), np.nan)
        positions[*np.reshape(self._places, (-1, 2)).T] = np.reshape(self._values, (-1, 3))
        return positions


def read(rows: Rows) -> common.TakeFile:
    markers, bodies, times, lines = _Sightings(), _Sightings(), array.array("d"), array.array("q")
    for row in rows:
        if cells.key(row[0]) == "lefthanded":
            warnings.warn(f"{rows.path} has left-handed axes, which are kept as they are.", stacklevel=2)
        if cells.key(row[0]) != "frame":
            continue
        try:
            time, *points = _frame(row)
            for sightings, found in zip((markers, bodies), points, strict=True):
                sightings.add(len(times), found)
        except (ValueError, IndexError, OverflowError):
            raise rows.error(
                "this frame's cells do not fit its counts, or are not numbers; mend or remove it"
            ) from None
        times.append(time)
        lines.append(rows.line)
        require_samples(rows.path, len(times) * (len(markers.columns) + len(bodies.columns)))
    chosen = markers if markers.columns else bodies
    if not chosen.columns:
        raise InputError(f"{rows.path} holds no markers; export it again with Markers switched on")
    if chosen is bodies:
        common.warn_of_stand_ins(rows.path, len(bodies.columns), "rigid bodies")
    table = Table(rows.path, np.array(lines), np.array(times)[:, None], chosen.positions(len(times)))
    clock = table.rising(even_times(table.clock[:, 0]))
    return common.as_take(rows.path, "Motive CSV 1.1", clock, table.positions, list(chosen.columns), "m")


def _frame(row: Row) -> tuple[float, Points, Points]:
    """The time, the markers and the bodies."""
    while not row[-1].strip():
        row.pop()
    time, body_count = cells.number(row[2]), int(cells.number(row[3]))
    end = 4 + _CELLS_OF_A_BODY * body_count
    count, rest = int(cells.number(row[end])), row[end + 1 :]
    # A marker is x, y, z and its ID, and from version 1.1 its name.
    if not math.isfinite(time) or min(count, body_count) < 0 or len(rest) not in (4 * count, 5 * count):
        raise ValueError
    size = len(rest) // count if count else 1
    markers = [(cells.label(rest[at + size - 1]), rest[at : at + 3]) for at in range(0, len(rest), size)]
    bodies = [(f"Rigid Body {row[at].strip()}", row[at + 1 : at + 4]) for at in range(4, end, _CELLS_OF_A_BODY)]
    return time, markers, bodies
