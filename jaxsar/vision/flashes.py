"""Time lights that switch on in a video, to a fraction of a frame."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from jaxsar.core.errors import InputError

Grey = UInt8[np.ndarray, "height width"]
Frames = Callable[[], Iterable[tuple[float, Grey]]]
"""Gives a video's times and pictures afresh on each call."""
Series = Float[np.ndarray, " frames"]
_BLOCKS_A_SIDE = 24
_MIN_CONTRAST = 30  # grey levels
_MAX_DELAY = 1.0  # s
_MIN_FLASHES = 5
_FLASH_WIDTHS = np.array([0.02, 0.08, 0.16, 0.25, 0.35, 0.5, 0.75, 1])
"""In frames."""


class Lights(NamedTuple):
    times: Series
    levels: Float[np.ndarray, "lights frames"]
    """From about 0 when off to about 1 when on."""
    places: Float[np.ndarray, "lights 2"]
    """As shares of the picture's width and height."""


class Latency(NamedTuple):
    delays: Float[np.ndarray, " flashes"]
    led: tuple[float, float]
    flash: tuple[float, float]
    """Where they are, as shares of the picture's width and height."""


def find_lights(frames: Frames, places: Sequence[tuple[float, float]] = ()) -> Lights:
    """The brightness of these places or else, in each block of the picture, of the pixel that switches most."""
    pictures = (picture for _, picture in frames())
    low = high = next(pictures)
    for picture in () if places else pictures:
        low, high = np.minimum(low, picture), np.maximum(high, picture)
    size = np.array(low.shape[::-1])
    chosen = np.minimum((np.array(places) * size).astype(int), size - 1) if places else _liveliest(high - low)
    rows = [(time, picture[chosen[:, 1], chosen[:, 0]]) for time, picture in frames()]
    values = np.array([row for _, row in rows], np.float32).T
    middle = (values.min(axis=1, keepdims=True) + values.max(axis=1, keepdims=True)) / 2
    off, on = (
        np.ma.median(np.ma.masked_where(hide, values), axis=1).filled(0) for hide in (values > middle, values <= middle)
    )
    levels = (values - off[:, None]) / np.maximum(on - off, 1)[:, None]
    # A passing hand changes slowly. A light is nearly always either on or off.
    switching = (on - off >= _MIN_CONTRAST) & ((np.abs(levels - 0.5) < 0.25).mean(axis=1) < 0.1)
    if not switching.any() or (places and not switching.all()):
        raise InputError("no light switches on and off there; film the lights in a dim room, from a tripod")
    order = np.flatnonzero(switching) if places else np.argsort(off - on)[: len(on)]
    order = order[switching[order]]
    return Lights(np.array([time for time, _ in rows]), levels[order], (chosen[order] + 0.5) / size)


def _liveliest(contrast: Grey) -> Int[np.ndarray, "blocks 2"]:
    found = []
    for rows in np.array_split(np.arange(len(contrast)), min(_BLOCKS_A_SIDE, len(contrast))):
        for columns in np.array_split(np.arange(contrast.shape[1]), min(_BLOCKS_A_SIDE, contrast.shape[1])):
            row, column = divmod(int(contrast[np.ix_(rows, columns)].argmax()), len(columns))
            found.append((columns[column], rows[row]))
    return np.array(found)


def onsets(level: Series) -> Float[np.ndarray, " flashes"]:
    """In frames. A frame that the light reached partway through its exposure is that much less bright."""
    decided = np.flatnonzero((level < 0.15) | (level > 0.4))
    on = level[decided] > 0.4
    found = []
    for dark, lit in zip(decided[:-1][~on[:-1] & on[1:]], decided[1:][~on[:-1] & on[1:]], strict=True):
        # Only the frames before the first full one are partly lit. A short flash may have no full one.
        end = lit + int(level[lit : lit + 2].argmax()) + 1
        found.append(end - np.clip(level[dark:end], 0, 1).sum())
    return np.array(found)


def measure_latency(lights: Lights, frame_rate: float | None = None) -> Latency:
    """The LED is the light that comes on first, and the projector's flash the one that follows it.

    `frame_rate` overrules the timestamps, for slow motion that was saved to play slowly.
    """
    times = lights.times if frame_rate is None else np.arange(len(lights.times)) / frame_rate
    rises = [np.interp(onsets(level), np.arange(len(times)), times) for level in lights.levels]
    usual = np.bincount([len(each) for each in rises], minlength=2)[1:].argmax() + 1
    steady = [index for index, each in enumerate(rises) if len(each) and abs(len(each) - usual) <= 1 + usual // 5]
    if not steady:
        raise InputError("no light comes on in the video; start filming before the first flash")
    reference, step = rises[steady[0]], float(np.median(np.diff(times)))
    lags = np.array([np.median(_nearest_lags(reference, rises[index])) for index in steady])
    # A rolling shutter spreads one light over up to a frame. The widest gap parts the LED from the flash.
    ordered = np.sort(lags)
    if len(lags) < 2 or np.diff(ordered).max() < step:
        raise InputError(
            "only one light was found, or the two come on within a frame; "
            "film the LED and the projected flash together, at 240 frames a second"
        )
    split = ordered[np.diff(ordered).argmax()]
    led, late = steady[int(np.argmax(lags <= split))], np.array(steady)[lags > split]
    # On the LED's own row the shutter adds nothing.
    flash = late[np.abs(lights.places[late[: max(len(late) // 2, 1)], 1] - lights.places[led, 1]).argmin()]
    delays = _nearest_lags(rises[led], rises[flash])
    delays = delays[(delays > 0) & (np.abs(delays - np.median(delays)) < np.median(delays) / 2 + 2 * step)]
    if not len(delays) or np.median(delays) > _MAX_DELAY:
        raise InputError("the flashes do not follow the LED within a second; for slow motion, give the true frame rate")
    return Latency(delays, tuple(lights.places[led].tolist()), tuple(lights.places[flash].tolist()))


def _nearest_lags(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From the nearest of `first` to each of `second`."""
    after = np.clip(np.searchsorted(first, second), 0, len(first) - 1)
    lags = np.stack([second - first[after], second - first[np.maximum(after - 1, 0)]])
    return np.take_along_axis(lags, np.abs(lags).argmin(axis=0)[None], axis=0)[0]


class FrameRate(NamedTuple):
    rate: float
    doubt: float
    """One standard deviation."""
    flashes: int
    straddling: int


def measure_frame_rate(level: Series, period: float = 1.0) -> FrameRate:
    """From a light that flashes every `period` seconds. Flashes may be missed, and may straddle two frames."""
    lit = np.flatnonzero(level > 0.25)
    runs = np.split(lit, np.flatnonzero(np.diff(lit) > 2) + 1)
    if np.median([len(run) for run in runs]) > 2:
        frames = onsets(level)
    else:
        around = [np.arange(max(run[0] - 1, 0), min(run[-1] + 2, len(level))) for run in runs if len(run)]
        frames = np.array([np.average(near, weights=level[near] * (level[near] > 0.06)) for near in around])
    if len(frames) < _MIN_FLASHES:
        raise InputError(f"{len(frames)} flashes are too few; film at least {_MIN_FLASHES}, and a minute for precision")
    gaps = np.diff(frames)
    usual = np.median(gaps[gaps < 1.5 * np.percentile(gaps, 30)])
    # A stray glint lies between two flashes.
    on_beat = np.abs((gaps / usual + 0.5) % 1 - 0.5) < 0.1
    kept = np.r_[on_beat, False] | np.r_[False, on_beat]
    frames = frames[kept]
    counts = np.r_[0, np.cumsum(np.round(np.diff(frames) / usual))]
    if (
        len(frames) < _MIN_FLASHES
        or np.abs(frames - np.polyval(line := np.polyfit(counts, frames, 1), counts)).max() > 1.5
    ):
        raise InputError(
            "the flashes are not evenly spaced; check that the LED is steady, and that no frames were dropped"
        )
    slope, doubt = _staircase_slope(counts - counts.mean(), frames, line[0])
    return FrameRate(slope / period, doubt / period, len(frames), int((np.abs(frames - frames.round()) > 0.05).sum()))


def _staircase_slope(counts: np.ndarray, frames: np.ndarray, rough: float) -> tuple[float, float]:
    """A short flash tells only its frame, unless it straddles two. Fitting that staircase beats a straight line."""
    slopes = rough + np.linspace(-4, 4, 161) * 0.29 / np.linalg.norm(counts)
    offsets = frames.mean() + np.linspace(-0.5, 0.5, 101)[:, None]
    squares = np.empty((len(slopes), len(_FLASH_WIDTHS), len(offsets)))
    for index, slope in enumerate(slopes):
        whole, part = np.divmod(offsets + slope * counts, 1)
        seen = whole + np.clip((part - 0.5) / _FLASH_WIDTHS[:, None, None] + 0.5, 0, 1)
        squares[index] = np.square(seen - frames).sum(axis=-1)
    variance = max(squares.min() / len(frames), 0.03**2)
    weights = np.exp((squares.min() - squares) / (2 * variance)).sum(axis=(1, 2))
    mean = np.average(slopes, weights=weights)
    return float(mean), float(
        np.hypot(np.average((slopes - mean) ** 2, weights=weights) ** 0.5, np.diff(slopes)[0] / 2)
    )
