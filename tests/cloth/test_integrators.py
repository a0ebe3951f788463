from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_derivatives_match_differences, compiled_quickly, disturbed, run_once, thesis_cloth, towel
from scipy.integrate import solve_ivp

import jaxsar
from jaxsar import BackwardEuler, ConjugateGradient, ImplicitMidpoint, NewtonBackwardEuler, RungeKutta4, simulate
from jaxsar.cloth.integrators.jacobians import step_with_jacobian


def windy_towel(**options):
    drag = jaxsar.AirDrag(flows=[jaxsar.Fan([0.2, -0.4, -1.0], [0.1, 0.1, 1.0], sweep_period=1.0)])
    shake = jaxsar.Shake([0.02, 0.01, 0.03], [1.0, 2.0, 1.5])
    return towel(3, 2, stiffness=5.0, forces=[jaxsar.Gravity.with_up("y"), drag], pin_motion=shake, **options)


@pytest.mark.parametrize(
    ("integrator", "order"),
    [(BackwardEuler(), 1), (NewtonBackwardEuler(tolerance=1e-10), 1), (ImplicitMidpoint(), 2), (RungeKutta4(), 4)],
)
def test_order_of_convergence_against_scipy(float64, integrator, order):
    cloth = windy_towel(law=jaxsar.Hooke())
    start = disturbed(cloth)

    @jax.jit
    def slope(time, flat):
        state = jaxsar.ClothState(*flat.reshape(2, -1, 3), time)
        return jnp.concatenate([state.velocities, cloth.accelerations(state)]).ravel()

    solution = solve_ivp(slope, (0, 0.2), np.ravel(start[:2]), method="DOP853", rtol=1e-12, atol=1e-13)
    exact = solution.y[:, -1].reshape(2, -1, 3)[0]
    runs = [simulate(cloth, 160, dt, integrator=integrator, start=start) for dt in (0.2 / 80, 0.2 / 160)]
    coarse, fine = (np.abs(found - exact).max() for found in (runs[0].positions[79], runs[1].positions[159]))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def bob(**options):
    options = {
        "node_mass": 1.0,
        "damping": 0.0,
        "law": jaxsar.Hooke(),
        "forces": [jaxsar.Gravity.with_up("y")],
        **options,
    }
    return jaxsar.Cloth.rope([[0, 0, 0], [0, -1, 0]], pinned=[0], **options)


def test_the_midpoint_rule_keeps_a_swing_that_backward_euler_loses(precision):
    cloth = bob(stiffness=100.0)
    sag = 9.81 / 100

    def last_swing(integrator):
        return np.ptp(simulate(cloth, 1000, 0.01, integrator=integrator).positions[-100:, 1, 1]) / 2

    assert last_swing(ImplicitMidpoint()) == pytest.approx(sag, rel=0.005)
    assert last_swing(BackwardEuler()) < sag / 20


def test_a_users_law_needs_no_derivative():
    class Cubic(jaxsar.SpringLaw):
        def tension(self, springs, length, rate):
            return springs.stiffness * (length - springs.rest_length) ** 3 + 8 * rate

    end = simulate(bob(stiffness=9810.0, law=Cubic()), 300, 0.02, integrator=BackwardEuler()).positions[-1]
    np.testing.assert_allclose(end[1], [0, -1.1, 0], atol=1e-4)


def test_newton_meets_the_implicit_equation(float64):
    cloth, dt = towel(), 0.02
    state = disturbed(cloth, speed=1.0)
    end, ok = run_once(NewtonBackwardEuler(tolerance=1e-10, max_iterations=200).step, cloth, state, dt)
    assert ok
    np.testing.assert_allclose(end.velocities, state.velocities + dt * run_once(cloth.accelerations, end), atol=1e-7)
    assert not run_once(NewtonBackwardEuler(tolerance=1e-10, max_iterations=1).step, cloth, state, dt).ok


@pytest.mark.parametrize(
    "integrator",
    [BackwardEuler(), ImplicitMidpoint(ConjugateGradient(1e-13)), NewtonBackwardEuler(tolerance=1e-13), RungeKutta4()],
)
def test_derivatives_by_every_parameter_match_finite_differences(float64, integrator):
    cloth = windy_towel(transverse_damping=0.01)

    def cost(point):
        return jnp.sin(simulate(point[0], 4, 0.01, integrator=integrator, start=point[1]).velocities).sum()

    assert_derivatives_match_differences(cost, (cloth, disturbed(cloth)))


def test_newton_is_differentiable_on_a_large_mesh(float64):
    cloth = thesis_cloth(12, 11)
    start = disturbed(cloth, size=0.001)
    integrator = NewtonBackwardEuler(tolerance=1e-12)
    assert_derivatives_match_differences(
        lambda at: jnp.sin(integrator.step(at, start, 0.01).state.velocities).sum(), cloth
    )


def test_a_batch_of_gradients_equals_the_single_ones():
    start = disturbed(towel())

    def depth(stiffness):
        return simulate(towel(stiffness=stiffness), 5, start=start).positions[-1, :, 1].sum()

    values = jnp.array([20.0, 60.0])
    gradient, batch = compiled_quickly(jax.grad(depth), values[0]), run_once(jax.vmap(jax.grad(depth)), values)
    np.testing.assert_allclose(batch, [gradient(value) for value in values], rtol=2e-3)


def test_the_matrix_free_solve_agrees_with_cholesky(precision):
    cloth = thesis_cloth(12, 12)
    runs = [
        simulate(cloth, 10, integrator=BackwardEuler(solver), start=disturbed(cloth))
        for solver in (None, jaxsar.Cholesky())
    ]
    assert runs[0].ok.all()
    assert runs[0].positions.dtype == precision
    np.testing.assert_allclose(runs[0].positions, runs[1].positions, atol=1e-5)


def test_compression_is_survived_and_failures_come_back_as_a_status():
    cloth = thesis_cloth(stiffness=1e5)
    crushed = cloth.at_rest()._replace(positions=cloth.rest_positions * 0.5)
    assert run_once(BackwardEuler().step, cloth, crushed, 0.01).ok
    assert not run_once(BackwardEuler(semidefinite=False).step, cloth, crushed, 0.01).ok
    assert not run_once(BackwardEuler(ConjugateGradient(max_iterations=1)).step, cloth, crushed, 0.01).ok
    assert not simulate(cloth, 100, integrator=RungeKutta4()).ok[-1]


def test_pins_follow_their_path():
    cloth = windy_towel()
    run = simulate(cloth, 50)
    expected = np.array([0.02, 0.01, 0.03]) * (1 - np.cos(2 * np.pi * np.array([1.0, 2.0, 1.5]) * run.times[:, None]))
    np.testing.assert_allclose(run.positions[:, 1] - cloth.rest_positions[1], expected, atol=1e-6)


def test_a_triangle_mesh_falls_freely():
    corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    cloth = jaxsar.Cloth.from_triangles(
        corners, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], forces=[jaxsar.Gravity.with_up("z")]
    )
    np.testing.assert_allclose(simulate(cloth, 50).positions[-1], np.add(corners, [0, 0, -9.81 / 8]), atol=1e-4)


class Tether(jaxsar.Force):
    def __call__(self, cloth, state):
        return -(state.positions**3) - state.velocities * jnp.square(state.velocities).sum(axis=1, keepdims=True)


@pytest.mark.parametrize("integrator", [BackwardEuler(), ImplicitMidpoint()])
def test_the_assembled_jacobian_is_that_of_the_step(float64, integrator):
    cloth, dt = replace(towel(transverse_damping=0.01), forces=[Tether()]), 0.02
    state, push = disturbed(cloth), jnp.ones((12, 3))

    def change(parts):
        end = integrator.step(cloth, jaxsar.ClothState(parts[0].T, parts[1].T, state.time), dt, parts[2].T).state
        return (end.velocities.T - parts[1] - dt * parts[2]).ravel()

    expected = run_once(jax.jacfwd(change), jnp.stack([state.positions.T, state.velocities.T, push.T])).reshape(36, -1)
    end, found = run_once(lambda at: step_with_jacobian(integrator, cloth, at, dt, push, True), state)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(
        end.positions, run_once(integrator.step, cloth, state, dt, push).state.positions, atol=1e-12
    )
