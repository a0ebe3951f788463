"""Where the markers will be at any moment near the horizon, for a display that has a clock of its own."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.takes.take import Take
from jaxsar.tracking.tracker import ClothTracker

# Without frames a forecast runs on for this long, and then holds.
MAX_AGE = 0.25
_MIN_HORIZON = 1e-3


def path_horizons(horizon: float, interval: float) -> Float[np.ndarray, "3"]:
    """For a path that is used from `horizon` on, until the next frame comes `interval` later."""
    near = max(horizon, _MIN_HORIZON)
    return np.array([0, near, near + min(max(interval, 0.01), MAX_AGE)])


class ForecastPath(NamedTuple):
    """A parabola through a frame's estimate and two forecasts. It needs only NumPy, and no state of the filter."""

    horizons: Float[np.ndarray, "3"]
    """Zero first."""
    positions: Float[np.ndarray, "3 *frames markers 3"]

    def at(self, horizon: Any) -> Float[np.ndarray, "*frames markers 3"]:
        """One horizon, or one for each frame."""
        _, near, far = self.horizons.tolist()
        start, first, second = self.positions
        ahead = np.minimum(horizon, far + MAX_AGE)[..., None, None]
        slope, later_slope = (first - start) / near, (second - first) / (far - near)
        bend = (later_slope - slope) / far
        # Past the last forecast a parabola would run away, so the path goes straight on.
        within = np.minimum(ahead, far)
        return start + within * (slope + bend * (within - near)) + (ahead - within) * later_slope


class Playback:
    """What a live display would have had at any moment of a take. No answer draws on a later frame."""

    def __init__(self, tracker: ClothTracker, take: Take, delay: float | None = None, **options: Any) -> None:
        """The delay is the tracker's horizon unless given. Options are those of `ClothTracker.run`."""
        delay = tracker.horizon if delay is None else delay
        tracker = tracker.reaching(delay)
        horizons = path_horizons(delay, take.usual_interval())
        near = tracker.run(take, horizon=float(horizons[1]), **options)
        options.pop("progress", None)
        far = tracker.run(take, horizon=float(horizons[2]), **options)
        self.times, self.delay, self.report = take.times, delay, near.report
        self._path = ForecastPath(horizons, np.stack([near.estimate, near.positions, far.positions]))

    def _newest(self, sent_at: Float[np.ndarray, " moments"]) -> np.ndarray:
        return np.maximum(np.searchsorted(self.times, sent_at + 1e-9) - 1, 0)

    def estimate(self, sent_at: Float[np.ndarray, " moments"]) -> Float[np.ndarray, "moments markers 3"]:
        return self._path.positions[0, self._newest(sent_at)]

    def forecast(self, sent_at: Float[np.ndarray, " moments"]) -> Float[np.ndarray, "moments markers 3"]:
        """For pictures that are sent at these moments, and land after the delay."""
        frames = self._newest(sent_at)
        ages = np.clip(sent_at - self.times[frames], 0, MAX_AGE)
        return self._path._replace(positions=self._path.positions[:, frames]).at(ages + self.delay)
