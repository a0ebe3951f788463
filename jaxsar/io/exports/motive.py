"""OptiTrack Motive's CSV, from format version 1.2."""

import itertools
import re

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.clocks import even_times
from jaxsar.io.exports import common
from jaxsar.io.table import Columns, Row, Rows, read_table, xyz_columns

SIGNATURE = re.compile(r'^[ "]*format version[ "]*(?P<delimiter>[,;\t|])', re.IGNORECASE | re.MULTILINE)
_MAX_HEADER_ROWS = 10
# Only the first kind is measured. Motive solves for the others, so they serve only where there is nothing better.
_KINDS = {
    "markers": {"marker"},
    "solved markers": {"rigid body marker", "bone marker"},
    "rigid bodies and bones": {"rigid body", "bone"},
}


def read(rows: Rows) -> common.TakeFile:
    first = rows.expect("its header", "format version")
    settings = dict(zip(map(cells.key, first), first[1:], strict=False))
    header: list[Row] = []
    while not cells.key((titles := rows.expect("the row that starts with Frame"))[0]).startswith("frame"):
        header.append(titles)
        if len(header) > _MAX_HEADER_ROWS:
            raise rows.error("Motive's row that starts with Frame is missing; export it again, with its header")
    starts, names = _points(rows, header, titles)
    time = next(
        (column for column, title in enumerate(titles) if re.match(r"time\b(?! ?code)", cells.key(title))), None
    )
    if time is None:
        raise rows.error("there is no Time column; export it again")
    table = read_table(
        rows, Columns({0: "frame", time: "time"}, xyz_columns(starts, names), max(map(len, [*header, titles])))
    )
    frames, times = table.clock.T
    rates = [common.number_or_zero(settings.get(f"{kind} frame rate", "")) for kind in ("export", "capture")]
    common.check_frame_count(rows.path, common.number_or_zero(settings.get("total exported frames", "")), len(times))
    times, format = (
        table.rising(even_times(times, frames, rates)),
        f"Motive CSV {settings.get('format version', '')}",
    )
    return common.as_take(
        rows.path, format.replace(",", "."), times, table.positions, names, settings.get("length units", "m")
    )


def _points(rows: Rows, header: list[Row], titles: Row) -> tuple[list[int], list[str]]:
    """The first column and the name of each point. The header's rows are type, name, any others, and quantity."""
    axes = [cells.key(title) for title in titles]
    described = list(itertools.zip_longest(*header, fillvalue=""))
    found: dict[int, tuple[str, str]] = {}
    for column, labels in enumerate(described):
        keys = [cells.key(label) for label in labels]
        kind = next((row for row, key in enumerate(keys[:-2]) if any(key in kinds for kinds in _KINDS.values())), None)
        if kind is not None and "position" in keys[kind + 2 :] and axes[column : column + 3] == ["x", "y", "z"]:
            found[column] = keys[kind], labels[kind + 1]
    for what, kinds in _KINDS.items():
        if starts := [column for column, (kind, _) in found.items() if kind in kinds]:
            if what != "markers":
                common.warn_of_stand_ins(rows.path, len(starts), what)
            return starts, [found[column][1] for column in starts]
    raise InputError(f"{rows.path} holds no markers; in Motive, export it again with Markers switched on")
