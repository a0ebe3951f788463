"""Read a table from text or from a workbook alike, as lines."""

import contextlib
import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike, readable, text_lines

MAX_UNPACKED_BYTES, MAX_CELLS = 2_000_000_000, 50_000_000
_SHEETS_LISTED = 20


@contextlib.contextmanager
def table_lines(
    path: PathLike, max_bytes: int, sheet: str | None = None, remedy: str = "To read another, move it to the front"
) -> Iterator[Iterator[str]]:
    """A workbook gives one sheet, with tabs between the cells.

    That is the `sheet` of this name or number or else, with a warning that ends in `remedy`, the first with cells.
    """
    path = readable(path, max_bytes)
    if not (is_book := _is_workbook(path)) and sheet is not None:
        raise InputError(f"{path} is no workbook, so it has no sheet {sheet!r}; name none")
    with contextlib.closing(_workbook_lines(path, sheet, remedy)) if is_book else text_lines(path, max_bytes) as lines:
        yield lines


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False
    if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 2 GB; save a sheet as CSV")
    return any(entry.filename == "xl/workbook.xml" for entry in entries)


def _workbook_lines(path: Path, sheet: str | None, remedy: str) -> Any:
    width = count = 0
    for row in _rows(path, sheet, remedy):
        # A workbook leaves out a row's last empty cells, which would pass for a row that was cut off.
        width = max(width, len(row))
        if (count := count + width) > MAX_CELLS:
            raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells; save its sheet as CSV")
        texts, line = [*map(_text, row), *[""] * (width - len(row))], io.StringIO()
        csv.writer(line, delimiter="\t", lineterminator="\n").writerow(texts)
        # One column may hold whole lines of a CSV file that was opened with another delimiter.
        yield line.getvalue() if width > 1 else "".join(texts) + "\n"


def _rows(path: Path, wanted: str | None, remedy: str) -> Iterator[tuple]:
    import openpyxl

    try:
        with path.open("rb") as stream:
            with warnings.catch_warnings(action="ignore"):
                book: Any = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and _has_cells(sheet)]
            titles = [sheet.title for sheet in sheets]
            if wanted is not None:
                sheets = [sheets[_place_of(wanted, titles, path)]]
            elif len(sheets) > 1:
                taken = f"{path} has {len(sheets)} sheets, and only {titles[0]!r} is read"
                warnings.warn(f"{taken}. {remedy}: {_listed(titles[1:])}.", stacklevel=2)
            for sheet in sheets[:1]:
                yield from sheet.values
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} cannot be read as a workbook ({error}); save a sheet as CSV") from None


def _place_of(wanted: str, titles: list[str], path: Path) -> int:
    """By title or, failing that, by number from 1."""
    for names in ([cells.key(title) for title in titles], [str(place + 1) for place in range(len(titles))]):
        if cells.key(wanted) in names:
            return names.index(cells.key(wanted))
    raise InputError(f"{path} has no sheet {wanted!r} with cells in it; it has {_listed(titles) or 'none'}")


def _listed(titles: list[str]) -> str:
    return ", ".join(map(repr, titles[:_SHEETS_LISTED])) + ", ..." * (len(titles) > _SHEETS_LISTED)


def _has_cells(sheet: Any) -> bool:
    # Some programs state a sheet's size wrongly.
    sheet.reset_dimensions()
    return any(cell is not None for row in sheet.values for cell in row)


def _text(value: Any) -> str:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).splitlines())
