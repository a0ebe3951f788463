import base64
import json

import numpy as np
import pytest
import trimesh

import jaxsar

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0]], float)


def same_points(found, expected, tolerance=1e-5):
    assert np.linalg.norm(np.asarray(found)[:, None] - expected, axis=-1).min(axis=0).max() < tolerance


def write_poses(folder, count):
    folder.mkdir()
    for number in range(count):
        lines = [f"v {x} {y} {z + number}" for x, y, z in CORNERS]
        (folder / f"pose{number}.obj").write_text("\n".join([*lines, "f 1 2 3"]))


def test_a_sequence_plays_in_the_order_of_its_numbers(tmp_path):
    write_poses(folder := tmp_path / "take [1]", 12)
    body = jaxsar.read_body(folder / "*.obj", 10, unit="cm", friction=0.7)
    assert body.friction == pytest.approx(0.7)
    for time, depth in ((0.25, 2.5), (1.05, 10.5), (9, 11)):
        same_points(body.vertices_at(time), 0.01 * (CORNERS + np.array([0, 0, depth])))


def test_a_sequence_needs_a_rate_and_one_mesh(tmp_path):
    write_poses(folder := tmp_path / "body", 3)
    with pytest.raises(jaxsar.InputError, match="matches 3 files; give their rate"):
        jaxsar.read_body(folder / "*.obj")
    with pytest.raises(jaxsar.InputError, match="no file matches"):
        jaxsar.read_body(folder / "other*.obj", 25)
    (folder / "pose1.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 2 1 3")
    with pytest.raises(jaxsar.InputError, match=r"pose1.obj is another mesh than .*pose0.obj"):
        jaxsar.read_body(folder / "*.obj", 25)


def test_a_peers_scene_opens_with_its_transforms(tmp_path):
    scene, placed = trimesh.Scene(), trimesh.transformations.euler_matrix(0.3, 0.5, 0.7)
    placed[:3, 3] = 1, 2, 3
    scene.add_geometry(box := trimesh.creation.box([0.1, 0.2, 0.3]), transform=placed)
    scene.export(tmp_path / "box.glb")
    body = jaxsar.read_body(tmp_path / "box.glb")
    assert body.vertices.shape == (1, 8, 3) and len(body.triangles.edges) == 18
    same_points(body.vertices[0], trimesh.transform_points(box.vertices, placed))


def test_an_exported_cloth_plays_by_its_morph_targets(tmp_path):
    cloth = jaxsar.Cloth.grid(rest := jaxsar.hanging_grid([0, 0.3], [0, 0.2, 0.4]), (3, 2))
    frames = rest + np.random.default_rng(0).normal(0, 0.02, (4, 6, 3))
    jaxsar.write_gltf(tmp_path / "cloth.gltf", cloth, np.arange(4) / 10, frames)
    same_points(jaxsar.read_body(tmp_path / "cloth.gltf").vertices_at(0.25), (frames[2] + frames[3]) / 2)


def elbow(path, interpolation, turns):
    """The last corner follows a joint at y = 1 that turns about z, and the second follows it by half."""
    bind = [np.eye(4), trimesh.transformations.translation_matrix([0, -1, 0]).T]
    arrays = [
        (CORNERS, "<f4", "VEC3"),
        ([[0, 1, 0, 0]] * 3, "u1", "VEC4"),
        ([[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0, 1, 0, 0]], "<f4", "VEC4"),
        (bind, "<f4", "MAT4"),
        ([0, 1], "<f4", "SCALAR"),
        (turns, "<f4", "VEC4"),
    ]
    blobs = [np.array(values, kind).tobytes() for values, kind, _ in arrays]
    starts = np.cumsum([0, *map(len, blobs)]).tolist()
    sampler = {"input": 4, "output": 5, "interpolation": interpolation}
    document = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0, 1]}],
        "nodes": [{"mesh": 0, "skin": 0, "translation": [9, 9, 9]}, {"children": [2]}, {"translation": [0, 1, 0]}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0, "JOINTS_0": 1, "WEIGHTS_0": 2}}]}],
        "skins": [{"joints": [1, 2], "inverseBindMatrices": 3}],
        "animations": [
            {"samplers": [sampler], "channels": [{"sampler": 0, "target": {"node": 2, "path": "rotation"}}]}
        ],
        "accessors": [
            {"bufferView": view, "componentType": 5121 if kind == "u1" else 5126, "count": len(values), "type": shape}
            for view, (values, kind, shape) in enumerate(arrays)
        ],
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": len(blob)}
            for start, blob in zip(starts, blobs, strict=False)
        ],
        "buffers": [
            {
                "byteLength": starts[-1],
                "uri": "data:application/octet-stream;base64," + base64.b64encode(b"".join(blobs)).decode(),
            }
        ],
    }
    path.write_text(json.dumps(document))


STRAIGHT, BENT, STILL = [0, 0, 0, 1], [0, 0, 0.5**0.5, 0.5**0.5], [0] * 4


@pytest.mark.parametrize(
    ("interpolation", "turns", "time", "angle"),
    [
        ("LINEAR", [STRAIGHT, BENT], 0.2, np.pi / 10),
        ("STEP", [STRAIGHT, BENT], 0.8, 0),
        ("CUBICSPLINE", [STILL, STRAIGHT, STILL, STILL, BENT, STILL], 0.5, np.pi / 4),
    ],
)
def test_a_skin_follows_its_joints(tmp_path, interpolation, turns, time, angle):
    elbow(tmp_path / "arm.gltf", interpolation, turns)
    turned = trimesh.transform_points(CORNERS, trimesh.transformations.rotation_matrix(angle, [0, 0, 1], [0, 1, 0]))
    same_points(
        jaxsar.read_body(tmp_path / "arm.gltf").vertices_at(time), CORNERS + [[0], [0.5], [1]] * (turned - CORNERS)
    )


@pytest.mark.parametrize("kept", [3, 15, 200, -40])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kept):
    (path := tmp_path / "ball.glb").write_bytes(trimesh.creation.icosphere(1).export(file_type="glb")[:kept])
    with pytest.raises(jaxsar.InputError, match=r"ball\.glb.*damaged"):
        jaxsar.read_body(path)
