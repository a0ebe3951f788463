"""The TSV of Qualisys Track Manager, with markers (3D) or rigid bodies (6D)."""

import re

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.clocks import even_times
from jaxsar.io.exports import common
from jaxsar.io.table import Columns, Row, Rows, read_table, xyz_columns

# Its column titles could pass for a marker table's, in the wrong unit, so any of its keys gives it away.
SIGNATURE = re.compile(
    r'(^|[,;\t|])[ "]*(no_of_\w+|marker_names|data_included)[ "]*(?P<delimiter>[,;\t|])', re.IGNORECASE | re.MULTILINE
)
_CELLS_OF_A_BODY = 16
_MAX_HEADER_ROWS = 10_000
_ROWS_THAT_TELL = 10
_NAME_KEYS = {"marker_names", "body_names"}


def read(rows: Rows) -> common.TakeFile:
    settings = {"no_of_frames": rows.expect("its header", "no_of_")[1:]}
    titles: Row = []
    rate = 0.0
    for _ in range(_MAX_HEADER_ROWS):
        first = rows.expect("its frames")
        if cells.is_number(first[0]) or (settings.keys() & _NAME_KEYS and _is_spoilt(first)):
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
    names = cells.without_padding(settings.get("body_names" if bodies else "marker_names", []))
    if not names:
        raise InputError(f"{rows.path} holds no markers; in QTM, export 3D data with the TSV header")
    if not rate:
        raise InputError(f"{rows.path} has no FREQUENCY row; in QTM, export it with the TSV header")
    # Only the optional titles say whether rows start with a frame and a time. Without them, the header's rate tells.
    head, data = rows.peek(first, _ROWS_THAT_TELL)
    start = 2 * (titles[0] == "frame" if titles else _starts_with_a_clock(head, rate))
    if bodies:
        common.warn_of_stand_ins(rows.path, len(names), "rigid bodies")

    if bodies:
        starts, width = _body_columns(start, first, len(names))
    elif titles:
        starts, width = [at for at, title in enumerate(titles) if title == "x" or title.endswith(" x")], len(titles)
    else:
        starts, width = list(range(start, start + 3 * len(names), 3)), start + 3 * len(names)
    if len(starts) != len(names) or (np.diff(starts) < 3).any():
        raise rows.error(f"the header names {len(names)} markers, but the columns hold {len(starts)}; export it again")
    clock = {0: "frame", 1: "time"} if starts[0] >= 2 else {}
    table = read_table(rows, Columns(clock, xyz_columns(starts, names), width), data)
    common.hide_zeros(table.positions)
    common.check_frame_count(rows.path, common.number_or_zero("".join(settings["no_of_frames"])), len(table.lines))
    times = even_times(table.clock[:, 1], table.clock[:, 0], [rate]) if clock else np.arange(len(table.lines)) / rate
    return common.as_take(rows.path, "Qualisys TSV", table.rising(times), table.positions, names, "mm")


def _is_spoilt(row: Row) -> bool:
    """Whether it is a frame whose first cell is no number, and not a row of the header."""
    is_key = re.fullmatch(r"[a-z]+(_\w+)+|event|frequency|description", cells.key(row[0]))
    return not is_key and any(row[1:]) and all(map(cells.is_number, row[1:]))


@np.errstate(all="ignore")
def _starts_with_a_clock(head: list[Row], rate: float) -> bool:
    pairs = [cells.numbers(row[:2]) for row in head if len(row) > 2 and all(map(cells.is_number, row[:2]))]
    frames, times = np.reshape(pairs, (-1, 2)).T
    # A single row can only be compared with frame 1 at time 0.
    steps, passed = (np.diff(frames), np.diff(times)) if len(pairs) > 1 else (frames - 1, times)
    fits = (steps % 1 == 0) & (steps >= (len(pairs) > 1)) & (np.abs(passed - steps / rate) < 0.5 / rate + 0.005)
    return bool(2 * fits.sum() > len(fits))


def _body_columns(start: int, first: Row, count: int) -> tuple[list[int], int]:
    # Most versions leave an empty cell between bodies.
    size = _CELLS_OF_A_BODY + (not "".join(first[start + _CELLS_OF_A_BODY :][:1]))
    return list(range(start, start + size * count, size)), start + size * count
