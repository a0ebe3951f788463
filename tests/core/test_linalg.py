import jax
import jax.numpy as jnp
import numpy as np
from helpers import assert_derivatives_match_differences

from jaxsar.core.linalg import cholesky, invert, solve_factorised


def problems(*batch):
    random = np.random.default_rng(0)
    roots = random.normal(size=(*batch, 5, 5))
    return jnp.asarray(roots @ roots.mT + np.eye(5)), jnp.asarray(random.normal(size=(*batch, 5, 2)))


def solve(matrix, columns):
    return solve_factorised(cholesky(matrix), columns)


def test_every_kind_of_batch_agrees_with_numpy(precision):
    matrices, columns = problems(2, 3)
    both = jax.vmap(jax.vmap(solve))(matrices, columns)
    mixed = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(matrices[0], columns[0])
    np.testing.assert_allclose(both, np.linalg.solve(matrices, columns), atol=1e-5)
    np.testing.assert_allclose(mixed, np.linalg.solve(matrices[0, :, None], columns[0]), atol=1e-5)
    np.testing.assert_allclose(jax.vmap(invert)(matrices[0]), np.linalg.inv(matrices[0]), atol=1e-5)


def test_derivatives_through_a_batch(float64):
    def cost(point):
        matrices = point[0] + point[0].mT
        parts = jax.vmap(solve)(matrices, point[1]), jax.vmap(invert)(matrices), jax.vmap(cholesky)(matrices)
        return sum(jnp.sin(part).sum() for part in parts)

    assert_derivatives_match_differences(cost, problems(3))


def test_no_batched_lapack_call_reaches_the_cpu():
    gradient = jax.vmap(jax.grad(lambda *problem: solve(*problem).sum()))
    program = jax.jit(gradient).trace(*problems(7)).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any("tensor<7x" in line for line in calls)


def test_a_large_batch_is_computed_rightly():
    """jaxlib 0.10.2 gets most of these wrong."""
    random = np.random.default_rng(0)
    matrix, rows = random.normal(size=(3, 3)).astype("f"), random.normal(size=(40_000, 3)).astype("f")
    found = jax.jit(jax.vmap(lambda row: jnp.square(jnp.matmul(matrix, row, precision="highest")).sum()))(rows)
    np.testing.assert_allclose(found, np.square(rows @ matrix.T).sum(axis=1), rtol=1e-3)
