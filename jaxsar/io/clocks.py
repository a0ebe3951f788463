"""Restore times that a file rounded or cut short to their even clock. A filter would take the rounding for motion."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

Times = Float[np.ndarray, " frames"]
# With fewer odd steps than this, they may as well be lost or repeated frames.
_LEAST_ODD_STEPS = 3
# As a share of a step: rounding finer than the first does no harm, and beyond the second it could hide any rate.
_HARMLESS, _COARSE = 1e-3, 0.25
_RATE_TOLERANCE = 0.005  # share by which a given rate may differ from the file's own
_MAX_DECIMALS = 6  # to which a file may have rounded its times
_MAX_FIGURES = 7  # significant ones, likewise
_LARGEST = 1e11  # time or frame number whose rounding is undone


@np.errstate(all="ignore")
def even_times(times: Times, frames: Times | None = None, rates: Sequence[float] = ()) -> Times:
    """The times as they are, unless an even clock explains every one of them to its last digit.

    `frames` and `rates` are the frame numbers and the rates that the file states.
    """
    if frames is not None and not np.abs(frames).max() < _LARGEST:
        return times
    if not (times[-1] > times[0] and np.abs(times).max() < _LARGEST) or not (quanta := _quanta(times)).any():
        return times
    stated = [] if frames is None else [(frames, rate) for rate in rates if 0 < rate < 1e6]
    for ticks, rate in stated or _guessed_clocks(times, frames, quanta):
        offsets, slack = times - ticks / rate, _slack(times)
        if np.ptp(offsets) <= slack:
            return times
        # The first tick lies in one range if the times were rounded, and in the other if they were cut short.
        ranges = [((offsets - quanta * back).max(), (offsets + quanta * (1 - back)).min()) for back in (0.5, 0)]
        ranges = [(low - slack, high + slack) for low, high in ranges if low < high + slack]
        # If a step is a whole number of quanta, rounding cannot make it uneven.
        if ranges and not (np.ptp(quanta) == 0 and _is_whole(1 / (rate * quanta[0]))):
            whole = [start for low, high in ranges if low <= (start := round((low + high) / 2 * rate) / rate) <= high]
            return ticks / rate + (whole[0] if whole else sum(ranges[0]) / 2)
    return times


def mean_rate(times: Times) -> float:
    """Frames a second, without the pauses. The median step of a jittery clock may be several per cent off."""
    steps = np.diff(times)
    return 1 / float(steps[steps < 1.6 * np.median(steps)].mean())


def _runs_at(times: Times, rate: float) -> bool:
    """Whether that may be the clock's own rate, as far as its jitter lets one tell."""
    steps = np.diff(times)
    doubt = _RATE_TOLERANCE + 2 * np.median(np.abs(steps - np.median(steps))) / steps.sum()
    return any(abs(own / rate - 1) < doubt for own in (mean_rate(times), 1 / steps.mean()))


def at_rate(source: object, times: Times, rate: float | None) -> Times:
    """A rate that is given overrules the clock's own."""
    if rate is None or len(times) < 2 or _runs_at(times, rate):
        return times
    warnings.warn(f"{source} runs at {mean_rate(times):.5g} Hz, but is read at {rate:g} Hz, as given.", stacklevel=4)
    return times[0] + (times - times[0]) * mean_rate(times) / rate


def _guessed_clocks(times: Times, frames: Times | None, quanta: Times) -> Iterator[tuple[Times, float]]:
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    if (np.abs(steps - usual) > _slack(times)).sum() < _LEAST_ODD_STEPS or (steps < 0).any():
        return
    counts = [np.arange(len(times), dtype=float)] if frames is None else [frames]
    if frames is None and quanta.max() < _COARSE * usual:
        counts.append(np.r_[0, np.round(steps / steps[np.abs(steps / usual - 1) < 0.5].mean()).cumsum()])
    for ticks in counts:
        if (np.diff(ticks) > 0).all():
            rate = 1 / np.polyfit(ticks - ticks[0], times - times[0], 1, w=quanta.min() / quanta)[0]
            if np.median(quanta) * rate > _HARMLESS:
                usual_rates = [round(rate), round(rate * 1.001) / 1.001]
                yield from ((ticks, each) for each in usual_rates + [rate] * int(quanta.max() * rate < _COARSE) if each)


def _quanta(times: Times) -> Times:
    """What each time's last digit is worth, by a fixed number of decimals or of significant figures, or else 0."""
    sizes = 10 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-9)) + 1e-12)
    by_decimals = (np.full(len(times), 10.0**-count) for count in range(_MAX_DECIMALS + 1))
    by_figures = (sizes * 10.0**-count for count in range(2, _MAX_FIGURES))

    def fits(quanta: Times) -> bool:
        return bool((np.abs(times - np.round(times / quanta) * quanta) <= np.spacing(np.abs(times)) * 4).all())

    return np.maximum(*(next(filter(fits, each), np.zeros(len(times))) for each in (by_decimals, by_figures)))


def _slack(times: Times) -> float:
    return 1e-9 + 4 * float(np.spacing(np.abs(times).max()))


def _is_whole(count: float) -> bool:
    return count > 0.5 and abs(count - round(count)) < 1e-6
