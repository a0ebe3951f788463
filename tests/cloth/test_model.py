import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import disturbed, thesis_cloth, towel

import jaxsar
from jaxsar import Cloth, InputError, Mesh


def test_a_grid_has_provots_springs():
    mesh = Mesh.grid(5, 4)
    assert np.bincount(mesh.kinds).tolist() == [5 * 3 + 4 * 4, 2 * 4 * 3, 5 * 2 + 3 * 4]
    assert np.bincount(Mesh.grid(5, 5).springs.ravel())[12] == 12
    assert mesh == Mesh.grid(5, 4) != Mesh.grid(4, 5)


def test_uneven_spacing_sets_rest_lengths_and_masses():
    cloth = Cloth.rope([[0, 0, 0], [0, -0.1, 0], [0, -0.4, 0]], mass=0.8)
    np.testing.assert_allclose(cloth.springs.rest_length, [0.1, 0.3, 0.4], rtol=1e-6)
    np.testing.assert_allclose(cloth.node_mass, [0.1, 0.4, 0.3], rtol=1e-5)


def test_triangles_get_a_spring_on_and_across_each_edge():
    mesh = Mesh.from_triangles(4, [[0, 1, 2], [1, 2, 3]])
    assert mesh.springs.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [0, 3]]
    assert mesh.kinds.tolist() == [0] * 5 + [2]


def thesis_jacobians(cloth, positions):
    """(3.13) to (3.16), spring by spring."""
    count = len(positions)
    by_position, by_velocity = np.zeros((2, count, 3, count, 3))
    springs = cloth.springs
    for s, ends in enumerate(cloth.mesh.springs):
        for i, j in (ends, ends[::-1]):
            d = np.asarray(positions[i] - positions[j])
            along = np.outer(d, d) / (d @ d)
            elastic = (1 - springs.rest_length[s] / np.linalg.norm(d)) * (np.eye(3) - along) + along
            for total, block in (
                (by_position, springs.stiffness[s] * elastic),
                (by_velocity, springs.damping[s] * np.eye(3)),
            ):
                total[i, :, j] += block / cloth.node_mass[i]
                total[i, :, i] -= block / cloth.node_mass[i]
    return by_position, by_velocity


def uneven_thesis_cloth():
    random = np.random.default_rng(1)
    damping = random.uniform(0.02, 0.1, 23 + 6 + 10)
    return thesis_cloth(
        pinned=(),
        node_mass=random.uniform(0.1, 0.2, 12),
        stiffness=random.uniform(200, 500, len(damping)),
        damping=damping,
        transverse_damping=damping,
    )


def test_autodiff_gives_the_jacobians_of_the_thesis(float64):
    cloth = uneven_thesis_cloth()
    state = disturbed(cloth, size=0.03)
    found = jax.jacfwd(cloth.accelerations)(state)
    by_position, by_velocity = thesis_jacobians(cloth, state.positions)
    np.testing.assert_allclose(found.positions, by_position, atol=1e-7)
    np.testing.assert_allclose(found.velocities, by_velocity, atol=1e-9)


def test_backward_euler_solves_equation_3_24(float64):
    cloth, dt = uneven_thesis_cloth(), 0.01
    state = disturbed(cloth, size=0.03)
    by_position, by_velocity = (part.reshape(36, 36) for part in thesis_jacobians(cloth, state.positions))
    right_side = dt * cloth.accelerations(state).ravel() + dt**2 * by_position @ state.velocities.ravel()
    change = np.linalg.solve(np.eye(36) - dt**2 * by_position - dt * by_velocity, right_side).reshape(12, 3)
    end, ok = jaxsar.BackwardEuler(semidefinite=False).step(cloth, state, dt)
    assert ok
    np.testing.assert_allclose(end.velocities, state.velocities + change, atol=1e-10)
    np.testing.assert_allclose(end.positions, state.positions + dt * (state.velocities + change), atol=1e-10)


@pytest.mark.parametrize("transverse", [0.0, 0.05])
def test_only_the_transverse_damper_resists_rigid_rotation(transverse):
    cloth = thesis_cloth(transverse_damping=transverse)
    spin = jnp.cross(jnp.array([0.0, 0.0, 1.0]), cloth.rest_positions)
    power = (cloth.spring_forces(cloth.at_rest()._replace(velocities=spin)) * spin).sum()
    np.testing.assert_allclose(power, -transverse * (cloth.springs.rest_length**2).sum(), atol=1e-4)


def test_fabric_is_soft_in_compression():
    springs = jaxsar.Springs([1.0], [100.0], [0.0], [0.0])
    law = jaxsar.Fabric(compression=0.1, knee=1e-5)
    pulls = [law.tension(springs, jnp.array([length]), jnp.zeros(1))[0] for length in (0.9, 1.0, 1.1)]
    np.testing.assert_allclose(pulls, [-1, 0, 10], atol=1e-3)


def test_wind_presses_on_a_flat_sheet_by_the_drag_equation():
    def force(wind):
        cloth = towel(forces=[jaxsar.AirDrag(coefficient=1.3, friction=0, flows=[jaxsar.Wind(wind)])])
        return cloth.outer_forces(cloth.at_rest()).sum(axis=0)

    np.testing.assert_allclose(force([0, 0, 2]), [0, 0, 0.5 * 1.2 * 1.3 * 0.35 * 2**2], rtol=1e-4)
    np.testing.assert_allclose(force([2, 0, 0]), 0, atol=1e-6)


def test_a_fan_sweeps_by_its_angle_and_blows_only_forwards():
    fan = jaxsar.Fan([0, 0, 0], [0, 0, 1], speed=2, sweep_angle=0.5, sweep_period=4, gustiness=0)
    aim = np.array([np.sin(0.5), 0, np.cos(0.5)])
    np.testing.assert_allclose(fan.velocity(jnp.array([aim, -aim]), 1.0), [2 * aim, 0 * aim], atol=1e-4)


def test_coincident_nodes_give_finite_forces_and_gradients():
    cloth = towel()
    state = cloth.at_rest()._replace(positions=jnp.zeros((12, 3)))
    gradient = jax.grad(lambda at: jnp.square(cloth.accelerations(at)).sum())(state)
    assert np.isfinite(gradient.positions).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": -1.0}, "mass must be more than zero, but is -1"),
        ({"node_mass": np.full(12, np.nan)}, "mass must be"),
        ({"stiffness": -3.0}, "stiffness must be zero or more"),
        ({"stiffness": np.ones(3)}, "stiffness must have shape"),
        ({"stiffness": {"structural": 1.0}}, "needs the keys"),
        ({"pinned": [12]}, "pinned node 12 does not exist"),
        ({"pinned": [1, 1]}, "pinned twice"),
        ({"pinned": range(12)}, "every node is pinned"),
        ({"up": "w"}, "y or z"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        towel(**options)


def test_bad_geometry_is_named():
    with pytest.raises(InputError, match="20 nodes, but 19 positions"):
        Cloth.grid(np.ones((19, 3)), (5, 4))
    with pytest.raises(InputError, match="rest length"):
        Cloth.rope(np.zeros((3, 3)))
    with pytest.raises(InputError, match="1,000,000 nodes"):
        Mesh.grid(100_000, 100_000)
    with pytest.raises(InputError, match="only join nodes 0 to 2"):
        Mesh.from_triangles(3, [[0, 1, 3]])
