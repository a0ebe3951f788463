"""Patterns, seams, creases and patchworks, against closed forms."""

import jax
import numpy as np
import pytest

import jaxsar
from jaxsar import Cloth, Creases, InputError, Patchwork, Textile
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.io.config import load_config

G = 9.81
SQUARE = jaxsar.hanging_grid(*[np.linspace(0, 0.4, 5)] * 2)
FLAT = SQUARE[:, :2] * [1, -1]
FACES = jaxsar.Mesh.grid(5, 5).triangles


def forces_on(cloth):
    return np.asarray(jax.jit(Cloth.spring_forces)(cloth, cloth.at_rest()))


@pytest.mark.parametrize("pattern, newtons", [(FLAT, 4.0), (FLAT[FACES], 4.0), (FLAT[:, ::-1], 1.2), (SQUARE, 4.0)])
def test_a_panel_that_is_placed_longer_than_its_pattern_pulls_by_the_thread_that_is_stretched(pattern, newtons):
    cloth = Cloth.grid(SQUARE * [1, 1.1, 1], (5, 5), pattern=pattern, material=Textile(0.5, (100, 30, 10)))
    assert forces_on(cloth)[-5:, 1].sum() == pytest.approx(newtons, rel=1e-3)
    assert cloth.node_mass.sum() == pytest.approx(0.5 * 0.16) and cloth.extents.sum() == pytest.approx(0.16)


def two_panels():
    """A front and a back that stand 10 cm apart, and the pairs that sew their sides."""
    vertices, faces = np.r_[SQUARE, SQUARE + np.array([0, 0, 0.1])], np.r_[FACES, FACES[:, ::-1] + 25]
    uv = np.r_[FLAT, FLAT + np.array([0.5, 0])][faces] / 2
    return vertices, faces, uv, [(side, side + 25) for side in range(25) if side % 5 in (0, 4)]


@pytest.mark.parametrize("uv_scale", [None, 2.0])
def test_two_sewn_panels_make_a_tube_as_far_round_as_both_are_wide(uv_scale):
    vertices, faces, uv, seams = two_panels()
    mesh = jaxsar.weld(vertices * ([0.8, 1, 1] if uv_scale else 1), faces, uv, seams=seams, uv_scale=uv_scale)
    assert len(mesh.positions) == 40 and mesh.panels().tolist() == [0] * 32 + [1] * 32
    opened = mesh._replace(positions=mesh.positions + np.outer(np.repeat([-0.06, 0.06], [25, 15]), [0, 0, 1]))
    cloth = opened.cloth(material=Textile(0.2, 300, 1e-3), pinned=[2], forces=[jaxsar.AirDrag(0, 5.0)])
    ring = jaxsar.simulate(cloth, 10, 0.5).positions[-1, np.array(mesh.nodes([10, 11, 12, 13, 14, 38, 37, 36]))]
    assert np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1).sum() == pytest.approx(0.8, rel=0.005)
    assert np.ptp(np.linalg.norm(ring - ring.mean(axis=0), axis=1)) < 0.01


def strip(material, **options):
    """It lies level and faces up, is clamped at row 1, and is 10 cm long beyond that."""
    flat = jaxsar.hanging_grid([0, 0.01, 0.02], np.linspace(-0.005, 0.1, 22), up="z") * [1, 1, -1]
    return Cloth.grid(flat, (22, 3), pinned=range(6), material=material, **options)


def tip(cloth):
    state, ok = jaxsar.settle(cloth)
    assert ok
    return np.asarray(state.positions)[-3:].mean(axis=0)


def test_a_cantilever_of_two_fabrics_droops_as_beam_theory_says():
    # The root is ten times as stiff. The tip half is twice as heavy.
    cloth = strip(Patchwork([Textile(0.1, 300, 2e-2), Textile(0.2, 300, 2e-3)], np.arange(84) >= 44))
    x = np.linspace(0, 0.1, 2001)
    moment = G * (0.1 * (0.1 - x) ** 2 / 2 + 0.1 * ((0.1 - x) ** 2 - np.maximum(0.05 - x, 0) ** 2) / 2)
    assert -tip(cloth)[1] == pytest.approx(
        np.trapezoid(moment * (0.1 - x) / np.where(x < 0.05, 2e-2, 2e-3), x), rel=0.02
    )


@pytest.mark.parametrize("angle", [0.8, -2.0])
def test_a_crease_rests_at_its_angle(angle):
    cloth = strip(Textile(1e-4, 300, 1e-3), creases=Creases([[33, 34], [35, 34]], angle))
    np.testing.assert_allclose(tip(cloth)[1:], [0.05 * np.sin(angle), 0.05 + 0.05 * np.cos(angle)], atol=1e-4)


@pytest.mark.parametrize("row", [1, 6])
def test_a_flat_crease_bends_as_the_fabric_does(row):
    fabric, edges = Textile(0.2, 300, (2e-4, 5e-5)), 3 * row + np.array([[0, 1], [1, 2]])
    assert tip(strip(fabric, creases=Creases(edges, 0.0)))[1] == pytest.approx(tip(strip(fabric))[1], rel=0.03)


def test_pleats_keep_the_angles_at_which_they_are_built_and_spring_back(precision):
    zigzag = SQUARE + np.outer(np.arange(25) % 5 % 2, [0, 0, 0.15])
    edges = [(node, node + 5) for node in range(20) if node % 5 in (1, 2, 3)]
    faces = np.random.default_rng(0).permuted(FACES, axis=1)
    options = {"material": Textile(0.2, 300, 1e-2), "creases": Creases(edges), "forces": [jaxsar.AirDrag(0, 3.0)]}
    cloth = Cloth.from_triangles(zigzag, faces, **options)
    assert np.abs(forces_on(cloth)).max() < 1e-4
    path = jaxsar.simulate(cloth, 10, 0.5, start=cloth.at_rest()._replace(positions=zigzag * [1.5, 1, 0.66]))
    assert path.ok.all() and np.linalg.norm(path.positions[-1, 14] - path.positions[-1, 10]) == pytest.approx(
        0.4, abs=2e-3
    )


def test_a_config_sews_creases_and_patches_a_mesh_file(tmp_path):
    vertices, faces, uv, seams = two_panels()
    lines = [f"v {x} {y} {z}" for x, y, z in 100 * vertices] + [f"vt {u} {1 - v}" for u, v in uv.reshape(-1, 2)]
    lines += ["f " + " ".join(f"{v + 1}/{3 * f + c + 1}" for c, v in enumerate(face)) for f, face in enumerate(faces)]
    (tmp_path / "tube.obj").write_text("\n".join(lines))
    for scale in "uv_scale = 2", "":
        (tmp_path / "c.toml").write_text(
            f'[shape]\nmesh = "tube.obj"\nscale = 0.01\n{scale}\nseams = {np.array(seams).tolist()}\n'
            "[material]\ndensity = 0.1\n[[panel]]\nvertex = 37\nmaterial = { density = 0.3 }\n"
            "[[crease]]\nnodes = [27, 32, 37]\nangle = 1.0\n"
        )
        cloth = load_config(tmp_path / "c.toml", Scenario).cloth()
        assert cloth.node_mass.sum() == pytest.approx(0.16 * (0.1 + 0.3))
        assert cloth.creases.edges == ((26, 29), (29, 32))


@pytest.mark.parametrize(
    "options, words",
    [
        ({"pattern": 100 * FLAT}, "0.01 times the size"),
        ({"pattern": FLAT * [1, 0]}, "mend the pattern"),
        ({"pattern": FLAT[:-1]}, "must have shape"),
        ({"pattern": FLAT, "material": None}, "need a material"),
        ({"creases": Creases([[0, 1]])}, "between two triangles"),
        ({"creases": Creases([[6, 7], [7, 6]])}, "named once"),
        ({"material": Patchwork([Textile()], [0, 0])}, "for 2 triangles"),
        ({"material": Patchwork([jaxsar.Cord()], [0] * 32)}, "for a rope"),
    ],
)
def test_what_cannot_work_is_refused_when_it_is_built(options, words):
    with pytest.raises(InputError, match=words):
        Cloth.grid(SQUARE, (5, 5), **{"material": Textile()} | options)
