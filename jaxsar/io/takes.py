"""Read and write takes."""

from jaxsar.io.files import PathLike
from jaxsar.io.marker_table import read_marker_table, write_marker_table
from jaxsar.tracking.take import Take


def read_take(path: PathLike) -> Take:
    """Read a marker table."""
    return read_marker_table(path)


def write_take(path: PathLike, take: Take) -> None:
    """Write a marker table, whole or not at all."""
    write_marker_table(path, take)
