"""Collect pairs of points and pixels: the projector shows a cross, and the user holds a marker on it."""

import collections

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxsar.streams.sources.source import LiveFrame

Points = Float[np.ndarray, "points 3"]
_STILL_SECONDS = 0.3
_STILL_METRES = 0.003
_NEW_METRES = 0.05  # from the scenery's points, and from the last pair
_ROUNDS = (("far from the projector", (0.1, 0.5, 0.9)), ("as near to it as the cameras can see", (0.88, 0.48, 0.12)))


class CrossCollector:
    """Give it every frame. The points of the first are scenery, and the marker is the one point that is new."""

    def __init__(self, size: tuple[int, int], pairs: Float[np.ndarray, "pairs 5"] | None = None) -> None:
        """`pairs` are rows of x, y, z, u and v from an earlier sitting, whose crosses are not shown again."""
        self._crosses = [
            ((round(across * size[0]), round(down * size[1])), where)
            for where, shares in _ROUNDS
            for row, down in enumerate(shares)
            for across in shares[:: (-1) ** row]
        ]
        self.pairs: list[list[float]] = [] if pairs is None else pairs.tolist()
        done = [
            index
            for index, (pixel, _) in enumerate(self._crosses)
            if any(tuple(pair[3:]) == pixel for pair in self.pairs)
        ]
        self._next = max(done, default=-1) + 1
        self._scenery: Points | None = None
        self._held: collections.deque[tuple[float, np.ndarray]] = collections.deque(maxlen=5000)
        self._new_points, self._seen_at = 0, -np.inf

    @property
    def done(self) -> bool:
        return self._next >= len(self._crosses)

    @property
    def pixel(self) -> tuple[int, int]:
        return self._crosses[self._next][0]

    def instruction(self) -> str:
        return f"Cross {self._next + 1} of {len(self._crosses)}: hold one marker on it, {self._crosses[self._next][1]}"

    def observe(self, frame: LiveFrame) -> None:
        scenery = self._scenery = frame.positions if self._scenery is None else self._scenery
        apart = cdist(frame.positions, scenery).min(axis=1, initial=np.inf)
        new = frame.positions[apart > _NEW_METRES]
        self._new_points, self._seen_at = len(new), frame.received_at
        if len(new) != 1:
            self._held.clear()
            return
        self._held.append((frame.time, new[0]))

    def still_for(self) -> float:
        """The seconds for which the marker has stayed where it is."""
        if not self._held:
            return 0.0
        times, points = (np.array(part) for part in zip(*self._held, strict=True))
        moved = np.linalg.norm(points - np.median(points[-10:], axis=0), axis=1) > _STILL_METRES
        return float(times[-1] - times[np.flatnonzero(moved).max(initial=0)])

    def obstacle(self, now: float) -> str | None:
        """Why no pair can be taken at this moment of `time.perf_counter`."""
        if now - self._seen_at > 1:
            return "no frames are coming"
        if self._new_points != 1:
            return f"{self._new_points} new markers are in view; show one, and keep the others still"
        if self.pairs and np.linalg.norm(self._held[-1][1] - self.pairs[-1][:3]) < _NEW_METRES:
            return "move the marker to the new cross"
        return "hold the marker still" if self.still_for() < _STILL_SECONDS else None

    def take(self) -> None:
        recent = [point for time, point in self._held if time >= self._held[-1][0] - _STILL_SECONDS]
        self.pairs.append([*np.median(recent, axis=0).tolist(), *self.pixel])
        self.skip()

    def skip(self) -> None:
        self._next += 1
        self._held.clear()
        self._new_points = 0

    def back(self) -> None:
        self._next = max(self._next - 1, 0)
        if self.pairs and tuple(self.pairs[-1][3:]) == self.pixel:
            self.pairs.pop()
