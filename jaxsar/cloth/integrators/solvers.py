"""Linear solvers for implicit steps. Each is differentiated through its solution, not its iterations."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.integrators.matrix import StepMatrix
from jaxsar.cloth.integrators.sparse import SparseMatrix
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.linalg import cholesky, solve_factorised
from jaxsar.core.numerics import Field, dot3, full_precision, invert3, require_count, require_positive

MAX_NODES_FOR_DENSE_SOLVE = 100
_TINY = 1e-35
Flat = Float[Array, " 3*free"]
Matrix = StepMatrix | SparseMatrix
Solution = tuple[Field, Bool[Array, ""]]


class LinearSolver(eqx.Module):
    @abc.abstractmethod
    def solve(self, matrix: Any, right_side: Field) -> Solution:
        """The solution, and whether it was found."""

    def preconditioner(self, matrix: Matrix) -> Callable[[Field], Field]:
        """Return a map that is near the matrix's inverse, and has no derivative by the matrix.

        Args:
            matrix: The matrix of an implicit step.
        """
        own_inverses = invert3(jax.lax.stop_gradient(matrix.diagonal_blocks()))
        return lambda vector: dot3(own_inverses, vector[:, None])


class Cholesky(LinearSolver):
    """A linear solver for the implicit integrators that factorises the matrix, so stiffness does not slow it.

    It is the default for a material, and for springs up to 100 nodes.
    """

    def solve(self, matrix: Matrix, right_side: Field) -> Solution:
        inverse = self.preconditioner(matrix)
        solution = jax.lax.custom_linear_solve(
            matrix.times, right_side, lambda _, field: inverse(field), symmetric=True
        )
        return solution, jnp.isfinite(solution).all()

    def preconditioner(self, matrix: Matrix) -> Callable[[Field], Field]:
        if isinstance(matrix, SparseMatrix):
            return jax.lax.stop_gradient(matrix).factorised()
        factor = cholesky(jax.lax.stop_gradient(matrix.dense()))
        return functools.partial(_on_free_nodes, matrix, lambda vector: solve_factorised(factor, vector[:, None]))


class ConjugateGradient(LinearSolver):
    """An iterative linear solver for the implicit integrators, which is the default for springs above 100 nodes.

    It forms no dense matrix, so an iteration costs in proportion to the mesh. Stiffer springs need more iterations.
    """

    tolerance: float = eqx.field(static=True, default=1e-5)
    """The norm of the residual at which it stops, as a fraction of the norm of the right side."""
    max_iterations: int = eqx.field(static=True, default=1000)
    """The most iterations in one solve."""

    def __check_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_iterations", self.max_iterations, 1_000_000)

    @full_precision
    def solve(self, matrix: Matrix, right_side: Field) -> Solution:
        precondition = self.preconditioner(matrix)
        solution, _ = cg(matrix.times, right_side, tol=self.tolerance, maxiter=self.max_iterations, M=precondition)
        residual = jnp.linalg.norm(matrix.times(solution) - right_side)
        # The true residual levels off at the rounding error, while the one that the iteration tracks goes on falling.
        allowed = max(10 * self.tolerance, float(jnp.finfo(solution.dtype).eps) ** 0.5)
        return solution, residual <= allowed * jnp.linalg.norm(right_side)


class SharedInverse(LinearSolver):
    """Solves many nearby systems, such as those of sigma points, with one inverse as their preconditioner.

    It runs conjugate gradients until the next correction is under `tolerance` of the solution, and then adds that
    correction, which costs nothing more. Close to the inverse's own system, one product with the matrix suffices.
    """

    inverse: Float[Array, "3*free 3*free"]
    tolerance: float = eqx.field(static=True, default=0.02)

    @full_precision
    def solve(self, matrix: StepMatrix, right_side: Field) -> Solution:
        def solve_free(vector: Flat) -> Flat:
            return jax.lax.custom_linear_solve(matrix.times_free, vector, self._iterate, symmetric=True)

        solution = _on_free_nodes(matrix, solve_free, right_side)
        return solution, jnp.isfinite(solution).all()

    def _iterate(self, times: Callable[[Flat], Flat], right_side: Flat) -> Flat:
        def improve(search: _Search) -> _Search:
            product = times(search.direction)
            energy = (search.residual * search.correction).sum()
            length = energy / ((search.direction * product).sum() + _TINY)
            residual = search.residual - length * product
            correction = residual @ self.inverse
            direction = correction + (residual * correction).sum() / (energy + _TINY) * search.direction
            return _Search(
                search.solution + length * search.direction, residual, correction, direction, search.sweeps + 1
            )

        def unfinished(search: _Search) -> Bool[Array, ""]:
            excess = (search.correction**2 - (self.tolerance * search.solution) ** 2).sum()
            return (excess > 0) & (search.sweeps < len(right_side))

        first = right_side @ self.inverse
        end = jax.lax.while_loop(unfinished, improve, improve(_Search(0 * first, right_side, first, first, 0)))
        return end.solution + end.correction


class _Search(NamedTuple):
    solution: Flat
    residual: Flat
    correction: Flat
    direction: Flat
    sweeps: int | Array


def default_solver(mesh: Mesh) -> LinearSolver:
    return Cholesky() if mesh.node_count <= MAX_NODES_FOR_DENSE_SOLVE else ConjugateGradient()


@full_precision
def _on_free_nodes(matrix: StepMatrix, function: Callable[[Flat], Array], field: Field) -> Field:
    """Apply a map of the flattened free nodes, and leave the pins as they are."""
    # On so few nodes a product selects faster than an index.
    select = np.eye(len(matrix.is_free), dtype=np.float32)[matrix.is_free]
    return jnp.where(matrix.is_free, function((field @ select.T).ravel()).reshape(3, -1) @ select, field)
