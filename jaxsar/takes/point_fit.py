"""Choose the noise and the motion of per-marker filters by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.core.origins import local_origin
from jaxsar.takes.point_tracker import MOTIONS, Motion, PointTracker
from jaxsar.takes.take import Take

PerMarker = Float[np.ndarray, " markers"]
# Powers of ten of Q over R, for a frame. Each later search is finer, around the best so far.
_SEARCHES = (np.arange(-12.0, 7), np.linspace(-0.75, 0.75, 7), np.linspace(-0.2, 0.2, 9))
_MIN_VARIANCE = 1e-14  # m²
_MIN_COUNT = 150  # sightings from which a marker's fit is trusted
_MAX_FRAMES = 10_000  # that are fitted


class _Tuned(NamedTuple):
    process: PerMarker
    measurement: PerMarker
    log_likelihood: float


def fit_points(
    take: Take,
    motion: Motion | None = None,
    *,
    process: float | None = None,
    measurement: float | None = None,
    max_gap: float = 1.0,
) -> PointTracker:
    """Return the `PointTracker` under which a take is most likely.

    Whatever is not given is chosen by maximum likelihood, on up to 10,000 frames. Each marker that is seen often enough
    gets noise of its own, and the others get the median of those.

    Args:
        take: The recording to fit.
        motion: What wanders at random, which is `"position"`, `"velocity"` or `"acceleration"`. By default the
            likeliest of the three is chosen.
        process: The variance that one second adds to that quantity, in m²/s, m²/s³ or m²/s⁵ respectively. If it is
            given, `motion` must be given too.
        measurement: The variance of a measured coordinate, in m².
        max_gap: The longest gap that the tracker fills, in seconds.
    """
    for name, value in (("Q", process), ("R", measurement)):
        if value is not None:
            require_positive(name, value, or_zero=name == "Q")
    if process is not None and motion is None:
        raise InputError(f"the unit of Q depends on the motion, so name that too: {', '.join(MOTIONS)}")
    origin = local_origin(take.positions)
    if motion is not None and process is not None and measurement is not None:
        return PointTracker(motion, process, measurement, max_gap, origin)
    starts = range(0, len(take), _MAX_FRAMES)
    richest = max(starts, key=lambda start: take[start : start + _MAX_FRAMES].seen().sum())
    sample = take[richest : richest + _MAX_FRAMES].about(origin)
    tries: dict[Motion, _Tuned] = {
        each: _tuned(sample, each, process, measurement, max_gap) for each in ((motion,) if motion else MOTIONS)
    }
    best = max(tries, key=lambda each: tries[each].log_likelihood)
    return PointTracker(best, tries[best].process, tries[best].measurement, max_gap, origin)


def _tuned(take: Take, motion: Motion, process: float | None, measurement: float | None, max_gap: float) -> _Tuned:
    """The gains depend on Q over R alone, and for each such ratio the best R has a closed form."""
    unit = take.usual_interval() ** (1 - 2 * PointTracker(motion).states)

    def scored(powers: PerMarker) -> tuple[PerMarker, PerMarker, PerMarker]:
        ratio = 10**powers * unit * (process != 0)
        count, squares, logs = np.array(PointTracker(motion, ratio, 1.0, max_gap).surprise(take), dtype=float)
        variance = np.maximum(squares / np.maximum(count, 1), _MIN_VARIANCE)
        variance = np.broadcast_to(measurement or (process / ratio if process else variance), count.shape)
        return -(squares / variance + logs + count * np.log(2 * np.pi * variance)) / 2, variance, count

    powers = np.zeros(take.marker_count)
    for offsets in _SEARCHES:
        powers = (
            powers
            + offsets[np.argmax([np.nan_to_num(scored(powers + step)[0], nan=-np.inf) for step in offsets], axis=0)]
        )
    likelihood, variance, count = scored(powers)
    if not count.any():
        raise InputError(f"{take.source} shows no marker often enough to tune the noise; give the motion, Q and R")
    densities, sure = 10**powers * unit * variance * (process != 0), count >= min(_MIN_COUNT, count.max())
    densities, variance = (np.where(sure, values, np.median(values[sure])) for values in (densities, variance))
    return _Tuned(densities, variance, float(likelihood[sure].sum()))
