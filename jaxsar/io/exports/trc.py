"""TRC, as Motion Analysis, OpenSim and many converters write it."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.clocks import even_times
from jaxsar.io.coordinates import out_of_reach
from jaxsar.io.exports import common
from jaxsar.io.table import Columns, Row, Rows, read_table, require_samples, xyz_columns

SIGNATURE = re.compile(
    r'^[ "]*datarate"?( *(?=[,;\t|]))?(?P<delimiter>[,;\t| ])[ "]*camerarate', re.IGNORECASE | re.MULTILINE
)


def read(rows: Rows) -> common.TakeFile:
    keys, values = (" ".join(rows.expect("its rates and units", start)).split() for start in ("datarate", ""))
    settings = dict(zip(map(cells.key, keys), values, strict=False))
    if "units" not in settings:
        raise rows.error("the header gives no Units; add them, such as mm")
    names = _names(rows, int(common.number_or_zero(settings.get("nummarkers", ""))))
    width = 2 + 3 * len(names)
    data = itertools.dropwhile(lambda row: cells.key("".join(row)).startswith("x"), rows)
    columns = Columns({0: "frame", 1: "time"}, xyz_columns(range(2, width, 3), names), width)
    unnamed: list[list[float]] = []
    table = read_table(rows, columns, _named_part(rows, _with_spaces_split(rows, data, width), width, unnamed))
    if count := max(map(len, unnamed)) // 3:
        require_samples(rows.path, len(unnamed) * (len(names) + count))
        points = np.full((len(unnamed), count, 3), np.nan)
        for frame, values in zip(points, unnamed, strict=True):
            frame.flat[: len(values)] = values
        points[(np.isnan(points) | out_of_reach(points)).any(axis=-1)] = np.nan
        table = table._replace(positions=np.concatenate([table.positions, points], axis=1))
        names += [f"Unlabeled {rank + 1}" for rank in range(count)]
    # A marker that is at zero throughout is the origin of the file's own axes.
    origins = (table.positions == 0).all(axis=(0, 2))
    common.hide_zeros(table.positions)
    table.positions[:, origins] = 0 if origins.sum() == 1 else np.nan
    frames, times = table.clock.T
    common.check_frame_count(rows.path, common.number_or_zero(settings.get("numframes", "")), len(times))
    times = table.rising(even_times(times, frames, [common.number_or_zero(settings.get("datarate", ""))]))
    return common.as_take(rows.path, "TRC", times, table.positions, names, settings["units"])


def _names(rows: Rows, stated: int) -> list[str]:
    row = rows.expect("its markers' names")
    if not cells.key(row[0]).startswith("frame"):
        raise rows.error("the row of names should start with Frame# and Time; export it again")
    names = [name for name in row[2:] if name]
    if len(names) != stated:
        # Spaces may stand for tabs, or a marker may have no name.
        words, spaced = " ".join(row).split()[2:], row[2 : 2 + 3 * stated : 3]
        if len(words) == stated:
            names = words
        elif len(spaced) == stated and sum(map(bool, spaced)) == len(names):
            names = spaced
    if not names:
        raise InputError(f"{rows.path} holds no markers; export it again with them")
    return names


def _named_part(rows: Rows, data: Iterator[Row], width: int, unnamed: list[list[float]]) -> Iterator[Row]:
    """Cortex writes the points that it could not name after the others. Each row's are added to `unnamed`."""
    for row in data:
        more = cells.without_padding(row[width:])
        is_points = len(more) % 3 == 0
        for text in itertools.filterfalse(cells.is_number, more if is_points else ()):
            raise rows.error(f"{text[:40]!r} among the unnamed points is not a number; mend it, or leave it empty")
        unnamed.append(cells.numbers(more) if is_points else [])
        yield row[:width] if is_points else row


def _with_spaces_split(rows: Rows, data: Iterator[Row], width: int) -> Iterator[Row]:
    for row in data:
        if row[0].isdigit() and rows.last_text.endswith("\n") and not "".join(row[1:]).strip():
            continue  # a frame's number alone
        if " " not in rows.last_text.strip():
            yield row
            continue
        words = " ".join(row).split()
        if len(words) == width:
            yield words
        elif "" not in row[:-1] and 2 < len(words) < width and not re.search(r"[\t;|]|,.*,", rows.last_text):
            raise rows.error("cells are missing, and spaces do not show which; put tabs between cells, or NaN in gaps")
        else:
            yield row
