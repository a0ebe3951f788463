"""Lists the nodes and triangles, and the pairs of edges, that may meet soon.

Each point gets a ball in which it is expected to stay. The list holds all that could touch while they do, and is made
anew before one leaves. Points count from the cloth's mean, so a cloth that flies as a whole keeps its list.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.contact.elements import Corners, Elements
from jaxsar.cloth.contact.geometry import TOUCHING, Patch, Points, Values
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import barrier, most_in_any_member
from jaxsar.core.box_tree import Indices, take
from jaxsar.core.numerics import Scalar, as_floats, cross3, dot3, norm3

BODY_SKIN = 1e-3  # m; cloth keeps this far from a mesh
_AT_REST = 0.7  # neighbours that are built nearer than the thickness, as on a fine mesh, keep this share of that
_SWELLING = 0.05  # m/s; layers that are built nearer part this gently
_LOOK_AHEAD = 0.05  # s
_TRAVEL = 0.1  # of an edge; how far a typical node may move during the life of a list
_SLACK = 0.04  # of an edge; the radius of a ball at rest
_SPREAD = 0.25  # a node may be struck, so each ball grows by this share of the typical travel
_FASTEST = 8  # typical travels that any one point may make


class NearList(NamedTuple):
    """All floats, as the loops need."""

    found: Array
    """How many, which may exceed the room that there is."""
    keys: Float[Array, "2 room"]
    """The seeker and the target of each pair, in rising order."""
    nodes: Float[Array, "4 room"]
    """In the order of a `Patch`."""
    limits: Float[Array, "2 room"]
    """The most thickness that each pair may have at time zero, and later."""
    centres: Points
    radii: Values

    def limit(self, time: Scalar) -> Values:
        return jnp.minimum(self.limits[0] + _SWELLING * jnp.maximum(time, 0), self.limits[1])


class NearPairs:
    def __init__(self, cloth: Cloth, room: int | None) -> None:
        self.elements = elements = Elements(cloth, room)
        mesh, own, rest = cloth.mesh, cloth.self_collision, elements.rest
        skins = (BODY_SKIN + jnp.maximum(each.margin, 0) for each in elements.meshes.values())
        self.thickness = jnp.stack([own.thickness if own else as_floats(0), *skins])
        """Between layers, and then on each mesh."""
        self._edges = range(mesh.node_count, mesh.node_count + len(mesh.edges))
        lengths = norm3(rest[:, mesh.edges[:, 0]] - rest[:, mesh.edges[:, 1]])
        self._edge, (a, b, c) = lengths.mean(), rest[:, mesh.triangles.T].swapaxes(0, 1)
        heights = norm3(cross3(b - a, c - a)) / jnp.stack([norm3(b - a), norm3(c - b), norm3(a - c)]).max(axis=0)
        # No neighbour in the mesh is nearer to a node than this.
        self._spacing = (
            jnp.ones_like(rest[0]).at[mesh.edges].min(lengths[:, None]).at[mesh.triangles].min(heights[:, None])
        )

    def empty(self) -> NearList:
        room, rest = self.elements.room, self.elements.rest
        return NearList(*map(jnp.zeros, ((), (2, room), (4, room), (2, room), rest.shape, rest.shape[1:])))

    def is_face(self, seekers: Array) -> Bool[Array, " pairs"]:
        return (seekers < self._edges.start) | (seekers >= self._edges.stop)

    def urgency(self, near: NearList, points: Points, velocities: Points) -> Array:
        """One over the time until a point leaves its ball."""
        offset, velocity = barrier((self._about_mean(points) - near.centres, self._about_mean(velocities)))
        spare, outwards = near.radii**2 - dot3(offset, offset), dot3(offset, velocity)
        rates = (outwards + jnp.sqrt(outwards**2 + dot3(velocity, velocity) * jnp.abs(spare))) / spare
        return barrier(jnp.where(spare > 0, rates, jnp.inf)).max()

    def search(self, points: Points, velocities: Points) -> NearList:
        elements, points, velocities = self.elements, self._about_mean(points), self._about_mean(velocities)
        speeds, thickness = norm3(velocities), jax.lax.stop_gradient(self.thickness)
        typical = jnp.sqrt((speeds[: elements.nodes] ** 2).mean())
        ahead = jnp.minimum(_LOOK_AHEAD, _TRAVEL * self._edge / jnp.maximum(typical, speeds.max() / _FASTEST))
        centres, radii = points + ahead / 2 * velocities, ahead * (speeds / 2 + _SPREAD * typical) + _SLACK * self._edge
        table = barrier(jnp.vstack([centres, radii, elements.rest, self._spacing]).T)

        def judge(who: Indices, own: Corners, other: Corners) -> tuple[Array, Array]:
            node, edge, face = map(
                jnp.stack, ([own[0], *other], [own[0], other[0], own[1], other[1]], [other[0], *own])
            )
            nodes = barrier(jnp.where(who < self._edges.start, node, jnp.where(who < self._edges.stop, edge, face)))
            is_face, owners, rows = (
                self.is_face(who),
                elements.owners(nodes),
                [barrier(take(table, each).T) for each in nodes],
            )
            now, at_rest = (_distance([row[part] for row in rows], is_face) for part in (slice(3), slice(4, 7)))
            a, b, c, d = (row[3] for row in rows)
            reach = jnp.where(is_face, a + jnp.maximum(jnp.maximum(b, d), c), jnp.maximum(a, c) + jnp.maximum(b, d))
            spacing = jnp.minimum(jnp.minimum(rows[0][7], rows[1][7]), jnp.minimum(rows[2][7], rows[3][7]))
            limits = jnp.where(owners > 0, 1, _AT_REST * jnp.stack([at_rest, jnp.maximum(at_rest, spacing)]))
            # Parts that were built in one place, as at a seam that is not welded, count as joined.
            apart = (owners > 0) | (at_rest > TOUCHING)
            return apart & (now < jnp.minimum(take(thickness, owners), limits[1]) + reach), jnp.vstack(
                [as_floats(nodes), limits]
            )

        # Layers are both grown by half their thickness, and a mesh by the rest of its own.
        growth = jnp.maximum(thickness - thickness[0] / 2, 0)[np.repeat(np.arange(len(elements.sizes)), elements.sizes)]
        kinds = [elements.nodes_on_faces, elements.edges_on_edges, elements.faces_on_tips]
        count, keys, values = elements.search(kinds, centres, radii + growth, judge, 6)
        return NearList(as_floats(count), keys, values[:4], values[4:], centres, radii)

    def _about_mean(self, values: Points) -> Points:
        return values - values[:, : self.elements.nodes].mean(axis=1, keepdims=True)

    def sources(self, new: NearList, old: NearList) -> Int[Array, " room"]:
        """Where each pair was in the old list, or past its end."""
        chunk, room = self.elements.chunk, self.elements.room

        def one(number: Array, sources: Array) -> Array:
            who, target = jax.lax.dynamic_slice_in_dim(new.keys, number * chunk, chunk, 1)

            def bisect(turn: Array, place: Array) -> Array:
                further = place + (1 << (turns - 1 - turn))
                seeker, other = (take(each, jnp.minimum(further, room - 1)) for each in old.keys)
                passed = (further < old.found) & ((seeker < who) | ((seeker == who) & (other <= target)))
                return jnp.where(passed, further, place)

            place = jax.lax.fori_loop(0, turns, bisect, jnp.zeros(chunk, jnp.int32))
            same = (take(old.keys[0], place) == who) & (take(old.keys[1], place) == target) & (place < old.found)
            return jax.lax.dynamic_update_slice_in_dim(sources, jnp.where(same, place, room), number * chunk, 0)

        turns = most_in_any_member(32 - jax.lax.clz(old.found.astype(jnp.int32)))
        chunks = most_in_any_member(-(-jnp.minimum(new.found.astype(jnp.int32), room) // chunk))
        return jax.lax.fori_loop(0, chunks, one, jnp.full(room, room, jnp.int32))


def _distance(nodes: list[Points], is_face: Array) -> Values:
    patch = Patch.of(nodes, is_face)
    return barrier(norm3(barrier(patch.at(*patch.nearest(is_face)))))
