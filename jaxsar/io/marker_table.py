"""The marker table: CSV with the header `time,NAME_x,NAME_y,NAME_z,...`, in seconds and metres."""

import collections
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
from jaxsar.io.table import Columns, Row, Rows, Table, read_table, require_samples
from jaxsar.io.table_header import Header, find_header
from jaxsar.io.units import (
    FRAME_STEPS,
    METRES,
    in_seconds,
    length_unit,
    passes_for_seconds,
    size_beyond_metres,
    time_unit,
    wild_points,
)
from jaxsar.takes.take import Take

MARKER_TABLE = "marker table"


def read_marker_table(path: PathLike, lines: Iterator[str], frame_rate: float | None) -> TakeFile:
    header = find_header(lines, path)
    rows, units = Rows(path, lines, header.delimiter, header.line), dict(header.units)
    while (first := list(itertools.islice(rows, 1))) and _is_units_row(first[0], header):
        units |= {column: cell for column, cell in enumerate(first[0]) if length_unit(cell) or time_unit(cell)}
    lengths = {unit_symbol(path, units[column]) for column in header.coordinates if column in units}
    if len(lengths) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(lengths))}; convert its columns to one")
    clocks = dict(header.clocks)
    if "frame" in clocks and "time" in clocks and first and not "".join(first[0][clocks["time"] :][:1]).strip():
        del clocks["time"]  # FreeMoCap leaves it empty if the cameras gave none
    if len(clocks) > 1 and not header.identities:
        clocks.pop("frame", None)  # beside times, it may hold anything
    titles, owners = {column: header.titles[column] for column in header.coordinates}, list[str]()

    def data() -> Iterator[Row]:
        for row in itertools.chain(first, rows):
            if header.identities:
                owners.append(":".join(cells.label("".join(row[at : at + 1])) for at in header.identities))
            yield row

    columns = Columns({column: kind for kind, column in clocks.items()}, titles, len(header.titles), ragged=False)
    table, names = read_table(rows, columns, data()), tuple(name or "point" for name in header.names)
    if header.identities and clocks:
        table, names = _widened(table, list(clocks).index("frame") if "frame" in clocks else 0, owners, names)
    found, unit = dict(zip(clocks, table.clock.T, strict=True)), min(lengths, default=None)
    if kind := _best_clock(found):
        clock_unit = time_unit(units.get(clocks[kind], ""))
        times = even_times(in_seconds(path, found[kind], clock_unit, frame_rate, FRAME_STEPS))
    else:
        times = found.get("frame", np.arange(len(table.lines), dtype=float))
    table.positions[:] *= METRES[unit or "m"]
    return TakeFile(Take(table.rising(times), table.positions, names, str(path)), MARKER_TABLE, unit, bool(kind))


def _best_clock(found: dict[str, Times]) -> str | None:
    """A ROS message's own stamp is nearer to the measurement than its time of arrival, if it was filled in."""
    is_stamped = "stamp" in found and found["stamp"][0] > 0 and (np.diff(found["stamp"]) > 0).all()
    return "stamp" if is_stamped else next((kind for kind in ("time", "stamp") if kind in found), None)


def _widened(table: Table, clock: int, owners: list[str], names: tuple[str, ...]) -> tuple[Table, tuple[str, ...]]:
    """From a row for each point of each frame, as Caliscope and FreeMoCap write, to a row for each frame."""
    _, firsts, frames = np.unique(table.clock[:, clock], return_index=True, return_inverse=True)
    if len(firsts) == len(owners):
        return table, names
    places = {name: place for place, name in enumerate(dict.fromkeys(owners))}
    require_samples(table.path, len(firsts) * len(places))
    markers = np.array([places[name] for name in owners])
    for row in np.setdiff1d(range(len(owners)), np.unique(frames * len(places) + markers, return_index=True)[1])[:1]:
        problem = f"the point {owners[row][:40]!r} comes twice in one frame; give each point its own name"
        raise InputError(f"{table.path}, line {table.lines[row]}: {problem}")
    positions = np.full((len(firsts), len(places), 3), np.nan)
    positions[frames, markers] = table.positions[:, 0]
    return Table(table.path, table.lines[firsts], table.clock[firsts], positions), tuple(
        each or "point" for each in places
    )


def _is_units_row(row: Row, header: Header) -> bool:
    found = [row[column] for column in (*header.clocks.values(), *header.coordinates) if column < len(row)]
    return all(
        length_unit(cell) or time_unit(cell) or cells.key(cell).strip("()[]") in ("", "-", "#") for cell in found
    )


def write_marker_table(path: PathLike, take: Take) -> None:
    for name in [name for name, count in collections.Counter(take.names).items() if count > 1 or not name][:1]:
        raise InputError(f"{path} is not written, because each marker needs a name of its own, but {name!r} is none")
    is_plain = passes_for_seconds(take.times) and not size_beyond_metres(take.positions)
    is_plain = is_plain and wild_points(take.positions) is None
    with outputs.text_stream(path, kinds.TAKE) as stream:
        stream.write(header_line(take.names, with_units=not is_plain))
        stream.writelines(map(frame_line, take.times, take.positions))


def header_line(names: Iterable[str], with_units: bool) -> str:
    """The units are for a take so large or so slow that a reader would doubt them."""
    line = io.StringIO()
    titles = (f"{cells.as_name(name)}_{axis}" + " (m)" * with_units for name in names for axis in "xyz")
    csv.writer(line, lineterminator="\n").writerow(["time" + " (s)" * with_units, *titles])
    return line.getvalue()


def frame_line(time: float, points: Float[np.ndarray, "markers 3"]) -> str:
    cell = ",%.7g" if points.dtype == np.float32 else ",%.13g" if (np.abs(points) > FAR).any() else ",%.10g"
    points = np.where(np.isfinite(points).all(axis=-1, keepdims=True), points, np.nan)
    return f"{round(float(time), 9)}" + (cell * points.size % tuple(points.ravel().tolist())).replace("nan", "") + "\n"
