"""Finds where a cloth already crosses itself or a mesh."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.elements import Corners, Elements
from jaxsar.cloth.contact.geometry import TOUCHING, Points
from jaxsar.core.backend import barrier
from jaxsar.core.box_tree import Indices, take
from jaxsar.core.numerics import as_floats, cross3, dot3, total

_ON_A_MESH = 2e-5  # m; cloth that starts nearer is on neither side


def piercings(elements: Elements, points: Points) -> tuple[Int[Array, ""], Float[Array, "5 room"]]:
    """How many edges pierce a triangle, or end on one where a mesh is involved, and the points of both."""
    kinds, table = [elements.edges_on_faces, elements.faces_on_edges], barrier(points.T)

    def judge(who: Indices, own: Corners, other: Corners) -> tuple[Array, Array]:
        nodes = jnp.where(who < len(kinds[0].elements), jnp.vstack([own[:2], other]), jnp.vstack([other[:2], own]))
        start, end, a, b, c = (barrier(take(table, each).T) for each in nodes)
        return _pierces(start, end, a, b, c, elements.owners(nodes) > 0), as_floats(nodes)

    count, _, nodes = elements.search(kinds, points, jnp.full_like(points[0], _ON_A_MESH), judge, 5)
    return count, nodes


def _pierces(start: Points, end: Points, a: Points, b: Points, c: Points, or_touches: Array) -> Array:
    normal = cross3(b - a, c - a)
    normal /= jnp.sqrt(dot3(normal, normal) + 1e-30)
    first, last = (dot3(each - a, normal) for each in (start, end))

    def within(point: Points) -> Array:
        sides = (dot3(cross3(q - p, point - p), normal) for p, q in ((a, b), (b, c), (c, a)))
        return (functools.reduce(jnp.minimum, sides) >= 0) & (dot3(normal, normal) > 0.5)

    through = (first * last < 0) & (jnp.minimum(jnp.abs(first), jnp.abs(last)) > TOUCHING)
    touches = total((jnp.abs(height) < _ON_A_MESH) & within(each) for height, each in ((first, start), (last, end)))
    return (through & within(start + first / (first - last) * (end - start))) | (or_touches & touches)
