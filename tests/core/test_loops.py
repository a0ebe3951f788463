import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsar.core.loops import repeat


def grown(rate, start, count):
    return repeat(lambda value: (1 + rate) * value, start, count)


@pytest.mark.parametrize("count", [1, 24, 25, 144, 145, 170, 500])
def test_compound_growth_has_its_closed_form_derivatives(float64, count):
    count, expected = jnp.asarray(count), [2 * count * 1.01 ** (count - 1), 1.01**count]
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(derivative(grown, (0, 1)))(0.01, 2.0, count), expected)


def test_second_derivatives(float64):
    assert jax.jit(jax.hessian(grown))(0.01, 2.0, jnp.asarray(60)) == pytest.approx(2 * 60 * 59 * 1.01**58)


def test_each_member_of_a_batch_takes_its_own_count(float64):
    counts, rates = np.array([3, 170, 1]), np.array([0.1, 0.01, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(grown), (0, None, 0)))(rates, 2.0, counts)
    np.testing.assert_allclose(values, 2 * (1 + rates) ** counts)
    np.testing.assert_allclose(slopes, 2 * counts * (1 + rates) ** (counts - 1))


def test_a_batch_of_gradients_reads_and_writes_its_stores_in_place():
    """With a place of its own for each member, every step would copy all the stored states."""
    text = jax.jit(jax.vmap(jax.grad(grown), (0, None, 0))).lower(jnp.ones(3), 2.0, jnp.arange(3)).as_text()
    masked = set(re.findall(r"stablehlo.select.*tensor<(\w+)xf32>", text))
    assert "3x25xf32" in text and masked == {"3"}
