"""The objects that a camera looks for."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float, UInt8

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive, require_shape

if TYPE_CHECKING:
    from jaxsar.objects.cards.tags import Tag

MAX_OBJECTS, MAX_POINTS = 100, 200
FOUND, SURE = 0.65, 0.9
"""The probabilities from which an outline counts as a rectangle's, and from which the search for a better one ends."""
ID_CARD = (0.0856, 0.05398)
"""ISO ID-1: a bank card."""


@dataclass(frozen=True, eq=False)
class ObjectModel:
    """A rigid object for `ObjectFollower` to look for. Build one with `rectangle`, `from_tag` or `from_points`."""

    name: str
    """What its results are called."""
    points: Float[np.ndarray, "points 3"]
    """The points that are measured, in metres on the object's own axes."""
    first_pixels: Float[np.ndarray, "points 2"] | None = None
    """Where those points are in the first frame, for an object that cannot be found by itself."""
    picture: UInt8[np.ndarray, "height width 3"] | None = None
    """A rectangle's face, upright. It tells the rectangle from others of its shape."""
    tag: "Tag | None" = None
    """A tag's dictionary and number."""

    @classmethod
    def rectangle(cls, name: str = "card", size: tuple[float, float] = ID_CARD, picture: Any = None) -> Self:
        """A card or another flat rectangle, which is found by its edges.

        The origin is its centre, with x to the right, y down and z into it. The corners start at the top left.

        Args:
            name: What its results are called.
            size: Its width and height in metres. The default is a bank card's.
            picture: Its face, upright, as RGB of shape `(height, width, 3)`.
        """
        require_positive("a rectangle's width and height", np.array(size))
        corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [*size, 0] / 2
        return cls(name, corners, None, picture)

    @classmethod
    def from_tag(cls, name: str, tag: str, side: float) -> Self:
        """An ArUco or AprilTag tag, which is found by its number. Its axes are those of a rectangle.

        Args:
            name: What its results are called.
            tag: OpenCV's name for the dictionary, and the tag's number, such as `"4x4_50:7"`.
            side: The side of its black square, in metres.
        """
        from jaxsar.objects.cards.tags import Tag

        return replace(cls.rectangle(name, (side, side)), tag=Tag.parse(tag))

    @classmethod
    def from_points(cls, name: str, points: Any, first_pixels: Any) -> Self:
        """Any rigid object with four or more known points, each of which lies on a corner or a spot.

        Args:
            name: What its results are called.
            points: Their positions on the object's own axes, in metres, of shape `(points, 3)`.
            first_pixels: Where they are in the first frame, of shape `(points, 2)`.
        """
        points, first_pixels = np.asarray(points, float), np.asarray(first_pixels, float)
        require_shape(f"the points of {name}", points, len(points), 3)
        if first_pixels.shape != (len(points), 2):
            raise InputError(f"{name} has {len(points)} points, and needs one pixel [u, v] for each")
        return cls(name, points, first_pixels)
