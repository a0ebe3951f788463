"""The marker table: CSV with the header `time,NAME_x,NAME_y,NAME_z,...`, in seconds and metres."""

import array
import csv
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike, replacing, text_lines
from jaxsar.tracking.take import Take

MAX_TAKE_BYTES = 4_000_000_000
MAX_COORDINATE = 1e6
_MAX_TITLE_LINES = 100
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


def read_marker_table(path: PathLike) -> Take:
    values = array.array("d")
    with text_lines(path, MAX_TAKE_BYTES) as lines:
        header = _find_header(lines, path)
        rows = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        previous = -math.inf
        try:
            for row in rows:
                if "".join(row).strip() and (values or not _is_units_row(row, header)):
                    frame = _read_row(row, header, previous)
                    previous = frame[0]
                    values.extend(frame)
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}, line {header.line + rows.line_num}: {error}") from None
    if not values:
        raise InputError(f"{path} has a header but no frames; export it again")
    table = np.frombuffer(values).reshape(-1, len(header.columns))
    positions = table[:, 1:].reshape(len(table), -1, 3)
    positions[np.isnan(positions).any(axis=-1)] = np.nan
    return Take(table[:, 0], positions, header.names, str(path))


def write_marker_table(path: PathLike, take: Take) -> None:
    digits = 7 if take.positions.dtype == np.float32 else 10
    row_format = f",%.{digits}g" * (3 * take.marker_count) + "\n"
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        titles = (cells.as_text(f"{name}_{axis}") for name in take.names for axis in "xyz")
        csv.writer(stream, lineterminator="\n").writerow(["time", *titles])
        for time, points in zip(take.times, take.positions, strict=True):
            stream.write(f"{round(float(time), 9)}" + (row_format % tuple(points.ravel().tolist())).replace("nan", ""))


def _find_header(lines: Iterator[str], path: PathLike) -> _Header:
    for number, line in enumerate(itertools.islice(lines, _MAX_TITLE_LINES), start=1):
        for delimiter in cells.DELIMITERS:
            try:
                row = next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            titles = [unicodedata.normalize("NFC", title).strip() for title in row]
            if any(map(_TIME.fullmatch, map(cells.tidy, titles))) and any(map(_COORDINATE.fullmatch, titles)):
                return _Header(number, delimiter, titles, *_read_titles(titles, f"{path}, line {number}"))
    raise InputError(f"{path} is not a marker table: it has no header line like time,NAME_x,NAME_y,NAME_z,...")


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


def _read_row(row: list[str], header: _Header, previous_time: float) -> list[float]:
    width = len(header.titles)
    if len(row) <= max(header.columns) or "".join(row[width:]).strip():
        raise InputError(f"{len(row)} cells where the header has {width}; mend the row, or remove it if it is cut off")
    texts = [row[column] for column in header.columns]
    try:
        frame = cells.numbers(texts)
    except ValueError:
        raise _bad_cell(texts, header) from None
    if not math.isfinite(frame[0]):
        raise InputError(f"the time {texts[0]!r} is not a number of seconds; every row needs one")
    if any(abs(value) > MAX_COORDINATE for value in frame[1:]):
        raise _bad_cell(texts, header)
    if frame[0] <= previous_time:
        problem = "runs backwards" if frame[0] < previous_time else "stands still"
        raise InputError(f"time {problem}, from {previous_time} to {frame[0]} s; sort the rows and remove repeats")
    return frame


def _bad_cell(texts: list[str], header: _Header) -> InputError:
    def is_bad(index: int) -> bool:
        try:
            return abs(cells.number(texts[index])) > (MAX_COORDINATE if index else math.inf)
        except ValueError:
            return True

    index = next(filter(is_bad, range(len(texts))))
    wanted = (
        f"metres, within {MAX_COORDINATE:,.0f}; leave a cell empty where a marker was not seen" if index else "seconds"
    )
    return InputError(f"{texts[index][:40]!r} under {header.titles[header.columns[index]]} is not a number of {wanted}")
