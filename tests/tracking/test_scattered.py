from dataclasses import replace

import numpy as np
import pytest
from mocap import scattered
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.cloth.meshes.flattening import flatten, triangulate
from jaxsar.cloth.topology import sheet_uv
from jaxsar.tracking.association.labels import by_majority

TAKE, FLAT = scattered()


def area(flat, triangles):
    return np.abs(np.linalg.det(flat[triangles[:, 1:]] - flat[triangles[:, :1]])).sum() / 2


def test_a_rolled_sheet_is_flattened():
    flat = scattered(60)[1]
    rolled = np.c_[0.25 * np.sin(flat[:, 0] / 0.25), flat[:, 1], 0.25 * np.cos(flat[:, 0] / 0.25)]
    found, centred = flatten(rolled[None]).flat, flat - flat.mean(axis=0)
    _, distance = Rotation.align_vectors(np.c_[centred, np.zeros(60)], np.c_[found, np.zeros(60)])
    assert distance / 60**0.5 < 0.01


def test_the_mesh_of_an_l_shaped_cloth_leaves_out_its_bay():
    flat = np.array([(x, y) for x in range(9) for y in range(9) if x <= 3 or y <= 3]) / 8
    assert area(flat, triangulate(flat)) == pytest.approx(1 - (5 / 8) ** 2, rel=0.1)


@pytest.mark.parametrize("up", ["y", "z"])
def test_the_flat_shape_the_pins_and_the_up_axis_are_found_in_motion(up):
    turn = Rotation.from_euler("x", 90 * (up == "z"), degrees=True).as_matrix()
    layout = jaxsar.find_layout(replace(TAKE, positions=TAKE.positions @ turn.T)[40:])
    assert (layout.nodes, layout.pinned, layout.up) == (None, [0, 1], up)
    np.testing.assert_allclose(layout.flat, FLAT, atol=0.015)
    # The slivers between the corners and the outermost other markers are left out.
    assert 0.7 < area(FLAT, layout.triangles) / (0.6 * 0.8) <= 1
    assert np.unique(layout.triangles).tolist() == list(range(14))


def test_a_given_flat_shape_and_mesh_are_kept():
    triangles = triangulate(FLAT)[::-1]
    layout = jaxsar.find_layout(TAKE, flat=FLAT.tolist(), triangles=triangles.tolist(), pinned=[0])
    np.testing.assert_array_equal(layout.triangles, triangles)
    np.testing.assert_array_equal(layout.flat, FLAT)
    assert layout.cloth().pinned == (0,)


def test_the_surface_through_scattered_markers_follows_a_curved_sheet():
    def sheet(flat):
        return np.c_[flat[:, 0], -flat[:, 1], 0.05 * np.sin(3 * flat[:, 0] + 2 * flat[:, 1])]

    flat = scattered(30)[1]
    surface = jaxsar.Surface.of(jaxsar.Cloth.from_triangles(sheet(flat), triangulate(flat), flat_positions=flat))
    misses = surface(sheet(flat)).reshape(-1, 3) - sheet(sheet_uv(surface.shape) * [0.6, 0.8])
    assert np.sqrt(np.square(misses).sum(axis=1).mean()) < 0.002


def test_an_export_with_new_names_a_table_and_a_returning_marker_is_put_in_order():
    order, table = np.random.default_rng(1).permutation(14), np.array([[1, 0.3, 1], [1.4, 0.3, 1], [1, 0.3, 1.5]])
    positions = np.concatenate([TAKE.positions[:, [*order, order[0]]], np.tile(table, (len(TAKE), 1, 1))], axis=1)
    positions[200:, 0] = positions[:220, 14] = np.nan
    names = [*(f"Unlabeled {1000 + column}" for column in range(15)), *(f"Table:Marker{n}" for n in (1, 2, 3))]
    layout = jaxsar.find_layout([TAKE, jaxsar.Take(TAKE.times, positions, names)])
    expected = TAKE.positions.copy()
    expected[200:220, order[0]] = np.nan
    np.testing.assert_array_equal(layout.takes[1].positions, expected)


@pytest.mark.parametrize("name", ["Unlabeled 1234", "m09_1"])
def test_a_named_marker_that_returns_under_another_name_is_picked_up(name):
    positions = TAKE.positions[:, [*range(14), 9]]
    positions[200:, 9] = positions[:220, 14] = np.nan
    expected, take = TAKE.positions.copy(), jaxsar.Take(TAKE.times, positions, (*TAKE.names, name))
    expected[200:220, 9] = np.nan
    tracker = jaxsar.ClothTracker(jaxsar.find_layout(TAKE).cloth(), marker_names=TAKE.names)
    with pytest.warns(UserWarning, match="knows 14 of its 15"):
        np.testing.assert_array_equal(tracker.in_marker_order(take).positions, expected)


def test_a_rigid_body_is_refused_but_a_cloth_that_is_carried_flat_is_not():
    sway = np.sin(TAKE.times)[:, None, None] * [0.3, 0, 0.2] + np.random.default_rng(0).normal(0, 1e-4, (500, 14, 3))
    body = 0.1 * np.array([[0, 0, 0], [1, 0, 0], [0.3, 1, 0], [0.4, 0.4, 0.35]])
    with pytest.raises(jaxsar.InputError, match="no cloth: its markers form one rigid body"):
        jaxsar.find_layout(jaxsar.Take(TAKE.times, body + sway[:, :4]))
    with pytest.warns(UserWarning, match="move as one rigid body"):
        layout = jaxsar.find_layout(jaxsar.Take(TAKE.times, np.c_[FLAT * [1, -1], np.zeros(14)] + sway))
    np.testing.assert_allclose(layout.flat, FLAT, atol=0.005)


def test_sparse_markers_beside_a_dense_patch_are_on_the_cloth():
    take, flat = scattered(400, seconds=2)
    assert jaxsar.find_layout(take).flat.shape == flat.shape


def test_markers_that_hardly_lie_flat_are_doubted():
    bulge = 0.3 * np.exp(-np.square((FLAT - [0.3, 0.4]) / 0.25).sum(axis=1))
    with pytest.warns(UserWarning, match="may hold no cloth: its markers lie flat only if stretched by"):
        jaxsar.find_layout(replace(TAKE, positions=TAKE.positions + np.outer(bulge, [0, 0, 1])))


def test_an_exports_labels_rest_on_the_past_alone_and_outlast_a_jump():
    order, cloth = np.random.default_rng(2).permutation(14), jaxsar.find_layout(TAKE).cloth()
    positions = TAKE.positions + (TAKE.times > 3)[:, None, None] * [0.1, 0, 0]
    matches = np.tile(np.argsort(order), (len(TAKE), 1))
    # The association is wrong at first, and again for a moment later on.
    matches[:3, :2] = matches[100:110, :2] = matches[0, 1::-1].copy()
    matches[301:303] = -1
    found = by_majority(jaxsar.Take(TAKE.times, positions[:, order]), matches, cloth)
    np.testing.assert_array_equal(found[:3], matches[:3])
    assert (found[10:] == np.argsort(order)).all()


@pytest.mark.parametrize("kind", ["free", "bar", "table"])
def test_real_cloth_is_held_at_its_top_corners(recordings, kind):
    layout = jaxsar.find_layout(jaxsar.read_take(recordings / "real-cloth" / f"{kind}-fit1.csv"))
    assert (layout.nodes, layout.pinned, layout.up) == (None, [0, 2], "y")
