"""The default integrator: explicit steps that are as short as the cloth needs."""

import functools
import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.courses import Course
from jaxsar.cloth.contact.flight import Contact, Memory
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.integrators.implicit import ContactStepper, Integrator, Step, Stepper
from jaxsar.cloth.integrators.outer_forces import OuterForces
from jaxsar.cloth.materials.elasticity import Rates, viscosity_of
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors, elasticity_of
from jaxsar.cloth.pins import PinMotion
from jaxsar.core.backend import long_running_jit
from jaxsar.core.loops import MAX_REPEATS, repeat, without_derivatives
from jaxsar.core.numerics import Field, Scalar, as_floats, choose, is_traced, norm3, require_positive, total

# The air's grip on the surface, and the accelerations of pins and obstacles, are renewed in each span.
_SPAN = 0.01
# The share of the limit of stability that a step takes.
_SAFETY = 0.9


class Verlet(Integrator):
    """The default integrator of `simulate`, position Verlet, which is explicit and of second order.

    It divides each step as finely as the stiffest part of the cloth requires. The number of parts is worked out at run
    time, so it is right under `jit`, `vmap` and `grad` too.
    """

    checks_itself: ClassVar[bool] = True
    max_step: float = eqx.field(static=True, default=0.005)
    """The longest that a part of a step may be, however soft the cloth is, in seconds."""
    _spans: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("max_step", self.max_step)

    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        return _step(self if is_traced(dt) else self.for_step(cloth, float(dt)), cloth, state, as_floats(dt), push)

    def stepper(self, cloth: Cloth) -> Stepper:
        dynamics = _Dynamics(cloth, self.max_step)

        def step(state: ClothState, dt: Scalar, push: NodeVectors | None) -> Step:
            contact = Contact.of(cloth, state := ClothState(*map(as_floats, state)))
            return self._in_spans(dynamics, contact, *(contact.begin(state) if contact else (state, None)), dt, push)[0]

        return step

    def _in_contact(self, contact: Contact) -> ContactStepper:
        return functools.partial(self._in_spans, _Dynamics(contact.cloth, self.max_step), contact)

    def _in_spans(
        self,
        dynamics: "_Dynamics",
        contact: Contact | None,
        state: ClothState,
        memory: Any,
        dt: Scalar,
        push: NodeVectors | None,
    ) -> tuple[Step, Any]:
        needed = self._spans or _count(jnp.abs(dt) / _SPAN)
        spans = self._spans or jnp.minimum(needed, MAX_REPEATS)

        def span(carry: tuple[ClothState, Memory | None, Array]) -> tuple[ClothState, Memory | None, Array]:
            (state, ok), memory = dynamics.advance(contact, *carry[:2], as_floats(dt / spans), push)
            return state, memory, carry[2] + ~ok

        end, memory, failures = repeat(span, (state, memory, as_floats(0)), spans)
        return Step(end, (failures == 0) & (needed <= spans)), memory

    def for_step(self, cloth: Cloth, dt: float) -> Self:
        return replace(self, _spans=max(math.ceil(abs(dt) / _SPAN - 1e-3), 1))


@long_running_jit
def _step(integrator: Verlet, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None) -> Step:
    return integrator.stepper(cloth)(state, dt, push)


class _Motion(NamedTuple):
    """In the middle of a substep."""

    shift: Field
    """Since the start of the span. Float32 would lose a short step's motion if it were added to a position."""
    velocities: Field
    elapsed: Scalar


class _Dynamics:
    """All that stays the same from one span to the next."""

    def __init__(self, cloth: Cloth, max_step: float) -> None:
        self.cloth, self.max_step, self.parts = cloth, max_step, elasticity_of(cloth)
        self.lightness = cloth.is_free / cloth.node_mass
        # Bending reads the most neighbours, and usually needs a single sweep where stretching needs dozens.
        viscous = [part for part in self.parts if part.retardation is not None]
        groups = [part for part in viscous if part.bends], [part for part in viscous if not part.bends]
        self.viscous = [group for group in groups if group]

    def advance(
        self, contact: Contact | None, state: ClothState, memory: Memory | None, span: Scalar, push: NodeVectors | None
    ) -> tuple[Step, Memory | None]:
        state = self._with_pins(state, memory)
        if contact and self.cloth.pin_motion:
            state = _on_course(self.cloth, self.cloth.pin_motion, state, span)
        now = _Span(self, state, span, push, may_touch=contact is not None)
        needed = now.substeps()
        count = _affordable(needed)
        if contact and memory:
            failure = jnp.where((needed > MAX_REPEATS) & (memory.failure == 0), Failure.UNSTABLE, memory.failure)
            flight = contact.leapfrog(state, memory._replace(failure=failure), span, count, now.accelerations)
            shift, velocities, memory = flight[:3]
        else:
            dt = span / count
            end = repeat(lambda motion: now.substep(motion, dt), now.begin(dt), count)
            shift, velocities = end.shift - dt / 2 * end.velocities, end.velocities
        for parts in self.viscous:
            velocities, sweeps = self._damped(parts, now.centred + shift, velocities, span)
            needed = jnp.maximum(needed, sweeps)
        after = ClothState(state.positions + shift.T, velocities.T, state.time + span)
        ok = jnp.isfinite(shift + velocities).all() & (needed <= MAX_REPEATS)
        return Step(self._with_pins(after, memory), ok & (memory.failure == 0) if memory else ok), memory

    def _with_pins(self, state: ClothState, memory: Memory | None) -> ClothState:
        """When contact has failed, the cloth stays where it stopped, and its pins with it."""
        placed, stopped = self.cloth.place_pins(state), state._replace(velocities=jnp.zeros_like(state.velocities))
        return choose(memory.failure == 0, placed, stopped) if memory else placed

    def _damped(self, parts: list[Any], positions: Field, velocities: Field, span: Scalar) -> tuple[Field, Array]:
        """A material's viscosity over a whole span, by Legendre super-steps (Meyer, Balsara and Aslam, 2014).

        Inside the substeps, it would make their number grow with the square of the resolution.
        """
        viscosity, still = viscosity_of(parts, positions), jnp.zeros_like(velocities)
        fastest = self.fastest(total(part.retardation * part.rates(positions, still).stiffness for part in parts))
        sweeps = _affordable(needed := _count(jnp.sqrt(jax.lax.stop_gradient(span * fastest))))
        gain = 2 * span / (sweeps**2 + sweeps) * self.lightness

        def sweep(carry: tuple[Field, Field, Array]) -> tuple[Field, Field, Array]:
            last, change, done = carry
            change = (done * change + (2 * done + 1) * gain * viscosity(last)) / (done + 1)
            return last + change, change, done + 1

        return repeat(sweep, (velocities, still, as_floats(0)), sweeps)[0], needed

    def rates(self, positions: Field, velocities: Field) -> Rates:
        return Rates(*map(total, zip(*(part.rates(positions, velocities) for part in self.parts), strict=True)))

    def fastest(self, rates: Array | float) -> Float[Array, ""]:
        return jnp.where(self.cloth.is_free, rates, 0).max()


class _Span:
    """A few milliseconds of motion, and what is held fixed during them."""

    def __init__(
        self, dynamics: _Dynamics, state: ClothState, span: Scalar, push: NodeVectors | None, may_touch: bool
    ) -> None:
        cloth, self.dynamics, self.state, self.span = dynamics.cloth, dynamics, state, span
        self.positions, self.velocities = state.positions.T, state.velocities.T
        self.centred = self.positions - jax.lax.stop_gradient(self.positions[:, :1])
        self.outer, self.imposed = OuterForces(cloth, state, span), _imposed(cloth, state, span, push)
        self.jolt = 1.0 if may_touch else self._jolt()

    def begin(self, dt: Scalar) -> _Motion:
        return _Motion(dt / 2 * self.velocities, self.velocities, dt / 2)

    def accelerations(self, shift: Field, velocities: Field, elapsed: Scalar) -> Field:
        forces = total(part.forces(self.centred + shift, velocities) for part in self.dynamics.parts)
        forces += self.outer(self.positions + shift, velocities, self.state.time + elapsed)
        return forces * self.dynamics.lightness + self.imposed

    def substep(self, motion: _Motion, dt: Scalar) -> _Motion:
        velocities = motion.velocities + dt * self.accelerations(*motion)
        return _Motion(motion.shift + dt * velocities, velocities, motion.elapsed + dt)

    def substeps(self) -> Int[Array, ""]:
        """How many the span needs. A force of one's own may stiffen at any moment, so then the span is tried out."""
        first = self._needed(_Motion(0 * self.positions, self.velocities, 0.0))
        if self.outer.bounded and all(part.bounded for part in self.dynamics.parts):
            return first

        def attempt(count: Array) -> Array:
            def watch(_: Array, carry: tuple[_Motion, Array]) -> tuple[_Motion, Array]:
                motion, needed = carry
                return self.substep(motion, dt), jnp.maximum(needed, self._needed(motion))

            dt = self.span / count
            # The last look is past the end, where a force may have set in since the last step.
            return jax.lax.fori_loop(0, count + 1, watch, (self.begin(dt), count))[1]

        def more(counts: tuple[Array, Array]) -> tuple[Array, Array]:
            # A try that blew up asks for far too many.
            count = jnp.minimum(jnp.minimum(counts[1], 4 * counts[0] + 1), MAX_REPEATS)
            return count, attempt(count)

        def search() -> Array:
            counts = first - 1, first
            return jax.lax.while_loop(lambda at: (at[1] > at[0]) & (at[0] < MAX_REPEATS), more, counts)[1]

        return without_derivatives(search)

    def _jolt(self) -> Scalar:
        """The strain, up to 1, that outer forces and the pins could add in this span."""
        pushes = self.outer(self.positions, self.velocities, self.state.time) * self.dynamics.lightness + self.imposed
        travel = self.span**2 / 2 * norm3(jnp.asarray(pushes)).max()
        return jnp.minimum(travel / self.dynamics.cloth.springs.rest_length.min(), 1)

    def _needed(self, motion: _Motion) -> Int[Array, ""]:
        inner = self.dynamics.rates(self.centred + motion.shift, motion.velocities)
        outer = self.outer.rates(self.positions + motion.shift, motion.velocities, self.state.time + motion.elapsed)
        stiffness = self.dynamics.fastest(inner.stiffness + self.jolt * inner.reserve + outer.stiffness)
        damping = self.dynamics.fastest(inner.damping + outer.damping)
        # A damped oscillator is stable while (omega dt)² + 2 damping dt stays under 4.
        rate = jnp.maximum((damping + jnp.sqrt(damping**2 + 4 * stiffness)) / (4 * _SAFETY), 1 / self.dynamics.max_step)
        return _count(jax.lax.stop_gradient(rate * jnp.abs(self.span)))


def _count(least: Array) -> Int[Array, ""]:
    """Past the limit for what is not a number, too."""
    return jnp.where(least <= MAX_REPEATS, jnp.maximum(jnp.ceil(least - 1e-3), 1), MAX_REPEATS + 1).astype(int)


def _affordable(needed: Array) -> Int[Array, ""]:
    """A span that needs too many has failed, and no time is spent on it."""
    return jnp.where(needed <= MAX_REPEATS, needed, 1)


def _on_course(cloth: Cloth, motion: PinMotion, state: ClothState, span: Scalar) -> ClothState:
    """Pins take the same parabola as obstacles, so those on a body stay clear of it at a kink in its path."""
    velocities = Course.of(motion.offset, state.time, span).velocity
    return state._replace(velocities=state.velocities.at[np.array(cloth.pinned, int)].set(velocities))


def _imposed(cloth: Cloth, state: ClothState, span: Scalar, push: NodeVectors | None) -> Field | float:
    """The push, and the constant accelerations that bring the pins to where their paths end."""
    imposed = 0.0 if push is None else push.T
    if cloth.pin_motion is None:
        return imposed
    coasted = state.positions + span * state.velocities
    end = cloth.place_pins(ClothState(coasted, state.velocities, state.time + span))
    return imposed + 2 * (end.positions - coasted).T / jnp.maximum(span**2, 1e-12)
