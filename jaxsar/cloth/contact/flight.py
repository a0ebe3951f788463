"""Moves a cloth through a short span without letting anything cross.

The nodes fly straight from one kick of the forces to the next. Each turn of the loop corrects the contacts' forces
once, and then flies only as far as is proven safe. Most turns reach the next kick, and a hard blow takes more.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.courses import Moment
from jaxsar.cloth.contact.grippers import Grip, Gripper, Grippers
from jaxsar.cloth.contact.law import Push
from jaxsar.cloth.contact.near_pairs import NearList
from jaxsar.cloth.contact.obstacles import MAX_DEPTH
from jaxsar.cloth.contact.pairs import FORESIGHT, Held, Pairs
from jaxsar.cloth.contact.shapes import Forces, Guarded, Shapes
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.backend import barrier
from jaxsar.core.loops import repeat_while
from jaxsar.core.numerics import Field, Scalar, as_floats, total

Accelerations = Callable[[Field, Field, Scalar], Field]
"""From the shift, the velocities and the time since the span began."""
_MOST_TURNS = 20_000  # in a span
_SHORTEST = 1e-7  # s


class Memory(NamedTuple):
    """What contact carries from one step to the next."""

    grip: Grip | None
    shapes: tuple[Forces, Guarded] | None
    pairs: Held | None
    near: NearList | None
    pushes: dict[str, Push]
    impulses: Float[Array, "things 3"]
    """Those that each obstacle and gripper has taken."""
    failure: Scalar
    pace: Scalar
    """The share of a whole step that an implicit integrator takes at once."""

    @property
    def push(self) -> Push:
        return Push(*map(total, zip(*self.pushes.values(), strict=True)))


class Flight(NamedTuple):
    shift: Field
    """Since the start of the span. Float32 would lose a short step's motion if it were added to a position."""
    velocities: Field
    memory: Memory
    late: Field
    """The change of the velocities that came after the last flight."""
    stretch: Scalar
    """The number of the straight stretch that is being flown."""
    left: Scalar
    """Of that stretch, in steps."""
    kick: Scalar
    turns: Scalar
    stale: Scalar
    """Whether the list of pairs has run out."""


class Contact:
    """All that a cloth may touch during a run."""

    def __init__(
        self, cloth: Cloth, start: ClothState, grippers: Sequence[Gripper] = (), room: int | None = None
    ) -> None:
        meshes = sum(isinstance(each, MeshObstacle) for each in cloth.obstacles)
        self.cloth, self.things = cloth, len(cloth.obstacles) + len(grippers)
        self.lightness = cloth.is_free / cloth.node_mass
        self.grippers = Grippers(cloth, grippers) if grippers else None
        self.shapes = Shapes(cloth, start, self.things) if len(cloth.obstacles) > meshes else None
        self.pairs = Pairs(cloth, self.things, room) if meshes or cloth.self_collision else None

    @classmethod
    def of(
        cls, cloth: Cloth, start: ClothState, grippers: Sequence[Gripper] = (), room: int | None = None
    ) -> "Contact | None":
        return cls(cloth, start, grippers, room) if cloth.obstacles or cloth.self_collision or grippers else None

    def begin(self, state: ClothState) -> tuple[ClothState, Memory]:
        grippers, shapes, pairs, loads = self.grippers, self.shapes, self.pairs, jnp.zeros((self.things, 3))
        kinds = {"grippers": grippers, "shapes": shapes, "pairs": pairs}
        pushes = {name: Push(jnp.zeros_like(state.positions.T), loads) for name, kind in kinds.items() if kind}
        held = grippers and grippers.open(), shapes and shapes.untouched(), pairs and pairs.nothing_held()
        return shapes.lifted(state) if shapes else state, Memory(
            *held, pairs and pairs.near.empty(), pushes, loads, as_floats(0), as_floats(1)
        )

    def leapfrog(self, state: ClothState, memory: Memory, span: Scalar, count: Array, kicks: Accelerations) -> Flight:
        """Half a step, then `count` kicks that are a step apart, and another half."""
        return _Span(self, state, span, as_floats(count), 0.5, kicks, 1).fly(memory)

    def coast(self, state: ClothState, memory: Memory, span: Scalar, sweeps: int) -> Flight:
        """One straight stretch, which begins after some sweeps."""
        return _Span(self, state, span, 1.0, 1.0, None, sweeps).fly(memory)


class _Span:
    def __init__(
        self,
        contact: Contact,
        state: ClothState,
        span: Scalar,
        count: Scalar,
        lead: float,
        kicks: Accelerations | None,
        sweeps: int,
    ) -> None:
        self.contact, self.state, self.count, self.lead, self.kicks, self.sweeps = (
            contact,
            state,
            count,
            lead,
            kicks,
            sweeps,
        )
        self.dt, self.positions = span / count, state.positions.T
        centre = jax.lax.stop_gradient(self.positions[:, :1])
        self.centred = self.positions - centre
        self.hands: Any = contact.grippers and contact.grippers.course(state.time, span)
        self.courses: Any = contact.shapes and contact.shapes.courses(state.time, span)
        self.bodies: Any = contact.pairs and contact.pairs.course(state.time, span, centre)

    def fly(self, memory: Memory) -> Flight:
        counters = map(as_floats, (0, self.lead, 0, 0, 0))
        zeros = jnp.zeros_like(self.positions)
        start = Flight(zeros, self.state.velocities.T, memory, zeros, *counters)
        if self.contact.pairs is None:
            return repeat_while(self._unfinished, self._turn, start)
        return repeat_while(self._unfinished, self._with_one_list, start)

    def _unfinished(self, flight: Flight) -> Array:
        return (flight.left > 0) & (flight.memory.failure == 0)

    def _moment(self, flight: Flight) -> Moment:
        end = flight.stretch + self.lead
        start, end = jnp.maximum(end - 1, 0), jnp.minimum(end, self.count)
        return Moment(*(self.dt * jax.lax.stop_gradient(each) for each in (end - flight.left, (start + end) / 2, end)))

    def _with_one_list(self, flight: Flight) -> Flight:
        pairs, memory = self.contact.pairs, flight.memory
        assert pairs and memory.near and memory.pairs
        points = pairs.points(self.bodies, self._moment(flight), self.centred + flight.shift, flight.velocities)
        needed = (flight.stale > 0) | jnp.isinf(pairs.near.urgency(memory.near, *jax.lax.stop_gradient(points)))
        near, held = pairs.renewed(needed, memory.near, memory.pairs, *points)
        failure = jnp.where(near.count > pairs.elements.room, Failure.TOO_MANY_PAIRS, memory.failure)
        flight = flight._replace(memory=memory._replace(pairs=held, near=None, failure=failure), stale=as_floats(0))
        known = jax.lax.stop_gradient(near), pairs.listed(near, self.state.time)
        flight = repeat_while(
            lambda at: self._unfinished(at) & (at.stale == 0), lambda at: self._turn(at, known), flight
        )
        return flight._replace(memory=flight.memory._replace(near=near))

    def _turn(self, flight: Flight, known: Any = None) -> Flight:
        contact, moment, dt = self.contact, self._moment(flight), jnp.maximum(self.dt, _SHORTEST)
        shift, velocities, memory = flight[:3]
        if self.kicks:
            push, kick = memory.push, jax.lax.stop_gradient(flight.kick) * self.dt
            seen = shift + FORESIGHT * self.dt * flight.late if contact.pairs else shift
            velocities += kick * (self.kicks(seen, velocities, moment.now) + contact.lightness * push.forces)
            memory = memory._replace(impulses=memory.impulses + kick * push.loads)

        def pushed(name: str, push: Push, velocities: Field, memory: Memory) -> tuple[Field, Memory]:
            forces, loads = (dt * (new - old) for new, old in zip(push, memory.pushes[name], strict=True))
            memory = memory._replace(pushes=memory.pushes | {name: push}, impulses=memory.impulses + loads)
            return barrier(velocities + contact.lightness * forces), memory

        positions, velocities = barrier((self.positions + shift, velocities))
        rate = leaving = depth = as_floats(0)
        if contact.grippers and memory.grip:
            grip, push = contact.grippers.sweep(
                memory.grip, self.hands, self.state.time, moment, positions, velocities, dt
            )
            velocities, memory = pushed("grippers", push, velocities, memory._replace(grip=grip))
        if contact.shapes and memory.shapes:
            sweep = contact.shapes.sweep(memory.shapes[0], self.courses, moment, positions, velocities, dt)
            velocities, memory = pushed("shapes", sweep.push, velocities, memory)
            guarded, rate, depth = contact.shapes.danger(sweep, memory.shapes[1], positions, velocities, dt)
            memory = memory._replace(shapes=(sweep.forces, guarded))
        flown = velocities
        if contact.pairs and memory.pairs:
            (near, listed), points = known, contact.pairs.points(self.bodies, moment, self.centred + shift, flown)
            held, push, closing = contact.pairs.sweep(near.count, listed, memory.pairs, *points, dt)
            velocities, memory = pushed("pairs", push, velocities, memory._replace(pairs=held))
            rate, leaving = jnp.maximum(rate, closing), contact.pairs.near.urgency(near, *jax.lax.stop_gradient(points))

        turns = flight.turns + 1
        waiting, left = turns < self.sweeps, jax.lax.stop_gradient(flight.left)
        safe = jnp.where(waiting, 0, 1 / (jnp.maximum(rate, leaving) * jax.lax.stop_gradient(dt)))
        arrived, share = ~(safe < left), jnp.where(safe < left, safe, left)
        stretch = flight.stretch + arrived
        left = jnp.where(arrived, jnp.clip(self.count - (stretch + self.lead - 1), 0, 1), left - share)
        # What starts too deep has until the end of a span to come out.
        sunk = (left == 0) & (depth > MAX_DEPTH) & bool(self.kicks)
        crushed = (~waiting & jnp.isinf(rate)) | sunk | (turns > _MOST_TURNS)
        failure = jnp.where(jnp.isfinite(velocities.sum()), jnp.where(crushed, Failure.CRUSHED, 0), Failure.UNSTABLE)
        counters = stretch, left, arrived, turns, ~arrived & ~waiting & (leaving > rate)
        memory, late = memory._replace(failure=failure), velocities - flown if contact.pairs else flight.late
        return Flight(shift + share * self.dt * flown, velocities, memory, late, *counters)
