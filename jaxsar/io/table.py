"""Rows of numbers under a header: the part that all text formats share."""

import array
import csv
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.coordinates import MAX_SPREAD, out_of_reach
from jaxsar.io.files import PathLike

MAX_TAKE_BYTES = 4_000_000_000
MAX_SAMPLES = 200_000_000
MAX_TITLE_LINES = 100
Row = list[str]
_LEAVE_EMPTY = "leave a cell empty where nothing was seen"


class Rows(Iterator[Row]):
    """The rows of a file that are not blank, as cells. It knows which line it is on."""

    def __init__(self, path: PathLike, lines: Iterable[str], delimiter: str, lines_before: int = 0) -> None:
        self.path, self.line, self.last_text = path, lines_before, ""
        self._reader = csv.reader(self._counted(lines), delimiter=delimiter, skipinitialspace=True)

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for self.last_text in lines:
            self.line += 1
            yield self.last_text

    def __next__(self) -> Row:
        try:
            return next(row for row in self._reader if "".join(row).strip())
        except csv.Error as error:
            raise self.error(f"{error}; look for a stray quotation mark") from None

    def expect(self, what: str, start: str = "") -> Row:
        """The next row of a header or, past any titles, the next that begins with `start`."""
        row = next((row for row in self if cells.key(row[0]).startswith(start)), None)
        if row is None:
            raise InputError(f"{self.path} ends before {what}; export it again")
        return [cells.label(cell) for cell in row]

    def peek(self, first: Row, count: int) -> tuple[list[Row], Iterator[Row]]:
        """So many rows from `first`, the last that was read, and all rows from there, each with its own line."""
        ahead = [
            (row, self.line, self.last_text) for row in itertools.chain([first], itertools.islice(self, count - 1))
        ]

        def again() -> Iterator[Row]:
            for row, self.line, self.last_text in ahead:
                yield row
            yield from self

        return [row for row, _, _ in ahead], again()

    def positive(self, text: str, what: str) -> float:
        try:
            value = cells.number(text)
        except ValueError:
            value = math.nan
        if not 0 < value < 1e9:
            raise self.error(f"{what} should be a positive number, but is {text[:40]!r}")
        return value

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")


class Columns(NamedTuple):
    """Which cells of a row to read, each with the title that messages give it."""

    clock: dict[int, str]
    coordinates: dict[int, str]
    """Each marker's x, y and z."""
    width: int
    ragged: bool = True
    """Whether a row may leave out its last empty cells."""


class Table(NamedTuple):
    path: PathLike
    lines: Int[np.ndarray, " frames"]
    clock: Float[np.ndarray, "frames clocks"]
    positions: Float[np.ndarray, "frames markers 3"]

    def rising(self, times: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
        """The times, if they rise."""
        for frame in np.flatnonzero(~(np.diff(times) > 0))[:1]:
            before, after = times[frame : frame + 2]
            problem = f"time {'runs backwards' if after < before else 'stands still'}, from {before} to {after} s"
            raise InputError(f"{self.path}, line {self.lines[frame + 1]}: {problem}; sort the rows and remove repeats")
        return times


def xyz_columns(starts: Iterable[int], names: Iterable[str]) -> dict[int, str]:
    pairs = zip(starts, names, strict=True)
    return {start + index: f"{name} {axis}" for start, name in pairs for index, axis in enumerate("XYZ")}


def require_samples(path: PathLike, samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(f"{path} has more than the limit of {MAX_SAMPLES:,} frames x markers; export a shorter range")


def read_table(rows: Rows, columns: Columns, data: Iterable[Row] | None = None) -> Table:
    """Read the rest of `rows`, or `data`, which draws on them."""
    lines, table = read_numbers(rows, columns, data, axes=3)
    positions = table[:, len(columns.clock) :].reshape(len(lines), -1, 3)
    positions[np.isnan(positions).any(axis=-1)] = np.nan
    return Table(rows.path, lines, table[:, : len(columns.clock)], positions)


def read_numbers(
    rows: Rows, columns: Columns, data: Iterable[Row] | None = None, axes: int = 1
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows columns"]]:
    """Each row's line and values. Only the `clock` columns may not be empty. A point has so many `axes`."""
    titles = [*columns.clock.items(), *columns.coordinates.items()]
    wanted, clocks = [column for column, _ in titles], len(columns.clock)
    needed, values, lines, was_short = max(wanted) + 1, array.array("d"), array.array("q"), False
    for row in rows if data is None else data:
        short = len(row) < needed
        cut_off = short and not (columns.ragged and (was_short or rows.last_text.endswith("\n")))
        if cut_off or "".join(row[columns.width :]).strip():
            remedy = "mend the row, or remove it if it is cut off"
            raise rows.error(f"{len(row)} cells where the header has {columns.width}; {remedy}")
        if short:
            row, was_short = row + [""] * (needed - len(row)), True
        texts = [row[column] for column in wanted]
        try:
            frame = cells.numbers(texts)
        except ValueError:
            index = next(index for index, text in enumerate(texts) if not cells.is_number(text))
            raise rows.error(
                f"{texts[index][:40]!r} under {titles[index][1]} is not a number; {_LEAVE_EMPTY}"
            ) from None
        if not math.isfinite(sum(frame[:clocks])):
            index = int(np.argmin(np.isfinite(frame[:clocks])))
            raise rows.error(f"the {titles[index][1]} {texts[index]!r} is not a number; every row needs one")
        values.extend(frame)
        lines.append(rows.line)
        require_samples(rows.path, len(values) // 3)
    if not lines:
        raise InputError(f"{rows.path} has a header but no frames; export it again")
    table = np.frombuffer(values).reshape(len(lines), -1)
    coordinates = table[:, clocks:]
    points = coordinates.reshape(len(lines), coordinates.shape[1] // axes, axes)
    # Single columns may each hold another quantity.
    groups = [points] if axes > 1 or not points.size else np.hsplit(points, points.shape[1])
    wild = np.hstack([*map(out_of_reach, groups)]).reshape(coordinates.shape)
    for frame, index in np.argwhere(wild)[:1]:
        cell = f"'{coordinates[frame, index]:g}' under {titles[clocks + index][1]}"
        problem = f"{rows.path}, line {lines[frame]}: {cell} is not a number within {MAX_SPREAD:,.0f} of the others"
        coordinates[wild] = np.nan
        if all(np.isnan(group).any(axis=-1).all() for group in groups):
            raise InputError(f"{problem}; {_LEAVE_EMPTY}")
        warnings.warn(f"{problem}. All such cells ({wild.sum():,}) count as not seen.", stacklevel=2)
    return np.frombuffer(lines, np.int64), table
