"""Static friction, grippers, and the forces that they report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsar
from jaxsar import Action, Box, Capsule, Cloth, Gripper, Keyframes, Plane, Textile

pytestmark = pytest.mark.optimised
GRAVITY = [jaxsar.Gravity.with_up("y")]


@pytest.mark.parametrize("integrator", [jaxsar.Verlet(), jaxsar.BackwardEuler()], ids=["explicit", "implicit"])
def test_a_strip_on_a_rail_holds_by_the_capstan_law(integrator):
    along = np.linspace(-0.2, 0.5, 71)
    turn = np.clip(along / 0.03, -np.pi / 2, np.pi / 2)
    heights, depths = 0.03 * np.cos(turn) - np.abs(along - 0.03 * turn), 0.03 * np.sin(turn)
    strip = np.array([[x, y, z] for y, z in zip(heights, depths, strict=True) for x in (0, 0.02)])

    def sinking(friction, dt):
        rail = Capsule([0, 0, 0], [0.8, 0, 0], 0.029, friction=friction)
        cloth = Cloth.grid(
            strip, (71, 2), material=Textile(stretch=100, bending=1e-7), obstacles=[rail], self_collision=False
        )
        path = jaxsar.simulate(cloth, 30, dt, integrator=integrator)
        assert path.ok.all()
        return float(path.positions[14, -1, 1] - path.positions[-1, -1, 1]), float(path.positions[-1, -1, 1])

    # The tension along a heavy rope on a drum, in lengths of rope.
    frictions, short, long = np.linspace(0.2, 0.5, 301), -heights[0], -heights[-1]
    extra = 2 * frictions / (1 + frictions**2) * 0.03 * (1 + np.exp(np.pi * frictions))
    least = frictions[np.argmax(short * np.exp(np.pi * frictions) + extra > long)]
    assert abs(sinking(1.2 * least, 0.1)[0]) < 1e-4 and sinking(0.85 * least, 0.025)[1] < heights[-1] - 0.05
    if isinstance(integrator, jaxsar.Verlet):  # implicit steps would take minutes over so long a fall
        assert sinking(0.85 * least, 0.1)[1] < -1
    assert sinking(1.2 * least, 0.002)[1] > heights[-1] - 0.01


def test_static_friction_holds_under_an_implicit_integrator():
    turn = np.linspace(-1, 2, 10).clip(-0.5, 0.5) * np.pi
    heights = 0.051 * np.cos(turn) - 0.15 * np.abs(np.linspace(-1, 2, 10) - turn / np.pi)
    rope = np.c_[0 * turn, heights, 0.051 * np.sin(turn)]
    cloth = Cloth.rope(rope, mass=0.02, obstacles=[Capsule([0, 0, 0], [1, 0, 0], 0.04, friction=0.8)])
    path = jaxsar.simulate(cloth, 2000, integrator=jaxsar.BackwardEuler())
    assert path.ok.all() and abs(path.positions[-1, -1, 1] - path.positions[1200, -1, 1]) < 2e-5
    assert path.obstacle_forces[-100:, 0, 1].mean() == pytest.approx(-0.02 * 9.81, rel=0.02)


@pytest.mark.parametrize("gap", [4e-4, 0])
def test_closed_pads_hold_a_strip_and_carry_its_weight(gap):
    pads = [Box([0.05, -0.02, side * (0.01 + gap / 2)], [0.06, 0.06, 0.02], friction=0.5) for side in (1, -1)]
    strip = jaxsar.hanging_grid(np.linspace(0, 0.1, 5), np.linspace(0, 0.2, 9))
    path = jaxsar.simulate(
        cloth := Cloth.grid(strip, (9, 5), material=Textile(), obstacles=pads, self_collision=False), 30, 0.1
    )
    assert (
        path.ok.all()
        and abs(path.positions[-1, 7, 1] - path.positions[4, 7, 1]) < 2e-5
        and path.positions[-1, 7, 1] > -0.026
    )
    squeeze, weight = path.obstacle_forces[-1, :, 2], 9.81 * float(cloth.node_mass.sum())
    assert squeeze[0] > weight and squeeze[0] == pytest.approx(-float(squeeze[1]), rel=0.01)
    assert path.obstacle_forces[-1, :, 1].sum() == pytest.approx(-weight, rel=0.01)


def test_one_layer_sticks_and_slides_on_another_at_the_angle_of_friction():
    side, small = np.linspace(-1, 1, 3), np.linspace(0, 0.1, 3)
    points = np.r_[
        jaxsar.hanging_grid(side, side, up="z"),
        jaxsar.hanging_grid(small, small, up="z") + np.array([-0.23, 0.004, 0.17]),
    ]
    triangles = jaxsar.Mesh.grid(3, 3).triangles
    mesh = jaxsar.Mesh.from_triangles(18, np.r_[triangles, triangles + 9])
    for degrees in (-2, 3):
        angle = np.arctan(0.4) + np.radians(degrees)
        tilted = jaxsar.Gravity(9.81 * np.array([np.sin(angle), -np.cos(angle), 0]))
        cloth = Cloth.from_mesh(
            mesh,
            points,
            pinned=range(9),
            material=Textile(),
            forces=[tilted],
            self_collision=jaxsar.SelfCollision(friction=0.4),
        )
        slid = jaxsar.simulate(cloth, 10, 0.1).positions[:, 9:, 0].mean(axis=1)
        expected = 9.81 * max(np.sin(angle) - 0.4 * np.cos(angle), 0)
        assert (slid[9] - 2 * slid[5] + slid[1]) / 0.4**2 == pytest.approx(expected, rel=0.03, abs=1e-4)
        assert degrees > 0 or abs(slid[9] - slid[2]) < 1e-5


def towel(**options):
    points = jaxsar.hanging_grid(*[np.linspace(0, 0.2, 5)] * 2, up="z")
    return Cloth.grid(
        points, (5, 5), material=Textile(stretch=100), obstacles=[Plane()], self_collision=False, **options
    )


def test_grippers_take_hold_and_let_go_at_times_and_places_that_differ_in_a_batch():
    cloth = towel()

    def run(corner, opens):
        lift = Keyframes([0.1, 0.6], [[0, 0, 0], [0, 0.5, 0]])
        return jaxsar.simulate(cloth, 40, 0.05, grippers=[Gripper(corner, lift, closed=(0.1, opens))])

    path = jax.vmap(run)(
        cloth.rest_positions[np.array([0, 24, 24])] + np.array([[0, 0, 0], [0, 0.01, 0], [0, 0.05, 0]]),
        np.array([9, 1, 9.0]),
    )
    weight, forces = 9.81 * float(cloth.node_mass.sum()), path.gripper_forces[:, :, 0, 1]
    assert path.ok.all()
    np.testing.assert_allclose([path.positions[0, -1, 0, 1], path.positions[1, 19, 24, 1]], 0.5, atol=1e-3)
    assert (
        forces[0, 20:].mean() == pytest.approx(-weight, rel=0.02) and not forces[1, 21:].any() and not forces[2].any()
    )
    assert path.positions[1, -1, :, 1].max() < 0.1
    np.testing.assert_allclose(path.obstacle_forces[2, -1, 0], [0, -weight, 0], atol=1e-4)


def test_an_environment_follows_its_actions_as_a_simulation_follows_a_path():
    cloth, speed = towel(), np.array([[0.1, 0.3, 0]])
    world = jaxsar.Environment(cloth, [Gripper([0, 0, 0])])
    state = world.reset()
    for step in range(8):
        state = world.step(state, Action(speed, [step < 6]))

    class Steady(jaxsar.PinMotion):
        def offset(self, time):
            return time * jnp.asarray(speed[0])

    path = jaxsar.simulate(cloth, 8, 0.05, grippers=[Gripper([0, 0, 0], Steady(), (0, 0.3))])
    assert state.failure == 0 and path.positions[5, 0, 1] == pytest.approx(0.09, abs=1e-3)
    np.testing.assert_allclose(state.cloth.positions, path.positions[-1], atol=5e-4)
    np.testing.assert_allclose(state.grippers, 0.4 * speed, atol=1e-6)


def test_a_gripper_that_opens_before_it_closes_is_refused():
    with pytest.raises(jaxsar.InputError, match="close before it opens"):
        Gripper([0, 0, 0], closed=(2, 1))


def test_an_environment_refuses_another_cloths_state():
    start = towel().at_rest()
    with pytest.raises(jaxsar.InputError, match="starting positions"):
        jaxsar.Environment(towel(), [Gripper([0, 0, 0])]).reset(start._replace(positions=start.positions[1:]))
