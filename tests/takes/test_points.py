import math

import numpy as np
import pytest

import jaxsar
from jaxsar.takes.point_tracker import MOTIONS


def matrices(states, dt, density):
    i, j = np.indices((states, states))
    factorials = np.array([math.factorial(k) for k in range(states)])
    power = 2 * states - 1 - i - j
    noise = density * dt**power / (power * factorials[states - 1 - i] * factorials[states - 1 - j])
    return np.triu(dt ** abs(j - i) / factorials[abs(j - i)]), noise


def wandering(states, density, deviation, frames, markers=2, seed=0, uneven=0.0):
    random = np.random.default_rng(seed)
    steps, state, path = 0.01 * (1 + uneven * random.uniform(-1, 1, frames)), np.zeros((states, markers * 3)), []
    for dt in steps:
        motion, noise = matrices(states, dt, density)
        state = motion @ state + np.linalg.cholesky(noise) @ random.normal(size=state.shape)
        path.append(state[0].reshape(markers, 3))
    return jaxsar.Take(np.cumsum(steps), path + deviation * random.normal(size=np.shape(path)))


def test_the_position_model_is_the_posts_filter(precision):
    take, q, r = wandering(1, 1.0, 0.1, 50, markers=1), 0.025, 10.0
    x, p, expected = take.positions[0], r, [take.positions[0]]
    for z in take.positions[1:]:
        p += q
        gain = p / (p + r)
        x, p = x + gain * (z - x), (1 - gain) * p
        expected.append(x)
    np.testing.assert_allclose(jaxsar.PointTracker("position", q / 0.01, r).run(take).positions, expected, atol=1e-6)


@pytest.mark.parametrize("states", [1, 2, 3])
def test_smoothing_solves_the_whole_least_squares_problem(precision, states):
    take, density, variance = wandering(states, 2.0, 1e-3, 90, markers=1, uneven=0.5), 2.0, 1e-6
    take.positions[30:65] = np.nan
    seen, identity = take.seen()[:, 0], np.eye(states * len(take)).reshape(len(take), states, -1)
    rows = [identity[seen, 0] / variance**0.5]
    for frame, dt in enumerate(np.diff(take.times)):
        motion, noise = matrices(states, dt, density)
        rows.append(np.linalg.solve(np.linalg.cholesky(noise), identity[frame + 1] - motion @ identity[frame]))
    wanted = np.zeros((sum(map(len, rows)), 3))
    wanted[: seen.sum()] = take.positions[seen, 0] / variance**0.5
    expected = np.linalg.lstsq(np.vstack(rows), wanted)[0][::states]
    tracker = jaxsar.PointTracker(MOTIONS[states - 1], density, variance)
    np.testing.assert_allclose(tracker.smooth(take).positions[:, 0], expected, atol=3e-6)
    np.testing.assert_allclose(tracker.run(take).positions[-1, 0], expected[-1], atol=3e-6)


def test_only_short_gaps_are_filled_and_stepping_equals_a_run():
    times = np.arange(300) * 0.01
    line = np.tile((1 + 2 * times)[:, None, None], (1, 3, 3))
    take = jaxsar.Take(times, line.copy())
    take.positions[:10, 0] = take.positions[50:70, 0] = take.positions[100:200, 1] = take.positions[:, 2] = np.nan
    tracker = jaxsar.PointTracker("velocity", 1.0, 1e-8, max_gap=0.2)
    smooth, causal = tracker.smooth(take), tracker.run(take)
    np.testing.assert_allclose(smooth.positions[:, 0], line[:, 0], atol=1e-3)
    np.testing.assert_array_equal(smooth.seen()[:, 1:], take.seen()[:, 1:])
    np.testing.assert_allclose(causal.positions[10:, 0], line[10:, 0], atol=1e-3)
    assert np.flatnonzero(~causal.seen()[:, 1]).tolist() == list(range(120, 200))
    state = tracker.init(3)
    for frame in take[:60]:
        state, ahead = tracker.step(state, frame, horizon=0.1)
    np.testing.assert_allclose(ahead[:2], line[69, :2], atol=1e-3)


@pytest.mark.parametrize(("states", "density"), [(1, 1e-4), (2, 0.05), (3, 1.0)])
def test_likelihood_finds_the_motion_and_the_noise(states, density):
    tracker = jaxsar.fit_points(wandering(states, density, 1e-3, 1000))
    assert tracker.motion == MOTIONS[states - 1]
    np.testing.assert_allclose(tracker.process, density, rtol=0.4)
    np.testing.assert_allclose(tracker.measurement, 1e-6, rtol=0.2)


def test_a_given_noise_is_kept():
    take = wandering(2, 0.05, 1e-3, 1000)
    np.testing.assert_allclose(jaxsar.fit_points(take, "velocity", process=0.07).process, 0.07, rtol=1e-5)
    np.testing.assert_allclose(jaxsar.fit_points(take, "velocity", measurement=1e-6).process, 0.05, rtol=0.4)
    with pytest.raises(jaxsar.InputError, match="often enough"):
        jaxsar.fit_points(take[:2], "velocity")


def test_gaps_in_a_real_recording_are_bridged_better_than_by_straight_lines(recordings):
    whole = jaxsar.read_take(recordings / "ropes" / "rope2-fit1.csv")
    hidden = np.arange(len(whole)) % 100 // 20 == 2
    take = jaxsar.Take(whole.times, np.where(hidden[:, None, None], np.nan, whole.positions))
    straight = np.apply_along_axis(
        lambda x: np.interp(whole.times, whole.times[~hidden], x[~hidden]), 0, whole.positions
    )
    filled = jaxsar.fit_points(take).smooth(take).positions
    assert (filled - whole.positions)[hidden].std() < 0.4 * (straight - whole.positions)[hidden].std()
