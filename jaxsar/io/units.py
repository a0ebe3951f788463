"""Units of length and of time, as files spell them."""

import numpy as np
from jaxtyping import Float

from jaxsar.io import cells

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A clock that counts from 1970 shows its unit by its size.
_LEAST_SINCE_1970 = {"ns": 1e17, "us": 1e14, "ms": 1e11}
_LENGTHS = {
    **{
        prefix + ending: symbol
        for prefix, symbol in (("", "m"), ("deci", "dm"), ("centi", "cm"), ("milli", "mm"))
        for ending in ("meter", "meters", "metre", "metres")
    },
    **{"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"},
    **{symbol: symbol for symbol in METRES},
}
_TIMES = {
    prefix + ending: symbol
    for symbol, prefixes in (
        ("s", [""]),
        ("ms", ["m", "milli"]),
        ("us", ["u", "\N{GREEK SMALL LETTER MU}", "micro"]),
        ("ns", ["n", "nano"]),
    )
    for prefix in prefixes
    for ending in ("s", "sec", "secs", "second", "seconds")
}


def length_unit(text: str) -> str | None:
    """Its key in `METRES`."""
    return _LENGTHS.get(cells.key(text).strip("()[]"))


def time_unit(text: str) -> str | None:
    """Its key in `IN_A_SECOND`."""
    return _TIMES.get(cells.key(text).strip("()[]"))


def in_seconds(times: Float[np.ndarray, " frames"], unit: str | None) -> Float[np.ndarray, " frames"]:
    """The unit is a key in `IN_A_SECOND`, if the file names one."""
    by_size = next((each for each, least in _LEAST_SINCE_1970.items() if times[0] > least), "s")
    return times / IN_A_SECOND[unit or by_size]
