"""Read a take in whatever format its file turns out to have, and write one."""

import itertools

from jaxsar.errors import InputError
from jaxsar.io.exports import c3d, motive, motive_legacy, qualisys, trc, vicon
from jaxsar.io.exports.common import TakeFile
from jaxsar.io.files import PathLike, readable, text_lines
from jaxsar.io.marker_table import read_marker_table, write_marker_table
from jaxsar.io.table import MAX_TAKE_BYTES, MAX_TITLE_LINES, Rows
from jaxsar.takes.take import Take

_TEXT_EXPORTS = (motive, motive_legacy, trc, qualisys, vicon)
_CHARACTERS_THAT_TELL = 200


def read_take(path: PathLike) -> Take:
    """Read a marker table, Motive CSV, C3D, TRC, Qualisys TSV or Vicon CSV. The content decides, not the name."""
    return read_take_file(path).take


def read_take_file(path: PathLike) -> TakeFile:
    path = readable(path, MAX_TAKE_BYTES)
    try:
        if c3d.is_c3d(path):
            return c3d.read(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with text_lines(path, MAX_TAKE_BYTES) as rest:
        head = list(itertools.islice(rest, MAX_TITLE_LINES))
        opening = "".join(line.rstrip("\n")[:_CHARACTERS_THAT_TELL].replace("\xa0", " ") + "\n" for line in head)
        lines = itertools.chain(head, rest)
        for export in _TEXT_EXPORTS:
            if match := export.SIGNATURE.search(opening):
                return export.read(Rows(path, lines, match["delimiter"]))
        return TakeFile(read_marker_table(path, lines), "marker table", "m")


def write_take(path: PathLike, take: Take) -> None:
    """Write a marker table, whole or not at all."""
    write_marker_table(path, take)
