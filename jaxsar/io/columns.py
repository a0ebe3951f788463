"""Small tables of numbers whose columns are found by their titles."""

import csv
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.io import cells, kinds, outputs
from jaxsar.io.clocks import at_rate, even_times
from jaxsar.io.files import PathLike
from jaxsar.io.table import MAX_TITLE_LINES, Columns, Rows, Table, read_numbers
from jaxsar.io.units import FRAME_STEPS, in_seconds, time_unit
from jaxsar.io.workbook import table_lines

MAX_TABLE_BYTES = 200_000_000
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_TIME = re.compile(r"(time[_ ]?stamp|time|t|seconds)[_ /,]*(?P<unit>.*)")
_LAST_WORD = re.compile(r"[_ /,(\[]\s*(?P<unit>[^\W\d_]+)\s*[)\]]?$")
_LEAST_RUN = 5
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")
"""But not a spreadsheet's error, such as #DIV/0!."""
_PLAIN_UNITS = {"", "s", "m", "px", "pixel", "pixels"}
PAIR_TITLES = ("x", "y", "z", "u", "v")
"""Of a table of points and the projector's pixels that light them."""


def read_columns(path: PathLike, titles: Sequence[str], gaps: bool = False) -> Float[np.ndarray, "rows columns"]:
    """The columns with these titles, in this order. With `gaps`, all but the first may have empty cells."""
    wanted, widest = [cells.key(title) for title in titles], []
    with table_lines(path, MAX_TABLE_BYTES) as lines:
        for number, line in enumerate(itertools.islice(lines, MAX_TITLE_LINES), start=1):
            for delimiter in cells.DELIMITERS:
                row = [cells.key(cell).lstrip("# ") for cell in cells.split(line, delimiter)]
                keys = [key if key in wanted or _unit(key) not in _PLAIN_UNITS else _UNIT.sub("", key) for key in row]
                if set(wanted) <= set(keys):
                    places = [(keys.index(key), title) for key, title in zip(wanted, titles, strict=True)]
                    needed = 1 if gaps else len(places)
                    columns = Columns(dict(places[:needed]), dict(places[needed:]), len(row), ragged=gaps)
                    return read_numbers(Rows(path, lines, delimiter, number), columns)[1]
                if len(row) > len(widest) and not all(map(cells.is_number, row)):
                    widest = row
    found = f"; it has {', '.join(widest)[:200]}" if widest else ""
    raise InputError(f"{path} needs a header with the columns {', '.join(titles)}, in metres and seconds{found}")


def read_series(
    path: PathLike,
    choose: Callable[[list[str]], Sequence[str]],
    *,
    sheet: str | None = None,
    run: int | None = None,
    frame_rate: float | None = None,
    longest_step: float = FRAME_STEPS[1],
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows chosen"], list[str]]:
    """Rising times in seconds, and the values and titles of the columns that `choose` picks from the others' titles.

    The time is the column whose title says so, or else the first. Without a header, the titles count from 1.
    `sheet` names or numbers a workbook's sheet. Where the clock starts again a new `run` begins. Both count from 1.
    A clock without a unit needs a `frame_rate` if it usually steps by more than `longest_step`.
    """
    with table_lines(path, MAX_TABLE_BYTES, sheet, "Choose another by --sheet") as lines:
        head = list(itertools.islice(lines, MAX_TITLE_LINES))
        if (start := _first_row(head)) is None:
            raise InputError(f"{path} has no rows of numbers; it needs a column of times and one of values")
        first, delimiter, width = start
        headers = (cells.split(line.lstrip("# "), delimiter) for line in reversed(head[:first]))
        titles = [
            [cells.key(cell) for cell in row] for row in headers if sum(map(bool, row)) >= 2 and len(row) >= width
        ]
        timed = [(row, index) for row in titles for index, title in enumerate(row) if _is_time(title)]
        row, clock = (
            timed[0]
            if timed
            else (next((row for row in titles if len(row) == width), [*map(str, range(1, width + 1))]), 0)
        )
        names = [_UNIT.sub("", title) for title in row]
        wanted = [
            cells.key(name) for name in choose([name for index, name in enumerate(names) if name and index != clock])
        ]
        for name in wanted:
            if name not in names and name not in row:
                raise InputError(f"{path} has no column {name!r}; it has {', '.join(row)[:200]}")
        places = [row.index(name) if name in row else names.index(name) for name in wanted]
        columns = Columns({clock: "time"}, {place: row[place] for place in places}, max(len(row), width))
        body = ("\n" if _COMMENT.match(line) else line for line in itertools.chain(head[first:], lines))
        spaced = (" ".join(line.split()) + "\n" for line in body) if delimiter == " " else body
        numbers, table = read_numbers(Rows(path, spaced, delimiter, first), columns)
    chosen = _run_of(path, table[:, 0], run)
    numbers, table = numbers[chosen], table[chosen]
    seconds = in_seconds(path, table[:, 0], _time_unit_of(row[clock]), frame_rate, (0, longest_step))
    times = Table(path, numbers, table[:, :1], table).rising(even_times(seconds))
    return at_rate(path, times, frame_rate), table[:, 1:], [row[place] for place in places]


def _is_time(title: str) -> bool:
    match = _TIME.fullmatch(title)
    return bool(match and (not match["unit"] or time_unit(match["unit"].strip("()[] "))))


def _time_unit_of(title: str) -> str | None:
    words = (match["unit"] for match in (_TIME.fullmatch(title), _LAST_WORD.search(title)) if match)
    return next(filter(None, (time_unit(word.strip("()[] ")) for word in words)), None)


def _run_of(path: PathLike, times: Float[np.ndarray, " rows"], run: int | None) -> slice:
    """A small step back, or one after a few rows, is a fault and no new run."""
    edges = [0, *(np.flatnonzero(np.diff(times) < 0) + 1).tolist(), len(times)]
    runs = [slice(*pair) for pair in itertools.pairwise(edges)]
    restart = all(times[each.stop] < np.median(times[each]) for each in runs[:-1])
    if not restart or np.diff(edges).min() < _LEAST_RUN:
        runs = [slice(None)]
    if run is not None and not 1 <= run <= len(runs):
        raise InputError(f"{path} has no run {run}; it has {len(runs)}, counted from 1")
    if run is None and len(runs) > 1:
        warnings.warn(
            f"the clock of {path} starts {len(runs)} times, and only the first run is read. Choose another by --run.",
            stacklevel=3,
        )
    return runs[(run or 1) - 1]


def _first_row(lines: list[str]) -> tuple[int, str, int] | None:
    """Its index, its delimiter and its width. A comma comes late, since it may be a decimal one."""
    for index, line in enumerate(lines):
        for delimiter in () if _COMMENT.match(line) else (";", "\t", "|", " ", ","):
            row = cells.split(line.strip(" \n"), delimiter)
            numeric = [cell for cell in row if cell.strip() and cells.is_number(cell) and not cell.endswith(",")]
            words = sum(bool(cell.strip()) for cell in row) - len(numeric)
            if len(row) >= 2 and numeric and words < (1 if delimiter == " " else len(numeric)):
                # A row with a spoilt cell is still a row, and must be refused, not passed over as a title.
                while (
                    index
                    and not _COMMENT.match(lines[index - 1])
                    and _is_spoilt(cells.split(lines[index - 1], delimiter), len(row))
                ):
                    index -= 1
                return index, delimiter, len(row)
    return None


def _is_spoilt(row: list[str], width: int) -> bool:
    return len(row) == width and sum(bool(cell.strip()) and cells.is_number(cell) for cell in row) >= max(width - 1, 1)


def _unit(title: str) -> str:
    return match[1].strip() if (match := _UNIT.search(title)) else ""


def write_rows(path: PathLike, titles: Sequence[str], rows: Iterable[Iterable[Any]], digits: int = 10) -> None:
    """Cells are text or numbers. NaN becomes an empty cell."""

    def text(value: Any) -> str:
        if isinstance(value, str):
            return cells.as_text(value)
        return str(value) if isinstance(value, int | np.integer) else f"{value:.{digits}g}".replace("nan", "")

    with outputs.text_stream(path, kinds.table(titles[0])) as stream:
        csv.writer(stream, lineterminator="\n").writerows(map(text, row) for row in itertools.chain([titles], rows))
