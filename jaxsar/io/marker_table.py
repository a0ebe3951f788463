"""The marker table: CSV with the header `time,NAME_x,NAME_y,NAME_z,...`, in seconds and metres."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.origins import FAR
from jaxsar.io import cells, kinds, outputs
from jaxsar.io.clocks import Times, even_times
from jaxsar.io.exports.common import TakeFile, unit_symbol
from jaxsar.io.files import PathLike
from jaxsar.io.table import Columns, Row, Rows, Table, read_table
from jaxsar.io.table_header import Header, find_header
from jaxsar.io.units import METRES, in_seconds, length_unit, time_unit
from jaxsar.takes.take import Take


def read_marker_table(path: PathLike, lines: Iterator[str]) -> TakeFile:
    header = find_header(lines, path)
    rows, units = Rows(path, lines, header.delimiter, header.line), dict(header.units)
    while (first := list(itertools.islice(rows, 1))) and _is_units_row(first[0], header):
        units |= {column: cell for column, cell in enumerate(first[0]) if length_unit(cell) or time_unit(cell)}
    lengths = {unit_symbol(path, units[column]) for column in header.coordinates if column in units}
    if len(lengths) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(lengths))}; convert its columns to one")
    # A table with times may have anything in a column of frames.
    clocks = {column: kind for kind, column in header.clocks.items() if kind != "frame" or len(header.clocks) == 1}
    titles = {column: header.titles[column] for column in header.coordinates}
    table = read_table(rows, Columns(clocks, titles, len(header.titles), ragged=False), itertools.chain(first, rows))
    timed, unit = bool(set(clocks.values()) - {"frame"}), min(lengths, default=None)
    if timed:
        times = even_times(_seconds(table, clocks, units))
    else:
        times = table.clock[:, 0] if clocks else np.arange(len(table.lines), dtype=float)
    table.positions[:] *= METRES[unit or "m"]
    names = tuple(name or "point" for name in header.names)
    return TakeFile(Take(table.rising(times), table.positions, names, str(path)), "marker table", unit, timed)


def _seconds(table: Table, clocks: dict[int, str], units: dict[int, str]) -> Times:
    """A ROS message's own stamp is nearer to the measurement than its time of arrival, if it was filled in."""
    found = {}
    for (column, kind), times in zip(clocks.items(), table.clock.T, strict=True):
        found[kind] = in_seconds(times, time_unit(units.get(column, "")))
    is_stamped = "stamp" in found and found["stamp"][0] > 0 and (np.diff(found["stamp"]) > 0).all()
    return found["stamp" if is_stamped or "time" not in found else "time"]


def _is_units_row(row: Row, header: Header) -> bool:
    found = [row[column] for column in (*header.clocks.values(), *header.coordinates) if column < len(row)]
    return all(
        length_unit(cell) or time_unit(cell) or cells.key(cell).strip("()[]") in ("", "-", "#") for cell in found
    )


def write_marker_table(path: PathLike, take: Take) -> None:
    with outputs.text_stream(path, kinds.TAKE) as stream:
        stream.write(header_line(take.names))
        stream.writelines(map(frame_line, take.times, take.positions))


def header_line(names: Iterable[str]) -> str:
    line = io.StringIO()
    titles = (cells.as_text(f"{name}_{axis}") for name in names for axis in "xyz")
    csv.writer(line, lineterminator="\n").writerow(["time", *titles])
    return line.getvalue()


def frame_line(time: float, points: Float[np.ndarray, "markers 3"]) -> str:
    cell = ",%.7g" if points.dtype == np.float32 else ",%.13g" if (np.abs(points) > FAR).any() else ",%.10g"
    return f"{round(float(time), 9)}" + (cell * points.size % tuple(points.ravel().tolist())).replace("nan", "") + "\n"
