"""Cells of delimited text, as people and spreadsheets write them."""

import csv
import math
import re
import unicodedata

DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_ESCAPE = re.compile(r"_x([0-9A-F]{4,5}|10[0-9A-F]{4})_")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[., ]\d{3}")
_MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})+")
_GROUPED = {mark: re.compile(rf"[-+]?\d{{1,3}}([{group} ']\d{{3}})+\{mark}\d+") for mark, group in (".,", ",.")}


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()


def split(line: str, delimiter: str) -> list[str]:
    """The cells of what may be a header, or none if it is no row."""
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def without_padding(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)]


def label(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip()


def key(cell: str) -> str:
    """A word of a header, in the one form in which it is compared."""
    return " ".join(tidy(cell).lower().split())


def is_number(cell: str) -> bool:
    """Whether `number` reads it, if only as missing."""
    try:
        number(cell)
    except ValueError:
        return False
    return True


def number(cell: str) -> float:
    """Read a number with a decimal point or comma. An empty cell is NaN, and anything else a ValueError."""
    text = tidy(cell)
    if text.lower() in _MISSING:
        return math.nan
    if match := _MILLIONS.fullmatch(text):
        text = text.replace(match[1], "")
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(text):
            text = re.sub(rf"[^-+\d\{mark}]", "", text)
    return float(text.replace(",", "."))


def numbers(cells: list[str]) -> list[float]:
    try:
        return [float(cell) if cell else math.nan for cell in cells]
    except ValueError:
        texts = [tidy(cell) for cell in cells]
        # "1,200" is a thousand and more only beside other cells whose decimal mark is plainly a point, and so on.
        marks = {mark for text in texts if not _THOUSANDS.fullmatch(text) for mark in re.findall(r"([.,])\d+$", text)}
        group = "., ".replace(marks.pop(), "") if len(marks) == 1 else " "
        return [number(re.sub(f"[{group}]", "", text) if _THOUSANDS.fullmatch(text) else text) for text in texts]


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if _FORMULA.match(name) else name


def as_name(name: str) -> str:
    """`as_text`, with a workbook's escapes, such as _x000A_, for whatever reading would break at or tidy away."""
    is_normal = unicodedata.is_normalized("NFC", name)

    def is_kept(place: int, letter: str) -> bool:
        is_tidied = (place == 0 and letter == " ") or not (is_normal or letter.isascii())
        return letter.isprintable() and not is_tidied and not re.match(r"_x[0-9A-F]{4}", name[place : place + 6])

    return as_text("".join(each if is_kept(at, each) else f"_x{ord(each):04X}_" for at, each in enumerate(name)))


def from_name(cell: str) -> str:
    """Undo `as_name`."""
    text = cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
