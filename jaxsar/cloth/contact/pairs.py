"""Contact between listed pairs: of the cloth with itself, and with mesh obstacles.

Reading and writing nodes by index is what costs, so a sweep does each once. It checks the velocities that it is given,
and its correction acts after they have been used. A pair therefore claims its nodes a few steps before it needs them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.courses import Course, Moment
from jaxsar.cloth.contact.geometry import Patch, Points, Values, node_weights, share_along
from jaxsar.cloth.contact.law import FAINT, Push, Touch, give_of, urgency
from jaxsar.cloth.contact.near_pairs import NearList, NearPairs
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import barrier, joined, rarely
from jaxsar.core.box_tree import take
from jaxsar.core.chunks import over_chunks
from jaxsar.core.numerics import Field, Scalar, as_floats, cross3, dot3, norm3, reciprocal, total

# A correction that acts late is one more spring to an explicit step, which has none to spare. A sweep therefore goes
# only part of the way, and the forces see a share of it early. These two keep every mode of the linear problem stable.
_RELAXATION = 0.5
FORESIGHT = 0.25
_GRAZE = 0.1  # of the thickness; a deeper overlap is met head on
_STEPS_AHEAD = 3
_IDLE = 0.1  # the claim of a pair that does not yet press
_ALERT = 0.02  # of the thickness; a pair that will come this near to touching begins to claim its nodes


class Held(NamedTuple):
    """What the pairs carry from one sweep to the next."""

    pairs: Float[Array, "4 room"]
    """The force and the claim of each."""
    claims: Float[Array, " nodes"]


class Listed(NamedTuple):
    """A `NearList`, as a sweep reads it."""

    nodes: Int[Array, "4 room"]
    owners: Int[Array, " room"]
    is_face: Array
    used: Array
    limit: Values


class Pairs:
    def __init__(self, cloth: Cloth, things: int, room: int | None) -> None:
        self.near, self._things = NearPairs(cloth, room), things
        self.elements = self.near.elements
        self._bodies = list(self.elements.meshes.values())
        own = cloth.self_collision
        self._friction = jnp.stack([own.friction if own else as_floats(0), *(each.friction for each in self._bodies)])
        self._give = give_of(cloth)

    def nothing_held(self) -> Held:
        return Held(jnp.zeros((4, self.elements.room)), jnp.zeros(self.elements.nodes))

    def vertices(self, time: Scalar) -> Points:
        return jnp.concatenate([jnp.zeros((0, 3)), *(each.vertices_at(time) for each in self._bodies)]).T

    def course(self, time: Scalar, span: Scalar, centre: Float[Array, "3 1"]) -> Course:
        course = Course.of(self.vertices, time, span)
        return barrier(course._replace(start=course.start - centre))

    def points(self, course: Course, moment: Moment, positions: Field, velocities: Field) -> tuple[Points, Points]:
        if not self._bodies:
            return positions, velocities
        vertices, speeds = course.at(moment)
        return joined([positions, vertices], 1), joined([velocities, speeds], 1)

    def renewed(
        self, needed: Array, near: NearList, held: Held, points: Points, velocities: Points
    ) -> tuple[NearList, Held]:
        def search() -> tuple[NearList, Array]:
            new = self.near.search(*jax.lax.stop_gradient((points, velocities)))
            sources = self.near.sources(new, near)
            return new, held.pairs.at[:, sources].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        near = jax.lax.stop_gradient(near)
        new, pairs = rarely(needed, search, (near, held.pairs))
        return new, held._replace(pairs=pairs)

    def listed(self, near: NearList, time: Scalar) -> Listed:
        used = jnp.arange(self.elements.room) < near.found
        nodes = near.nodes.astype(jnp.int32)
        limit = jnp.where(used, jax.lax.stop_gradient(near.limit(time)), 1)
        return barrier(Listed(nodes, self.elements.owners(nodes), self.near.is_face(near.keys[0]), used, limit))

    def sweep(
        self, count: Array, listed: Listed, held: Held, points: Points, velocities: Points, dt: Scalar
    ) -> tuple[Held, Push, Array]:
        """With the `urgency` of the velocities that it was given."""
        nodes, near = self.elements.nodes, self.near
        gives = jnp.pad(jnp.stack([self._give * held.claims, self._give]), ((0, 0), (0, points.shape[1] - nodes)))
        shared = barrier(joined([points, velocities, gives]).T), near.thickness, self._friction, as_floats(dt)
        sums = jnp.zeros((nodes + len(self._bodies) + 1, 4)), jnp.zeros(self.elements.chunk)
        count = jnp.minimum(count.astype(jnp.int32), self.elements.room)
        work = functools.partial(_sweep, nodes)
        pairs, (sums, rates) = over_chunks(work, self.elements.chunk, count, listed, shared, held.pairs, sums)
        loads = jnp.zeros((self._things, 3)).at[np.array(list(self.elements.meshes), int)].set(sums[nodes + 1 :, :3])
        sums = barrier(sums[:nodes].T)
        return Held(pairs, sums[3]), Push(sums[:3], loads), jax.lax.stop_gradient(rates).max()


def _sweep(count: int, listed: Listed, shared: Any, held: Array, sums: Any) -> tuple[Array, Any]:
    (table, thickness, friction, dt), is_face = shared, listed.is_face
    rows = [barrier(take(table, each).T) for each in listed.nodes]
    patch, motion = (Patch.of([row[part] for row in rows], is_face) for part in (slice(3), slice(3, 6)))
    u, v = patch.nearest(is_face)
    line, velocity = barrier((jnp.where(listed.used, patch.at(u, v), 1), motion.at(u, v)))
    on_border, side = patch.border(u, v, is_face)
    # Rounding leaves some of the line along a long side.
    line = barrier(line - jax.lax.stop_gradient(barrier(share_along(line, side)) * side))
    weights, distance = barrier((node_weights(u, v, is_face), norm3(line)))
    normal = barrier(line / distance)
    thickness, friction = barrier(
        (jnp.minimum(take(thickness, listed.owners), listed.limit), take(friction, listed.owners))
    )
    lightness = barrier(total(weight**2 * row[7] for weight, row in zip(weights, rows, strict=True)))
    crowded = total(jnp.abs(weight) * row[6] for weight, row in zip(weights, rows, strict=True))
    # The weights have moved a little since the claims were added up.
    mass = barrier(held[3] * reciprocal(jnp.maximum(crowded, held[3] * lightness) + 1e-6 * lightness + 1e-9))
    touch = Touch(normal, distance - thickness, thickness, friction, lightness)
    # What slides past a side curves away from it. Without this, cloth would trip on each side in a flat surface.
    past = dot3(velocity, velocity) - dot3(velocity, normal) ** 2 - share_along(velocity, side) * dot3(velocity, side)
    curving = jnp.where(on_border, past * dt / distance, 0) * jnp.clip(1 + touch.gap / (_GRAZE * thickness), 0, 1)
    velocity = barrier(velocity + barrier(curving) * normal)
    force = touch.corrected(held[:3], velocity, _RELAXATION * mass, dt, 2 * dt)
    soon = touch.gap + _STEPS_AHEAD * dt * jnp.minimum(dot3(velocity, normal), 0)
    claim = _IDLE * jnp.clip(1 - soon / (_ALERT * thickness), 0, 1) + dot3(force, normal) * lightness / FAINT
    held = barrier(jnp.where(listed.used, jnp.concatenate([force, barrier(jnp.clip(claim, 0, 1))[None]]), 0))

    rates = _urgency(*jax.lax.stop_gradient((patch, motion, normal, thickness)), is_face)
    # All the vertices of a mesh share one row, which adds up its load.
    places = jnp.where(listed.nodes < count, listed.nodes, count + listed.owners)
    weights = jnp.stack(weights)[:, None]
    parts = barrier(jnp.where(np.arange(4)[:, None] < 3, weights, jnp.abs(weights)) * held)
    added = (
        sums[0]
        .at[barrier(places)]
        .add(barrier(parts.swapaxes(1, 2)), mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return held, (added, jnp.maximum(sums[1], jnp.where(listed.used, rates, 0)))


def _urgency(patch: Patch, motion: Patch, normal: Points, thickness: Values, is_face: Array) -> Values:
    """Either of two planes may prove a pair safe. Across a wide triangle, rounding tilts the first one too much."""
    facing = barrier(cross3(patch.first, patch.second))
    facing = barrier(facing * barrier(jnp.sign(dot3(facing, patch.corner)) / norm3(facing)))
    rates = []
    for each in (normal, facing):
        heights, speeds = patch.heights(each, is_face), [-speed for speed in motion.heights(each, is_face)]
        rates.append(urgency(functools.reduce(jnp.minimum, heights), thickness, heights, speeds))
    return jnp.minimum(*rates)
