"""Find a cloth in the first frames of a stream, when there is no model."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from jaxsar.filters.local import LocalKalman
from jaxsar.streams.sources.source import FrameSource, LiveFrame
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.discovery import Up, find_layout
from jaxsar.tracking.layout.pattern import require_enough
from jaxsar.tracking.tracker import ClothTracker

SEARCH_SECONDS = 1.0
_SOURCE = "the stream"
Finder = Callable[[Sequence[LiveFrame]], ClothTracker]
"""It makes a tracker from a second of frames, or refuses them."""


def frames_within(source: FrameSource, seconds: float) -> list[LiveFrame]:
    frames, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end and not source.closed:
        frames += [frame] if (frame := source.newest(0.1)) else []
    return frames


def tracker_for(
    frames: Sequence[LiveFrame], horizon: float, unlabelled: bool = False, up: Up | None = None
) -> ClothTracker:
    """Named points are the markers, if most points have names. A second of frames is enough."""
    counts = Counter(name for frame in frames for name in frame.names)
    names = [name for name, count in counts.items() if name and 4 * count > len(frames)]
    labelled = not unlabelled and len(names) >= 2 and 2 * counts[""] < counts.total()
    width = len(names) if labelled else max(len(frame.names) for frame in frames)
    require_enough(_SOURCE, width)
    positions, columns = np.full((len(frames), width + 1, 3), np.nan), {name: at for at, name in enumerate(names)}
    for row, frame in zip(positions, frames, strict=True):
        row[[columns.get(name, -1) if labelled else at for at, name in enumerate(frame.names)]] = frame.positions
    take = Take(np.array([frame.time for frame in frames]), positions[:, :-1], tuple(names) * labelled, _SOURCE)
    layout = find_layout(take, up=up, unlabelled=not labelled)
    return ClothTracker(layout.cloth(), LocalKalman(), horizon, marker_names=layout.takes[0].names * labelled)
