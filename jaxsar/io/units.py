"""Units of length and of time, as files spell them or as the size of their numbers suggests."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.io import cells

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A clock that counts from 1970 shows its unit by its size.
_LEAST_SINCE_1970 = {"ns": 1e17, "us": 1e14, "ms": 1e11}
_LEAST_STEP_IN_NS = 1e6  # in any larger unit, frames would be a second or more apart
Bounds = tuple[float, float]
FRAME_STEPS = 1 / 5000, 0.9
"""The seconds from frame to frame at which cloth is recorded."""
LARGEST_GARMENT, LARGEST_CLOTH, _LARGEST_ROOM = 10.0, 20.0, 50.0  # m; what is larger is likelier in another unit
_WILD = 100  # times the usual distance from the middle
_TELLING_FRAMES = 500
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


def metres_in(unit: str) -> float:
    if not (symbol := length_unit(unit)):
        raise InputError(f"the unit must be one of {', '.join(METRES)}, but is {unit[:40]!r}")
    return METRES[symbol]


def time_unit(text: str) -> str | None:
    """Its key in `IN_A_SECOND`."""
    return _TIMES.get(cells.key(text).strip("()[]"))


def in_seconds(
    source: object, times: Float[np.ndarray, " frames"], unit: str | None, frame_rate: float | None, steps: Bounds
) -> Float[np.ndarray, " frames"]:
    """`unit` is a key in `IN_A_SECOND`. If the file names none, seconds need a usual step within `steps`."""
    unit = unit or next((each for each, least in _LEAST_SINCE_1970.items() if times[0] > least), None)
    if unit or len(times) < 2 or not 0 < (step := float(np.median(np.diff(times)))) < np.inf:
        return times / IN_A_SECOND[unit or "s"]
    if frame_rate:
        return times / next((each for each in IN_A_SECOND.values() if 0.5 < step * frame_rate / each < 2), 1)
    if step >= _LEAST_STEP_IN_NS:
        return times / IN_A_SECOND["ns"]
    if not steps[0] <= step <= steps[1]:
        raise InputError(
            f"{source} names no unit of time, and in seconds its frames are {step:.4g} s apart. Title the column "
            "time(ms) or time(s), or give the true rate by --frame-rate HZ (in Python, frame_rate=HZ)"
        )
    return times


def passes_for_seconds(times: Float[np.ndarray, " frames"]) -> bool:
    step = np.median(np.diff(times)) if len(times) > 1 else 0.01
    # With a margin for the rounding of what is written.
    return bool(times[0] <= _LEAST_SINCE_1970["ms"] and 1.01 * FRAME_STEPS[0] < step < 0.99 * FRAME_STEPS[1])


def size_beyond_metres(positions: Float[np.ndarray, "frames markers 3"]) -> float | None:
    """How far the points spread or travel, if that is too far for metres. A few wild points do not count."""
    seen = np.asarray(np.isfinite(positions).all(axis=-1))
    frames = np.flatnonzero(seen.any(axis=1))
    if not len(frames := frames[:: 1 + len(frames) // _TELLING_FRAMES]):
        return None
    points = np.where(seen[frames, :, None], positions[frames], np.nan)
    middles = np.nanmedian(points, axis=1, keepdims=True)
    for offsets, largest in ((points - middles, LARGEST_CLOTH), (middles - np.median(middles, axis=0), _LARGEST_ROOM)):
        if (size := 2 * np.nanquantile(np.linalg.norm(offsets, axis=-1), 0.75, method="lower")) > largest:
            return float(size)
    return None


def wild_points(positions: Float[np.ndarray, "frames markers 3"]) -> Bool[np.ndarray, "frames markers"] | None:
    """Any that lie outside every room and far beyond the rest, as a failed triangulation does."""
    low, high = (pick.reduce(pick.reduce(positions)) for pick in (np.fmin, np.fmax))
    if not (high > low + _LARGEST_ROOM).any() or not (seen := np.asarray(np.isfinite(positions).all(axis=-1))).any():
        return None
    distances = np.linalg.norm(positions - np.median(positions[seen], axis=0), axis=-1)
    wild = seen & (distances > max(_LARGEST_ROOM, _WILD * np.quantile(distances[seen], 0.75, method="lower")))
    return wild if wild.any() else None
