"""Fade a picture out when its cloth is lost, and in when it is back."""

from typing import NamedTuple

_BETWEEN_FRAMES = 0.1


class Lighting(NamedTuple):
    brightness: float = 1.0
    blackout: bool = False
    fade_after: float = 1.0
    """The seconds for which a lost cloth keeps its picture."""
    fade_time: float = 0.5
    """The seconds from dark to full, and back."""


class Fader:
    def __init__(self) -> None:
        self._level, self._at = 0.0, None

    def level(self, lighting: Lighting, seen_at: float, now: float) -> float:
        """From 0 to 1. A black-out cuts at once, and ends at once."""
        wanted = lighting.brightness * (now - seen_at <= max(lighting.fade_after, _BETWEEN_FRAMES))
        passed, self._at = 0 if self._at is None else max(now - self._at, 0), now
        step = passed / lighting.fade_time if lighting.fade_time else 1
        self._level = min(max(wanted, self._level - step), self._level + step)
        return 0.0 if lighting.blackout else self._level
