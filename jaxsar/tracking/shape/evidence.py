"""What any kind of picture tells a shape filter."""

from typing import NamedTuple

from jaxtyping import Array, Float

Points = Float[Array, "3 nodes"]
Block = Float[Array, "3*nodes 3*nodes"]


class Evidence(NamedTuple):
    """The normal equations of some measurements, about one shape."""

    information: Block
    pull: Float[Array, " 3*nodes"]
    misses: Float[Array, "cameras points"]
    """NaN for a point that was not seen."""
