"""The shortest line between a point and a triangle, or between two edges."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.backend import barrier
from jaxsar.core.numerics import dot3, reciprocal

Points = Float[Array, "3 count"]
Values = Float[Array, " count"]
Flags = Bool[Array, " count"] | bool
TOUCHING = 1e-6  # m; what is nearer cannot be told apart
# The nearest points of edges that are almost parallel leap from end to end. Their derivatives are held to those that
# they have at this squared sine of the angle.
_PARALLEL = 1e-2


class Patch(NamedTuple):
    """All the lines from one part to another, as `corner - u first - v second`.

    From a triangle to a point they fill a triangle, and between two edges a parallelogram.
    """

    corner: Points
    first: Points
    second: Points

    @classmethod
    def of(cls, nodes: Sequence[Points], is_face: Flags) -> "Patch":
        """The nodes are a point and then a triangle, or else the starts of two edges and then their ends."""
        a, b, c, d = nodes
        return cls(*barrier((a - b, jnp.where(is_face, c - b, a - c), d - b)))

    def at(self, u: Values, v: Values) -> Points:
        return self.corner - u * self.first - v * self.second

    def border(self, u: Values, v: Values, is_face: Flags) -> tuple[Array, Points]:
        """Whether a place is on the border, and the side that it lies along there, which is zero at a corner."""
        third, on_first, on_second = is_face & (u + v > 1 - 1e-6), (u > 0) & (u < 1), (v > 0) & (v < 1)
        side = jnp.where(on_first, self.first, 0) - jnp.where(on_second & (third | ~on_first), self.second, 0)
        return third | ~(on_first & on_second), barrier(side)

    def nearest(self, is_face: Flags) -> tuple[Values, Values]:
        corner, first, second = self
        pairs = (first, first), (first, second), (second, second), (corner, first), (corner, second)
        a, b, c, p, q = barrier([dot3(*pair) for pair in pairs])
        scale = jax.lax.stop_gradient(1 / (a + c + 1e-10))
        a, b, c, p, q = jnp.maximum(scale * a, 1e-8), scale * b, jnp.maximum(scale * c, 1e-8), scale * p, scale * q
        size, top = a * c - b * b, c * p - b * q
        u = jax.lax.stop_gradient(jnp.clip(top / jnp.maximum(size, 1e-7 * a * c), -1, 2))
        miss, least = top - u * size, jnp.where(is_face, 1e-7, _PARALLEL) * a * c + 1e-9
        u += (miss - jax.lax.stop_gradient(miss)) * reciprocal(jnp.maximum(size, least))
        v = barrier(jnp.clip((q - b * jnp.clip(u, 0, 1)) * reciprocal(c), 0, 1))
        u = jnp.clip((p - b * v) * reciprocal(a), 0, 1)
        # What is nearest in the parallelogram's far half is nearest on the triangle's third side.
        along = jnp.clip((p - q + c - b) * reciprocal(jnp.maximum(a + c - 2 * b, 1e-9)), 0, 1)
        beyond = is_face & (u + v > 1)
        return barrier((jnp.where(beyond, along, u), jnp.where(beyond, 1 - along, v)))

    def heights(self, normal: Points, is_face: Flags) -> list[Values]:
        """Of its four corners. A triangle repeats one."""
        corner, first, second = barrier([dot3(each, normal) for each in self])
        return [corner, corner - first, corner - second, jnp.where(is_face, corner, corner - first - second)]


def node_weights(u: Values, v: Values, is_face: Flags) -> list[Values]:
    """The multiples of a patch's four nodes that add up to its line at `u` and `v`."""
    return [jnp.where(is_face, 1, 1 - u), jnp.where(is_face, u + v - 1, v - 1), jnp.where(is_face, -u, u), -v]


def share_along(vectors: Points, edges: Points) -> Values:
    """The multiple of each edge that is the vector's projection on it. An edge may have no length."""
    return dot3(vectors, edges) * reciprocal(dot3(edges, edges) + 1e-14)
