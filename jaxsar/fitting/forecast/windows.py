"""Cut takes into short windows, each of which carries on from the state in which the one before ended."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.takes.scores import targets
from jaxsar.takes.take import Frame, Take

SETTLING_SECONDS = 0.5
# A pause that makes any tracker start afresh.
_BETWEEN_TAKES = 1e6


class Window(NamedTuple):
    frames: Frame
    targets: Float[Array | np.ndarray, "frames markers 3"]
    """Where the markers were one horizon later. NaN is not scored."""


class Loop:
    """The takes, end to end in a circle."""

    def __init__(self, takes: Sequence[Take], horizon: float) -> None:
        dtype = jnp.result_type(float)
        self._positions = np.concatenate([take.positions for take in takes], dtype=dtype)
        self._intervals = np.concatenate([np.r_[_BETWEEN_TAKES, np.diff(take.times)] for take in takes], dtype=dtype)
        self._targets = np.concatenate([targets(take, horizon, settling_frames(take)) for take in takes], dtype=dtype)

    def __len__(self) -> int:
        return len(self._intervals)

    def scored_frames(self) -> int:
        return int(np.isfinite(self._targets).any(axis=(1, 2)).sum())

    def window(self, start: int, length: int, fresh: bool) -> Window:
        """A `fresh` window starts its tracker anew, and so does not score the first frames."""
        rows = np.arange(start, start + length) % len(self)
        intervals, wanted = self._intervals[rows], self._targets[rows]
        if fresh:
            intervals[0] = _BETWEEN_TAKES
            wanted[np.cumsum(np.r_[0, intervals[1:]]) < SETTLING_SECONDS] = np.nan
        return Window(Frame(self._positions[rows], intervals), wanted)


def settling_frames(take: Take) -> int:
    return int(np.searchsorted(take.times, take.times[0] + SETTLING_SECONDS))
