"""Find the points near each marker."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.numerics import Scalar
from jaxsar.core.spatial_hash import SpatialHash
from jaxsar.tracking.association.assignment import Cloud

_POINTS_A_CELL = 8
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)), np.int32).T


def nearby_points(
    markers: Float[Array, "markers 3"], cloud: Cloud, radius: Scalar
) -> tuple[Int[Array, "candidates markers"], Bool[Array, "candidates markers"]]:
    """Indices that include each marker's points within the radius, unless those crowd, and which of them are real."""
    table = SpatialHash.of(cloud.T, 2 * radius)
    starts, counts = table.around((markers - radius).T, _CORNERS)
    ranks = jnp.arange(_POINTS_A_CELL)[:, None, None]
    return table.point(starts + ranks).reshape(-1, len(markers)), (ranks < counts).reshape(-1, len(markers))
