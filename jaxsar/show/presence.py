"""Whether a cloth is in view."""

import math
from typing import Literal

from jaxsar.render.projection.fading import Fader, Lighting
from jaxsar.streams.tracking import LiveForecast
from jaxsar.tracking.playback import MAX_AGE

State = Literal["tracking", "lost", "silent"]
# With a smaller share of its markers, most of the cloth is a guess.
_LEAST_VISIBLE = 0.25


class Presence:
    def __init__(self) -> None:
        self.heard_at = self.seen_at = -math.inf
        self._fader = Fader()

    def add(self, forecast: LiveForecast) -> None:
        in_view = forecast.visible >= _LEAST_VISIBLE * len(forecast.positions)
        self.heard_at = forecast.frame.received_at
        self.seen_at = forecast.frame.exposed_at if in_view else self.seen_at

    def at(self, now: float, lighting: Lighting) -> tuple[State, float]:
        """It is lost if frames come without it, and silent if none come. Also the picture's level."""
        silent, lost = (now - moment > 2 * MAX_AGE for moment in (self.heard_at, self.seen_at))
        return "silent" if silent else "lost" if lost else "tracking", self._fader.level(lighting, self.seen_at, now)
