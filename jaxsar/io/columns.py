"""Small tables of numbers whose columns are found by their titles."""

import csv
import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike, replacing, text_lines
from jaxsar.io.table import MAX_TITLE_LINES, Columns, Rows, read_numbers

MAX_TABLE_BYTES = 200_000_000
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_PLAIN_UNITS = {"", "s", "m", "px", "pixel", "pixels"}


def read_columns(path: PathLike, titles: Sequence[str], gaps: bool = False) -> Float[np.ndarray, "rows columns"]:
    """The columns with these titles, in this order. With `gaps`, all but the first may have empty cells."""
    wanted, widest = [cells.key(title) for title in titles], []
    with text_lines(path, MAX_TABLE_BYTES) as lines:
        for number, line in enumerate(itertools.islice(lines, MAX_TITLE_LINES), start=1):
            for delimiter in cells.DELIMITERS:
                row = [cells.key(cell).lstrip("# ") for cell in cells.split(line, delimiter)]
                keys = [key if key in wanted or _unit(key) not in _PLAIN_UNITS else _UNIT.sub("", key) for key in row]
                if set(wanted) <= set(keys):
                    places = [(keys.index(key), title) for key, title in zip(wanted, titles, strict=True)]
                    needed = 1 if gaps else len(places)
                    columns = Columns(dict(places[:needed]), dict(places[needed:]), len(row), ragged=gaps)
                    return read_numbers(Rows(path, lines, delimiter, number), columns)[1]
                if len(row) > len(widest) and not all(map(cells.is_number, row)):
                    widest = row
    found = f"; it has {', '.join(widest)[:200]}" if widest else ""
    raise InputError(f"{path} needs a header with the columns {', '.join(titles)}, in metres and seconds{found}")


def _unit(title: str) -> str:
    return match[1].strip() if (match := _UNIT.search(title)) else ""


def write_columns(path: PathLike, titles: Sequence[str], rows: Float[np.ndarray, "rows columns"]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(cells.as_text, titles))
        writer.writerows([f"{value:.10g}".replace("nan", "") for value in row] for row in rows)
