"""Obstacles that are meshes."""

import numpy as np
import pytest
import trimesh
from piercings import piercings

import jaxsar
from jaxsar import Attached, Cloth, Keyframes, MeshObstacle, Textile

pytestmark = pytest.mark.optimised
BALL = trimesh.creation.icosphere(2, 0.1)


def level(height):
    return jaxsar.hanging_grid(*[np.linspace(-0.2, 0.2, 9)] * 2, up="z") + np.array([0.004, height, 0.007])


def test_a_ball_that_swells_and_moves_carries_a_sheet_and_feels_its_weight():
    poses = BALL.vertices * np.array([1, 1.2, 1.5])[:, None, None]
    ball = MeshObstacle(poses, BALL.faces, 2.0, friction=1.0, motion=Keyframes([0, 1], [[0, 0, 0], [0.2, 0, 0]]))
    path = jaxsar.simulate(cloth := Cloth.grid(level(0.12), (9, 9), material=Textile(), obstacles=[ball]), 40, 0.05)
    assert path.ok.all()
    np.testing.assert_allclose(ball.vertices_at(0.25), 1.1 * BALL.vertices + ball.motion.offset(0.25), atol=1e-6)
    for time, frame in zip(path.times, np.asarray(path.positions, float), strict=True):
        skin = np.asarray(ball.vertices_at(time), float)
        assert piercings(frame, cloth.mesh.edges, skin, BALL.faces) == 0
        assert piercings(skin, BALL.edges_unique, frame, cloth.mesh.triangles) == 0
    np.testing.assert_allclose(path.positions[-1, 40], [0.204, 0.152, 0.007], atol=0.012)
    assert path.obstacle_forces[30:, 0, 1].mean() == pytest.approx(-9.81 * float(cloth.node_mass.sum()), rel=0.02)


@pytest.mark.parametrize("height", [0.0, -0.002])
def test_a_sheet_that_starts_on_or_just_in_a_table_comes_to_lie_on_it(height):
    table = trimesh.creation.box(bounds=[[-5, -0.1, -5], [5, 0, 5]])
    points = level(0.0)
    points[:, 1] = np.where(points[:, 0] > 0.1, height, -height)
    cloth = Cloth.grid(
        points, (9, 9), material=Textile(), obstacles=[MeshObstacle(table.vertices, table.faces)], self_collision=False
    )
    path = jaxsar.simulate(cloth, 10, 0.05)
    assert path.ok.all() and 0.0008 < path.positions[-1, :, 1].min() < 0.0011


def test_pins_keep_their_places_on_a_body():
    turn = trimesh.transformations.rotation_matrix(1.0, [0, 0, 1])[:3, :3]
    points = np.array([[0, 0.11, 0], [0.105, 0, 0.01]])
    bending = MeshObstacle([BALL.vertices, BALL.vertices @ turn.T], BALL.faces, 1.0, position=[0, 0, 0])
    rigid = jaxsar.Sphere([0, 0, 0], 0.1, rotation=Keyframes([0, 1], [[0, 0, 0], [0, 0, 1.0]]))
    for body in (bending, rigid):
        np.testing.assert_allclose(Attached(body, points).offset(1.0), points @ turn.T - points, atol=1e-6)


def test_a_mesh_with_a_wrong_index_is_refused():
    with pytest.raises(jaxsar.InputError, match="from 0 to 2"):
        MeshObstacle(np.eye(3), [[0, 1, 3]])
