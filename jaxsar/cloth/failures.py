"""Why a frame cannot be trusted."""

import enum


class Failure(enum.IntEnum):
    """The values of `Trajectory.failure`. A failure of contact stops the cloth, and lasts for the rest of the run."""

    NONE = 0
    """The frame is `ok`."""
    UNSTABLE = 1
    """A step was not finite, was not solved, needed parts of under 4 µs, or gained energy that no force explains."""
    CRUSHED = 2
    """No motion keeps the cloth from crossing, as when a pin is dragged through a wall or two obstacles close on it."""
    TOO_MANY_PAIRS = 3
    """More parts are near each other than `max_pairs` has room for."""
    CROSSED_START = 4
    """The cloth began inside an obstacle, or passing through itself or a mesh."""
