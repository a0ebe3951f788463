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
from jaxsar.core.numerics import Field, Scalar, as_floats, choose, total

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
    failure: Array
    pace: Array
    """The share of a whole step that an implicit integrator takes at once."""

    @property
    def push(self) -> Push:
        return Push(*map(total, zip(*self.pushes.values(), strict=True)))

    @property
    def is_idle(self) -> Array:
        return (self.pace == 1) & (self.push.forces == 0).all()

    def read_forces(self, dt: Scalar) -> tuple["Memory", Float[Array, "things 3"]]:
        """With the mean force on each thing over the last `dt`. The impulses then count from zero again."""
        return self._replace(impulses=jnp.zeros_like(self.impulses)), self.impulses / dt


class Flight(NamedTuple):
    shift: Field
    """Since the start of the span. Float32 would lose a short step's motion if it were added to a position."""
    velocities: Field
    memory: Memory
    late: Field
    """The change of the velocities that came after the last flight."""
    stretch: Array
    """The number of the straight stretch that is being flown."""
    left: Array
    """Of that stretch, in steps."""
    kick: Array
    turns: Array
    stale: Array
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
        memory = Memory(*held, pairs and pairs.near.empty(), pushes, loads, as_floats(0), as_floats(1))
        return shapes.lifted(state) if shapes else state, memory

    def leapfrog(self, state: ClothState, memory: Memory, span: Scalar, count: Array, kicks: Accelerations) -> Flight:
        """Half a step, then `count` kicks that are a step apart, and another half."""
        return _Span(self, state, span, _Plan(as_floats(count), 0.5, kicks)).fly(memory)

    def coast(self, state: ClothState, memory: Memory, span: Scalar, sweeps: int, guarded: bool) -> Flight:
        """One straight stretch, which begins after some sweeps."""
        return _Span(self, state, span, _Plan(1.0, 1.0, None, sweeps, guarded)).fly(memory)


class _Plan(NamedTuple):
    steps: Scalar
    lead: float
    """The length of the first stretch, in steps."""
    kicks: Accelerations | None
    sweeps: int = 1
    """Before the first flight."""
    guarded: bool = True
    """Otherwise no shape shortens a flight."""


class _Span:
    def __init__(self, contact: Contact, state: ClothState, span: Scalar, plan: _Plan) -> None:
        self.contact, self.state, self.plan = contact, state, plan
        self.dt, self.positions = span / plan.steps, state.positions.T
        self.step = jnp.maximum(self.dt, _SHORTEST)
        centre = jax.lax.stop_gradient(self.positions[:, :1])
        self.centred = self.positions - centre
        self.hands: Any = contact.grippers and contact.grippers.course(state.time, span)
        self.courses: Any = contact.shapes and contact.shapes.courses(state.time, span)
        self.bodies: Any = contact.pairs and contact.pairs.course(state.time, span, centre)

    def fly(self, memory: Memory) -> Flight:
        zeros, counters = jnp.zeros_like(self.positions), map(as_floats, (0, self.plan.lead, 0, 0, 0))
        start = Flight(zeros, self.state.velocities.T, memory, zeros, *counters)
        return repeat_while(self._unfinished, self._with_one_list if self.contact.pairs else self._turn, start)

    def _unfinished(self, flight: Flight) -> Array:
        return (flight.left > 0) & (flight.memory.failure == 0)

    def _moment(self, flight: Flight) -> Moment:
        end = flight.stretch + self.plan.lead
        start, end = jnp.maximum(end - 1, 0), jnp.minimum(end, self.plan.steps)
        return Moment(*(self.dt * jax.lax.stop_gradient(each) for each in (end - flight.left, (start + end) / 2, end)))

    def _with_one_list(self, flight: Flight) -> Flight:
        pairs, memory = self.contact.pairs, flight.memory
        assert pairs and memory.near and memory.pairs
        points = pairs.points(self.bodies, self._moment(flight), self.centred + flight.shift, flight.velocities)
        needed = (flight.stale > 0) | jnp.isinf(pairs.near.urgency(memory.near, *jax.lax.stop_gradient(points)))
        near, held = pairs.renewed(needed, memory.near, memory.pairs, *points)
        failure = jnp.where(near.found > pairs.elements.room, Failure.TOO_MANY_PAIRS, memory.failure)
        flight = flight._replace(memory=memory._replace(pairs=held, near=None, failure=failure), stale=as_floats(0))
        known = jax.lax.stop_gradient(near), pairs.listed(near, self.state.time)
        flight = repeat_while(
            lambda at: self._unfinished(at) & (at.stale == 0), lambda at: self._turn(at, known), flight
        )
        return flight._replace(memory=flight.memory._replace(near=near))

    def _turn(self, flight: Flight, known: Any = None) -> Flight:
        contact, moment, dt = self.contact, self._moment(flight), self.step
        shift, velocities, memory = flight[:3]
        if self.plan.kicks:
            push, kick = memory.push, jax.lax.stop_gradient(flight.kick) * self.dt
            seen = shift + FORESIGHT * self.dt * flight.late if contact.pairs else shift
            velocities += kick * (self.plan.kicks(seen, velocities, moment.now) + contact.lightness * push.forces)
            memory = memory._replace(impulses=memory.impulses + kick * push.loads)

        def pushed(name: str, push: Push, velocities: Field, memory: Memory) -> tuple[Field, Memory]:
            forces, loads = (dt * (new - old) for new, old in zip(push, memory.pushes[name], strict=True))
            memory = memory._replace(pushes=memory.pushes | {name: push}, impulses=memory.impulses + loads)
            return barrier(velocities + contact.lightness * forces), memory

        positions, velocities = barrier((self.positions + shift, velocities))
        rate = leaving = depth = as_floats(0)
        if contact.grippers and memory.grip:
            swept = contact.grippers.sweep(memory.grip, self.hands, self.state.time, moment, positions, velocities, dt)
            # A grip that pulled again in each further sweep would keep what it presses on from stopping it.
            fresh = (flight.kick > 0) | (flight.turns < self.plan.sweeps)
            grip, push = choose(fresh, swept, (memory.grip, memory.pushes["grippers"]))
            velocities, memory = pushed("grippers", push, velocities, memory._replace(grip=grip))
        if contact.shapes and memory.shapes:
            forces, guarded = memory.shapes
            sweep = contact.shapes.sweep(forces, self.courses, moment, positions, velocities, dt)
            velocities, memory = pushed("shapes", sweep.push, velocities, memory)
            if self.plan.guarded:
                guarded, rate, depth = contact.shapes.danger(sweep, guarded, positions, velocities, dt)
            memory = memory._replace(shapes=(sweep.forces, guarded))
        flown = velocities
        if contact.pairs and memory.pairs:
            (near, listed), points = known, contact.pairs.points(self.bodies, moment, self.centred + shift, flown)
            held, push, closing = contact.pairs.sweep(near.found, listed, memory.pairs, *points, dt)
            velocities, memory = pushed("pairs", push, velocities, memory._replace(pairs=held))
            rate, leaving = jnp.maximum(rate, closing), contact.pairs.near.urgency(near, *jax.lax.stop_gradient(points))

        late = velocities - flown if contact.pairs else flight.late
        return self._onwards(
            flight._replace(velocities=velocities, memory=memory, late=late), flown, rate, leaving, depth
        )

    def _onwards(self, flight: Flight, velocities: Field, rate: Array, leaving: Array, depth: Array) -> Flight:
        """`rate` is the urgency of the contacts, and `leaving` that of the list of pairs."""
        turns = flight.turns + 1
        waiting, left = turns < self.plan.sweeps, jax.lax.stop_gradient(flight.left)
        safe = jnp.where(waiting, 0, 1 / (jnp.maximum(rate, leaving) * jax.lax.stop_gradient(self.step)))
        arrived, share = ~(safe < left), jnp.where(safe < left, safe, left)
        stretch = flight.stretch + arrived
        left = jnp.where(arrived, jnp.clip(self.plan.steps - (stretch + self.plan.lead - 1), 0, 1), left - share)
        # What starts too deep has until the end of a span to come out.
        sunk = (left == 0) & (depth > MAX_DEPTH) & bool(self.plan.kicks)
        crushed = (~waiting & jnp.isinf(rate)) | sunk | (turns > _MOST_TURNS)
        finite = jnp.isfinite(flight.velocities.sum())
        memory = flight.memory._replace(failure=jnp.where(finite, crushed * Failure.CRUSHED.value, Failure.UNSTABLE))
        counters = stretch, left, arrived, turns, ~arrived & ~waiting & (leaving > rate)
        return Flight(flight.shift + share * self.dt * velocities, flight.velocities, memory, flight.late, *counters)
