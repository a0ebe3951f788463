"""Backward Euler solved to a tolerance."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Float

from jaxsar.cloth.integrators.implicit import BackwardEuler, Integrator, Step, constrained
from jaxsar.cloth.integrators.solvers import MAX_NODES_FOR_DENSE_SOLVE, LinearSolver, default_solver
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors
from jaxsar.core.numerics import Scalar, full_precision, require_count, require_positive

_STEP_LENGTHS = (1.0, 0.5, 0.25)
_Search = tuple[NodeVectors, Float[Array, ""], int | Array]


class NewtonBackwardEuler(Integrator):
    """The backward Euler integrator, solved to a tolerance by Newton's method.

    A step finds the new velocities `v'` for which `v' = v + dt a(p + dt v', v')`, where `p` and `v` are the old
    positions and velocities, and `a` is the acceleration. Derivatives come from the implicit function theorem. It is
    for cloths of springs, and supports neither a material nor self-collision.
    """

    tolerance: float = eqx.field(static=True, default=1e-4)
    """The search stops when an iteration changes no velocity by more than this, in m/s."""
    max_iterations: int = eqx.field(static=True, default=50)
    """The most iterations in a step. If they do not reach the tolerance, `Step.ok` is false."""
    solver: LinearSolver | None = None
    """The linear solver. The default is `Cholesky` up to 100 nodes, and `ConjugateGradient` above that."""

    def __check_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_iterations", self.max_iterations, 10_000)

    @full_precision
    def step(self, cloth: Cloth, state: ClothState, dt: Scalar, push: NodeVectors | None = None) -> Step:
        solver = self.solver or default_solver(cloth.mesh)

        def end(velocities: NodeVectors) -> ClothState:
            return ClothState(state.positions + dt * velocities, velocities, state.time + dt)

        def residual(velocities: NodeVectors) -> NodeVectors:
            return velocities - state.velocities - dt * cloth.accelerations(end(velocities), push)

        def improve(search: _Search) -> _Search:
            velocities, _, count = search
            matrix = BackwardEuler().system(cloth, end(velocities), dt, None).matrix
            direction = -solver.solve(matrix, cloth.node_mass * residual(velocities).T * cloth.is_free)[0].T
            # A spring that flips between slack and taut can trap full steps in a cycle.
            tries = jnp.stack([velocities + length * direction for length in _STEP_LENGTHS])
            errors = jax.vmap(lambda attempt: (cloth.node_mass[:, None] * residual(attempt) ** 2).sum())(tries)
            return tries[jnp.argmin(errors)], jnp.abs(direction).max(), count + 1

        def search(_: Callable, guess: NodeVectors) -> tuple[NodeVectors, Float[Array, ""]]:
            velocities, last_change, _count = jax.lax.while_loop(
                lambda search: (search[1] > self.tolerance) & (search[2] < self.max_iterations),
                improve,
                (guess, jnp.full((), jnp.inf, guess.dtype), 0),
            )
            return velocities, last_change

        pin_change = dt * cloth.imposed_accelerations(state.time + dt, push) * ~cloth.is_free[:, None]
        guess = state.velocities + pin_change
        velocities, last_change = jax.lax.custom_root(residual, guess, search, _solve_tangent, has_aux=True)
        return Step(constrained(cloth, state, end(velocities), dt), last_change <= self.tolerance)


def _solve_tangent(linear: Callable[[NodeVectors], NodeVectors], right_side: NodeVectors) -> NodeVectors:
    """Solve with the true Jacobian, which, unlike the iteration's matrix, is neither symmetric nor definite."""
    if len(right_side) <= MAX_NODES_FOR_DENSE_SOLVE:
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(right_side)).reshape(right_side.size, -1)
        return jnp.linalg.solve(jacobian, right_side.ravel()).reshape(right_side.shape)

    def solve(operator: Callable[[NodeVectors], NodeVectors], vector: NodeVectors) -> NodeVectors:
        return bicgstab(operator, vector, tol=float(jnp.finfo(vector.dtype).eps) ** 0.7, maxiter=2000)[0]

    return jax.lax.custom_linear_solve(linear, right_side, solve, solve)
