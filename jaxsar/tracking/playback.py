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
    """The positions that a live display would have had at any moment of a recorded take.

    It serves a display whose clock differs from the markers'. Each answer draws only on the frames that had come by
    that moment, and a moment before the take gets the first frame.
    """

    def __init__(self, tracker: ClothTracker, take: Take, delay: float | None = None, **options: Any) -> None:
        """Track a take, and keep the forecasts that later questions need.

        Args:
            tracker: The tracker to run.
            take: The recording to play back.
            delay: The time from sending a picture until it lands on the cloth, in seconds. The default is the tracker's
                horizon.
            **options: The keyword arguments of `ClothTracker.run`, other than `horizon`.
        """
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
        """Return the markers' estimated positions in the newest frame at each moment, in metres, with no forecast.

        Args:
            sent_at: The moments at which pictures are sent, in seconds on the take's clock.
        """
        return self._path.positions[0, self._newest(sent_at)]

    def forecast(self, sent_at: Float[np.ndarray, " moments"]) -> Float[np.ndarray, "moments markers 3"]:
        """Return where the markers are forecast to be when each picture lands after the delay, in metres.

        If no new frame comes, the forecast runs on for 0.25 s and then holds still.

        Args:
            sent_at: The moments at which pictures are sent, in seconds on the take's clock.
        """
        frames = self._newest(sent_at)
        ages = np.clip(sent_at - self.times[frames], 0, MAX_AGE)
        return self._path._replace(positions=self._path.positions[:, frames]).at(ages + self.delay)
