"""Read a take in whatever format its file turns out to have, and write one."""

import itertools
import warnings
from dataclasses import replace

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.io.exports import c3d, motive, motive_legacy, qualisys, trc, vicon
from jaxsar.io.exports.common import TakeFile
from jaxsar.io.files import PathLike, readable
from jaxsar.io.marker_table import read_marker_table, write_marker_table
from jaxsar.io.table import MAX_TAKE_BYTES, MAX_TITLE_LINES, Rows
from jaxsar.io.units import METRES, length_unit
from jaxsar.io.workbook import table_lines
from jaxsar.takes.take import Take

_TEXT_EXPORTS = (motive, motive_legacy, trc, qualisys, vicon)
_CHARACTERS_THAT_TELL = 200  # of each of the first lines
_LARGEST_ROOM = 50.0  # m; a larger take is in another unit
_RATE_TOLERANCE = 0.005  # share by which a given rate may differ from the file's own


def read_take(path: PathLike, *, unit: str | None = None, frame_rate: float | None = None) -> Take:
    """Read a recording of markers as a `Take`, in metres and seconds.

    The file may be a marker table, a Motive CSV, a C3D, a TRC, a Qualisys TSV or a Vicon CSV. Its content decides
    which, not its name. If it states another unit or rate than the one given here, the given one is used, with a
    warning.

    Args:
        path: The file to read.
        unit: The unit of the file's lengths: "m", "dm", "cm", "mm", "in" or "ft". Unless this is given, a file that
            names no unit is read in metres.
        frame_rate: The rate of the frames, in Hz. A file that only counts its frames needs it.
    """
    return read_take_file(path, unit, frame_rate).take


def read_take_file(path: PathLike, unit: str | None = None, frame_rate: float | None = None) -> TakeFile:
    if unit is not None and not length_unit(unit):
        raise InputError(f"the unit must be one of {', '.join(METRES)}, but is {unit[:40]!r}")
    if frame_rate is not None:
        require_positive("the frame rate", frame_rate)
    return _on_the_clock(_in_metres(_read(path), unit and length_unit(unit)), frame_rate)


def _read(path: PathLike) -> TakeFile:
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
        for export in _TEXT_EXPORTS:
            if match := export.SIGNATURE.search(opening):
                return export.read(Rows(path, lines, match["delimiter"]))
        return read_marker_table(path, lines)


def _in_metres(found: TakeFile, unit: str | None) -> TakeFile:
    take = found.take
    if unit is None and found.unit is None:
        low, high = (pick.reduce(take.positions, axis=(0, 1)) for pick in (np.fmin, np.fmax))
        if (size := (high - low).max()) > _LARGEST_ROOM:
            warnings.warn(
                f"{take.source} names no unit, and in metres its points span {size:,.0f} m. Give --unit mm, cm or m "
                '(in Python, unit="mm").',
                stacklevel=4,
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
    if (
        frame_rate is None
        or len(take) < 2
        or abs((own := 1 / take.usual_interval()) / frame_rate - 1) < _RATE_TOLERANCE
    ):
        return found
    warnings.warn(f"{take.source} runs at {own:.5g} Hz, but is read at {frame_rate:g} Hz, as given.", stacklevel=4)
    return found._replace(take=replace(take, times=take.times[0] + (take.times - take.times[0]) * own / frame_rate))


def write_take(path: PathLike, take: Take) -> None:
    """Write a take as a marker table: a CSV file with a row for each frame, in seconds and metres.

    Args:
        path: The file to write, which appears whole or not at all.
        take: The take to store.
    """
    write_marker_table(path, take)
