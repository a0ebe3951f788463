"""Ways to advance a cloth by one time step."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.contact.flight import Contact, Memory
from jaxsar.cloth.integrators.matrix import StepMatrix
from jaxsar.cloth.integrators.newton import Newton
from jaxsar.cloth.integrators.solvers import LinearSolver, default_solver
from jaxsar.cloth.integrators.sparse import Pattern
from jaxsar.cloth.integrators.whole_steps import corrected, paced, unhindered
from jaxsar.cloth.materials.springs import SpringBlocks, SpringVectors, spring_response
from jaxsar.cloth.model import Cloth, ClothState, InnerForces, NodeVectors
from jaxsar.core.numerics import Field, Scalar, require_count, require_positive, runge_kutta4


class Step(NamedTuple):
    """The result of one step of an `Integrator`."""

    state: ClothState
    """The cloth's state at the end of the step."""
    ok: Bool[Array, ""]
    """False if the step cannot be trusted, for example because a solve failed or the state is not finite."""


Stepper = Callable[[ClothState, Scalar, NodeVectors | None], Step]
ContactStepper = Callable[[ClothState, Memory, Scalar, NodeVectors | None], tuple[Step, Memory]]


class Integrator(eqx.Module):
    """The base class of the methods that advance a cloth in time.

    Pass one to `simulate` or `ClothTracker`, or call `step` yourself. A subclass has to write only `step`.
    """

    checks_itself: ClassVar[bool] = False
    """Whether `Step.ok` is check enough. If not, `simulate` also watches for gains of energy."""

    @abc.abstractmethod
    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        """Advance a cloth by one time step.

        Args:
            cloth: The cloth to advance.
            state: Its state at the start of the step.
            dt: The length of the step, in seconds.
            push: An extra acceleration of each node that is constant over the step, in m/s², of shape `(nodes, 3)`.
        """

    def stepper(self, cloth: Cloth) -> Stepper:
        """Return `step` for one cloth, as a function of `state`, `dt` and `push`.

        A subclass can do here, once, the work that all its steps share.

        Args:
            cloth: The cloth that the function will advance.
        """
        return functools.partial(self.step, cloth)

    def for_step(self, cloth: Cloth, dt: float) -> Self:
        """Return this integrator, prepared for steps of a length that is known before compilation.

        Args:
            cloth: The cloth that it will advance.
            dt: The length of each step, in seconds.
        """
        return self

    def _needs_audit(self, cloth: Cloth) -> bool:
        return not self.checks_itself

    def _in_contact(self, contact: Contact) -> ContactStepper:
        """`stepper` for a run, which carries the contacts' forces from step to step."""
        step = self.stepper(unhindered(contact.cloth))

        def hindered(state: ClothState, memory: Memory, dt: Scalar, push: NodeVectors | None) -> tuple[Step, Memory]:
            end, memory = paced(contact, step, state, memory, dt, push)
            return Step(end, memory.failure == 0), memory

        return hindered

    def _guess(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None) -> ClothState:
        """`step` for a filter."""
        if self.checks_itself or not (cloth.obstacles or cloth.self_collision):
            return self.step(cloth, state, dt, push).state
        return corrected(cloth, state, self.step(unhindered(cloth), state, dt, push).state, dt, guess=True)[0]


def constrained(cloth: Cloth, start: ClothState, end: Step, dt: Scalar) -> Step:
    state, clear = corrected(cloth, start, end.state, dt)
    return Step(state, end.ok & clear)


class RungeKutta4(Integrator):
    """The classical Runge-Kutta integrator, which is explicit and of fourth order.

    It blows up unless `dt` is well under the period of the stiffest spring.
    """

    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        def slope(at: ClothState) -> ClothState:
            return ClothState(at.velocities, cloth.accelerations(at, push), jnp.ones_like(at.time))

        end = runge_kutta4(slope, state, dt)
        return constrained(cloth, state, Step(end, jnp.isfinite(end.positions + end.velocities).all()), dt)


class NewtonBackwardEuler(Integrator):
    """The backward Euler integrator, solved to a tolerance by Newton's method.

    A step finds the new velocities `v'` for which `v' = v + dt a(p + dt v', v')`, where `p` and `v` are the old
    positions and velocities, and `a` is the acceleration. Derivatives come from the implicit function theorem.
    """

    tolerance: float = eqx.field(static=True, default=1e-4)
    """The search stops when an iteration changes no velocity by more than this, in m/s."""
    max_iterations: int = eqx.field(static=True, default=200)
    """The most iterations in a step. If they do not reach the tolerance, `Step.ok` is false."""
    solver: LinearSolver | None = None
    """The linear solver. The default is `Cholesky`, but `ConjugateGradient` for springs above 100 nodes."""

    def __check_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_iterations", self.max_iterations, 10_000)

    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        return _solved_step(self, 1.0, cloth, state, dt, push)

    def _needs_audit(self, cloth: Cloth) -> bool:
        """A solved step only loses energy, and the audit's own error would pass for a gain on a stiff cloth."""
        return False


def _solved_step(
    settings: NewtonBackwardEuler, share: float, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None
) -> Step:
    """The forces are those of the state that lies this share of the way through the step."""
    inner, time, mass = InnerForces(cloth), state.time + share * dt, cloth.node_mass
    imposed = dt * cloth.imposed_accelerations(time, push).T
    centred = (state.positions - jax.lax.stop_gradient(state.positions[0])).T

    def impulses(change: Field) -> Field:
        velocities = state.velocities.T + share * change
        shift = share * dt * velocities
        outer = cloth.outer_forces(ClothState(state.positions + shift.T, velocities.T, time)).T
        return dt * (inner(centred + shift, velocities) + outer) + mass * (imposed - change)

    solver = settings.solver or (default_solver(cloth.mesh) if cloth.material is None else None)
    newton = Newton(Pattern(cloth.is_free, inner.pairs), mass, solver, settings.tolerance, settings.max_iterations)
    change, ok = newton.balance(impulses, imposed * ~cloth.is_free)
    return constrained(cloth, state, Step(_advanced(state, dt, change, share), ok), dt)


def _advanced(state: ClothState, dt: Scalar, change: Field, share: float) -> ClothState:
    positions = state.positions + dt * (state.velocities + share * change.T)
    return ClothState(positions, state.velocities + change.T, state.time + dt)


class LinearSystem(NamedTuple):
    """The change of velocity over a step is `pin_change` plus the solution of `matrix x = right_side`."""

    matrix: StepMatrix
    right_side: Field
    pin_change: Field


class LinearlyImplicit(Integrator):
    """One linear solve a step for springs. A material is too stiff for that, so Newton's method solves its step.

    The forces are evaluated `lead` of a step ahead along the present velocity, and extrapolated from there to the
    state that lies `implicitness` of the way through the step.
    """

    lead: ClassVar[float]
    implicitness: ClassVar[float]
    solver: LinearSolver | None = None
    """The linear solver. The default is `Cholesky`, but `ConjugateGradient` for springs above 100 nodes."""
    semidefinite: bool = eqx.field(static=True, default=True)
    """Whether to leave the negative stiffness of compressed springs out of the matrix, which keeps it solvable."""

    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        if cloth.material is not None:
            return _solved_step(NewtonBackwardEuler(solver=self.solver), self.implicitness, cloth, state, dt, push)
        system = self.system(cloth, state, dt, push)
        change, ok = (self.solver or default_solver(cloth.mesh)).solve(system.matrix, system.right_side)
        return constrained(cloth, state, Step(self.advance(state, dt, change + system.pin_change), ok), dt)

    def probe(self, state: ClothState, dt: Scalar) -> ClothState:
        """The state at which the forces are evaluated."""
        positions = state.positions + self.lead * dt * state.velocities
        return ClothState(positions, state.velocities, state.time + self.implicitness * dt)

    def spring_impulse(
        self, cloth: Cloth, offset: SpringVectors, velocity: SpringVectors, change: SpringVectors, dt: Scalar
    ) -> tuple[SpringVectors, SpringBlocks]:
        """Each spring's impulse if its ends' relative velocity alters by `change`, and the derivative by that."""
        pull, stiffness, damping = spring_response(cloth.law, cloth.springs, offset, velocity)
        if self.semidefinite:
            stiffness, damping = stiffness.semidefinite(), damping.semidefinite()
        span = self.implicitness * dt
        blocks = stiffness._replace(
            along=span * (span * stiffness.along + damping.along),
            across=span * (span * stiffness.across + damping.across),
        )
        if self.implicitness != self.lead:
            pull = pull + (self.implicitness - self.lead) * dt * stiffness.times(velocity)
        return dt * pull + blocks.times(change), blocks

    def outer_impulse(self, cloth: Cloth, probe: ClothState, dt: Scalar) -> tuple[Field, Float[Array, "3 3 nodes"]]:
        """The impulse of the outer forces, and its derivative by the change in each node's own velocity."""
        forces, derivative = jax.linearize(
            lambda velocities: cloth.outer_forces(probe._replace(velocities=velocities)), probe.velocities
        )
        axes = jnp.eye(3, dtype=forces.dtype)
        blocks = jnp.stack([derivative(jnp.broadcast_to(axis, forces.shape)).T for axis in axes])
        return dt * forces.T, self.implicitness * dt * (blocks + blocks.swapaxes(0, 1)) / 2

    def system(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None) -> LinearSystem:
        mesh, probe = cloth.mesh, self.probe(state, dt)
        imposed = dt * cloth.imposed_accelerations(state.time + dt / 2, push).T
        pin_change = jnp.where(cloth.is_free, 0, imposed)
        offset, velocity, change = map(mesh.across_springs, (probe.positions.T, probe.velocities.T, pin_change))
        springs, spring_blocks = self.spring_impulse(cloth, offset, velocity, change, dt)
        outer, outer_blocks = self.outer_impulse(cloth, probe, dt)
        node_blocks = cloth.node_mass * jnp.eye(3, dtype=outer.dtype)[..., None] - outer_blocks
        right_side = jnp.where(cloth.is_free, cloth.node_mass * imposed + outer - mesh.onto_nodes(springs), 0)
        return LinearSystem(StepMatrix(mesh, cloth.is_free, node_blocks, spring_blocks), right_side, pin_change)

    def advance(self, state: ClothState, dt: Scalar, change: Field) -> ClothState:
        return _advanced(state, dt, change, self.implicitness)


class BackwardEuler(LinearlyImplicit):
    """The backward Euler integrator, which is of first order, and damps motion strongly.

    For springs, a step solves `(M + dt C + dt² K) Δv = dt (f - dt K v)` for the change in the velocities `v`, where
    `M`, `C` and `K` are the matrices of mass, damping and stiffness, and `f` holds the forces. For a material,
    Newton's method solves the step.
    """

    lead: ClassVar[float] = 0.0
    implicitness: ClassVar[float] = 1.0

    def _needs_audit(self, cloth: Cloth) -> bool:
        return cloth.material is None


class ImplicitMidpoint(LinearlyImplicit):
    """The implicit midpoint rule, which is the default integrator of `ClothTracker`.

    It is of second order and adds no damping of its own, but long steps can gain energy. It is linearised once a step
    for springs, and solved by Newton's method for a material.
    """

    lead: ClassVar[float] = 0.5
    implicitness: ClassVar[float] = 0.5
