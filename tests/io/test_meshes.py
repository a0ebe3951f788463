"""OBJ in, and glTF out."""

import numpy as np
import pygltflib
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.io.gltf_scene import read_gltf_poses

# Two objects that repeat the vertices of their seam, with a stray vertex, quads, a triangle pair and relative indices.
SHEET = """# exported
mtllib missing.mtl
o Top
v 9 9 9
v 0 0 0
v 0.5 0 0
v 0 -0.25 0
v 0.5 -0.25 0
vt 0 1
vt 1 1
vt 0 0.5
vt 1 0.5
vn 0 0 1
usemtl red
s off
f -4/-4/1 -2/-2/1 -1/-1/1 -3/-3/1
o Bottom
v 0 -0.25 0
v 0.5 -0.25 0
v 0 -0.5 0
v 0.5 -0.5 0
vt 0 0
vt 1 0
usemtl blue
f 6/3/1 8/5/1 9/6/1
f 6/3/1 9/6/1 7/4/1
l 1 2
"""


@pytest.fixture
def sheet(tmp_path):
    (tmp_path / "sheet.obj").write_text(SHEET)
    return jaxsar.read_mesh(tmp_path / "sheet.obj")


@pytest.mark.parametrize(
    "encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_modellers_file_becomes_one_piece(tmp_path, encoding, newline):
    (tmp_path / "sheet.obj").write_bytes(SHEET.replace("Top", "Décor").replace("\n", newline).encode(encoding))
    mesh = jaxsar.read_mesh(tmp_path / "sheet.obj")
    np.testing.assert_allclose(mesh.positions, jaxsar.hanging_grid([0, 0.5], [0, 0.25, 0.5]))
    assert mesh.node_of_vertex.tolist() == [-1, 0, 1, 2, 3, 2, 3, 4, 5]
    assert trimesh.Trimesh(mesh.positions, mesh.triangles).area == pytest.approx(0.25)
    np.testing.assert_allclose(mesh.uv, mesh.positions[mesh.triangles, :2] * [2, -2])
    np.testing.assert_allclose(mesh.flat_positions(), np.abs(mesh.positions[:, :2]), atol=1e-9)


def test_a_welded_sheet_hangs_together(sheet):
    path = jaxsar.simulate(sheet.cloth(pinned=sheet.nodes([1, 2]), material=jaxsar.Textile()), 100)
    assert path.positions[-1, :, 1].min() == pytest.approx(-0.5, abs=0.005)
    with pytest.raises(jaxsar.InputError, match="vertex 0 is in no face"):
        sheet.nodes([0])


def test_an_open_seam_and_a_stray_vertex_are_named():
    points = np.r_[jaxsar.hanging_grid([0, 0.5], [0, 0.25]), jaxsar.hanging_grid([0, 0.5], [0.25, 0.5])]
    with pytest.warns(UserWarning, match=r"nodes 2 and 4 are both at \(0.000, -0.250"):
        jaxsar.Cloth.from_triangles(points, [[0, 2, 3, 1], [4, 6, 7, 5]])
    with pytest.raises(jaxsar.InputError, match=r"node 4, at .* is in no face"):
        jaxsar.Cloth.from_triangles(points[:5], [[0, 2, 3, 1]])


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("v 0.5 0 0", "v 0.5 zero 0", "line 6"),
        ("9/6/1 7", "19/6/1 7", "a vertex that it lacks"),
        ("\nf ", "\n#", "no faces"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, old, new, words):
    (tmp_path / "bad.obj").write_text(SHEET.replace(old, new))
    with pytest.raises(jaxsar.InputError, match=words):
        jaxsar.read_mesh(tmp_path / "bad.obj")


def played(path, part=0):
    """The vertices at each key, as another library reads them."""
    model = pygltflib.GLTF2().load(path)
    data = model.get_data_from_buffer_uri(model.buffers[0].uri) if model.buffers[0].uri else model.binary_blob()

    def view(index, kind="<f4"):
        part = model.bufferViews[index]
        return np.frombuffer(data[part.byteOffset : part.byteOffset + part.byteLength], kind)

    sampler, primitive = model.animations[0].samplers[2 * part], model.meshes[part].primitives[0]
    times, weights = view(model.accessors[sampler.input].bufferView), model.accessors[sampler.output]
    dense = np.zeros(weights.count)
    dense[view(weights.sparse.indices.bufferView, "<u4")] = view(weights.sparse.values.bufferView)
    base, *targets = (
        view(model.accessors[index].bufferView)
        for index in (primitive.attributes.POSITION, *(target["POSITION"] for target in primitive.targets))
    )
    return times, (base + dense.reshape(len(times), -1) @ targets).reshape(len(times), -1, 3)


@pytest.mark.parametrize("name", ["cloth.glb", "cloth.gltf"])
def test_gltf_plays_the_motion(sheet, tmp_path, name):
    times = np.arange(4) / 30
    positions = sheet.positions + times[:, None, None] * np.random.default_rng(0).normal(size=(6, 3))
    jaxsar.write_gltf(tmp_path / name, sheet.cloth(), times + 5, positions, sheet.uv)
    np.testing.assert_allclose(played(tmp_path / name)[0], times, atol=1e-6)
    np.testing.assert_allclose(played(tmp_path / name)[1], positions, atol=1e-6)
    assert trimesh.load(tmp_path / name, force="mesh").area == pytest.approx(0.25)


@pytest.mark.parametrize("frames, parts", [(256, 1), (257, 2), (511, 2), (600, 3)])
def test_a_long_gltf_shows_one_mesh_of_at_most_256_targets_at_a_time(sheet, tmp_path, frames, parts):
    times, positions = np.arange(frames) / 64, np.random.default_rng(0).normal(size=(frames, 6, 3))
    jaxsar.write_gltf(path := tmp_path / "long.glb", sheet.cloth(), times, positions, sheet.uv)
    pieces = [played(path, part) for part in range(parts)]
    assert max(len(keys) for keys, _ in pieces) == 256
    for keys, shapes in pieces:
        np.testing.assert_allclose(shapes, positions[np.searchsorted(times, keys)], atol=1e-6)
    # The reader of bodies plays every channel, and a hidden mesh is a point at the origin.
    poses = read_gltf_poses(path, 64)[0]
    np.testing.assert_allclose(np.abs(poses).sum(axis=1), np.abs(positions).sum(axis=1), atol=1e-3)
    if parts > 1:
        with pytest.raises(jaxsar.InputError, match="shown in turn"):
            jaxsar.read_body(path)


def test_gltf_has_y_up_and_takes_a_rope(tmp_path):
    rope = jaxsar.Cloth.rope(jaxsar.hanging_grid([0], [0, 1], up="z"), up="z")
    jaxsar.write_gltf(tmp_path / "rope.glb", rope, [0], rope.rest_positions[None])
    np.testing.assert_allclose(played(tmp_path / "rope.glb")[1][0], [[0, 0, 0], [0, -1, 0]])


def area(mesh):
    a, b, c = mesh.positions[mesh.triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize("seed", range(20))
def test_any_simple_polygon_keeps_its_area_its_corners_and_its_picture(tmp_path, seed):
    random = np.random.default_rng(seed)
    if seed % 2:  # a star, with a corner in the middle of each side
        tips = random.uniform(0.2, 1, 9) * np.exp(2j * np.pi * (np.arange(9) + random.uniform(0, 0.5, 9)) / 9)
        outline = np.c_[tips, (tips + np.roll(tips, -1)) / 2].ravel()
    else:  # a comb
        teeth = [k / 4 + step for k in range(4) for step in (0.1j, 1j, 0.1 + 1j, 0.1 + 0.1j)]
        outline = np.r_[teeth, np.linspace(0.85, 0, 5)]
    outline = np.roll(outline, seed)
    points = Rotation.random(random_state=seed).apply(np.c_[outline.real, outline.imag, 0 * outline.real])
    lines = [
        f"v {x:.6f} {y:.6f} {z:.6f}\nvt {at.real} {at.imag}" for (x, y, z), at in zip(points, outline, strict=True)
    ]
    (tmp_path / "a.obj").write_text("\n".join([*lines, "f " + " ".join(f"{k + 1}/{k + 1}" for k in range(len(lines)))]))
    mesh = jaxsar.read_mesh(tmp_path / "a.obj")
    shoelace = abs((outline.conj() * np.roll(outline, -1)).imag.sum()) / 2
    assert (len(mesh.positions), area(mesh)) == (len(outline), pytest.approx(shoelace, rel=1e-4))
    np.testing.assert_allclose(mesh.uv, np.c_[outline.real, 1 - outline.imag][mesh.triangles])
    if seed < 2:
        assert mesh.cloth(material=jaxsar.Textile(density=1)).node_mass.sum() == pytest.approx(shoelace, rel=1e-4)


def test_loose_pieces_are_named():
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    for build in (jaxsar.weld, jaxsar.Cloth.from_triangles):
        with pytest.warns(UserWarning, match=r"2 pieces.*4 nodes about \(2.500, 2.500, 2.000\)"):
            build(np.r_[square, square + 2], [[0, 1, 2, 3], [4, 5, 6, 7]])
