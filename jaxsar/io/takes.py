"""Read a take in whatever format its file turns out to have, and write one."""

import itertools
import warnings
from dataclasses import replace

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.io.clocks import at_rate
from jaxsar.io.exports import c3d, motive, motive_legacy, qualisys, trc, vicon
from jaxsar.io.exports.common import TakeFile
from jaxsar.io.files import PathLike, readable
from jaxsar.io.kinds import TAKE
from jaxsar.io.marker_table import MARKER_TABLE, read_marker_table, write_marker_table
from jaxsar.io.table import MAX_TAKE_BYTES, MAX_TITLE_LINES, Rows
from jaxsar.io.units import METRES, length_unit, metres_in, size_beyond_metres, wild_points
from jaxsar.io.workbook import table_lines
from jaxsar.takes.take import Take

_TEXT_EXPORTS = (motive, motive_legacy, trc, qualisys, vicon)
_CHARACTERS_THAT_TELL = 200  # of each of the first lines


def read_take(path: PathLike, *, unit: str | None = None, frame_rate: float | None = None) -> Take:
    """Read a recording of markers as a `Take`, in metres and seconds.

    The file may be a marker table, a Motive CSV, a C3D, a TRC, a Qualisys TSV or a Vicon CSV. Its content decides
    which, not its name. If it states another unit or rate than the one given here, the given one is used, with a
    warning.

    Args:
        path: The file to read.
        unit: The unit of the file's lengths: "m", "dm", "cm", "mm", "in" or "ft". Unless this is given, a file that
            names no unit is read in metres. A file whose points would then span more than a stage is refused.
        frame_rate: The rate of the frames, in Hz. A file needs it if it only counts its frames, or if its clock
            names no unit and is unlikely to be in seconds.
    """
    return read_take_file(path, unit, frame_rate).take


def read_take_file(path: PathLike, unit: str | None = None, frame_rate: float | None = None) -> TakeFile:
    metres_in("m" if unit is None else unit)
    if frame_rate is not None:
        require_positive("the frame rate", frame_rate)
    found = _read(path, frame_rate)
    is_believed = found.format == MARKER_TABLE and found.unit == "m"
    found = _in_metres(found, unit and length_unit(unit))
    if not is_believed and (wild := wild_points(found.take.positions)) is not None:
        found.take.positions[wild] = np.nan
        warnings.warn(f"{path}: points far beyond the others ({wild.sum():,}) count as not seen.", stacklevel=3)
    return _on_the_clock(found, frame_rate)


def _read(path: PathLike, frame_rate: float | None) -> TakeFile:
    path = readable(path, MAX_TAKE_BYTES)
    try:
        if c3d.is_c3d(path):
            return c3d.read(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with table_lines(path, MAX_TAKE_BYTES) as rest:
        head = list(itertools.islice(rest, MAX_TITLE_LINES))
        opening = "".join(line.rstrip("\n")[:_CHARACTERS_THAT_TELL].replace("\xa0", " ") + "\n" for line in head)
        lines = itertools.chain(head, rest)
        # A marker's name may be a word of an export's header.
        for export in () if TAKE.describes("".join(head[:1]).encode()) else _TEXT_EXPORTS:
            if match := export.SIGNATURE.search(opening):
                return export.read(Rows(path, lines, match["delimiter"]))
        return read_marker_table(path, lines, frame_rate)


def _in_metres(found: TakeFile, unit: str | None) -> TakeFile:
    take = found.take
    if (
        unit is None
        and (found.unit is None or found.format != MARKER_TABLE)
        and (size := size_beyond_metres(take.positions))
    ):
        said = f"says that it is in {found.unit}, but then" if found.unit else "names no unit, and in metres"
        raise InputError(
            f"{take.source} {said} its points span {size:,.0f} m. Give its true unit by --unit mm, cm or m "
            '(in Python, unit="mm")'
        )
    if unit is None or unit == found.unit:
        return found._replace(unit=found.unit or "m")
    if found.unit:
        warnings.warn(f"{take.source} says that it is in {found.unit}, but is read in {unit}, as given.", stacklevel=4)
    return found._replace(
        take=replace(take, positions=take.positions * (METRES[unit] / METRES[found.unit or "m"])), unit=unit
    )


def _on_the_clock(found: TakeFile, frame_rate: float | None) -> TakeFile:
    take = found.take
    if not found.timed:
        if frame_rate is None:
            raise InputError(
                f"{take.source} has no times and no rate; give --frame-rate HZ (in Python, frame_rate=HZ), or write "
                "a table with times by jaxsar convert"
            )
        return found._replace(take=replace(take, times=take.times / frame_rate), timed=True)
    return found._replace(take=replace(take, times=at_rate(take.source, take.times, frame_rate)))


def write_take(path: PathLike, take: Take) -> None:
    """Write a take as a marker table: a CSV file with a row for each frame, in seconds and metres.

    Args:
        path: The file to write, which appears whole or not at all.
        take: The take to store.
    """
    write_marker_table(path, take)
