"""Shapes at rest, and steps that Newton's method solves, against closed forms and the explicit simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_derivatives_match_differences, disturbed, towel
from scipy.optimize import brentq

import jaxsar
from jaxsar import BackwardEuler, Cloth, Cord, ImplicitMidpoint, NewtonBackwardEuler, Textile, settle, simulate
from jaxsar.cloth.integrators.sparse import Pattern, SparseMatrix

G = 9.81


def level(rows, columns, material, **options):
    points = jaxsar.hanging_grid(np.linspace(0, 0.2, columns), np.linspace(0, 0.5, rows), up="z")
    return Cloth.grid(points, (rows, columns), material=material, **{"pinned": range(columns)} | options)


def test_probing_and_factorising_invert_a_sparse_map(float64):
    random = np.random.default_rng(0)
    mesh = jaxsar.Mesh.grid(13, 5, random.permutation(65))
    is_free, joined = random.random(65) > 0.1, np.eye(65)
    joined[tuple(mesh.springs.T)] = 1
    dense = np.kron(np.ones((3, 3)), joined) * random.normal(size=(195, 195))
    dense, free = dense + dense.T + 40 * np.eye(195), np.tile(is_free, 3)
    pattern, field = Pattern(is_free, mesh.springs), jnp.array(random.normal(size=(3, 65)))
    assert 2 * pattern.width < is_free.sum()
    matrix = SparseMatrix.of(lambda each: (dense @ each.ravel()).reshape(3, -1), pattern, field.dtype)
    dense = np.where(free[:, None] & free, dense, np.eye(195))
    np.testing.assert_allclose(matrix.times(field).ravel(), dense @ field.ravel(), atol=1e-10)
    np.testing.assert_allclose(matrix.factorised()(field).ravel(), np.linalg.solve(dense, field.ravel()))


def test_a_slack_rope_settles_as_a_catenary(precision):
    along = np.linspace(-0.5, 0.5, 41)
    rope = Cloth.rope(np.outer(along, [1, 0, 0]), pinned=[0, 40], material=Cord(0.1, 1000.0, 1e-7))
    state, ok = settle(rope, rope.at_rest()._replace(positions=0.8 * rope.rest_positions))
    (x, y, z), scale = state.positions.T, brentq(lambda a: a * np.sinh(0.4 / a) - 0.5, 0.1, 10)
    assert ok and np.abs(z).max() < 1e-4
    np.testing.assert_allclose(y, scale * (np.cosh(x / scale) - np.cosh(0.4 / scale)), atol=1e-3)


def test_a_column_stands_below_greenhills_load_and_falls_above_it():
    """It buckles under its own weight when that times its length squared is 7.84 times its rigidity."""

    def top(load):
        points = np.outer(np.arange(-1, 21) / 20, [0, 1, 0])
        state, ok = settle(Cloth.rope(points, pinned=[0, 1], material=Cord(0.1, 1000.0, 0.1 * G / load)))
        return state.positions[-1, 1], ok

    heights, ok = jax.vmap(top)(jnp.array([7.0, 9.0]))
    assert ok.all() and heights[0] > 0.995 and heights[1] < 0.8


def test_the_first_and_second_derivatives_of_a_hanging_strip_are_the_closed_forms():
    """It swings down from level, and lengthens by its density times g L² over twice its stretch."""

    def length(stretch):
        return -settle(level(6, 3, Textile(0.3, stretch, 0.0)), tolerance=1e-6).state.positions[-3:, 1].mean()

    gain = 0.3 * G * 0.25 / 2
    found = jax.jit(lambda at: (length(at), *jax.jvp(jax.grad(length), (at,), (1.0,))))(40.0)
    np.testing.assert_allclose(found, [0.5 + gain / 40, -gain / 40**2, 2 * gain / 40**3], rtol=0.02)


def test_a_cloth_that_has_settled_in_a_wind_stays_still_and_has_true_derivatives(float64):
    forces = [jaxsar.Gravity.with_up("y"), jaxsar.AirDrag(flows=[jaxsar.Wind([0.3, 0, 1.5])])]
    cloth = level(4, 3, Textile(bending=(4e-4, 1e-4)), forces=forces)
    state, ok = settle(cloth, tolerance=1e-11)
    assert ok and np.abs(state.positions[-1, 2]) > 0.1
    np.testing.assert_allclose(jax.jit(Cloth.accelerations)(cloth, state), 0, atol=1e-5)
    assert_derivatives_match_differences(lambda at: jnp.sin(settle(at, tolerance=1e-12).state.positions).sum(), cloth)


def test_what_cannot_settle_says_so():
    assert not settle(towel(3, 2, pinned=[]), max_iterations=50).ok
    with pytest.raises(jaxsar.InputError, match="use simulate for contact"):
        settle(towel(3, 2, obstacles=[jaxsar.Plane([0, -2, 0])]))


def test_backward_euler_meets_its_equation_on_a_stiff_fabric_with_long_steps(float64):
    cloth, dt = level(6, 4, Textile.preset("polyester")), 0.05
    state = disturbed(cloth, speed=1.0)
    end, ok = jax.jit(NewtonBackwardEuler(tolerance=1e-10).step)(cloth, state, dt)
    assert ok
    np.testing.assert_allclose(
        end.velocities, state.velocities + dt * jax.jit(Cloth.accelerations)(cloth, end), atol=1e-5
    )


@pytest.mark.parametrize("integrator, tolerance", [(BackwardEuler(), 0.01), (ImplicitMidpoint(), 0.001)])
def test_implicit_steps_of_a_fabric_follow_the_explicit_ones(integrator, tolerance):
    cloth = level(6, 3, Textile(bending=1e-4), pin_motion=jaxsar.Shake([0, 0, 0.03], [0, 0, 1.0]))
    found, wanted = simulate(cloth, 5, 0.05, substeps=20, integrator=integrator), simulate(cloth, 5, 0.05)
    assert found.ok.all() and wanted.positions[-1, :, 1].min() < -0.2
    np.testing.assert_allclose(found.positions, wanted.positions, atol=tolerance)


@pytest.mark.parametrize("filter", [jaxsar.ExtendedKalman(), jaxsar.CubatureKalman()])
def test_the_tracker_follows_a_cord_better_than_its_markers_show_it(filter):
    rope = Cloth.rope(np.outer(np.linspace(0, 0.4, 4), [1, 0, 0]), pinned=[0], material=Cord(bending=1e-4))
    truth = np.concatenate([rope.rest_positions[None], simulate(rope, 59).positions])
    seen = truth + np.random.default_rng(0).normal(0, 1e-3, truth.shape) * (np.arange(60) > 0)[:, None, None]
    options = {"noise": jaxsar.PlainNoise(1e-5, 1e-6), "unknown_forces": None, "moving_pins": False, "learner": None}
    tracker = jaxsar.ClothTracker(rope, filter, **options)
    found = tracker.scan(tracker.init(), jaxsar.Frame(jnp.asarray(seen), jnp.full(60, 0.01)))[1]
    assert np.std(found.estimate[20:] - truth[20:]) < 0.7e-3


def test_a_fit_refuses_a_fabric_that_it_would_not_tune():
    cloth = level(3, 2, Textile())
    take = jaxsar.Take(np.arange(300) / 100, np.tile(cloth.rest_positions, (300, 1, 1)))
    with pytest.raises(jaxsar.InputError, match="fit tunes springs"):
        jaxsar.fit(jaxsar.ClothTracker(cloth), take)
