"""Checks that several commands make of their flags."""

import math
import re
from typing import Any

from jaxsar.core.errors import InputError


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def positive(**values: float | None) -> None:
    for name, value in given(**values).items():
        if not 0 < value < math.inf:
            raise InputError(f"{_flag(name)} must be more than zero, but is {value:g}")


def refuse_given(reason: str, **values: Any) -> None:
    for name, value in given(**values).items():
        if value is not False:
            raise InputError(f"{_flag(name)} {reason}")


def two_numbers(flag: str, text: str, example: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", text.lower())
    if not match:
        raise InputError(f"{flag} takes {example}, not {text!r}")
    return int(match[1]), int(match[2])


def two_lengths(flag: str, text: str, example: str, largest: float | None = None) -> tuple[float, float]:
    """In metres. They may end in a unit, which those over `largest`, or else over the largest cloth, need."""
    from jaxsar.io.units import LARGEST_CLOTH, metres_in

    lengths, unit = re.fullmatch(r"(?s)(.*?)\s*([cdm]?m|in|ft)?\s*", text.lower()).groups()  # pyright: ignore[reportOptionalMemberAccess]
    try:
        first, second = (float(part.replace(",", ".")) for part in re.split(r"[x\N{MULTIPLICATION SIGN}]", lengths))
    except ValueError:
        first = second = math.nan
    if not (0 < first < math.inf and 0 < second < math.inf):
        raise InputError(f"{flag} takes {example}, not {text!r}")
    if unit is None and max(first, second) > (largest or LARGEST_CLOTH):
        raise InputError(f"{flag} is in metres unless it names a unit; write {lengths}mm, {lengths}cm or {lengths}m")
    return first * metres_in(unit or "m"), second * metres_in(unit or "m")


def numbers(flag: str, text: str, example: str) -> list[float]:
    try:
        return [float(part) for part in re.split(r"[,;\s]+", text.strip())]
    except ValueError:
        raise InputError(f"{flag} takes {example}, not {text!r}") from None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
