"""The CSV of Vicon Nexus, of whose sections only Trajectories holds markers."""

import itertools
import re

from jaxsar.errors import InputError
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
# Each section has a row of titles that starts with one of these pairs.
SIGNATURE = re.compile(
    r'^[ "]*(frame|subject)[ "]*(?P<delimiter>[,;\t|])[ "]*(sub ?frame|context)\b', re.IGNORECASE | re.MULTILINE
)


def read(rows: Rows) -> common.TakeFile:
    if not any(_section(row) == "trajectories" for row in rows):
        raise InputError(f"{rows.path} has no Trajectories section, and so no markers; export it with them")
    rate = rows.positive(rows.expect("its frame rate")[0], "the frame rate")
    labels = rows.expect("its markers' names")
    no_names = cells.key(labels[0]) == "frame"
    axes = [] if no_names else [cells.key(title) for title in rows.expect("its column titles")]
    starts = [column for column in range(2, len(axes)) if axes[column : column + 3] == ["x", "y", "z"]]
    if not starts:
        raise InputError(f"{rows.path} holds no markers under Trajectories; export it with them")
    units = rows.expect("its units")
    found = {common.unit_symbol(rows.path, "".join(units[column : column + 1])) for column in starts}
    if len(found) > 1:
        raise rows.error(f"the markers mix the units {' and '.join(sorted(found))}; export them in one")
    names = ["".join(labels[column : column + 1]) for column in starts]
    data = itertools.takewhile(lambda row: _section(row) is None, rows)
    table = read_table(rows, Columns({0: "frame"}, xyz_columns(starts, names), len(axes)), data)
    times = table.rising((table.clock[:, 0] - 1) / rate)
    return common.as_take(rows.path, "Vicon CSV", times, table.positions, names, found.pop())


def _section(row: Row) -> str | None:
    return name if not row[0].isdigit() and (name := cells.key(row[0])) in _SECTIONS else None
