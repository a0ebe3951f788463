"""Moves values between the nodes of a mesh and the corners of its edges or triangles."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.core.backend import fan_out, linear_map

_MAX_PATTERNS, _MAX_SLOTS_PER_ELEMENT = 16, 2.2


class Stencil:
    """Elements, one in each slot, whose corners are found by indexing."""

    def __init__(self, node_count: int, nodes: Int[np.ndarray, "slots corners"]) -> None:
        self.node_count, self.nodes, self.used = node_count, nodes, np.ones(len(nodes), bool)

    def lay_out(self, values: Float[Array, "*axes elements"], empty: float = 0.0) -> Float[Array, "*axes slots"]:
        return values

    def corners(self, values: Float[Array, "*axes nodes"]) -> list[Float[Array, "*axes slots"]]:
        return [values[..., corner] for corner in self.nodes.T]

    def onto_nodes(self, values: Sequence[Float[Array, "*axes slots"]]) -> Float[Array, "*axes nodes"]:
        """Add up what each corner gives to its node. Empty slots must give zero."""
        total = jnp.zeros((*values[0].shape[:-1], self.node_count), values[0].dtype)
        for corner, each in zip(self.nodes.T, values, strict=True):
            total = total.at[..., corner].add(each)
        return total


class Shifted(Stencil):
    """Elements that are shifted copies of one, as on a grid. Slicing is then several times as fast as indexing.

    The slots run past both ends of the nodes, so that the way back to the nodes is by slices too. A slot for which
    the mesh has no element still reads something, and `lay_out` fills it with `empty`.
    """

    def __init__(self, node_count: int, elements: np.ndarray, members: Int[np.ndarray, " members"], halo: int) -> None:
        lowest = elements[members].min(axis=1)
        self._shifts, self._halo = (elements[members[0]] - lowest[0]).tolist(), halo
        self._reach = max(self._shifts)
        firsts = np.arange(-self._reach, node_count)
        super().__init__(node_count, (firsts[:, None] + self._shifts).clip(0, node_count - 1))
        self._elements = np.full(len(firsts), -1)
        self._elements[lowest + self._reach] = members
        self.used = self._elements >= 0

    def lay_out(self, values: Float[Array, "*axes elements"], empty: float = 0.0) -> Float[Array, "*axes slots"]:
        return jnp.where(self.used, values[..., np.maximum(self._elements, 0)], empty)

    def corners(self, values: Float[Array, "*axes nodes"]) -> list[Float[Array, "*axes slots"]]:
        return linear_map(self._spread, self._collect, values)

    def onto_nodes(self, values: Sequence[Float[Array, "*axes slots"]]) -> Float[Array, "*axes nodes"]:
        return fan_out(linear_map(self._collect, self._spread, *jnp.broadcast_arrays(*values))[0])

    def _spread(self, barrier: Callable[[Array], Array], values: Array) -> list[Array]:
        # Padding that is fused into a loop keeps that loop from being vectorised.
        padded = barrier(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(self._halo,) * 2]))
        firsts = (self._halo - self._reach + shift for shift in self._shifts)
        return [padded[..., first : first + len(self.nodes)] for first in firsts]

    def _collect(self, barrier: Callable[[Array], Array], *values: Array) -> list[Array]:
        firsts = zip((self._reach - shift for shift in self._shifts), values, strict=True)
        parts = (each[..., first : first + self.node_count] for first, each in firsts)
        # One loop over the arrays of all stencils would not be vectorised either.
        return [barrier(functools.reduce(jnp.add, parts))]


def stencils(node_count: int, elements: Int[np.ndarray, "elements corners"]) -> list[Stencil]:
    """Each element is in one of them."""
    patterns, pattern_of = np.unique(elements - elements[:, :1], axis=0, return_inverse=True)
    halo = int(np.ptp(patterns, axis=1).max())
    sparse = len(patterns) * (node_count + halo) > _MAX_SLOTS_PER_ELEMENT * len(elements)
    # Two elements on the same nodes would share a slot.
    if len(patterns) > _MAX_PATTERNS or sparse or len(np.unique(elements, axis=0)) < len(elements):
        return [Stencil(node_count, elements)]
    return [Shifted(node_count, elements, np.flatnonzero(pattern_of.ravel() == k), halo) for k in range(len(patterns))]
