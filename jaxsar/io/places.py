"""The table that says where each marker sits on a garment."""

import csv
import itertools
from collections.abc import Mapping

from jaxsar.core.errors import InputError
from jaxsar.io import cells, kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.io.table import MAX_TITLE_LINES, Rows
from jaxsar.io.workbook import table_lines

_MAX_BYTES = 10_000_000
_FORMS = (("vertex",), ("u", "v"), ("x", "y", "z"))


def read_places(path: PathLike) -> dict[str, tuple[float, ...]]:
    """Read where each marker sits on a garment, for `find_layout`.

    The table has a column `marker` of names. Beside it, `vertex` counts the OBJ file's vertices from 0, or `u` and `v`
    are as in its `vt` lines, or `x`, `y` and `z` are a point of its pose in metres.

    Args:
        path: The CSV file or workbook to read.

    Returns:
        Each marker's one, two or three numbers. A UV's v is turned to run down the picture, as in `WeldedMesh.uv`.
    """
    with table_lines(path, _MAX_BYTES) as lines:
        for number, line in enumerate(itertools.islice(lines, MAX_TITLE_LINES), start=1):
            for delimiter in cells.DELIMITERS:
                keys = [cells.key(cell).lstrip("# ") for cell in cells.split(line, delimiter)]
                if "marker" in keys and (forms := [form for form in _FORMS if set(form) <= set(keys)]):
                    if len(forms) > 1:
                        raise InputError(
                            f"{path} gives each place both by {forms[0][0]} and by {forms[1][0]}; keep one"
                        )
                    columns = [keys.index(title) for title in ("marker", *forms[0])]
                    return _places(Rows(path, lines, delimiter, number), columns, len(keys))
    raise InputError(f"{path} needs a header with the column marker, and vertex, or u and v, or x, y and z")


def _places(rows: Rows, columns: list[int], width: int) -> dict[str, tuple[float, ...]]:
    places = {}
    for row in rows:
        if not max(columns) < len(cells.without_padding(row)) <= width:
            raise rows.error(f"{len(cells.without_padding(row))} cells where the header has {width}; mend the row")
        name, texts = cells.from_name(cells.label(row[columns[0]])), [row[column] for column in columns[1:]]
        if not name:
            raise rows.error("the marker has no name; give it that of the take, or remove the row")
        if not all(cells.is_number(text) and abs(cells.number(text)) < 1e9 for text in texts):
            raise rows.error(f"the place of marker {name[:40]} is not made of numbers")
        if name in places:
            raise rows.error(f"marker {name[:40]} has a place already; remove one of its rows")
        place = cells.numbers(texts)
        if len(place) == 1 and (place[0] % 1 or len(texts[0].strip().replace(",", ".").partition(".")[2]) == 3):
            raise rows.error(f"the vertex {texts[0][:40]!r} is not a plain whole number")
        places[name] = (place[0], 1 - place[1]) if len(place) == 2 else tuple(place)
    if not places:
        raise InputError(f"{rows.path} has a header but no markers")
    return places


def write_places(path: PathLike, vertices: Mapping[str, int]) -> None:
    with outputs.text_stream(path, kinds.PLACES) as stream:
        csv.writer(stream, lineterminator="\n").writerows([("marker", "vertex"), *vertices.items()])
