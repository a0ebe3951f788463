from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsar
from jaxsar import Box, Capsule, Cloth, Keyframes, Plane, SignedDistance, Sphere, Textile

GRAVITY = [jaxsar.Gravity.with_up("y")]


def sheet(side, size, height, *obstacles, **options):
    points = jaxsar.hanging_grid(*[np.linspace(-size / 2, size / 2, side)] * 2, up="z") + np.array([0, height, 0])
    return Cloth.grid(
        points, (side, side), obstacles=obstacles, **{"material": Textile(), "self_collision": False} | options
    )


def on_a_slope(angle, friction=0.4):
    tilted = jaxsar.Gravity(9.81 * jnp.stack([jnp.sin(angle), -jnp.cos(angle), 0]))
    return sheet(3, 0.4, 0, Plane(friction=friction), forces=[tilted])


def slide(angle, friction=0.4, **options):
    return jaxsar.simulate(on_a_slope(angle, friction), 100, **options).positions[-1, 4, 0]


def test_a_sheet_sticks_and_slides_at_the_angle_of_friction(precision):
    angles = np.arctan(0.4) + np.radians([-10, -0.5, 0.5, 10])
    expected = 9.81 / 2 * np.maximum(np.sin(angles) - 0.4 * np.cos(angles), 0)
    np.testing.assert_allclose(jax.vmap(slide)(angles), expected, rtol=0.02, atol=1e-4)


def test_the_gradient_of_a_slide_has_its_closed_form():
    assert jax.jit(jax.grad(slide, 1))(0.6, 0.4) == pytest.approx(-9.81 / 2 * np.cos(0.6), rel=0.02)


def test_an_implicit_integrator_slides_too():
    cloth = sheet(3, 0.4, 0, Plane(friction=0.4), material=None, forces=on_a_slope(0.6).forces)
    path = jaxsar.simulate(cloth, 100, integrator=jaxsar.BackwardEuler())
    assert path.ok.all()
    assert path.positions[-1, 4, 0] == pytest.approx(9.81 / 2 * (np.sin(0.6) - 0.4 * np.cos(0.6)), rel=0.03)


def ring(point):
    return jnp.hypot(jnp.sqrt(point[0] ** 2 + point[2] ** 2 + 1e-12) - 0.15, point[1]) - 0.05


def length(vectors):
    return np.linalg.norm(vectors, axis=-1)


SHAPES = {
    "sphere": (Sphere([0.01, 0, 0.02], 0.15), 0.15, lambda p: length(p - [0.01, 0, 0.02]) - 0.15),
    "thin bar": (Capsule([0, 0, 0.02], [2, 0, 0], 0.01), 0.01, lambda p: length(p[..., 1:] - [0, 0.02]) - 0.01),
    "box": (
        Box([0.01, 0, 0], [0.33, 0.2, 0.27]),
        0.1,
        lambda p: (np.abs(p - [0.01, 0, 0]) - [0.165, 0.1, 0.135]).max(-1),
    ),
    "ring": (SignedDistance(ring), 0.05, lambda p: np.hypot(length(p[..., ::2]) - 0.15, p[..., 1]) - 0.05),
}


@pytest.mark.parametrize("name", SHAPES)
def test_no_point_of_a_dropped_sheet_sinks_in_by_a_millimetre(name):
    obstacle, top, distance = SHAPES[name]
    cloth = sheet(11, 0.7, top + 0.2, replace(obstacle, friction=0.6))
    path = jaxsar.simulate(cloth, 100)
    shares = np.r_[np.eye(3), np.random.default_rng(0).dirichlet([0.5] * 3, 40)]
    points = shares @ np.asarray(path.positions)[:, cloth.mesh.triangles]
    assert path.ok.all() and distance(points).min() > -1e-3
    assert distance(points[-1]).min() < 2e-3
    assert points[-1, ..., 1].min() < top - 0.08


def test_a_moving_table_lifts_a_sheet_and_carries_it_along():
    table = Plane(friction=0.8, motion=Keyframes([0, 1], [[0, 0, 0], [0.3, 0.2, 0]]))
    path = jaxsar.simulate(sheet(3, 0.4, 0, table, forces=GRAVITY), 110)
    assert path.ok.all()
    np.testing.assert_allclose(path.positions[-1, 4], [0.3, 0.2, 0], atol=1e-3)


def test_a_turntable_takes_a_sheet_round():
    path = jaxsar.simulate(sheet(3, 0.4, 0, Plane(friction=0.8, spin=[0, 1, 0]), forces=GRAVITY), 50)
    np.testing.assert_allclose(path.velocities[-1], np.cross([0, 1, 0], path.positions[-1]), atol=3e-3)


def test_gradients_through_a_drape_match_finite_differences(float64):
    def drop(values):
        ball = Sphere(jnp.stack([values[0], 0, 0.013]), values[1], friction=values[2])
        cloth = sheet(4, 0.5, 0.16, ball, material=Textile(stretch=50, bending=1e-3 * values[3]))
        return jaxsar.simulate(cloth, 20, integrator=jaxsar.Verlet(5e-4)).positions[-1, :, :2].mean()

    values, run = np.array([0.03, 0.14, 0.2, 1.0]), jax.jit(drop)
    differences = [(run(values + step) - run(values - step)) / 2e-7 for step in 1e-7 * np.eye(4)]
    assert np.abs(differences).min() > 1e-6
    np.testing.assert_allclose(jax.jit(jax.grad(drop))(values), differences, rtol=0.02)


def test_a_start_inside_an_obstacle_is_refused_with_its_place():
    with pytest.raises(jaxsar.InputError, match=r"50.0 mm inside obstacle 1, a sphere, near node 4 at \(0.000, 0.050"):
        jaxsar.simulate(sheet(3, 0.4, 0.05, Plane(), Sphere([0, 0, 0], 0.1)), 5)


def test_a_start_with_a_wire_through_a_triangle_is_refused():
    wire = Capsule([0.06, 0, 0.03], [0.5, 1, 0.2], 3e-4)
    with pytest.raises(jaxsar.InputError, match="inside obstacle 0, a capsule"):
        jaxsar.untangle(sheet(3, 0.4, 0, wire))
    jaxsar.untangle(sheet(3, 0.4, 0, replace(wire, position=[0.21, 0, 0.03])))


def test_a_cloth_that_is_crushed_between_obstacles_is_not_ok():
    press = Plane([0, 0.05, 0], [0, -1, 0], motion=Keyframes([0, 0.1, 0.2], [[0, 0, 0], [0, -0.1, 0], [0, 0, 0]]))
    path = jaxsar.simulate(sheet(3, 0.4, 0, Plane(), press), 20)
    assert path.ok[:4].all() and (path.failure[6:] == jaxsar.Failure.CRUSHED).all() and not path.ok[6:].any()


def test_a_limb_that_swings_by_keys_catches_a_sheet():
    leg = Capsule(
        [0, 0, -0.1], [0, 0.4, 0], 0.05, rotation=Keyframes([0, 0.1], [[0, 0, 0], [np.pi / 2, 0, 0]]), friction=1
    )
    path = jaxsar.simulate(sheet(5, 0.16, 0.3, leg), 40, 0.02)
    assert path.ok.all() and path.positions[-1, 12, 1] == pytest.approx(0.05, abs=0.01)


def test_a_floor_that_turns_by_keys_takes_a_sheet_round():
    floor = Plane(friction=1.0, rotation=Keyframes([0, 1], [[0, 0, 0], [0, np.pi / 2, 0]]))
    cloth = sheet(3, 0.4, 0, floor, forces=GRAVITY)
    x, y, z = np.asarray(cloth.rest_positions).T
    np.testing.assert_allclose(jaxsar.simulate(cloth, 100).positions[-1], np.c_[z, y, -x], atol=1e-3)


def test_the_program_does_not_grow_with_the_number_of_obstacles():
    def lines(count):
        bars = [Capsule([0, -0.1 * (1 + number), 0], [1, 0, 0], 0.01) for number in range(count)]
        return jax.jit(lambda cloth: jaxsar.simulate(cloth, 2)).lower(sheet(3, 0.4, 0, *bars)).as_text().count("\n")

    assert lines(12) < 1.1 * lines(2)


def two_layers(**options):
    """A small square falls on a large one, which is held all round."""
    below, above = sheet(6, 0.5, 0), sheet(3, 0.17, 0.1)
    points = np.r_[below.rest_positions, above.rest_positions + np.array([0.013, 0, 0.02])]
    rim = np.flatnonzero(np.abs(points).max(axis=1) > 0.24)
    triangles = np.r_[below.mesh.triangles, above.mesh.triangles + 36]
    return Cloth.from_triangles(points, triangles, pinned=rim, material=Textile(), **options)


@pytest.mark.optimised
def test_with_self_collision_one_layer_comes_to_rest_on_another():
    path = jaxsar.simulate(two_layers(self_collision=jaxsar.SelfCollision(0.005)), 300)
    heights = np.asarray(path.positions[-1, :, 1])
    assert path.ok.all() and heights[:36].min() < heights[36:].min() < heights[36:].max() < 0.006
    assert np.abs(path.velocities[-1]).max() < 0.05


def test_a_sheet_on_an_obstacle_collides_with_itself_unless_it_is_told_not_to():
    assert sheet(3, 0.4, 0, Plane(), self_collision=None).self_collision.thickness == pytest.approx(0.004)
    assert sheet(3, 0.4, 0, Plane(), self_collision=False).self_collision is None
    assert sheet(3, 0.4, 0, self_collision=None).self_collision is None


def test_one_rope_comes_to_rest_across_another():
    along = np.linspace(-0.25, 0.25, 8)
    points = np.r_[np.outer(along, [1, 0, 0]), np.outer(along, [0, 0, 1]) + np.array([0, 0.05, 0])]
    segments = [(node, node + 1) for node in range(15) if node != 7]
    mesh = jaxsar.Mesh(16, segments, np.zeros(14), np.zeros((0, 3)))
    path = jaxsar.simulate(
        Cloth.from_mesh(mesh, points, pinned=[0, 7], material=jaxsar.Cord(), self_collision=True), 100
    )
    assert path.ok.all()
    assert path.positions[-1, 11:13, 1].mean() - path.positions[-1, 3:5, 1].mean() == pytest.approx(0.004, abs=1.5e-3)


def test_a_tracker_keeps_its_model_out_of_an_obstacle_and_stores_it(tmp_path):
    cloth = sheet(3, 0.4, 0.01, Plane(), material=None)
    jaxsar.save_model(tmp_path / "model.jaxsar", jaxsar.ClothTracker.plain(cloth))
    tracker = jaxsar.load_model(tmp_path / "model.jaxsar")
    glimpse = np.r_[cloth.rest_positions[None], np.full((20, 9, 3), np.nan)]
    forecast = tracker.run(jaxsar.Take(np.arange(21) / 100, glimpse))
    np.testing.assert_allclose([forecast.estimate[-1, :, 1], forecast.positions[-1, :, 1]], 0, atol=1e-3)
