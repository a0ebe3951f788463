"""Open users' files, and their text however it was saved."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TextIO

from jaxsar.core.errors import InputError

PathLike = str | os.PathLike[str]
VIDEO_SUFFIXES = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mts"}
MAX_LINE_CHARACTERS = 4_000_000
_TELLING_BYTES = 1 << 20
# Among all code pages, a few names in a table of numbers are too little to choose by.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


on_input: ContextVar[Callable[[Path], None]] = ContextVar("on_input", default=lambda _: None)
"""It is told of every file that is to be read, so that no output replaces one."""


def as_input(path: Path) -> Path:
    on_input.get()(path)
    return path


def by_numbers(path: Path) -> str:
    """A key that sorts files by name, with 2 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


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
        with path.open("rb") as raw:
            if (encoding := encoding_of(head := raw.read(_TELLING_BYTES))) is None:
                raise UnicodeError
        if "1252" in encoding and not head.isascii():
            warnings.warn(f"{path} is not UTF-8. It is read as Windows-1252, which may misspell names.", stacklevel=2)
        with path.open(encoding=encoding) as stream:
            yield _bounded_lines(stream, path)
    except UnicodeError:
        raise InputError(f"{path} is not readable text; save it again as UTF-8, or a table as CSV or XLSX") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _bounded_lines(stream: TextIO, path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""), start=1):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        if "\0" in line:
            raise InputError(f"{path}, line {number}: holds binary data; the file is damaged or is not text")
        yield line.lstrip("\ufeff")


def encoding_of(data: bytes) -> str | None:
    """None if it is no text."""
    import chardet

    return chardet.detect(data, max_bytes=_TELLING_BYTES, include_encodings=_ENCODINGS)["encoding"]
