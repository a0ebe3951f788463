"""Recorded markers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.core.origins import Origin, to_local

_SMOOTHING_FRAMES = 9


class Frame(NamedTuple):
    """One measurement of all the markers, as a tracker's `step` takes it."""

    positions: Float[Array | np.ndarray, "markers 3"]
    """The markers' positions, in metres. NaN marks a marker that was not seen."""
    dt: Float[Array | np.ndarray, ""] | float
    """The time since the frame before, in seconds. It is a difference because float32 cannot hold a clock."""


class FrameLike(Protocol):
    """A `Frame`, or a live frame that carries more."""

    @property
    def positions(self) -> Any: ...
    @property
    def dt(self) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Take:
    """A recording of the positions of markers over time.

    `len(take)` is the number of frames, a slice such as `take[10:20]` is a shorter take, and iterating over a take
    gives one `Frame` after another.
    """

    times: Float[np.ndarray, " frames"]
    """The time of each frame, in seconds. The times must rise, but need not be evenly spaced."""
    positions: Float[np.ndarray, "frames markers 3"]
    """The markers' positions, in metres. NaN marks a marker that was not seen."""
    names: tuple[str, ...] = ()
    """The name of each marker. The default is `m00`, `m01` and so on."""
    source: str = "the take"
    """What errors and warnings call this take, such as the name of its file."""

    def __post_init__(self) -> None:
        times, positions = np.asarray(self.times, dtype=np.float64), np.asarray(self.positions)
        if positions.dtype.kind != "f":
            positions = positions.astype(np.float64)
        if times.ndim != 1 or positions.ndim != 3 or (len(positions), positions.shape[2]) != (len(times), 3):
            raise InputError(
                f"{self.source} needs times of shape (frames,) and positions of shape (frames, markers, 3), "
                f"but has {times.shape} and {positions.shape}"
            )
        if positions.size == 0:
            raise InputError(f"{self.source} holds no frames or no markers")
        rising = np.isfinite(times) & (np.diff(times, prepend=-np.inf) > 0)
        if not rising.all():
            frame = np.argmin(rising)
            raise InputError(
                f"{self.source}: time must rise from frame to frame, but frame {frame} is at {times[frame]}"
            )
        names = tuple(self.names) or tuple(f"m{index:02d}" for index in range(positions.shape[1]))
        if len(names) != positions.shape[1]:
            raise InputError(f"{self.source} has {positions.shape[1]} markers but {len(names)} names")
        for name, value in (("times", times), ("positions", positions), ("names", names)):
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "Take":
        return replace(self, times=self.times[frames], positions=self.positions[frames])

    def __iter__(self) -> Iterator[Frame]:
        return map(Frame, self.positions, self.intervals())

    def __repr__(self) -> str:
        return f"Take({len(self)} frames, {self.marker_count} markers, {self.times[-1] - self.times[0]:.3g} s)"

    @property
    def marker_count(self) -> int:
        """The number of markers."""
        return self.positions.shape[1]

    def intervals(self) -> Float[np.ndarray, " frames"]:
        """Return each frame's time since the frame before, in seconds. It is zero for the first."""
        return np.diff(self.times, prepend=self.times[0])

    def usual_interval(self) -> float:
        """Return the median time between frames, in seconds. It is 0.01 for a take of one frame."""
        return float(np.median(np.diff(self.times))) if len(self) > 1 else 0.01

    def select(self, markers: Iterable[int | str]) -> "Take":
        """Return a take that holds only some of the markers.

        Args:
            markers: The indices or the names of the markers to keep, in the order that they are to have.
        """
        markers = list(markers)
        for marker in markers:
            if marker not in (self.names if isinstance(marker, str) else range(self.marker_count)):
                raise InputError(f"{self.source} has no marker {marker!r}; jaxsar info lists its markers")
        columns = [self.names.index(marker) if isinstance(marker, str) else marker for marker in markers]
        return replace(self, positions=self.positions[:, columns], names=tuple(self.names[i] for i in columns))

    def about(self, origin: Origin) -> "Take":
        """Return a take whose positions count from another origin.

        Args:
            origin: The point to subtract from every position, as three numbers in metres.
        """
        return replace(self, positions=to_local(self.positions, origin))

    def seen(self) -> Bool[np.ndarray, "frames markers"]:
        """Return whether each marker was seen in each frame."""
        return np.asarray(np.isfinite(self.positions).all(axis=-1))

    def noise(self) -> float:
        """Estimate the standard deviation of the white noise in one coordinate, in metres.

        It uses the median third difference of the first 5,000 frames, which smooth motion hardly affects. A third
        difference has 20 times the variance of the noise. The result is zero if the take is too short to tell.
        """
        jerks = np.abs(np.diff(self.positions[:5000, :: 1 + self.marker_count // 200], 3, axis=0))
        jerks = jerks[np.isfinite(jerks)]
        return float(np.median(jerks)) / 0.6745 / 20**0.5 if jerks.size else 0.0

    def smoothed(self) -> tuple[Float[np.ndarray, "frames markers 3"], Float[np.ndarray, "frames markers 3"]]:
        """Return smoothed positions in metres, and velocities in m/s, at the take's own times.

        Gaps are bridged by straight lines, and cubics are then fitted over nine frames. The take needs at least nine
        frames, and every marker must be seen at some time.
        """
        from scipy.signal import savgol_filter

        seen = self.seen()
        if len(self) < _SMOOTHING_FRAMES or not seen.any(axis=0).all():
            raise InputError(f"{self.source} needs {_SMOOTHING_FRAMES} frames or more, and every marker at some time")
        dt = max(self.usual_interval(), np.ptp(self.times) / (10 * len(self)))
        even = self.times[0] + dt * np.arange(max(round(np.ptp(self.times) / dt) + 1, _SMOOTHING_FRAMES))
        filled = bridged(self, even)
        positions, velocities = (
            bridged(Take(even, np.asarray(savgol_filter(filled, _SMOOTHING_FRAMES, 3, order, dt, axis=0))), self.times)
            for order in (0, 1)
        )
        return positions, velocities

    def rest_positions(self) -> Float[np.ndarray, "markers 3"]:
        """Return where each marker is at first, in metres, as the median of its first five sightings.

        Raises:
            InputError: A marker is never seen.
        """
        seen = self.seen()
        if not seen.any(axis=0).all():
            name = self.names[np.argmin(seen.any(axis=0))]
            raise InputError(f"{self.source}: marker {name} is never seen; use a take that shows every marker")
        sightings = (self.positions[np.flatnonzero(when)[:5], marker] for marker, when in enumerate(seen.T))
        return np.stack([np.median(points, axis=0) for points in sightings])

    def at(self, times: Float[np.ndarray, " count"]) -> Float[np.ndarray, "count markers 3"]:
        """Return the markers' positions at any times, in metres, by linear interpolation.

        Args:
            times: The times on the take's clock, in seconds.

        Returns:
            The positions. They are NaN outside the take, next to a frame in which the marker was not seen, and between
                frames that are over three times the usual interval apart.
        """
        if len(self) < 2:
            return np.full((len(times), self.marker_count, 3), np.nan)
        before = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self) - 2)
        spans = np.diff(self.times)
        share = (times - self.times[before]) / spans[before]
        known = (np.abs(share - 0.5) <= 0.5 + 1e-6) & (spans[before] <= 3 * np.median(spans))
        share = np.where(known, share, np.nan)[:, None, None]
        return (1 - share) * self.positions[before] + share * self.positions[before + 1]


def bridged(take: Take, times: Float[np.ndarray, " frames"]) -> Float[np.ndarray, "frames markers 3"]:
    """Each marker at these times, on straight lines between its sightings."""
    paths = zip(take.seen().T, take.positions.transpose(1, 2, 0), strict=True)
    return np.array(
        [[np.interp(times, take.times[seen], axis[seen]) for axis in path] for seen, path in paths]
    ).transpose(2, 0, 1)
