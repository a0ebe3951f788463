"""Simulation configs with meshes, fabrics, pins and obstacles."""

import numpy as np
import pytest
import trimesh
from helpers import command

import jaxsar
from jaxsar.experiments.configs.paths import Pin
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.io.config import load_config, shipped_config

SQUARE = "v 7 7 7\nv 0 0.2 0\nv 0.4 0.2 0\nv 0.4 0.2 0.4\nv 0 0.2 0.4\nf 2 3 4 5\n"
DROP = """
shape = { mesh = "square.obj", pinned = [] }
material = { density = 0.3, stretch = 150, bending = 5e-5 }
run.duration = 1
[[obstacle]]
kind = "plane"
position = [0, 0, 0]
normal = [0, 1, 0]
"""


def written(folder, text):
    (folder / "square.obj").write_text(SQUARE)
    (folder / "scene.toml").write_text(text)
    return folder / "scene.toml"


def test_a_mesh_from_beside_the_config_lands_on_the_floor(tmp_path):
    assert (
        command("simulate", written(tmp_path, DROP), "--out", tmp_path / "take.csv", "--gltf", tmp_path / "a.glb") == 0
    )
    np.testing.assert_allclose(jaxsar.read_take(tmp_path / "take.csv").positions[-1, :, 1], np.zeros(4), atol=1e-4)
    assert trimesh.load(tmp_path / "a.glb", force="mesh").area == pytest.approx(0.16)


def test_pins_follow_a_path_and_a_recorded_marker(tmp_path):
    times = np.arange(121) / 120
    hand = np.stack([0 * times, 0 * times, 0.2 * times**2], axis=1)
    jaxsar.write_take(tmp_path / "hand.csv", jaxsar.Take(times + 3, hand[:, None] + 5, ("wrist",)))
    text = """
    shape.mesh = "square.obj"
    run.duration = 1
    pin = [
        { nodes = [1], take = "hand.csv", marker = "wrist" },
        { box = [[0.3, 0, -0.1], [0.5, 1, 0.1]], times = [0, 1], offsets = [[0, 0, 0], [0, 0.1, 0.1]] },
    ]
    """
    path = load_config(written(tmp_path, text), Scenario).simulate()[1].positions
    np.testing.assert_allclose(path[::25, 0], hand[::30] + np.array([0, 0.2, 0]), atol=1e-4)
    np.testing.assert_allclose(path[-1, 1], [0.4, 0.3, 0.1], atol=1e-5)


def test_added_mass_slows_a_fall_as_it_should(tmp_path):
    text = DROP.replace("duration = 1", "duration = 0.2\nair = { drag = 0, friction = 0, added_mass = 0.6 }")
    path = load_config(written(tmp_path, text), Scenario).simulate()[1].positions
    assert 0.2 - path[-1, 0, 1] == pytest.approx(9.81 / 3 * 0.2**2 / 2, rel=1e-3)


def test_the_shipped_drape_builds():
    cloth = load_config(shipped_config("drape.toml"), Scenario).cloth()
    assert repr(cloth) == "Cloth(21x21 nodes, 0 pinned; Textile; Gravity, AirDrag; Sphere; Plane)"


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("position = [0, 0, 0]", "position = [0, 0.3, 0]", "starts 100.0 mm inside obstacle 0, a plane"),
        ("normal = [0, 1, 0]", "radius = 1", "a plane is given by position and normal"),
        ("square.obj", "absent.obj", "absent.obj"),
        ("pinned = []", "pinned = [0]", "vertex 0 is in no face"),
        ("density = 0.3", "mass = 0.3", "mass is for springs"),
        ("density = 0.3", 'preset = "tweed"', "choose from denim"),
        ("stretch = 150", "stretch = 1e13", "cannot be trusted"),
    ],
)
def test_a_bad_scene_is_explained_and_writes_nothing(tmp_path, capsys, old, new, words):
    assert command("simulate", written(tmp_path, DROP.replace(old, new)), "--out", tmp_path / "take.csv") == 1
    assert words in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "take.csv").exists()


def test_a_pin_follows_a_take_in_its_unit_and_at_its_rate(tmp_path):
    (tmp_path / "a.csv").write_text("frame,a_x,a_y,a_z\n" + "".join(f"{at},{2 * at},0,1\n" for at in range(11)))
    motion = Pin(nodes=[0], take=str(tmp_path / "a.csv"), marker="a", unit="mm", frame_rate=50).motion()
    np.testing.assert_allclose([motion.times[-1], motion.offsets[-1, 0]], [0.2, 0.02], rtol=1e-5)


def test_a_mesh_sequence_carries_its_pins_and_a_keyed_rotation_is_built(tmp_path):
    (tmp_path / "body").mkdir()
    for number, rise in enumerate((0, 10)):
        (tmp_path / "body" / f"{number}.obj").write_text(f"v -90 {rise} -90\nv 0 {rise} 90\nv 90 {rise} -90\nf 1 2 3")
    text = """
    self_collision.enabled = false
    shape.mesh = "square.obj"
    material.stretch = 50
    run.duration = 0.5
    pin = [{ nodes = [1, 2], obstacle = 0 }]
    obstacle = [
        { kind = "mesh", file = "body/*.obj", rate = 2, mesh_unit = "cm" },
        { kind = "sphere", position = [9, 0, 0], radius = 1, times = [0, 1], rotations = [[0, 0, 0], [0, 2, 0]] },
    ]
    """
    cloth = load_config(written(tmp_path, text), Scenario).cloth()
    assert cloth.self_collision is None and cloth.obstacles[1].motion is None
    np.testing.assert_allclose(cloth.obstacles[1].rotation.offset(0.5), [0, 1, 0], atol=1e-6)
    np.testing.assert_allclose(cloth.pin_motion.offset(0.25), [[0, 0.05, 0]] * 2, atol=1e-6)
    jaxsar.save_model(tmp_path / "model.jaxsar", jaxsar.ClothTracker.plain(cloth))
    stored = jaxsar.load_model(tmp_path / "model.jaxsar").cloth
    np.testing.assert_array_equal(stored.obstacles[0].vertices_at(0.1), cloth.obstacles[0].vertices_at(0.1))
    np.testing.assert_array_equal(stored.pin_motion.offset(0.1), cloth.pin_motion.offset(0.1))
