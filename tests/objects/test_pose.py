import csv
from dataclasses import replace

import cv2
import jax
import numpy as np
import pytest
from card_scene import wandering
from helpers import command
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar import Status
from jaxsar.optics.pnp import solve_pnp

CAMERA = jaxsar.Camera((1280, 720), (1000, 1010), (650, 350), (-0.2, 0.05, 0.001, -0.002))
CARD = jaxsar.ObjectModel.rectangle().points
TIMES = np.arange(150) / 30
TRACKER = jaxsar.PoseTracker(CAMERA, CARD, horizon=0.1)
PATH = wandering(6, (0.1, 0, 0.6), reach=0.15)


def seen(positions, rotations, points=CARD, noise=0.0):
    _, _, matrix, distortion = CAMERA.to_opencv()
    pairs = zip(rotations.as_rotvec(), positions, strict=True)
    pixels = np.array([cv2.projectPoints(points, *pair, matrix, distortion)[0][:, 0] for pair in pairs])
    return pixels + np.random.default_rng(0).normal(0, noise, pixels.shape)


def misses(pose, positions, rotations):
    turns = Rotation.from_quat(np.asarray(pose.rotation().as_quaternion_xyzw())) * rotations.inv()
    return np.linalg.norm(pose.translation() - positions, axis=-1), np.degrees(turns.magnitude())


def tracked(pixels, tracker=TRACKER):
    return tracker.scan(tracker.init(), pixels, 1 / 30)[1]


def test_pnp_finds_flat_and_solid_objects_at_any_angle():
    random = np.random.default_rng(0)
    rotations = Rotation.random(60, rng=random)
    positions = random.uniform([-0.2, -0.1, 0.3], [0.2, 0.1, 1], (60, 3))
    solve = jax.jit(jax.vmap(solve_pnp, (None, None, 0)))
    for depth in (0, 0.05):
        points = random.uniform(-1, 1, (6, 3)) * [0.05, 0.05, depth]
        pixels = seen(positions, rotations, points)
        pixels[::2, 0] = np.nan
        poses, squares = solve(CAMERA, points.astype(np.float32), pixels)
        best = jax.tree.map(lambda values, squares=squares: values[np.arange(60), squares.argmin(axis=1)], poses)
        assert np.percentile(misses(best, positions, rotations)[1], 95) < 0.1


def test_the_filter_beats_pnp_frame_by_frame_and_forecasts():
    truth = PATH.at(TIMES)
    pixels, (_, _, matrix, distortion) = seen(*truth, noise=1.0), CAMERA.to_opencv()
    estimate = tracked(pixels)
    alone = np.array([cv2.solvePnP(CARD, each, matrix, distortion)[2][:, 0] for each in pixels])
    assert misses(estimate.pose, *truth)[0].mean() < 0.8 * np.linalg.norm(alone - truth[0], axis=1).mean()
    later = PATH.at(TIMES + 0.1)
    assert misses(estimate.forecast, *later)[0].mean() < 0.6 * misses(estimate.pose, *later)[0].mean()
    assert (estimate.status[1:] == Status.TRACKING).all()


def test_it_turns_right_round_where_euler_angles_would_lock():
    positions = np.tile([0.0, 0, 0.5], (150, 1))
    rotations = Rotation.from_rotvec(np.outer(2 * TIMES, [0, 1, 0]))
    solid = CARD + np.outer([1, -1, 1, -1], [0, 0, 0.03])
    estimate = tracked(seen(positions, rotations, solid, 0.3), replace(TRACKER, points=solid))
    assert misses(estimate.pose, positions, rotations)[1].max() < 1.5


def test_outliers_are_gated_and_a_jump_or_a_long_gap_restarts():
    positions, rotations = PATH.at(TIMES)
    positions[60:, 0] -= 0.3
    pixels = seen(positions, rotations, noise=0.3)
    pixels[20, 1] += 150
    pixels[30:33], pixels[40:45, 2], pixels[90:120] = np.nan, np.nan, np.nan
    estimate = tracked(pixels)
    expected = {20: "COASTING", 31: "COASTING", 42: "TRACKING", 62: "DIVERGED", 119: "WAITING", 120: "STARTED"}
    assert {frame: Status(int(estimate.status[frame])).name for frame in expected} == expected
    assert misses(estimate.pose, positions, rotations)[0][np.r_[:60, 62:90, 120:150]].max() < 0.015


def test_the_prediction_settles_which_way_a_far_card_tilts():
    positions, rotations = wandering(6, (0, 0, 2.0)).at(TIMES)
    pixels, (_, _, matrix, distortion) = seen(positions, rotations, noise=0.4), CAMERA.to_opencv()
    alone = [cv2.solvePnP(CARD, each, matrix, distortion, flags=cv2.SOLVEPNP_IPPE)[1][:, 0] for each in pixels]
    assert ((Rotation.from_rotvec(alone) * rotations.inv()).magnitude() > 0.5).sum() > 10
    assert misses(tracked(pixels).pose, positions, rotations)[1][90:].max() < 10


def test_a_rolling_shutter_is_compensated():
    def at(times):
        return np.c_[0.25 * np.sin(6 * times), 0 * times + 0.1, 0 * times + 0.5], Rotation.from_rotvec(
            [[-0.5, 0, 0]] * len(times)
        )

    lags = 0.03 * (seen(*at(TIMES))[..., 1] / 720 - 0.5)
    pixels = np.stack([seen(*at(TIMES + lags[:, point]))[:, point] for point in range(4)], axis=1)
    plain, rolling = (misses(tracked(pixels, replace(TRACKER, readout=each)).pose, *at(TIMES))[0] for each in (0, 0.03))
    assert rolling[10:].mean() < plain[10:].mean() / 4


@pytest.mark.parametrize(("readout", "axis"), [(0.03, 1), (-0.03, 0), (0, 1)])
def test_a_rolling_shutter_is_learnt_whichever_way_it_rolls(readout, axis):
    def at(times):
        return np.c_[0.25 * np.sin(6 * times), 0 * times + 0.1, 0 * times + 0.5], Rotation.from_rotvec(
            [[-0.5, 0, 0]] * len(times)
        )

    lags = readout * (seen(*at(TIMES))[..., axis] / CAMERA.size[axis] - 0.5)
    pixels = np.stack([seen(*at(TIMES + lags[:, point]), noise=0.1)[:, point] for point in range(4)], axis=1)
    estimates = tracked(pixels), *(tracked(pixels, replace(TRACKER, readout=each)) for each in (0, 0.03))
    learnt, plain, told = (misses(each.pose, *at(TIMES))[1] for each in estimates)
    assert learnt[30:].mean() < (0.25 if readout else 1.02) * plain[30:].mean()
    assert (told[30:].mean() < plain[30:].mean() / 4) == (readout == 0.03)
    doubts = np.degrees(np.trace(estimates[0].covariance[:, 3:, 3:], axis1=1, axis2=2) ** 0.5)
    assert (learnt < 2 * doubts).mean() > 0.85


def test_the_euler_filter_is_the_thesis_ekf(float64):
    def observe(state):
        return seen(state[None, :3], Rotation.from_euler("ZYX", state[None, 3:6])).ravel()

    pixels, state, spread = (
        seen(*PATH.at(TIMES[:8]), noise=1.0),
        np.r_[0, 0, 0.5, 0, 0, 0.3, np.zeros(6)],
        np.eye(12) / 100,
    )
    step = np.eye(12) + np.eye(12, k=6) / 30
    process = np.diag(np.repeat([2.25e-5, np.radians(0.25) ** 2, 2.44e-2, np.radians(1) ** 2], 3))
    for frame in pixels:
        state, spread = step @ state, step @ spread @ step.T + process
        slope = np.array([observe(state + h) - observe(state - h) for h in 1e-6 * np.eye(12)]).T / 2e-6
        gain = spread @ slope.T @ np.linalg.inv(4 * np.eye(8) + slope @ spread @ slope.T)
        state, spread = state + gain @ (frame.ravel() - observe(state)), spread - gain @ slope @ spread
    tracker = jaxsar.EulerPoseTracker(jax.tree.map(lambda leaf: leaf.astype(float), CAMERA), CARD)
    np.testing.assert_allclose(tracker.scan(tracker.init(), pixels, 1 / 30)[0].mean, state, atol=1e-5)


def test_the_display_maps_to_the_sensor_as_in_the_thesis():
    display = replace(jaxsar.Camera.from_sensor((720, 1280), 3.32e-3, 1.4e-6, 0.7946), centre=(360, 640))
    np.testing.assert_allclose(display.to_sensor([100, 700], 0.7946), [0.7946 * 260, 0.7946 * 60], rtol=1e-6)
    np.testing.assert_allclose(
        display.to_sensor(display.project([0.1, 0, 1]), 0.7946), [-0.1 * 3320 / 1.4, 0], atol=1e-3
    )


def test_points_on_a_line_are_refused():
    with pytest.raises(jaxsar.InputError, match="not all on one line"):
        jaxsar.PoseTracker(CAMERA, np.outer(range(5), [1, 2, 3]))


def test_the_default_halves_the_error_of_the_thesis_at_its_worst_noise(tmp_path):
    (tmp_path / "thesis-pose-tables.toml").write_text('seeds = 5\ncase = [{ table = "5-4", name = "a", noise = 8 }]')
    assert command("reproduce", "pose", "--configs", tmp_path, "--out", tmp_path) == 0
    euler, default = csv.DictReader((tmp_path / "pose.csv").read_text().splitlines())
    assert float(euler["average"]) == pytest.approx(7.49, rel=0.3)
    assert float(default["average"]) < 0.6 * float(euler["average"])
