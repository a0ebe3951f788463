import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.transform import Rotation
from wardrobe import SKIRT, dressed, fluted, marked

import jaxsar
from jaxsar.cloth.topology import Topology
from jaxsar.fitting.garment_placement import spread_markers

SURFACE = jaxsar.Surface.of(dressed())
NODES = SURFACE._topology.nodes


def rms(offsets):
    return np.sqrt(np.square(offsets).sum(axis=-1).mean())


def strain(vertices):
    def lengths(points):
        return np.linalg.norm(np.diff(points[SURFACE.triangles], axis=1), axis=-1)

    return np.abs(lengths(vertices) / lengths(SKIRT.positions[NODES]) - 1).mean()


def test_a_garment_that_moves_rigidly_keeps_its_pose_even_on_a_map():
    moved = Rotation.from_rotvec([0.5, 2.5, -0.3]).apply(SKIRT.positions) + np.array([4e5, 0, 5e6])
    np.testing.assert_allclose(SURFACE(marked(moved)), moved[NODES], atol=2e-5, rtol=0)


def test_flutes_are_found_between_the_markers_and_the_cloth_keeps_its_lengths():
    truth = fluted(0.09)
    spline = RBFInterpolator(marked(SKIRT.positions), marked(truth))(SKIRT.positions)[NODES]
    ours = SURFACE(marked(truth))
    assert rms(ours - truth[NODES]) < min(0.003, 0.5 * rms(spline - truth[NODES]))
    assert strain(ours) < min(0.01, 0.5 * strain(spline))
    welded = np.empty_like(truth)
    welded[NODES] = ours
    np.testing.assert_allclose(marked(welded), marked(truth), atol=2e-4)
    # The two gores share two seams.
    assert len(NODES) == len(truth) + 2 * 9
    np.testing.assert_array_equal(welded[NODES], ours)


def test_the_surface_does_without_markers_that_are_missing():
    markers = marked(truth := fluted(0.03) + 1)
    markers[::3] = np.nan
    assert rms(SURFACE(markers) - truth[NODES]) < 0.006
    assert np.isnan(SURFACE(np.nan * markers)).all()


def test_a_sleeve_that_bends_at_the_elbow_stays_round():
    along, turn = np.meshgrid(np.linspace(0, 0.6, 31), np.linspace(0, 2 * np.pi, 17), indexing="ij")
    straight = np.stack([along, 0.05 * np.cos(turn), 0.05 * np.sin(turn)], axis=-1).reshape(-1, 3)
    faces = jaxsar.Mesh.grid(31, 17).triangles
    sleeve = jaxsar.weld(straight, faces, np.c_[along.ravel(), turn.ravel() / 7][faces])
    x, y, z = sleeve.positions.T
    bent = np.c_[(0.4 + y) * np.sin(x / 0.4), (0.4 + y) * np.cos(x / 0.4), z]
    markers = [16 * row + (4 * step + row // 3) % 16 for row in range(0, 31, 6) for step in range(4)]
    surface = jaxsar.Surface.of(dressed(sleeve, sleeve.positions[markers], up="y"))
    assert rms(surface(bent[markers]) - bent[surface._topology.nodes]) < 0.008


def test_the_outside_is_found_however_the_faces_are_wound_and_a_flat_piece_has_none():
    flipped = np.random.default_rng(0).random((len(SKIRT.triangles), 1)) < 0.5
    faces, uv = (
        np.where(flipped, SKIRT.triangles[:, ::-1], SKIRT.triangles),
        np.where(flipped[..., None], SKIRT.uv[:, ::-1], SKIRT.uv),
    )
    topology = Topology.of_mesh(SKIRT.positions, faces, uv)
    outwards = topology.pose * [1, 0, 1] / np.hypot(*topology.pose[:, ::2].T)[:, None]
    assert topology.has_inside
    np.testing.assert_allclose((topology.normals(topology.pose) * outwards).sum(axis=1), np.cos(0.6), atol=0.01)
    flat, faces = jaxsar.hanging_grid([0, 1, 2], [0, 1]), jaxsar.Mesh.grid(2, 3).triangles
    banner = Topology.of_mesh(flat, faces, flat[faces][..., :2] * [100, -100])
    assert not banner.has_inside
    assert banner.picture_size() == pytest.approx((2, 1))
    np.testing.assert_allclose(banner.uv, flat[:, :2] * [0.5, -1])


def test_the_advised_places_show_the_flutes_better_than_random_ones():
    def error(nodes):
        surface = jaxsar.Surface.of(dressed(markers=SKIRT.positions[nodes]))
        return np.mean([rms(surface(each[nodes]) - each[NODES]) for each in (fluted(0.1, 4), fluted(0.06, 7))])

    random = np.random.default_rng(0)
    chance = min(error(random.permutation(len(SKIRT.positions))[:36]) for _ in range(3))
    assert error(spread_markers(SKIRT, 36, np.array([0, 1.0, 0]))) < 0.7 * chance
