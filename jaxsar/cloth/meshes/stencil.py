"""Moves values between the nodes of a mesh and the corners of its edges or triangles."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.core.backend import barrier, fan_out, joined, linear_map
from jaxsar.core.numerics import total

_MAX_PATTERNS, _MAX_SLOTS_PER_ELEMENT = 20, 2.2
SIDES = (0, 1), (0, 2), (1, 2)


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
        self.shifts, self._halo = (elements[members[0]] - lowest[0]).tolist(), halo
        self._reach = max(self.shifts)
        firsts = np.arange(-self._reach, node_count)
        super().__init__(node_count, (firsts[:, None] + self.shifts).clip(0, node_count - 1))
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
        padded = _padded(barrier, values, self._halo)
        firsts = (self._halo - self._reach + shift for shift in self.shifts)
        return [padded[..., first : first + len(self.nodes)] for first in firsts]

    def _collect(self, barrier: Callable[[Array], Array], *values: Array) -> list[Array]:
        firsts = zip((self._reach - shift for shift in self.shifts), values, strict=True)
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


class Joined(Stencil):
    """The slots of several stencils in a row, so that a long formula is compiled once for them all."""

    def __init__(self, parts: Sequence[Stencil]) -> None:
        super().__init__(parts[0].node_count, np.concatenate([part.nodes for part in parts]))
        self._parts, self.used = parts, np.concatenate([part.used for part in parts])

    def corners(self, values: Float[Array, "*axes nodes"]) -> list[Float[Array, "*axes slots"]]:
        return [joined(each, -1) for each in zip(*(part.corners(values) for part in self._parts), strict=True)]

    def onto_nodes(self, values: Sequence[Float[Array, "*axes slots"]]) -> Float[Array, "*axes nodes"]:
        ends = np.cumsum([len(part.nodes) for part in self._parts])[:-1]
        pieces = zip(*(jnp.split(barrier(each), ends, -1) for each in values), strict=True)
        return total(part.onto_nodes(each) for part, each in zip(self._parts, pieces, strict=True))


class Edges:
    """The edges of triangles that lie in stencils, and the way from the triangles' sides to them."""

    def __init__(self, triangles: Sequence[Stencil]) -> None:
        sides = np.sort(np.concatenate([part.nodes[:, side] for part in triangles for side in SIDES]))
        self._used = np.flatnonzero(np.concatenate([part.used for part in triangles for _ in SIDES]))
        edges, edge_of_side = np.unique(sides[self._used], axis=0, return_inverse=True)
        self._edge_of_side, self._count = edge_of_side.ravel(), len(edges)
        self.stencils = stencils(triangles[0].node_count, edges)
        # For each side, the stencil of its edges, and the numbers of its slots that lie before and after theirs.
        self._overlaps: list[tuple[int, int, int]] = []
        if all(isinstance(part, Shifted) for part in (*triangles, *self.stencils)):
            spans = [len(part.nodes) - part.node_count for part in self.stencils]
            for part in cast(Sequence[Shifted], triangles):
                ends = (sorted(part.shifts[corner] for corner in side) for side in SIDES)
                self._overlaps += [(spans.index(high - low), max(part.shifts) - high, low) for low, high in ends]

    def of_sides(self, values: Sequence[Float[Array, " slots"]]) -> list[Float[Array, " slots"]]:
        """Add up what each of the `SIDES` of each stencil in turn gives to its edge. Empty slots must give zero."""
        if self._overlaps:
            return linear_map(self._collect, self._spread, *values)
        sides = jnp.concatenate(values)[self._used]
        sums = jnp.zeros(self._count, sides.dtype).at[self._edge_of_side].add(sides)
        return [part.lay_out(sums) for part in self.stencils]

    def _collect(self, barrier: Callable[[Array], Array], *values: Array) -> list[Array]:
        parts: list[list[Array]] = [[] for _ in self.stencils]
        for (edges, before, after), each in zip(self._overlaps, values, strict=True):
            parts[edges].append(each[..., before : each.shape[-1] - after])
        return [barrier(functools.reduce(jnp.add, each)) for each in parts]

    def _spread(self, barrier: Callable[[Array], Array], *values: Array) -> list[Array]:
        halo = max(max(before, after) for _, before, after in self._overlaps)
        padded = [_padded(barrier, barrier(each), halo) for each in values]
        ends = ((padded[edges], halo - before, halo - after) for edges, before, after in self._overlaps)
        return [each[..., first : each.shape[-1] - last] for each, first, last in ends]


def _padded(barrier: Callable[[Array], Array], values: Array, halo: int) -> Array:
    """Padding that is fused into a loop keeps that loop from being vectorised."""
    return barrier(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(halo, halo)]))
