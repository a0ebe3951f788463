"""What a tracker of any kind says of each frame."""

import enum


class Status(enum.IntEnum):
    """What a tracker did with a frame. `Report.status` holds these values as integers."""

    TRACKING = 0
    """The frame's markers updated the filter as usual."""
    STARTED = 1
    """Tracking began at this frame, which is the first with markers, or the first after a long pause."""
    COASTING = 2
    """No marker was seen, so the model alone carried on."""
    WAITING = 3
    """No marker has been seen for a long time, or ever. The forecast holds still."""
    DIVERGED = 4
    """The filter failed or lost the cloth, and began again from this frame's markers."""
