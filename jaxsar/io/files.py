"""Open users' files, and their text however it was saved."""

import codecs
import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TextIO

from jaxsar.core.errors import InputError

PathLike = str | os.PathLike[str]
VIDEO_SUFFIXES = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mts"}
MAX_LINE_CHARACTERS = 4_000_000
_CHUNK_BYTES = 1 << 20
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


on_input: ContextVar[Callable[[Path], None]] = ContextVar("on_input", default=lambda _: None)
"""It is told of every file that is to be read, so that no output replaces one."""


def as_input(path: Path) -> Path:
    on_input.get()(path)
    return path


def readable(path: PathLike, max_bytes: int) -> Path:
    """The path of a file that exists, is not empty and is not too large."""
    path = Path(path)
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}; check the path")
    size = as_input(path).stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty; save or copy it again")
    if size > max_bytes:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, and the limit for such a file is {max_bytes / 1e6:,.0f} MB")
    return path


@contextlib.contextmanager
def text_lines(path: PathLike, max_bytes: int) -> Iterator[Iterator[str]]:
    """The lines of a file, one at a time, in any Unicode encoding and with any line ends."""
    path = readable(path, max_bytes)
    try:
        with path.open(encoding=_encoding(path)) as stream:
            yield _bounded_lines(stream, path)
    except UnicodeError:
        raise InputError(f"{path} is not readable text; save it again as UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _bounded_lines(stream: TextIO, path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""), start=1):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        if "\0" in line:
            raise InputError(f"{path}, line {number}: holds binary data; the file is damaged or is not text")
        yield line.lstrip("\ufeff")


def _encoding(path: Path) -> str:
    with path.open("rb") as stream:
        chunk = stream.read(_CHUNK_BYTES)
        if chunk.startswith(_WORKBOOK_MARKS):
            raise InputError(
                f"{path} is a workbook or an archive that cannot be read here; save a table as CSV or XLSX"
            )
        for mark, encoding in _MARKS:
            if chunk.startswith(mark):
                return encoding
        for encoding, high, low in (("utf-16-le", chunk[1::2], chunk[::2]), ("utf-16-be", chunk[::2], chunk[1::2])):
            if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
                return encoding
        if b"\0" in chunk:
            return "latin-1"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk)
                chunk = stream.read(_CHUNK_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            warnings.warn(f"{path} is not UTF-8. It is read as Windows-1252, which may misspell names.", stacklevel=2)
            return "cp1252"
    return "utf-8"
