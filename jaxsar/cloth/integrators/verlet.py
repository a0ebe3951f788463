"""The default integrator: explicit steps that are as short as the cloth needs."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.near_pairs import NearPairs
from jaxsar.cloth.contact.response import MAX_DEPTH, Contacts, Course
from jaxsar.cloth.integrators.implicit import Integrator, Step, Stepper
from jaxsar.cloth.integrators.outer_forces import OuterForces
from jaxsar.cloth.materials.elasticity import Rates, viscosity_of
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors, elasticity_of
from jaxsar.core.backend import long_running_jit, on_cpu, tuned_jit
from jaxsar.core.loops import BURST, MAX_REPEATS, closure_of, repeat
from jaxsar.core.numerics import Field, Scalar, as_floats, is_traced, norm3, require_positive, total

# The air's grip on the surface, the pins' accelerations and the pairs that may collide are renewed in each span.
_SPAN = 0.01
_SPAN_WITH_SELF_COLLISION = 0.0025
# The share of the limit of stability that a step takes.
_SAFETY = 0.9
# A step moves no node further than this towards an obstacle whose shape it has only seen from where it stands.
_TRAVEL = 0.005
# Layers in a pile stop each other over several steps, and have only their thickness in which to do so.
_SHARE_OF_THICKNESS = 0.15
# Strain and speed raise the count of substeps a little above that at rest.
_HEADROOM = 1.05


class Verlet(Integrator):
    """The default integrator of `simulate`, position Verlet, which is explicit and of second order.

    It divides each step as finely as the stiffest part of the cloth requires. The number of parts is worked out at run
    time, so it is right under `jit`, `vmap` and `grad` too. It is the only integrator that supports self-collision.
    """

    checks_itself: ClassVar[bool] = True
    max_step: float = eqx.field(static=True, default=0.005)
    """The longest that a part of a step may be, however soft the cloth is, in seconds."""
    _spans: int | None = eqx.field(static=True, default=None, kw_only=True)
    _burst: int = eqx.field(static=True, default=BURST, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("max_step", self.max_step)

    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        return _step(self if is_traced(dt) else self.for_step(cloth, float(dt)), cloth, state, as_floats(dt), push)

    def stepper(self, cloth: Cloth) -> Stepper:
        dynamics = _Dynamics(cloth, self.max_step, self._burst)

        def step(state: ClothState, dt: Scalar, push: NodeVectors | None) -> Step:
            needed = self._spans or _count(jnp.abs(dt) / _longest_span(cloth))
            spans = self._spans or jnp.minimum(needed, MAX_REPEATS)

            def span(carry: tuple[ClothState, Array]) -> tuple[ClothState, Array]:
                state, ok = dynamics.advance(carry[0], as_floats(dt / spans), push)
                return state, carry[1] + ~ok

            end, failures = repeat(span, (ClothState(*map(as_floats, state)), as_floats(0)), spans)
            return Step(end, (failures == 0) & (needed <= spans))

        return step

    def for_step(self, cloth: Cloth, dt: float) -> Self:
        spans = max(math.ceil(abs(dt) / _longest_span(cloth) - 1e-3), 1)
        if on_cpu() or is_traced((cloth, jnp.negative(0))):
            return replace(self, _spans=spans)
        # A GPU gets the parameters' count as a loop of fixed length. It runs again only if the motion asks for more.
        usual = int(_substeps_at_rest(cloth, self.max_step, as_floats(dt / spans)))
        return replace(self, _spans=spans, _burst=math.ceil(_HEADROOM * usual))


@tuned_jit
def _substeps_at_rest(cloth: Cloth, max_step: float, span: Scalar) -> Int[Array, ""]:
    return _affordable(_Span(_Dynamics(cloth, max_step, 1), cloth.at_rest(), span, None).substeps())


@long_running_jit
def _step(integrator: Verlet, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None) -> Step:
    return integrator.stepper(cloth)(state, dt, push)


def _longest_span(cloth: Cloth) -> float:
    return _SPAN if cloth.self_collision is None else _SPAN_WITH_SELF_COLLISION


class _Motion(NamedTuple):
    """In the middle of a substep."""

    shift: Field
    """Since the start of the span. Float32 would lose a short step's motion if it were added to a position."""
    velocities: Field
    elapsed: Scalar


class _Dynamics:
    """All that stays the same from one span to the next."""

    def __init__(self, cloth: Cloth, max_step: float, burst: int) -> None:
        self.cloth, self.max_step, self.burst, self.parts = cloth, max_step, burst, elasticity_of(cloth)
        self.lightness = cloth.is_free / cloth.node_mass
        self.contacts = Contacts(cloth) if cloth.obstacles else None

    def advance(self, state: ClothState, span: Scalar, push: NodeVectors | None) -> Step:
        state = self.cloth.place_pins(state)
        now = _Span(self, state, span, push)
        needed = now.substeps()
        count = _affordable(needed)
        dt = span / count
        end = repeat(lambda motion: now.substep(motion, dt), now.begin(dt), count, self.burst)
        shift = end.shift - dt / 2 * end.velocities
        velocities, sweeps = self._viscous(now.centred + shift, end.velocities, span)
        after = self.cloth.place_pins(ClothState(state.positions + shift.T, velocities.T, state.time + span))
        ok = jnp.isfinite(shift + velocities).all() & (jnp.maximum(needed, sweeps) <= MAX_REPEATS)
        if now.pairs:
            ok &= ~now.pairs.crossed(now.centred + shift)
        for course in now.courses:
            assert self.contacts is not None
            ok &= self.contacts.depths(course.at(span, 0.0), after.positions.T).max() <= MAX_DEPTH
        return Step(after, ok)

    def _viscous(self, positions: Field, velocities: Field, span: Scalar) -> tuple[Field, Array | int]:
        """A material's viscosity over a whole span, by Legendre super-steps (Meyer, Balsara and Aslam, 2014).

        Inside the substeps, it would make their number grow with the square of the resolution.
        """
        viscous = [(part.retardation, part) for part in self.parts if part.retardation is not None]
        if not viscous:
            return velocities, 0
        viscosity = viscosity_of(self.parts, positions)
        fastest = self.fastest(total(time * part.rates(positions, velocities).stiffness for time, part in viscous))
        sweeps = _affordable(needed := _count(jnp.sqrt(jax.lax.stop_gradient(span * fastest))))
        gain = 2 * span / (sweeps**2 + sweeps) * self.lightness

        def sweep(carry: tuple[Field, Field, Array]) -> tuple[Field, Field, Array]:
            last, change, done = carry
            change = (done * change + (2 * done + 1) * gain * viscosity(last)) / (done + 1)
            return last + change, change, done + 1

        return repeat(sweep, (velocities, jnp.zeros_like(velocities), as_floats(0)), sweeps, BURST)[0], needed

    def rates(self, positions: Field, velocities: Field) -> Rates:
        return Rates(*map(total, zip(*(part.rates(positions, velocities) for part in self.parts), strict=True)))

    def fastest(self, rates: Array | float) -> Float[Array, ""]:
        return jnp.where(self.cloth.is_free, rates, 0).max()


class _Span:
    """A few milliseconds of motion, and what is held fixed during them."""

    def __init__(self, dynamics: _Dynamics, state: ClothState, span: Scalar, push: NodeVectors | None) -> None:
        cloth, self.dynamics, self.state, self.span = dynamics.cloth, dynamics, state, span
        self.positions, self.velocities = state.positions.T, state.velocities.T
        self.centred = self.positions - jax.lax.stop_gradient(self.positions[:, :1])
        self.outer, self.imposed = OuterForces(cloth, state, span), _imposed(cloth, state, span, push)
        self.courses = [Course.of(obstacle, state.time, span) for obstacle in cloth.obstacles]
        self.pairs = cloth.self_collision and NearPairs(
            cloth, cloth.self_collision, self.centred, span * self.velocities
        )

    def begin(self, dt: Scalar) -> _Motion:
        return _Motion(dt / 2 * self.velocities, self.velocities, dt / 2)

    def substep(self, motion: _Motion, dt: Scalar) -> _Motion:
        shift, velocities, elapsed = motion
        forces = total(part.forces(self.centred + shift, velocities) for part in self.dynamics.parts)
        forces += self.outer(self.positions + shift, velocities, self.state.time + elapsed)
        velocities += dt * (self.dynamics.lightness * forces + self.imposed)
        ahead = jnp.maximum(dt, 1e-9)
        if self.pairs:
            velocities = self.pairs.resolve(self.centred + shift, velocities, ahead)
        for course in self.courses:
            assert self.dynamics.contacts is not None
            placed = course.at(elapsed, dt)
            velocities, lift = self.dynamics.contacts.resolve(placed, self.positions + shift, velocities, ahead)
            shift += lift
        return _Motion(shift + dt * velocities, velocities, elapsed + dt)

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

        return _without_derivatives(search)

    def _needed(self, motion: _Motion) -> Int[Array, ""]:
        inner = self.dynamics.rates(self.centred + motion.shift, motion.velocities)
        outer = self.outer.rates(self.positions + motion.shift, motion.velocities, self.state.time + motion.elapsed)
        stiffness, damping = (self.dynamics.fastest(a + b) for a, b in zip(inner, outer, strict=True))
        # A damped oscillator is stable while (omega dt)² + 2 damping dt stays under 4.
        rate = jnp.maximum((damping + jnp.sqrt(damping**2 + 4 * stiffness)) / (4 * _SAFETY), 1 / self.dynamics.max_step)
        for course in self.courses:
            speed = norm3(course.at(0.0, self.span).relative(self.positions, self.velocities)).max()
            rate = jnp.maximum(rate, 0 if course.obstacle.flat else speed / _TRAVEL)
        if own := self.dynamics.cloth.self_collision:
            spread = norm3(self.velocities - self.velocities.mean(axis=1, keepdims=True)).max()
            rate = jnp.maximum(rate, spread / (_SHARE_OF_THICKNESS * own.thickness))
        return _count(jax.lax.stop_gradient(rate * jnp.abs(self.span)))


def _count(least: Array) -> Int[Array, ""]:
    """Past the limit for what is not a number, too."""
    return jnp.where(least <= MAX_REPEATS, jnp.maximum(jnp.ceil(least - 1e-3), 1), MAX_REPEATS + 1).astype(int)


def _affordable(needed: Array) -> Int[Array, ""]:
    """A span that needs too many has failed, and no time is spent on it."""
    return jnp.where(needed <= MAX_REPEATS, needed, 1)


def _imposed(cloth: Cloth, state: ClothState, span: Scalar, push: NodeVectors | None) -> Field | float:
    """The push, and the constant accelerations that bring the pins to where their paths end."""
    imposed = 0.0 if push is None else push.T
    if cloth.pin_motion is None:
        return imposed
    coasted = state.positions + span * state.velocities
    end = cloth.place_pins(ClothState(coasted, state.velocities, state.time + span))
    return imposed + 2 * (end.positions - coasted).T / jnp.maximum(span**2, 1e-12)


def _without_derivatives(function: Callable[[], Array]) -> Array:
    """`stop_gradient` on all that a function closes over."""
    flat, constants = closure_of(lambda: [function()])
    return flat(jax.lax.stop_gradient(constants), [])[0]
