"""The tools with which contact finds and works on its pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.optimize import minimize

from jaxsar.cloth.contact.geometry import Patch
from jaxsar.core.box_tree import Boxes, compact_order, visit_overlaps
from jaxsar.core.chunks import over_chunks
from jaxsar.core.loops import repeat_while


def test_the_tree_visits_each_overlap_once_and_in_order():
    random = np.random.default_rng(0)
    centres, halves = random.uniform(0, 1, (3, 1500)), random.exponential(0.02, (3, 1500))
    order = np.asarray(compact_order(jnp.asarray(centres), np.arange(1500) // 1000))
    low, high = np.float32(centres - halves)[:, order], np.float32(centres + halves)[:, order]
    assert sorted(order[:1000]) == list(range(1000))

    def visit(who, target, real, found):
        ranks = found[0] + jnp.cumsum(real) - 1
        return found[0] + real.sum(), found[1].at[jnp.where(real, ranks, 99_999)].set(jnp.c_[who, target], mode="drop")

    boxes, nothing = Boxes(jnp.asarray(low), jnp.asarray(high)), (0, jnp.zeros((20_000, 2), int))
    count, pairs = jax.jit(lambda: visit_overlaps(boxes, boxes, lambda *_: True, visit, lambda _: True, nothing, 64))()
    expected = np.argwhere(((low[:, :, None] <= high[:, None]) & (high[:, :, None] >= low[:, None])).all(axis=0))
    assert len(expected) > 2000
    np.testing.assert_array_equal(pairs[:count], expected)


@pytest.mark.parametrize("is_face", [True, False])
def test_the_shortest_line_is_the_one_that_an_optimiser_finds(is_face):
    patch = Patch.of(list(np.random.default_rng(1).normal(size=(4, 3, 100)).astype("f4")), is_face)
    found = np.linalg.norm(patch.at(*patch.nearest(is_face)), axis=0)
    within = [{"type": "ineq", "fun": lambda at: (1 if is_face else 2) - at.sum()}]
    for length, (corner, *sides) in zip(found, np.array(patch, float).transpose(2, 0, 1), strict=True):
        best = minimize(
            lambda at, c=corner, s=sides: ((c - at @ s) ** 2).sum(),
            [0.3, 0.3],
            bounds=[(0, 1)] * 2,
            constraints=within,
            tol=1e-12,
        )
        assert length == pytest.approx(np.sqrt(best.fun), abs=1e-4)


def test_chunks_have_the_derivatives_of_the_whole(float64):
    def work(places, shared, items, sums):
        items = jnp.sin(items * shared[places])
        return items, sums.at[places].add(items**2)

    places = np.arange(12) % 3

    @jax.jit
    def both(shared, items):
        return over_chunks(work, 4, jnp.array(7), places, shared, items, jnp.zeros(3))

    shared, items = jnp.array([0.3, 0.7, 1.1]), jnp.linspace(0, 1, 12)
    changed, sums = work(places[:8], shared, items[:8], jnp.zeros(3))
    np.testing.assert_allclose(np.r_[both(shared, items)], np.r_[changed, items[8:], sums])
    check_grads(both, (shared, items), 2)


def test_a_loop_that_ends_by_itself_has_derivatives_in_a_batch():
    def power(factor):
        return repeat_while(lambda value: value < 100, lambda value: value * factor, 1.0)

    factors = np.array([1.1, 3.0, 200.0])
    turns = np.ceil(np.log(100) / np.log(factors))
    for slopes in (
        jax.vmap(jax.grad(power)),
        jax.vmap(jax.jacfwd(power)),
        jax.grad(lambda at: jax.vmap(power)(at).sum()),
    ):
        np.testing.assert_allclose(jax.jit(slopes)(factors), turns * factors ** (turns - 1), rtol=1e-4)
