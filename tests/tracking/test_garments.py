from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from wardrobe import ON, SHARES, SKIRT, dressed, fluted, marked, noisy, twirl

import jaxsar
from jaxsar.cloth.meshes.mesh import turning_up
from jaxsar.takes.scores import targets

TIMES, NODES = twirl()
TRUTH = jaxsar.Take(TIMES, marked(NODES))
TAKE, REST = noisy(TIMES, TRUTH.positions), marked(SKIRT.positions)
UV = np.einsum("mc,mcx->mx", SHARES, SKIRT.uv[ON])
FAR = TRUTH.positions[..., 2].argsort().argsort() < 20


def misplaced(garment, chosen=slice(None)):
    found = np.einsum("mc,mcx->mx", garment.marker_shares, SKIRT.positions[SKIRT.triangles[garment.marker_triangles]])
    return np.linalg.norm(found - REST[chosen], axis=1)


def rms(offsets):
    return np.sqrt(np.nanmean(np.square(offsets).sum(axis=-1)))


def test_markers_are_found_on_a_mesh_that_is_a_little_off(precision):
    assert misplaced(dressed().garment).max() < 1e-5
    near = Rotation.from_rotvec([0.04, 0, -0.03]).apply(marked(fluted(0.015))) + np.array([0.03, 0.01, -0.02])
    assert misplaced(dressed(markers=near).garment).max() < 0.012


def test_the_up_axis_is_found():
    turn = turning_up("y", "z").T
    assert dressed(SKIRT._replace(positions=SKIRT.positions @ turn), REST @ turn).up == "z"
    assert dressed().up == "y"


def test_a_mesh_that_does_not_fit_is_refused_with_the_worst_markers():
    bulging = REST.copy()
    bulging[47, ::2] *= 1.25
    with pytest.raises(jaxsar.InputError, match=r"does not fit.*off it: m47 by \d\d mm"):
        dressed(markers=bulging)
    for markers in (REST + np.array([1, 0, 0]), 0.7 * REST, REST * [1.3, 1, 0.8], 100 * REST):
        with pytest.raises(jaxsar.InputError, match=r"does not fit.*m\d\d by"):
            dressed(markers=markers)
    with pytest.raises(jaxsar.InputError, match="no UVs"):
        dressed(SKIRT._replace(uv=None))
    pocket = np.r_[SKIRT.triangles, [len(SKIRT.positions) + np.arange(3)]]
    loose = SKIRT._replace(
        positions=np.r_[SKIRT.positions, np.eye(3) / 10], triangles=pocket, uv=SKIRT.uv[[*range(len(pocket) - 1), 0]]
    )
    with pytest.raises(jaxsar.InputError, match="not joined to the rest, and has 0 markers"):
        dressed(loose)


def test_markers_on_the_head_are_left_out_and_named():
    with pytest.warns(UserWarning, match="left out: m60, m61"):
        cloth = dressed(markers=np.r_[REST, [[0, 1.7, 0], [0.1, 1.7, 0]]])
    assert misplaced(cloth.garment).max() < 1e-3


def test_markers_that_are_hidden_at_first_are_placed_when_they_show():
    take = replace(TAKE, positions=np.where((FAR[0] & (TIMES[:, None] < 1))[..., None], np.nan, TAKE.positions))
    with pytest.warns(UserWarning, match="hidden at first, and left out: m"):
        assert jaxsar.find_layout(take[:120], garment=SKIRT).takes[0].marker_count == 40
    with pytest.warns(UserWarning, match="placed only roughly"):
        errors = misplaced(jaxsar.find_layout(take, garment=SKIRT).garment)
    assert errors[~FAR[0]].max() < 0.003
    assert errors[FAR[0]].mean() < 0.02


def test_named_markers_that_come_and_go_keep_their_names():
    hidden = (np.arange(60) + 20 * TIMES[:, None]) % 60 < 28
    hidden[0] = False
    layout = jaxsar.find_layout(
        replace(TAKE, positions=np.where(hidden[..., None], np.nan, TAKE.positions)), garment=SKIRT
    )
    assert not layout.was_unlabelled and layout.takes[0].names == TAKE.names


def test_a_table_places_markers_in_a_take_that_begins_anywhere():
    take = replace(TAKE, positions=TAKE.positions[..., [2, 1, 0]] * [1, 1, -1] + 3)[120:]
    for places in (UV, REST):
        layout = jaxsar.find_layout(take, garment=SKIRT, places=dict(zip(take.names[::-1], places[::-1], strict=True)))
        assert layout.takes[0].names == take.names[::-1]
        assert misplaced(layout.garment, slice(None, None, -1)).max() < 1e-4
    places = dict(zip(take.names, REST, strict=True))
    for wrong, words in (
        (places | {"m45": REST[55], "m55": REST[45]}, r"too far from others: m[45]5 by \d+ mm, m[45]5"),
        (places | {"m03": [0, 0.8, 0]}, "m03 is not on the mesh"),
        (places | {"m03": REST[4]}, "m03 and m04 have one place"),
        (places | {"hem": REST[4]}, "no marker hem"),
        (places | {"m03": 7}, "must all be"),
    ):
        with pytest.raises(jaxsar.InputError, match=words):
            jaxsar.find_layout(take, garment=SKIRT, places=wrong)
    with pytest.raises(jaxsar.InputError, match="too near to others"):
        jaxsar.find_layout(replace(take, positions=take.positions / 2), garment=SKIRT, places=places)
    with pytest.raises(jaxsar.InputError, match="panels overlap"):
        jaxsar.find_layout(
            take,
            garment=SKIRT._replace(uv=np.tile(np.split(SKIRT.uv, 2)[0], (2, 1, 1))),
            places=dict.fromkeys(take.names, UV[UV[:, 0].argmin()] + [0.05, 0]),
        )


def test_the_forecast_needs_no_rehearsal_and_goes_on_with_the_far_third_hidden(tmp_path):
    jaxsar.save_model(
        tmp_path / "skirt.jaxsar", jaxsar.ClothTracker(jaxsar.find_layout(TAKE[:1], garment=SKIRT).cloth())
    )
    tracker, wanted = jaxsar.load_model(tmp_path / "skirt.jaxsar"), targets(TRUTH, 0.075, 100)
    late = rms(TRUTH.positions - wanted)
    assert rms(tracker.run(TAKE).positions - wanted) < 0.12 * late
    forecast = tracker.run(replace(TAKE, positions=np.where(FAR[..., None], np.nan, TAKE.positions)))
    assert (forecast.report.status[1:] == jaxsar.Status.TRACKING).all()
    assert rms((forecast.positions - wanted)[~FAR]) < 0.15 * late
    # Nothing can tell of the flutes on the far side, which are 5 cm deep.
    assert rms((forecast.positions - wanted)[FAR]) < 0.04
    surface = jaxsar.Surface.of(tracker.cloth)
    np.testing.assert_allclose(surface.marker_uv, UV, atol=0.005)


def test_unlabelled_points_are_followed_round_a_closed_loop():
    order = np.random.default_rng(0).random(FAR.shape).argsort()
    shuffled = replace(TAKE, positions=np.take_along_axis(TAKE.positions, order[..., None], axis=1))
    layout = jaxsar.find_layout(shuffled, garment=SKIRT)
    assert layout.was_unlabelled
    assert (layout.takes[0].positions == TAKE.positions[:, order[0]]).mean() > 0.99
