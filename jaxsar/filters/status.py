"""What a tracker of any kind says of each frame."""

import enum


class Status(enum.IntEnum):
    TRACKING = 0
    STARTED = 1
    """Tracking began at this frame: the first, or the first after a long pause."""
    COASTING = 2
    """No marker was seen, so the model alone carried on."""
    WAITING = 3
    """No marker has been seen for long, or ever. The forecast holds still."""
    DIVERGED = 4
    """The filter failed or lost the cloth, and began again from this frame's markers."""
