"""The TSV of Qualisys Track Manager, with markers (3D) or rigid bodies (6D)."""

import itertools
import re

import numpy as np

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.exports import common
from jaxsar.io.table import Columns, Row, Rows, read_table, xyz_columns

# Its column titles could pass for a marker table's, in the wrong unit, so any of its keys gives it away.
SIGNATURE = re.compile(
    r'(^|[,;\t|])[ "]*(no_of_\w+|marker_names|data_included)[ "]*(?P<delimiter>[,;\t|])', re.IGNORECASE | re.MULTILINE
)
_CELLS_OF_A_BODY = 16
_MAX_HEADER_ROWS = 10_000


def read(rows: Rows) -> common.TakeFile:
    settings = {"no_of_frames": rows.expect("its header", "no_of_")[1:]}
    titles: Row = []
    rate = 0.0
    for _ in range(_MAX_HEADER_ROWS):
        first = rows.expect("its frames")
        if cells.is_number(first[0]):
            break
        name = cells.key(first[0])
        if name in ("frame", "x") or name.endswith(" x"):
            titles = [cells.key(title) for title in first]
        elif name == "frequency":
            rate = rows.positive("".join(first[1:2]), "FREQUENCY")
        settings[name] = first[1:]
    else:
        raise rows.error("the header does not end; export it again")
    bodies = "marker_names" not in settings
    names = _without_padding(settings.get("body_names" if bodies else "marker_names", []))
    if not names:
        raise InputError(f"{rows.path} holds no markers; in QTM, export 3D data with the TSV header")
    if not rate:
        raise InputError(f"{rows.path} has no FREQUENCY row; in QTM, export it with the TSV header")
    if bodies:
        common.warn_of_stand_ins(rows.path, len(names), "rigid bodies")

    starts, width = _body_columns(titles, first, len(names)) if bodies else _marker_columns(titles, first, len(names))
    if len(starts) != len(names) or (np.diff(starts) < 3).any():
        raise rows.error(f"the header names {len(names)} markers, but the columns hold {len(starts)}; export it again")
    clock = {0: "frame", 1: "time"} if starts[0] >= 2 else {}
    table = read_table(rows, Columns(clock, xyz_columns(starts, names), width), itertools.chain([first], rows))
    common.hide_zeros(table.positions)
    common.check_frame_count(rows.path, common.number_or_zero("".join(settings["no_of_frames"])), len(table.lines))
    times = (
        common.unrounded(table.clock[:, 1], table.clock[:, 0], [rate]) if clock else np.arange(len(table.lines)) / rate
    )
    return common.as_take(rows.path, "Qualisys TSV", table.rising(times), table.positions, names, "mm")


def _without_padding(row: Row) -> Row:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def _marker_columns(titles: Row, first: Row, count: int) -> tuple[list[int], int]:
    """Where each marker starts, and the width of a row."""
    if titles:
        return [column for column, title in enumerate(titles) if title == "x" or title.endswith(" x")], len(titles)
    start = 2 if len(_without_padding(first)) % 3 == 2 else 0
    return list(range(start, start + 3 * count, 3)), start + 3 * count


def _body_columns(titles: Row, first: Row, count: int) -> tuple[list[int], int]:
    start = 2 if titles[:1] == ["frame"] or sum(map(bool, first)) % _CELLS_OF_A_BODY == 2 else 0
    # Most versions leave an empty cell between bodies.
    size = _CELLS_OF_A_BODY + (not "".join(first[start + _CELLS_OF_A_BODY :][:1]))
    return list(range(start, start + size * count, size)), start + size * count
