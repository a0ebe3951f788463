"""Markers at map coordinates give what the same markers give near zero."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import command, towel

import jaxsar
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.io.coordinates import out_of_reach
from jaxsar.streams.sources.source import LiveFrame

OFFSET = np.array([500_000.3, 4_000_000.7, 100.1])
pytestmark = pytest.mark.filterwarnings("error:.*float32")


@pytest.fixture(scope="module")
def near():
    times, rest = np.arange(90) / 100, np.asarray(towel().rest_positions, float)
    sway = 0.1 * np.sin(6 * times)[:, None, None] * (rest[:, 1:2] - rest[0, 1]) * [0.3, 0, 1]
    positions = rest + sway + np.random.default_rng(0).normal(0, 2e-4, sway.shape)
    positions[40:45, 7] = np.nan
    return jaxsar.Take(times, positions)


@pytest.fixture(scope="module")
def far(near):
    return replace(near, positions=near.positions + OFFSET)


def tracker_for(take):
    cloth = jaxsar.Cloth.grid(take.rest_positions(), (4, 3), pinned=range(3))
    return jaxsar.ClothTracker(cloth, jaxsar.LocalKalman(), learner=None, marker_names=take.names)


def assert_alike(far, near):
    np.testing.assert_allclose(far - OFFSET, near, rtol=0, atol=2e-5)


def test_a_cloth_is_fitted_stored_and_tracked_about_its_origin(near, far, tmp_path):
    wanted = tracker_for(near).run(near)
    assert tracker_for(near).cloth.origin == (0, 0, 0)
    assert_alike(tracker_for(near).run(far).positions, wanted.positions)
    jaxsar.save_model(tmp_path / "model", jaxsar.fit(tracker_for(far), far, held_back=0).model)
    tracker = jaxsar.load_model(tmp_path / "model")
    assert_alike(tracker.cloth.rest_in_world, near.rest_positions())
    assert_alike(tracker.run(far).estimate, wanted.estimate)
    forecasts = tracker.scan(tracker.init(), jaxsar.Frame(far.positions[:64], far.intervals()[:64]))[1]
    assert_alike(forecasts.positions, wanted.positions[:64])
    with pytest.warns(UserWarning, match="float32"):
        jax.eval_shape(tracker.step, tracker.init(), next(iter(far)))


def test_a_stream_far_from_its_model_gets_an_origin_of_its_own(near, far):
    tracker = replace(tracker_for(near), marker_names=(), gate=None)
    paths = []
    for take in (far, near):
        live = jaxsar.LiveTracker(tracker, fixed_horizon=True)
        frames = (LiveFrame(*frame, ("",) * 12, 0.0, 0, 0.0, 0.0) for frame in take[:20])
        paths.append([live.path(live.absorb(frame)).positions for frame in frames])
    assert_alike(*map(np.array, paths))


def test_points_are_smoothed_through_files_and_stepped(near, far, tmp_path):
    for name, take in (("near", near), ("far", far)):
        jaxsar.write_take(tmp_path / name, take)
        assert command("smooth", tmp_path / name, "--motion", "velocity", "--out", tmp_path / f"{name}.csv") == 0
    assert_alike(*(jaxsar.read_take(tmp_path / f"{name}.csv").positions for name in ("far", "near")))
    tracker = jaxsar.fit_points(far, "velocity", process=1, measurement=1e-6)
    assert_alike(tracker.step(tracker.init(12), next(iter(far)))[1], near.positions[0])
    with pytest.warns(UserWarning, match="float32"):
        jaxsar.PointTracker().step(tracker.init(12), next(iter(far)))


@pytest.mark.parametrize("offset", [0, OFFSET, 1e3 * OFFSET])
def test_numbers_that_stand_for_a_hidden_point_are_no_map_coordinates(offset):
    points = np.vstack([offset + np.eye(3), np.zeros(3), np.full((5, 3), 9_999_999), [1e30, 0, 0]])
    assert out_of_reach(points).any(axis=1).tolist() == [False] * 4 + [True] * 6


def test_what_cannot_hold_map_coordinates_says_so(far):
    with pytest.warns(UserWarning, match="float32"):
        jaxsar.Cloth.grid(far.positions[0], (4, 3), obstacles=[jaxsar.Sphere(jnp.array(OFFSET), 0.1)])
    with pytest.warns(UserWarning, match="float32"):
        jaxsar.PoseTracker(jaxsar.Camera((64, 48), (50, 50), (32, 24)), 10 * (far.positions[0] - OFFSET) + OFFSET)


def test_a_scene_on_a_map_runs_as_it_does_near_zero():
    def simulated(origin):
        def at(*offset):
            return np.add(origin, offset).tolist()

        shape = {"rows": 4, "columns": 4, "pinned": [], "rotation": [1.57, 0, 0], "position": at(0.1, 0.3, 0.4)}
        ball = {"kind": "sphere", "position": at(0.13, 0.07, 0.04), "radius": 0.17}
        floor = {"kind": "plane", "position": [0, origin[1] + 0.11, 0], "normal": [0, 1, 0]}
        fan = {"position": at(0.11, 0.23, 1.07), "direction": [0, 0, -1]}
        values = {"shape": shape, "obstacle": [ball, floor], "fan": fan, "run": {"duration": 0.4}}
        return Scenario.model_validate(values).simulate()[1].positions - origin

    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(simulated([4.3e6 + 0.37, 1200, 5.1e6]), simulated([0, 0, 0]), rtol=0, atol=1e-4)


def test_an_obstacle_on_a_map_keeps_its_place_beside_the_cloth(far):
    centre = far.positions[0, 0] + [0.013, 0.027, 0.31]
    cloth = jaxsar.Cloth.grid(far.positions[0], (4, 3), obstacles=[jaxsar.Sphere(centre, 0.1)])
    np.testing.assert_allclose(cloth.obstacles[0].position - cloth.rest_positions[0], [0.013, 0.027, 0.31], atol=1e-6)
