"""Contact with the obstacles that know their distance. Every node, edge and triangle is tried against each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.courses import Moment, Pose, RigidCourse, alike
from jaxsar.cloth.contact.geometry import TOUCHING, Patch, Points, Values, share_along
from jaxsar.cloth.contact.law import FAINT, Push, Touch, give_of, urgency
from jaxsar.cloth.contact.obstacles import Obstacle
from jaxsar.cloth.meshes.stencil import Joined, Stencil, stencils
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.backend import barrier
from jaxsar.core.numerics import Field, Scalar, as_floats, cross3, dot3, held_constant, norm3, reciprocal, total

SKIN = 4e-4  # m; cloth keeps this far from a shape that is not flat, so that a sharp edge has a direction to push in
Forces = list[list[Float[Array, "obstacles 3 slots"]]]
"""For each stack of obstacles, at the nodes, the edges and the triangles."""
Guarded = list[list[Float[Array, "obstacles slots"]]]
"""One for each element that has been clear. The others are still being pushed out of where they started."""
_CLEAR = 0.2  # of the cushion
_DESCENTS = 40


class _Nodes(Stencil):
    def corners(self, values: Array) -> list[Array]:
        return [values]

    def onto_nodes(self, values: Sequence[Array]) -> Array:
        return values[0]


class _Nearest(NamedTuple):
    """The point of each element that is nearest to one obstacle."""

    weights: list[Values]
    inside: Bool[Array, " slots"]
    """Otherwise the point belongs to a smaller element, which takes the force."""
    distance: Values
    normal: Points
    heights: list[Values]
    """Of the corners, along the normal."""


class Sweep(NamedTuple):
    forces: Forces
    push: Push
    seen: list[tuple[Pose, list[_Nearest]]]


class Shapes:
    def __init__(self, cloth: Cloth, start: ClothState, things: int) -> None:
        mesh, count = cloth.mesh, cloth.mesh.node_count
        numbers = [number for number, each in enumerate(cloth.obstacles) if not isinstance(each, MeshObstacle)]
        stacks, self._things, self._free = alike(cloth.obstacles, numbers), things, cloth.is_free
        self._stacks = [(members, eqx.filter_vmap(lambda each: each._rounded())(stack)) for members, stack in stacks]
        self._elements: list[Stencil] = [_Nodes(count, np.arange(count)[:, None])]
        if not all(stack.flat for _, stack in self._stacks):
            self._elements += [Joined(stencils(count, each)) for each in (mesh.edges, mesh.triangles) if len(each)]
        self._give = give_of(cloth)
        self._gives = [
            [jnp.where(elements.used, each, 1) for each in elements.corners(self._give)] for elements in self._elements
        ]
        self._counted = [eqx.filter_vmap(lambda each: self._count(each, start))(stack) for _, stack in self._stacks]

    def _count(self, obstacle: Obstacle, start: ClothState) -> list[Array]:
        """What a pin holds inside an obstacle from the start, as on a curtain's rod, is left alone."""
        if self._free.all():
            return [jnp.asarray(elements.used) for elements in self._of(obstacle)]
        found = zip(
            self._of(obstacle), self._look(obstacle, Pose.of(obstacle, start.time), start.positions.T), strict=True
        )
        return [
            ((near.distance > -obstacle._depth() / 2) | self._free[elements.nodes].all(axis=1)) & elements.used
            for elements, near in found
        ]

    def _of(self, obstacle: Obstacle) -> list[Stencil]:
        return self._elements[:1] if obstacle.flat else self._elements

    def untouched(self) -> tuple[Forces, Guarded]:
        guarded = jax.tree.map(lambda each: jnp.zeros(each.shape), self._counted)
        return jax.tree.map(lambda each: jnp.zeros((len(each), 3, each.shape[1])), guarded), guarded

    def courses(self, time: Scalar, span: Scalar) -> list[RigidCourse]:
        return [
            eqx.filter_vmap(lambda each: RigidCourse.of(each, as_floats(time), span))(stack)
            for _, stack in self._stacks
        ]

    def lifted(self, state: ClothState) -> ClothState:
        """With the free nodes that are too deep put on the surface. A filter's guess may lie anywhere."""

        def lift(obstacle: Obstacle) -> tuple[Field, Values]:
            pose = Pose.of(obstacle, state.time)
            distance, normal = obstacle.surface(pose.local(state.positions.T))
            sunk = (distance - obstacle.margin < -0.9 * obstacle._depth()) & self._free
            return jnp.where(sunk, (obstacle.margin - distance) * pose.outwards(normal), 0), sunk

        for _, stack in self._stacks:
            lifts, sunk = eqx.filter_vmap(lift)(stack)
            state = state._replace(positions=state.positions + (lifts.sum(axis=0) / jnp.maximum(sunk.sum(axis=0), 1)).T)
        return state

    def depths(self, state: ClothState) -> Float[Array, "things nodes"]:
        """How far each node, or an edge or a triangle beside it, is inside. It is zero unless that is too far."""

        def of(obstacle: Obstacle, counted: list[Array]) -> Values:
            pose, depths = Pose.of(obstacle, state.time), jnp.zeros(len(self._free))
            distances = [near.distance for near in self._look(obstacle, pose, state.positions.T)]
            for elements, distance, counts in zip(self._of(obstacle), distances, counted, strict=True):
                if elements.nodes.shape[1] == 3:
                    distance = jnp.minimum(
                        distance, _deepest(obstacle, *elements.corners(pose.local(state.positions.T)))
                    )
                # An element is as deep as its corner, and the node says better where that is.
                deeper = jnp.where(counts, -distance - TOUCHING * (elements.nodes.shape[1] - 1), 0)
                depths = depths.at[elements.nodes[:, 0]].max(deeper)
            return jnp.where(depths > obstacle._start_depth(), depths, 0)

        depths = jnp.zeros((self._things, len(self._free)))
        for (numbers, stack), counted in zip(self._stacks, self._counted, strict=True):
            depths = depths.at[numbers].set(eqx.filter_vmap(of)(stack, counted))
        return depths

    def sweep(
        self,
        forces: Forces,
        courses: list[RigidCourse],
        moment: Moment,
        positions: Field,
        velocities: Field,
        dt: Scalar,
    ) -> Sweep:
        def ask(obstacle: Obstacle, course: RigidCourse, forces: list[Points], counted: list[Array]) -> Any:
            pose, skin = course.at(obstacle, moment), 0 if obstacle.flat else SKIN
            found, relative = self._look(obstacle, pose, positions), pose.relative(positions, velocities)
            asked, claims = [], []
            for elements, gives, near, force, counts in zip(
                self._elements, self._gives, found, forces, counted, strict=False
            ):
                velocity = barrier(_mean(near.weights, elements.corners(relative)))
                lightness = _mean([each**2 for each in near.weights], gives)
                touch = Touch(near.normal, near.distance - skin, skin + obstacle._depth(), obstacle.friction, lightness)
                closing = jax.nn.relu(-dot3(velocity, near.normal) - touch.gap / dt)
                need = closing / dt + jax.nn.relu(dot3(force, near.normal)) * lightness
                claim = barrier(jnp.where(counts & near.inside, jnp.minimum(need / FAINT, 1), 0))
                asked.append((touch, velocity, claim))
                claims.append(elements.onto_nodes([claim * each for each in near.weights]))
            return (pose, found), asked, total(claims)

        def answer(found: list[_Nearest], asked: list[Any], forces: list[Points]) -> tuple[list[Points], Field]:
            answers, fields = [], []
            for elements, near, (touch, velocity, claim), force in zip(
                self._elements, found, asked, forces, strict=False
            ):
                mass = barrier(
                    claim * reciprocal(_mean(near.weights, elements.corners(shared)) + 1e-6 * touch.lightness)
                )
                answers.append(touch.corrected(jnp.where(claim > 0, force, 0), velocity, mass, dt, dt))
                fields.append(elements.onto_nodes([each * answers[-1] for each in near.weights]))
            return answers, total(fields)

        stacks = zip(self._stacks, courses, forces, self._counted, strict=True)
        seen, asked, claims = zip(*(eqx.filter_vmap(ask)(stack, *rest) for (_, stack), *rest in stacks), strict=True)
        shared = self._give * total(each.sum(axis=0) for each in claims)
        answers = [jax.vmap(answer)(found, *rest) for (_, found), *rest in zip(seen, asked, forces, strict=True)]
        loads = jnp.zeros((self._things, 3), positions.dtype)
        for (numbers, _), (_, fields) in zip(self._stacks, answers, strict=True):
            loads = loads.at[numbers].set(-fields.sum(axis=2))
        push = Push(total(fields.sum(axis=0) for _, fields in answers), loads)
        return Sweep([each for each, _ in answers], push, list(seen))

    def danger(
        self, sweep: Sweep, guarded: Guarded, positions: Field, velocities: Field, dt: Scalar
    ) -> tuple[Guarded, Array, Array]:
        """With the `urgency` of this motion, and how deep the cloth is."""

        def of(
            obstacle: Obstacle, pose: Pose, found: list[_Nearest], counted: list[Array], guarded: list[Array]
        ) -> Any:
            relative, depth, worst, after = pose.relative(positions, velocities), obstacle._depth(), [], []
            # No plane parts cloth from a hollow shape, nor for long from one that turns.
            astray = None if pose.spin is None else jnp.minimum(norm3(pose.spin) * dt, 1)
            astray, cushion = astray if obstacle.convex else 1, depth + (0 if obstacle.flat else SKIN)
            for elements, near, counts, guards in zip(self._elements, found, counted, guarded, strict=False):
                speeds = [-dot3(each, near.normal) for each in elements.corners(relative)]
                if astray is not None:
                    fastest = elements.corners(norm3(relative))
                    speeds = [(1 - astray) * a + astray * b for a, b in zip(speeds, fastest, strict=True)]
                clearance = near.distance + depth
                heights = [each + depth if obstacle.convex else clearance for each in near.heights]
                after.append(as_floats(counts & ((guards > 0) | (clearance > _CLEAR * cushion))))
                rates = barrier(jnp.where(after[-1] > 0, urgency(clearance, cushion, heights, barrier(speeds)), 0))
                worst.append(jnp.stack([rates.max(), barrier(jnp.where(counts, -near.distance, 0)).max()]))
            return after, jnp.stack(worst).max(axis=0)

        seen, guarded, positions, velocities, dt = jax.lax.stop_gradient(
            (sweep.seen, guarded, positions, velocities, dt)
        )
        stacks = zip(self._stacks, seen, self._counted, guarded, strict=True)
        after, worst = zip(
            *(eqx.filter_vmap(of)(held_constant(stack), *each, *rest) for (_, stack), each, *rest in stacks),
            strict=True,
        )
        rate, depth = jnp.concatenate(worst).max(axis=0)
        return list(after), rate, depth

    def _look(self, obstacle: Obstacle, pose: Pose, positions: Field) -> list[_Nearest]:
        local, found = barrier(pose.local(positions)), []
        for elements, nearest in zip(self._of(obstacle), (_at_nodes, _on_edges, _on_triangles), strict=False):
            corners = elements.corners(local)
            weights, inside, point, distance, normal = nearest(obstacle, *corners)
            distance, normal = barrier((distance - obstacle.margin, normal))
            heights = [distance + dot3(each - point, normal) for each in corners]
            found.append(_Nearest(weights, inside, distance, barrier(pose.outwards(normal)), heights))
        return found


_Found = tuple[list[Values], Array, Points, Values, Points]


def _at_nodes(obstacle: Obstacle, points: Points) -> _Found:
    return [jnp.ones_like(points[0])], jnp.ones(points.shape[1], bool), points, *obstacle.surface(points)


def _on_edges(obstacle: Obstacle, start: Points, end: Points) -> _Found:
    edge = barrier(end - start)
    share = barrier(obstacle._nearest_on_edges(start, edge))
    inside, share = (share > 0) & (share < 1), jnp.clip(share, 0, 1)
    point = barrier(start + share * edge)
    distance, normal = barrier(obstacle.surface(point))
    normal = barrier(normal - barrier(jnp.where(inside, share_along(normal, edge), 0)) * edge)
    return [1 - share, share], inside, point, distance, normal / norm3(normal)


def _on_triangles(obstacle: Obstacle, origin: Points, *others: Points) -> _Found:
    first, second = barrier([each - origin for each in others])
    facing = barrier(cross3(first, second) * jax.lax.stop_gradient(1 / (dot3(first, first) + 1e-8)))
    facing = barrier(facing / jnp.sqrt(dot3(facing, facing) + 1e-8))
    u, v = Patch(barrier(obstacle._tips(origin + (first + second) / 3, facing) - origin), first, second).nearest(True)
    point = barrier(origin + u * first + v * second)
    distance, normal = barrier(obstacle.surface(point))
    # Where the triangle does not face the tip, one of its edges is nearer.
    agreement = barrier(dot3(normal, facing))
    inside = (u > 0) & (v > 0) & (u + v < 1 - 1e-6) & (jnp.abs(agreement) > 0.5)
    return [1 - u - v, u, v], inside, point, distance, jnp.where(inside, jnp.sign(agreement) * facing, normal)


def _deepest(obstacle: Obstacle, origin: Points, *others: Points) -> Values:
    """The least distance on each triangle, which may be where a rod has been put right through it."""
    first, second = (each - origin for each in others)

    def nearer(_: Array, point: Points) -> Points:
        distance, normal = obstacle.surface(point)
        u, v = Patch(
            point - (distance - obstacle.margin + 2 * obstacle._depth()) * normal - origin, first, second
        ).nearest(True)
        return origin + u * first + v * second

    return obstacle.surface(jax.lax.fori_loop(0, _DESCENTS, nearer, origin + (first + second) / 3))[0] - obstacle.margin


def _mean(weights: Sequence[Values], corners: Sequence[Array]) -> Array:
    return total(weight * corner for weight, corner in zip(weights, corners, strict=True))
