"""Put the readings of several sensors, each at its own rate, into one series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError

_SAME_MOMENT = 1e-9


class Readings(NamedTuple):
    """The readings of several sensors as one series, as `merge_sensors` returns them."""

    measurements: Float[np.ndarray, "frames measured"]
    """The sensors' entries side by side, with NaN for those that gave nothing at that time."""
    dt: Float[np.ndarray, " frames"]
    """The time since the row before, in seconds. The first counts from the start."""
    times: Float[np.ndarray, " frames"]
    """The time of each row, in seconds."""


def merge_sensors(sensors: Sequence[tuple[Any, Any]], start: float | None = None) -> Readings:
    """Merge the readings of sensors that have rates of their own into one series for `run_filter`.

    The model's `observe` must return the entries of all the sensors, in the same order.

    Args:
        sensors: A pair of times and values for each sensor. The times are in seconds, rise, and have shape
            `(readings,)`. The values have shape `(readings, entries)` or `(readings,)`.
        start: The time of the filter's first belief, in seconds. The default is the time of the first reading, and it
            may not be later than that.

    Returns:
        A named tuple of `measurements`, `dt` and `times`, with one row for each moment at which any sensor reads. The
            measurements hold the sensors' entries side by side, with NaN where a sensor is silent.
    """
    clocks, values = ([np.asarray(sensor[part], float) for sensor in sensors] for part in (0, 1))
    for number, (clock, rows) in enumerate(zip(clocks, values, strict=True)):
        if clock.ndim != 1 or rows.shape[:1] != clock.shape or rows.ndim > 2 or not len(clock):
            raise InputError(f"sensor {number} needs one row of values for each of its times")
        if not (np.isfinite(clock).all() and (np.diff(clock) > _SAME_MOMENT).all()):
            raise InputError(f"the times of sensor {number} must rise")
    if not sensors or (start is not None and not start <= min(clock[0] for clock in clocks)):
        raise InputError("it needs at least one sensor, and a start that is not after the first reading")
    times = np.sort(np.concatenate(clocks))
    times = times[np.diff(times, prepend=-np.inf) > _SAME_MOMENT]
    blocks = [np.full((len(times), rows[0].size), np.nan) for rows in values]
    for block, clock, rows in zip(blocks, clocks, values, strict=True):
        block[np.searchsorted(times, clock, side="right") - 1] = rows.reshape(len(clock), -1)
    return Readings(np.hstack(blocks), np.diff(times, prepend=times[0] if start is None else start), times)
