"""Find the points near each marker in a time that grows linearly, by hashing space into cells."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.numerics import Scalar
from jaxsar.tracking.association.assignment import Cloud

_POINTS_A_CELL = 8
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)), np.int32).T
_PRIMES = np.array([73_856_093, 19_349_663, 83_492_791], np.int32)


def nearby_points(
    markers: Float[Array, "markers 3"], cloud: Cloud, radius: Scalar
) -> tuple[Int[Array, "candidates markers"], Bool[Array, "candidates markers"]]:
    """Indices that include each marker's points within the radius, unless those crowd, and which of them are real."""
    size = 1 << (8 * len(cloud)).bit_length()

    def keys(cells: Array) -> Array:
        return (cells[0] * _PRIMES[0] + cells[1] * _PRIMES[1] + cells[2] * _PRIMES[2]) & (size - 1)

    def cells(points: Array) -> Array:
        return jnp.floor(jnp.nan_to_num(points.T / (2 * radius)).clip(-1e6, 1e6)).astype(jnp.int32)

    homes = jnp.where(jnp.isfinite(cloud).all(axis=1), keys(cells(cloud)), size)
    order, counts = jnp.argsort(homes).astype(jnp.int32), jnp.zeros(size + 1, jnp.int32).at[homes].add(1)
    starts = jnp.full(size + 1, len(cloud) - 1).at[homes[order]].min(jnp.arange(len(cloud)))
    wanted = keys(cells(markers - radius)[:, None] + _CORNERS[..., None])
    ranks = jnp.arange(_POINTS_A_CELL)[:, None, None]
    candidates = order[jnp.minimum(starts[wanted] + ranks, len(cloud) - 1)]
    return candidates.reshape(-1, len(markers)), (ranks < counts[wanted]).reshape(-1, len(markers))
