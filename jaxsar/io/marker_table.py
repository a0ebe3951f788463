"""The marker table: CSV with the header `time,NAME_x,NAME_y,NAME_z,...`, in seconds and metres."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike, replacing
from jaxsar.io.table import MAX_TITLE_LINES, Columns, Rows, read_table
from jaxsar.takes.take import Take

_UNIT = r"(?:\s*[(\[]\s*(?P<unit>\w+)\s*[)\]])?"
_TIME = re.compile(rf"#?\s*time{_UNIT}", re.IGNORECASE)
_COORDINATE = re.compile(rf"(?P<name>.+)[_ .](?P<axis>[xyz]){_UNIT}", re.IGNORECASE | re.DOTALL)
_SI_UNITS = {"s", "sec", "second", "seconds", "m", "metre", "metres", "meter", "meters"}


class _Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]
    names: tuple[str, ...]
    columns: list[int]
    """Of the time, then of each marker's x, y and z."""


def read_marker_table(path: PathLike, lines: Iterator[str]) -> Take:
    header = _find_header(lines, path)
    rows, (time, *coordinates) = Rows(path, lines, header.delimiter, header.line), header.columns
    titles = {column: header.titles[column] for column in coordinates}
    data = itertools.dropwhile(lambda row: _is_units_row(row, header), rows)
    table = read_table(rows, Columns({time: "time"}, titles, len(header.titles), ragged=False), data)
    return Take(table.rising(table.clock[:, 0]), table.positions, header.names, str(path))


def write_marker_table(path: PathLike, take: Take) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        stream.write(header_line(take.names))
        stream.writelines(map(frame_line, take.times, take.positions))


def header_line(names: Iterable[str]) -> str:
    line = io.StringIO()
    titles = (cells.as_text(f"{name}_{axis}") for name in names for axis in "xyz")
    csv.writer(line, lineterminator="\n").writerow(["time", *titles])
    return line.getvalue()


def frame_line(time: float, points: Float[np.ndarray, "markers 3"]) -> str:
    cell = ",%.7g" if points.dtype == np.float32 else ",%.10g"
    return f"{round(float(time), 9)}" + (cell * points.size % tuple(points.ravel().tolist())).replace("nan", "") + "\n"


def _find_header(lines: Iterator[str], path: PathLike) -> _Header:
    for number, line in enumerate(itertools.islice(lines, MAX_TITLE_LINES), start=1):
        for delimiter in cells.DELIMITERS:
            titles = [cells.label(title) for title in cells.split(line, delimiter)]
            if any(map(_TIME.fullmatch, map(cells.tidy, titles))) and any(map(_COORDINATE.fullmatch, titles)):
                return _Header(number, delimiter, titles, *_read_titles(titles, f"{path}, line {number}"))
    raise InputError(
        f"{path} has no header line like time,NAME_x,NAME_y,NAME_z,... and is no Motive CSV, C3D, TRC, Qualisys TSV "
        "or Vicon CSV; export it in one of these formats, with its header"
    )


def _read_titles(titles: list[str], where: str) -> tuple[tuple[str, ...], list[int]]:
    found: dict[tuple[str, str], int] = {}
    for column, title in enumerate(titles):
        time = _TIME.fullmatch(cells.tidy(title))
        match = time or _COORDINATE.fullmatch(title)
        if match is None:
            if title:
                warnings.warn(f"{where}: the column {title!r} is no time or coordinate, and is left out.", stacklevel=2)
            continue
        if match["unit"] and match["unit"].lower() not in _SI_UNITS:
            raise InputError(f"{where}: the column {title!r} is in {match['unit']}; convert to seconds and metres")
        key = ("", "time") if time else (cells.from_text(match["name"]), match["axis"].lower())
        if found.setdefault(key, column) != column:
            raise InputError(f"{where}: the column {title!r} appears twice; give each marker its own name")
    names = tuple(dict.fromkeys(name for name, axis in found if axis != "time"))
    for name, axis in itertools.product(names, "xyz"):
        if (name, axis) not in found:
            raise InputError(f"{where}: there is no column {name}_{axis}; each marker needs x, y and z")
    return names, [found["", "time"], *(found[name, axis] for name in names for axis in "xyz")]


def _is_units_row(row: list[str], header: _Header) -> bool:
    units = {cells.tidy(row[column]).strip("()[]").lower() for column in header.columns if column < len(row)}
    return units - {"", "-"} <= _SI_UNITS
