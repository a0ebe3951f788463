"""Vicon's CSV: the Trajectories of Nexus, the Objects of Tracker, or a table of tracks with no sections."""

import itertools
import re

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.exports import common
from jaxsar.io.table import Columns, Row, Rows, read_table, xyz_columns

_SECTIONS = (
    "trajectories",
    "devices",
    "model outputs",
    "joints",
    "segments",
    "events",
    "gait cycle parameters",
    "objects",
)
_AXES = (["x", "y", "z"], ["tx", "ty", "tz"])
_QUANTITY = re.compile(r"^(global angle( \(\w+\))? |reconstruction position - )", re.IGNORECASE)
# Each section has a row of titles that starts with one of these pairs.
SIGNATURE = re.compile(
    r'^[ "]*(frame|subject)[ "]*(?P<delimiter>[,;\t|])[ "]*(sub ?frame|context)\b', re.IGNORECASE | re.MULTILINE
)


def read(rows: Rows) -> common.TakeFile:
    section, objects = None, None
    for row in rows:
        if section is None and cells.key(row[0]) == "frame":
            return _read_points(rows, None, [cells.label(cell) for cell in row])[0]
        while (name := _section(row)) and (section := name) in ("trajectories", "objects"):
            rate = rows.positive(rows.expect("its frame rate")[0], "the frame rate")
            found, row = _read_points(rows, rate, rows.expect("its markers' names"))
            if section == "trajectories":
                return found
            objects = objects or found
    if objects is None:
        raise InputError(f"{rows.path} has no Trajectories section, and so no markers; export it with them")
    common.warn_of_stand_ins(rows.path, objects.take.marker_count, "objects")
    return objects


def _read_points(rows: Rows, rate: float | None, labels: Row) -> tuple[common.TakeFile, Row]:
    """Also the row that ended them."""
    no_names = rate is not None and cells.key(labels[0]) == "frame"
    titles = [] if no_names else rows.expect("its column titles")
    while titles and not any(titles[1:]) and not _section(titles):
        titles = rows.expect("its column titles")  # past a note that someone put in
    axes = [cells.key(title) for title in titles]
    starts = [column for column in range(2, len(axes)) if axes[column : column + 3] in _AXES]
    if not starts:
        raise InputError(f"{rows.path} holds no markers; export it with their trajectories")
    units = rows.expect("its units")
    found = {common.unit_symbol(rows.path, "".join(units[column : column + 1])) for column in starts}
    if len(found) > 1:
        raise rows.error(f"the markers mix the units {' and '.join(sorted(found))}; export them in one")
    names, following = [_name(labels, axes, column) for column in starts], [""]

    def goes_on(row: Row) -> bool:
        following[:] = row
        return _section(row) is None

    data = itertools.takewhile(goes_on, rows)
    table = read_table(rows, Columns({0: "frame"}, xyz_columns(starts, names), len(axes)), data)
    times = table.rising((table.clock[:, 0] - 1) / (rate or 1))
    read = common.as_take(rows.path, "Vicon CSV", times, table.positions, names, found.pop())
    return read._replace(timed=rate is not None), following


def _name(labels: Row, axes: Row, column: int) -> str:
    """An object's name stands over its rotation, which comes first."""
    while column > 2 and not "".join(labels[column : column + 1]) and axes[column - 1] in ("rx", "ry", "rz", "rw"):
        column -= 1
    name = _QUANTITY.sub("", "".join(labels[column : column + 1]))
    return re.sub(r"(?i)^unlabell?ed track \((\d+)\)$", r"Unlabeled \1", name)


def _section(row: Row) -> str | None:
    return name if not row[0].isdigit() and (name := cells.key(row[0])) in _SECTIONS else None
