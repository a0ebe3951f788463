"""Sort points into the cells of a grid with no bounds, to find neighbours in a time that grows linearly."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.core.numerics import Scalar

_PRIMES = np.array([73_856_093, 19_349_663, 83_492_791], np.int32)  # Teschner et al., 2003
_BUCKETS_A_POINT = 8  # so that few cells share a bucket
_MAX_CELL = 1e6  # so that any number fits an integer


class SpatialHash(NamedTuple):
    order: Int[Array, " points"]
    """The points, bucket by bucket. Those that are not finite come last, and are in no bucket."""
    starts: Int[Array, " buckets"]
    counts: Int[Array, " buckets"]
    spacing: Scalar

    @classmethod
    def of(cls, points: Float[Array, "3 points"], spacing: Scalar) -> Self:
        size = 1 << (_BUCKETS_A_POINT * points.shape[1]).bit_length()
        homes = jnp.where(jnp.isfinite(points).all(axis=0), _buckets(_cells(points, spacing), size), size)
        order = jnp.argsort(homes).astype(jnp.int32)
        counts = jnp.zeros(size, jnp.int32).at[homes].add(1, mode="drop")
        starts = (
            jnp.full(size, len(order), jnp.int32)
            .at[homes[order]]
            .min(jnp.arange(len(order), dtype=jnp.int32), mode="drop")
        )
        return cls(order, starts, counts, spacing)

    def around(
        self, places: Float[Array, "3 places"], offsets: Int[np.ndarray, "3 cells"]
    ) -> tuple[Int[Array, "cells places"], Int[Array, "cells places"]]:
        """For the cells at these offsets from each place's own, where their points start in `order`, and how many."""
        buckets = _buckets(_cells(places, self.spacing)[:, None] + offsets[..., None], len(self.counts))
        return self.starts[buckets], self.counts[buckets]

    def point(self, rank: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return self.order[jnp.minimum(rank, len(self.order) - 1)]


def _cells(points: Float[Array, "3 points"], spacing: Scalar) -> Int[Array, "3 points"]:
    return jnp.floor(jnp.nan_to_num(points / spacing).clip(-_MAX_CELL, _MAX_CELL)).astype(jnp.int32)


def _buckets(cells: Int[Array, "3 *shape"], size: int) -> Int[Array, "*shape"]:
    return (cells[0] * _PRIMES[0] + cells[1] * _PRIMES[1] + cells[2] * _PRIMES[2]) & (size - 1)
