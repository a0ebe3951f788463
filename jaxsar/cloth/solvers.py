"""Linear solvers for implicit steps. Each is differentiated through its solution, not its iterations."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.matrix import Field, StepMatrix
from jaxsar.cloth.mesh import Mesh
from jaxsar.linalg import cholesky, solve_factorised
from jaxsar.numerics import dot3, full_precision, invert3, require_count, require_positive

MAX_NODES_FOR_DENSE_SOLVE = 100
Solution = tuple[Field, Bool[Array, ""]]


class LinearSolver(eqx.Module):
    @abc.abstractmethod
    def solve(self, matrix: StepMatrix, right_side: Field) -> Solution:
        """The solution, and whether it was found."""


class Cholesky(LinearSolver):
    """A dense factorisation: exact, and the fastest for small meshes."""

    def solve(self, matrix: StepMatrix, right_side: Field) -> Solution:
        factor = cholesky(jax.lax.stop_gradient(matrix.dense()))
        substitute = _on_free_nodes(matrix, lambda vector: solve_factorised(factor, vector[:, None]))
        solution = jax.lax.custom_linear_solve(matrix.times, right_side, lambda _, b: substitute(b), symmetric=True)
        return solution, jnp.isfinite(solution).all()


class ConjugateGradient(LinearSolver):
    """Matrix-free, so an iteration costs in proportion to the mesh. Stiffer springs need more iterations."""

    tolerance: float = eqx.field(static=True, default=1e-5)
    """On the residual, relative to the right side."""
    max_iterations: int = eqx.field(static=True, default=1000)

    def __check_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_iterations", self.max_iterations, 1_000_000)

    def preconditioner(self, matrix: StepMatrix) -> Callable[[Field], Field]:
        """Invert each node's own block."""
        inverse = invert3(jax.lax.stop_gradient(matrix.diagonal_blocks()))
        return lambda vector: dot3(inverse, vector[:, None])

    @full_precision
    def solve(self, matrix: StepMatrix, right_side: Field) -> Solution:
        precondition = self.preconditioner(matrix)
        solution, _ = cg(matrix.times, right_side, tol=self.tolerance, maxiter=self.max_iterations, M=precondition)
        residual = jnp.linalg.norm(matrix.times(solution) - right_side)
        # The true residual levels off at the rounding error, while the one that the iteration tracks goes on falling.
        allowed = max(10 * self.tolerance, float(jnp.finfo(solution.dtype).eps) ** 0.5)
        return solution, residual <= allowed * jnp.linalg.norm(right_side)


class SharedInverse(ConjugateGradient):
    """Solves many nearby systems, such as those of sigma points, with one inverse as their preconditioner."""

    inverse: Float[Array, "3*free 3*free"] = eqx.field(kw_only=True)

    def preconditioner(self, matrix: StepMatrix) -> Callable[[Field], Field]:
        inverse = jax.lax.stop_gradient(self.inverse)
        return _on_free_nodes(matrix, lambda vector: vector @ inverse)


def default_solver(mesh: Mesh) -> LinearSolver:
    return Cholesky() if mesh.node_count <= MAX_NODES_FOR_DENSE_SOLVE else ConjugateGradient()


def _on_free_nodes(matrix: StepMatrix, function: Callable[[Array], Array]) -> Callable[[Field], Field]:
    """Extend a map of the flattened free nodes by the identity on the pins."""
    free = np.flatnonzero(matrix.is_free)
    slot = np.maximum(np.cumsum(matrix.is_free) - 1, 0)
    return lambda field: jnp.where(matrix.is_free, function(field[:, free].ravel()).reshape(3, -1)[:, slot], field)
