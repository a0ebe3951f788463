import numpy as np
import pytest
from mocap import waving

import jaxsar
from jaxsar import Take
from jaxsar.takes.baselines import extrapolate, hold
from jaxsar.takes.scores import Score, baseline_distances, coverage, targets
from jaxsar.takes.verdict import verdict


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
    found = extrapolate([Take(times, positions)], 0.05, 1, agility)[0][20:, 0, 1]
    np.testing.assert_allclose(found, means.beliefs.mean[20:] @ np.array([1, 0.05]), atol=1e-8)


def test_nothing_is_invented_across_gaps():
    times = np.r_[0:5, 20:25] / 10
    positions = np.repeat(times, 3).reshape(-1, 1, 3)
    positions[2] = np.nan
    take = Take(times, positions)
    expected = [0.05, np.nan, np.nan, 0.35, np.nan, 2.05, 2.15, 2.25, 2.35, np.nan]
    np.testing.assert_allclose(targets(take, 0.05)[:, 0, 0], expected)
    assert hold(take)[2, 0, 0] == 0.1


def errors_beside_the_gap(take):
    """The baselines are tuned on all frames. No predictor knows the velocity just after the gap."""
    found, beside = baseline_distances([take], [targets(take, 0.075, 100)], 0.075), np.abs(take.times - 9.5) > 1.7
    return {name: Score.of(each[beside]).rms for name, each in found.items()}


@pytest.mark.parametrize("rows_stay", [True, False])
def test_a_long_gap_does_not_spoil_the_baselines(rows_stay):
    take = waving(3, 2, seconds=20)
    kept = (take.times < 8) | (take.times > 11)
    blank = Take(take.times, np.where(kept[:, None, None], take.positions, np.nan))
    found = errors_beside_the_gap(blank if rows_stay else Take(take.times[kept], take.positions[kept]))
    whole = errors_beside_the_gap(take)
    for name in ("hold", "constant velocity", "constant acceleration"):
        assert found[name] == pytest.approx(whole[name], rel=0.05)
    assert found["ridge regression"] < found["constant velocity"]


def test_ridge_regression_takes_no_leap_across_a_gap_for_motion():
    take = waving(3, 2, seconds=12)
    take.positions[800:1000] = np.nan
    take.positions[1000:] += 0.3
    found = baseline_distances([take], [targets(take, 0.075, 1000)], 0.075, [take[:800]])
    assert Score.of(found["ridge regression"]).worst < 1.5 * Score.of(found["hold"]).worst


def test_ridge_regression_finds_a_marker_that_repeats_another_and_cannot_foresee_chance():
    def chase(seed):
        walk = np.random.default_rng(seed).normal(0, 1e-3, (3000, 3)).cumsum(axis=0)
        return Take(np.arange(2992) / 100, np.stack([walk[8:], walk[:-8]], axis=1))

    for rehearsal in ([], [chase(1)]):
        found = baseline_distances([chase(0)], [targets(chase(0), 0.08, 100)], 0.08, rehearsal)["ridge regression"]
        assert Score.of(found[:, 0]).rms == pytest.approx(1e-3 * 24**0.5, rel=0.1)
        # One penalty serves both markers, and the leader's chance moves call for a large one.
        assert Score.of(found[:, 1]).rms < 0.4 * 1e-3 * 24**0.5


def test_a_rehearsal_may_have_another_frame_rate():
    take = waving(3, 2, seconds=12)
    found = baseline_distances([take[600:]], [targets(take[600:], 0.075, 100)], 0.075, [take[:600:3]])
    assert Score.of(found["ridge regression"]).rms < 0.2 * Score.of(found["hold"]).rms


def test_a_gaussians_own_region_holds_95_percent():
    factor = np.array([[1, 0, 0], [2, 0.5, 0], [0, 1, 3]])
    misses = np.random.default_rng(0).normal(size=(2000, 10, 3)) @ factor.T
    assert coverage(0 * misses, np.tile(factor @ factor.T, (2000, 10, 1, 1)), misses) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    ("own", "late", "words"),
    [(5, 30, "is good enough"), (10, 30, "gains little"), (15, 30, "not good enough"), (1, 1, "hardly moves")],
)
def test_the_verdict_follows_the_best_baseline(own, late, words):
    errors = {"tracker": own, "hold": late, "constant velocity": 20, "ridge regression": 10}
    assert words in verdict({name: Score(rms / 1e3, 1) for name, rms in errors.items()})
