"""Cells of delimited text, as people and spreadsheets write them."""

import csv
import math
import re
import unicodedata

DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_GROUPED = {mark: re.compile(rf"[-+]?\d{{1,3}}([{group} ']\d{{3}})+\{mark}\d+") for mark, group in (".,", ",.")}


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()


def split(line: str, delimiter: str) -> list[str]:
    """The cells of what may be a header, or none if it is no row."""
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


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
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(text):
            text = re.sub(rf"[^-+\d\{mark}]", "", text)
    return float(text.replace(",", "."))


def numbers(cells: list[str]) -> list[float]:
    try:
        return [float(cell) if cell else math.nan for cell in cells]
    except ValueError:
        return [number(cell) for cell in cells]


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
