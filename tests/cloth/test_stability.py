"""A cloth that is let go can only lose energy, or `ok` must say that it did not."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import Delaunay

import jaxsar
from jaxsar import Cloth, Cord, Textile
from jaxsar.cloth.model import elasticity_of

SIDE = np.linspace(0, 1, 9)
LEVEL = jaxsar.hanging_grid(SIDE, SIDE, up="z")


def energy(cloth, path):
    """Kinetic and gravitational. What is stored in the material could only add to it."""
    return np.asarray(cloth.node_mass * (9.81 * path.positions[..., 1] + (path.velocities**2).sum(-1) / 2)).sum(-1)


def random_cloth(kind, random):
    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size = between(0.3, 3)
    if kind == "rope":
        cord = Cord(between(0.01, 1), between(10, 1e4), between(1e-7, 1e-2), between(1e-5, 0.05))
        return Cloth.rope(size * np.outer(np.linspace(0, 1, 20), [1, 0, 0]), pinned=[0], material=cord)
    if kind == "springs":
        springs = {"mass": between(0.02, 2), "stiffness": between(5, 5000), "damping": between(1e-4, 1)}
        return Cloth.grid(size * LEVEL, (9, 9), pinned=[0, 8], **springs)
    stretch = [between(10, 5000) for _ in range(3)]
    textile = Textile(between(0.03, 1), stretch, between(1e-7, 1e-3), between(1e-5, 0.05))
    if kind == "grid":
        return Cloth.grid(size * LEVEL, (9, 9), pinned=[0, 8], material=textile)
    inner = (np.abs(LEVEL[:, ::2] - LEVEL[40, ::2]) < 0.49).all(axis=1, keepdims=True)
    points = LEVEL + inner * np.random.default_rng(1).uniform(-0.05, 0.05, (81, 3)) * [1, 0, 1]
    return Cloth.from_triangles(size * points, Delaunay(points[:, ::2]).simplices, pinned=[0, 8], material=textile)


@pytest.mark.parametrize("kind", ["springs", "grid", "irregular", "rope"])
def test_no_mesh_material_or_step_gains_energy(kind):
    random, run = np.random.default_rng(7), jax.jit(lambda cloth, dt: jaxsar.simulate(cloth, 60, dt))
    for _ in range(10):
        cloth = random_cloth(kind, random)
        path, size = run(cloth, 1 / random.uniform(10, 120)), float(np.ptp(cloth.rest_positions))
        assert path.ok.all()
        assert energy(cloth, path).max() < 0.005 * cloth.node_mass.sum() * 9.81 * size


@pytest.mark.parametrize("kind", ["grid", "irregular"])
def test_the_bound_on_the_frequency_holds_in_any_shape_and_is_tight_at_rest(kind):
    @jax.jit
    def bound_and_matrix(cloth, positions):
        sheet, lightness = elasticity_of(cloth)[0], cloth.node_mass**-0.5
        matrix = jax.jacfwd(lambda moves: -lightness * sheet.forces(positions + lightness * moves, 0))(0 * positions)
        return sheet.rates(positions, 0 * positions).stiffness.max(), matrix.reshape(positions.size, -1)

    def slack(cloth, positions):
        bound, matrix = bound_and_matrix(cloth, positions.T)
        return (bound / np.linalg.eigvalsh(matrix).max()) ** 0.5

    random = np.random.default_rng(3)
    for _ in range(12):
        cloth = random_cloth(kind, random)
        rest = np.asarray(cloth.rest_positions)
        assert 1 <= slack(cloth, 1.001 * rest) < 1.3
        for strain in 0.03, 0.3, 1:
            assert slack(cloth, rest + strain * rest @ random.normal(size=(3, 3))) >= 1
            assert slack(cloth, rest + strain * np.ptp(rest) / 8 * random.normal(size=rest.shape)) >= 1


@pytest.mark.parametrize("cause", ["gale", "jerk", "throw"])
def test_a_sudden_jolt_from_rest_is_foreseen(cause):
    def jolted(textile, size):
        cloth = Cloth.grid(0.2 * LEVEL, (9, 9), pinned=[0, 8], material=textile)
        if cause == "gale":
            cloth = replace(cloth, forces=[jaxsar.AirDrag(flows=[jaxsar.Wind([0, 40 * size, 0])])])
        if cause == "jerk":
            cloth = replace(cloth, pin_motion=jaxsar.Keyframes([0.02, 0.04], [[0, 0, 0], [0.2 * size, 0, 0]]))
        start = cloth.at_rest()
        speeds = (cause == "throw") * 10 * size * cloth.is_free[:, None] * np.eye(3)[0]
        return cloth, start._replace(velocities=jnp.asarray(speeds, jnp.float32))

    run = jax.jit(lambda cloth, start: jaxsar.simulate(cloth, 10, start=start))
    for stretch in 30, 300, (2000, 2000, 10):
        for size in 0.1, 0.3, 1:
            path = run(*jolted(Textile(0.1, stretch, damping=1e-5), size))
            assert path.ok.all() and np.abs(path.velocities).max() < 100


def test_without_losses_a_pendulum_keeps_its_energy(precision):
    rope = Cloth.rope(
        [[0, 0, 0], [1, 0, 0]], pinned=[0], material=Cord(1.0, 1e5, 0.0, 0.0), forces=[jaxsar.Gravity.with_up("y")]
    )
    assert np.abs(energy(rope, jaxsar.simulate(rope, 300, 1 / 30))).max() < 0.002 * 0.5 * 9.81


def test_the_default_swings_a_cable_that_is_too_stiff_for_explicit_steps(float64):
    along = np.outer(np.linspace(0, 1, 41), [np.sin(0.1), -np.cos(0.1), 0])
    cable = Cloth.rope(along, pinned=[0], material=Cord(0.03, 1e7, 10.0), forces=[jaxsar.Gravity.with_up("y")])
    with pytest.warns(UserWarning, match="backward Euler"):
        path = jaxsar.simulate(cable, 60)
    # A rigid rod of a metre passes the vertical after a quarter of its period.
    passed = path.times[np.argmax(path.positions[:, -1, 0] < 0)]
    assert path.ok.all() and passed == pytest.approx(np.pi / 2 * (2 / 3 / 9.81) ** 0.5, abs=0.015)


def test_an_integrator_that_gains_energy_is_not_ok():
    cloth = Cloth.grid(LEVEL, (9, 9), pinned=[0, 8])
    path = jaxsar.simulate(cloth, 180, 1 / 60, integrator=jaxsar.ImplicitMidpoint())
    assert energy(cloth, path).max() > 1
    assert not path.ok[: np.argmax(energy(cloth, path) > 1) + 1].all()


class Floor(jaxsar.Force):
    stiffness: jax.Array

    def __call__(self, cloth, state):
        push = self.stiffness * cloth.node_mass * jnp.maximum(-state.positions[:, 1], 0)
        return jnp.zeros_like(state.positions).at[:, 1].set(push)


@pytest.mark.parametrize("stiffness, ok", [(1e3, True), (1e5, True), (1e7, True), (1e14, False)])
def test_a_stiff_force_of_ones_own_is_subdivided_or_refused(stiffness, ok):
    level = jaxsar.hanging_grid([0, 0.25, 0.5], [0, 0.25, 0.5], up="z") + np.array([0, 0.2, 0])
    path = jaxsar.simulate(
        Cloth.grid(level, (3, 3), forces=[jaxsar.Gravity.with_up("y"), Floor(jnp.asarray(stiffness))]), 200
    )
    assert bool(path.ok.all()) == ok
    assert not ok or path.positions[120:, :, 1].max() == pytest.approx(0.2, abs=0.015)


def test_the_default_follows_fine_runge_kutta_steps(float64):
    shake = jaxsar.Shake([0.05, 0, 0.1], [1, 0, 0.7])
    points = jaxsar.hanging_grid(np.linspace(0, 0.5, 4), np.linspace(0, 0.8, 5))
    cloth = Cloth.grid(points, (5, 4), pinned=range(4), pin_motion=shake)
    fine = jaxsar.simulate(cloth, 100, substeps=40, integrator=jaxsar.RungeKutta4())
    assert np.abs(jaxsar.simulate(cloth, 100).positions - fine.positions).max() < 1e-3
