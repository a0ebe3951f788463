import numpy as np
import pytest

import jaxsar
from jaxsar import Take
from jaxsar.scoring.baselines import extrapolate, hold
from jaxsar.scoring.scores import Score, baseline_distances, targets


def thrown(times):
    return np.stack([times, 2 * times - 4.9 * times**2, 0 * times], axis=-1)[:, None]


def test_each_baseline_has_its_closed_form_error_on_a_parabola():
    times = np.cumsum(np.random.default_rng(0).uniform(0.008, 0.012, 200))
    take = Take(times, thrown(times))
    wanted = thrown(times + 0.1)
    wanted[:100] = np.nan
    errors = {name: Score.of(found).rms for name, found in baseline_distances([take], [wanted], 0.1).items()}
    assert errors["hold"] == pytest.approx(Score.of(np.linalg.norm(wanted - take.positions, axis=-1)).rms)
    assert errors["constant velocity"] == pytest.approx(4.9 * 0.1**2, rel=0.1)
    assert errors["constant acceleration"] < 1e-4


def test_the_constant_velocity_baseline_is_a_kalman_filter(float64):
    times, dt, agility = np.arange(80) / 100, 0.01, 3.0
    positions = thrown(times) + np.random.default_rng(0).normal(0, 1e-3, (80, 1, 3))
    positions[30:35] = np.nan
    noise = agility * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    model = jaxsar.LinearModel([[1, dt], [0, 1]], noise, [[1, 0]], [[1e-6]])
    means = jaxsar.run_filter(jaxsar.Kalman(), model, jaxsar.Gaussian(np.zeros(2), np.eye(2)), positions[:, 0, 1:2], dt)
    found = extrapolate(Take(times, positions), 0.05, 1, agility)[20:, 0, 1]
    np.testing.assert_allclose(found, means.beliefs.mean[20:] @ np.array([1, 0.05]), atol=1e-8)


def test_nothing_is_invented_across_gaps():
    times = np.r_[0:5, 20:25] / 10
    positions = np.repeat(times, 3).reshape(-1, 1, 3)
    positions[2] = np.nan
    take = Take(times, positions)
    expected = [0.05, np.nan, np.nan, 0.35, np.nan, 2.05, 2.15, 2.25, 2.35, np.nan]
    np.testing.assert_allclose(targets(take, 0.05)[:, 0, 0], expected)
    assert hold(take)[2, 0, 0] == 0.1
