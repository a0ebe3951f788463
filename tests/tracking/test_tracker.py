import functools
import re
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_derivatives_match_differences, disturbed, run_once, thesis_cloth, towel

import jaxsar
from jaxsar import ClothTracker, CubatureKalman, Frame, InputError, Status, Take
from jaxsar.takes.scores import Score, baseline_distances, distances, targets

NOISE = 3e-4


def small_towel(**options):
    return towel(3, 2, mass=0.05, stiffness=30.0, **options)


@functools.cache
def recording():
    """The true and the measured markers of a shaken towel in a wind. The tracker is told of neither."""
    forces = [jaxsar.Gravity.with_up("y"), jaxsar.AirDrag(flows=[jaxsar.Wind([0, 0, 0.8])])]
    path = jaxsar.simulate(
        small_towel(forces=forces, pin_motion=jaxsar.Shake([0.04, 0.01, 0.06], [0.7, 0.4, 0.9])), 500, substeps=4
    )
    truth = Take(np.arange(500) / 100, np.asarray(path.positions))
    return truth, replace(
        truth, positions=truth.positions + np.random.default_rng(0).normal(0, NOISE, truth.positions.shape)
    )


@functools.cache
def tracker():
    cloth = small_towel()
    return ClothTracker(cloth, noise=jaxsar.ClothNoise.guess(cloth, NOISE, agility=1.5, pin_agility=1.5))


def edited(change):
    take = recording()[1]
    positions = take.positions.copy()
    change(positions)
    return replace(take, positions=positions)


def errors(forecast):
    return np.linalg.norm(forecast.positions - recording()[0].at(forecast.times), axis=-1)


def rms(values):
    return Score.of(values).rms


@pytest.mark.parametrize("filter", [jaxsar.ExtendedKalman(), CubatureKalman()])
def test_even_untrained_it_beats_every_baseline_with_moving_pins_and_an_unknown_wind(filter):
    truth, take = recording()
    forecast = replace(tracker(), filter=filter).run(take)
    wanted = [targets(truth, 0.075, 100, [0, 1])]
    best = min(map(rms, baseline_distances([take], wanted, 0.075).values()))
    assert rms(distances([forecast.positions], wanted)) < best
    assert rms(errors(forecast)[100:, :2]) < 0.003
    assert forecast.report.status[0] == Status.STARTED
    assert (forecast.report.status[1:] == Status.TRACKING).all()


def test_frame_by_frame_equals_offline_and_compiles_once(caplog):
    take, rows = recording()[1][:70], []
    state, _ = tracker().step(tracker().init(), next(iter(take)))
    state = tracker().init()
    with jax.log_compiles():
        for index, frame in enumerate(take):
            state, forecast = tracker().step(state, frame if index % 2 else Frame(frame.positions, float(frame.dt)))
            rows.append(forecast.positions)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    np.testing.assert_allclose(rows, tracker().run(take).positions, atol=2e-5)


def test_a_forecast_depends_on_no_later_frame():
    changed = edited(lambda positions: positions[130:].fill(0.3))
    np.testing.assert_array_equal(tracker().run(changed).positions[:130], tracker().run(recording()[1]).positions[:130])


def test_any_horizon_is_met_exactly_in_free_fall():
    cloth = small_towel(pinned=(), forces=[jaxsar.Gravity.with_up("y")])
    falling = ClothTracker(cloth, horizon=0.073, unknown_forces=False)
    state = falling.init()
    state = state._replace(report=state.report._replace(status=jnp.int8(Status.TRACKING)))
    for horizon, given in ((0.073, None), (0.031, 0.031)):
        expected = cloth.rest_positions - np.array([0, 9.81 * horizon**2 / 2, 0])
        np.testing.assert_allclose(falling.forecast(state, given).positions, expected, atol=1e-6)


def test_the_uncertainty_fits_the_errors_and_grows_for_a_hidden_marker():
    forecast = tracker().run(edited(lambda positions: positions[300:340, 5].fill(np.nan)), uncertainty=True)
    deviation = np.sqrt(np.trace(forecast.covariance, axis1=-2, axis2=-1))
    assert 0.3 < rms((errors(forecast) / deviation)[100:]) < 2
    assert deviation[339, 5] > 2 * deviation[299, 5]
    assert errors(forecast)[300:340, 5].max() < 0.04


def test_pins_that_were_expected_to_stay_still_are_followed():
    unready = replace(tracker(), noise=jaxsar.ClothNoise.guess(tracker().cloth, NOISE, agility=1.5, pin_agility=0.001))
    assert rms(errors(unready.run(recording()[1]))[150:]) < 2 * rms(errors(tracker().run(recording()[1]))[150:])


def test_fixed_pins_are_forecast_where_the_model_holds_them():
    fixed = replace(tracker(), moving_pins=False)
    forecast = fixed.run(recording()[1][:30])
    np.testing.assert_allclose(forecast.positions[-1, :2], fixed.cloth.rest_positions[:2], atol=1e-6)


def test_a_stray_reflection_is_gated():
    forecast = tracker().run(edited(lambda positions: np.add.at(positions, (slice(200, 203), 4), 0.08)))
    assert np.argwhere(forecast.report.outliers[50:]).tolist() == [[150, 4], [151, 4], [152, 4]]
    assert errors(forecast)[200:220].max() < 0.008


def test_frames_lost_without_a_trace_in_the_clock_cause_no_overshoot():
    truth, take = (Take(take.times[:-5], np.delete(take.positions, np.s_[240:245], axis=0)) for take in recording())
    forecast = tracker().run(take)
    assert forecast.report.outliers[240].all()
    assert np.linalg.norm(forecast.positions - truth.at(forecast.times), axis=-1)[240:280].max() < 0.015


def test_a_marker_that_moves_for_good_is_let_back_in():
    take = edited(lambda positions: np.add.at(positions, (slice(200, None), 4, 2), 0.03))
    forecast = tracker().run(take)
    gap = (take.positions - forecast.estimate)[:, 4, 2]
    assert gap[200] > 0.025
    assert np.abs(gap[300:]).mean() < 0.003


def test_it_reports_a_jump_of_the_whole_cloth_and_recovers():
    forecast = tracker().run(edited(lambda positions: np.add.at(positions, slice(250, None), 2.0)))
    assert np.flatnonzero(forecast.report.status == Status.DIVERGED).tolist() == [250]
    assert np.nanmax(errors(forecast._replace(positions=forecast.positions - 2))[300:]) < 0.008


@pytest.mark.parametrize(
    "spoil", [lambda part: part * jnp.nan, lambda part: part.at[18:36].add(1e3 * (part.ndim == 1))]
)
def test_it_recovers_from_a_state_that_blew_up(spoil):
    frames = list(recording()[1][:3])
    state, _ = tracker().step(tracker().init(), frames[0])
    broken = state._replace(belief=jax.tree.map(spoil, state.belief))
    hidden = frames[1].positions.copy()
    hidden[3] = np.nan
    state, forecast = tracker().step(broken, Frame(hidden, 0.01))
    assert forecast.report.status == Status.DIVERGED
    assert np.isfinite(forecast.positions).all()
    assert tracker().step(state, frames[2])[1].report.status == Status.TRACKING


def test_it_coasts_then_waits_while_nothing_is_seen():
    def hide(positions):
        positions[:5] = positions[200:350] = np.nan

    forecast = tracker().run(edited(hide))
    expected = [Status.WAITING, Status.STARTED, Status.COASTING, Status.WAITING, Status.STARTED]
    assert forecast.report.status[[0, 5, 210, 340, 350]].tolist() == expected
    assert np.isfinite(forecast.positions).all()
    assert np.nanmax(errors(forecast)[400:]) < 0.008


def test_dropped_frames_and_a_large_clock_are_bridged():
    take = recording()[1]
    kept = np.r_[:200, 215:300, 300:500:3]
    forecast = tracker().run(Take(take.times[kept] + 1.7e9, take.positions[kept]))
    assert (forecast.report.status[1:] == Status.TRACKING).all()
    assert rms(errors(forecast._replace(times=forecast.times - 1.7e9))[100:]) < 0.004


@pytest.mark.optimised
def test_five_minutes_at_100_hz_stay_finite_and_definite_in_float32():
    cloth = jaxsar.Cloth.rope(
        [[0, 0, 0], [0, -0.3, 0], [0, -0.6, 0]], pinned=[0], pin_motion=jaxsar.Shake([0.03, 0, 0.02], [0.4, 0, 0.3])
    )
    path = np.asarray(jaxsar.simulate(cloth, 30_000).positions)
    measured = path + np.random.default_rng(0).normal(0, NOISE, path.shape)
    measured[np.random.default_rng(1).random(path.shape[:2]) < 0.05] = np.nan
    follower = ClothTracker(replace(cloth, pin_motion=None), horizon=0.02)
    state, forecast = follower.scan(follower.init(), Frame(measured, np.full(len(path), 0.01)))
    assert forecast.positions.dtype == np.float32
    unseen = np.isnan(measured[1:]).all(axis=(1, 2))
    np.testing.assert_array_equal(forecast.report.status[1:], np.where(unseen, Status.COASTING, Status.TRACKING))
    assert np.abs(forecast.positions[-1002:-2] - path[-1000:]).max() < 0.005
    assert np.linalg.eigvalsh(np.asarray(state.belief.covariance, float)).min() > 0


def test_the_gradient_of_a_run_matches_finite_differences(float64):
    take = recording()[1][100:104]
    follower = ClothTracker(small_towel(), horizon=0.03, gate=False)
    assert_derivatives_match_differences(lambda at: jnp.sin(at.run(take).positions).sum(), follower, rtol=1e-3)


def test_a_batch_of_trackers_equals_the_single_ones():
    take, follower = recording()[1][:60], tracker()

    def with_stiffness(factor):
        return eqx.tree_at(lambda at: at.cloth.springs.stiffness, follower, replace_fn=lambda value: value * factor)

    batch = run_once(jax.vmap(lambda factor: with_stiffness(factor).run(take).positions), jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(batch, [with_stiffness(factor).run(take).positions for factor in (1.0, 3.0)], atol=5e-5)


def test_every_matrix_product_asks_for_full_precision():
    frame = next(iter(recording()[1]))
    for follower in (tracker(), replace(tracker(), filter=CubatureKalman())):
        step = jax.jit(lambda state, at=follower: at.step(state, frame, uncertainty=True))
        products = re.findall(r"stablehlo.dot_general.*", step.lower(tracker().init()).as_text())
        assert products
        assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("moving_pins", [True, False])
def test_the_short_cuts_equal_the_plain_transition(float64, moving_pins):
    cloth, random = small_towel(forces=[jaxsar.Gravity.with_up("y")]), np.random.default_rng(0)
    forces = jaxsar.UnknownForces(random.uniform(1, 5, 6), random.uniform(1, 5, 6), *random.normal(size=(2, 6, 6)))
    model = ClothTracker(cloth, unknown_forces=forces, moving_pins=moving_pins).dynamics()
    start = disturbed(cloth)
    state = np.concatenate(
        [part[model.nodes].T.ravel() for part in (start.positions, start.velocities, -start.velocities)]
    )
    nearby = state + random.normal(0, 0.005, state.shape)

    def both(state, nearby):
        plain = model.transition(state, 0.0, 0.01), jax.jacfwd(model.transition)(state, 0.0, 0.01)
        fast = *model.transition_with_jacobian(state, 0.0, 0.01), model.transition_near(state, 0.0, 0.01)(nearby)
        return (*plain, model.transition(nearby, 0.0, 0.01)), fast

    for expected, found, tolerance in zip(*run_once(both, state, nearby), (1e-12, 1e-9, 3e-3), strict=True):
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("filter", [CubatureKalman(), jaxsar.UnscentedKalman(alpha=0.5)])
@pytest.mark.parametrize("plain", [True, False])
def test_the_sigma_point_short_cuts_equal_a_solve_at_every_point(float64, filter, plain):
    class Unaided(jaxsar.LinearModel):
        def transition(self, state, time, dt):
            return model.transition(state, time, dt)

    cloth = thesis_cloth(3, 2) if plain else small_towel()
    model = (ClothTracker.plain(cloth) if plain else ClothTracker(cloth)).dynamics()
    deviations = np.repeat([0.003, 0.05, 1.0][: model.parts], 3 * len(model.nodes))
    factor = deviations[:, None] * np.random.default_rng(0).normal(size=(len(deviations), 100)) / 10
    mean = np.pad(cloth.rest_positions[model.nodes].T.ravel(), (0, len(deviations) - 3 * len(model.nodes)))
    belief = jaxsar.Gaussian(mean + 10 * factor[:, 0], factor @ factor.T)
    found, expected = (run_once(filter.propagate, which, belief, 0.0, 0.01) for which in (model, Unaided(0, 0, 0, 0)))
    assert model.linear_states == 3 * len(model.nodes)
    scale = np.sqrt(np.diag(expected.covariance))
    np.testing.assert_allclose((found.mean - expected.mean) / scale, 0, atol=2e-3)
    np.testing.assert_allclose((found.covariance - expected.covariance) / np.outer(scale, scale), 0, atol=2e-3)


def test_the_learner_drops_a_model_that_is_hopeless():
    cloth = tracker().cloth
    timid = jaxsar.ClothNoise.guess(cloth, NOISE, agility=1e-4, pin_agility=1e-4)
    wrong, right = (
        each.run(recording()[1]) for each in (replace(tracker(), cloth=cloth.scaled(0.05), noise=timid), tracker())
    )
    assert wrong.report.model_share[50:].mean() < 0.1
    assert right.report.model_share[100:].mean() > 0.5
    held = np.linalg.norm(recording()[1].positions - recording()[0].at(wrong.times), axis=-1)
    assert rms(errors(wrong)[50:]) < 0.5 * rms(held[50:])


def test_a_hand_may_let_go_and_take_hold_elsewhere():
    cloth, paths = small_towel(), []
    state = disturbed(cloth, size=0, speed=0.5)
    for pinned in ([0, 1], [0], [0, 3]):
        held = replace(cloth, pinned=pinned, rest_positions=state.positions)
        paths.append(jaxsar.simulate(held, 170, substeps=4, start=state._replace(time=0 * state.time)))
        state = jaxsar.ClothState(paths[-1].positions[-1], paths[-1].velocities[-1], state.time)
    truth = Take(np.arange(510) / 100, np.concatenate([path.positions for path in paths]))
    take = replace(truth, positions=truth.positions + np.random.default_rng(0).normal(0, NOISE, (510, 6, 3)))
    forecast, wanted = tracker().run(take), [targets(truth, 0.075, 100)]
    assert jaxsar.find_faults(take, forecast.report) == []
    assert rms(distances([forecast.positions], wanted)) < min(
        map(rms, baseline_distances([take], wanted, 0.075).values())
    )


def test_a_gain_that_frames_share_costs_little_and_yields_to_gaps_and_outliers():
    def spoil(positions):
        positions[200:230, 4] = np.nan
        positions[301, 5] += 0.1

    take, bare = edited(spoil), replace(tracker(), learner=None)
    shared, own = replace(bare, gain_lifetime=0.035).run(take), bare.run(take)
    assert 0 < rms(np.linalg.norm(shared.positions - own.positions, axis=-1)[50:]) < 0.25 * rms(errors(own)[50:])
    assert shared.report.outliers[301, 5]
    assert np.median(shared.report.log_likelihood) == pytest.approx(np.median(own.report.log_likelihood), rel=0.01)


@pytest.mark.parametrize("plain", [True, False])
def test_the_structured_covariance_step_equals_the_dense_one(float64, monkeypatch, plain):
    monkeypatch.setattr("jaxsar.tracking.models.dynamics._MIN_NODES_FOR_BLOCKS", 1)
    model = (ClothTracker.plain(thesis_cloth(3, 2)) if plain else ClothTracker(small_towel())).dynamics()
    size, random = 3 * model.parts * len(model.nodes), np.random.default_rng(0)
    state, factor = random.normal(size=size), random.normal(size=(size, size))
    jacobian = run_once(model.transition_with_jacobian, state, 0.0, 0.01)[1]
    found = model.transform_covariance(jacobian, factor @ factor.T, 0.01)
    np.testing.assert_allclose(found, jacobian @ factor @ factor.T @ jacobian.T, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(found, found.T)


def test_the_process_noise_is_that_of_integrated_white_noise(float64):
    cloth, dt = small_towel(), 0.03
    fields = [jaxsar.NodeNoise(np.full((1, 6), scale), [0.0], np.ones((1, 3))) for scale in (1e-3, 0.01, 0.2, 3.0)]
    model = ClothTracker(cloth, noise=jaxsar.ClothNoise(*fields)).dynamics()
    ages = (np.arange(2000) + 0.5) * dt / 2000
    flow = np.array([[[1, age, age**2 / 2], [0, 1, age], [0, 0, 1]] for age in ages])
    expected = (flow @ np.diag([0.01, 0.2, 3.0]) ** 2 @ flow.mT).mean(axis=0) * dt
    np.testing.assert_allclose(model.process_noise(None, dt), np.kron(expected, np.eye(18)), rtol=1e-5, atol=1e-20)


@pytest.mark.parametrize("options", [{"filter": CubatureKalman()}, {"explicit_jacobian": True}])
def test_the_plain_filter_of_the_thesis_starts_certain_and_follows(options):
    cloth = thesis_cloth(3, 2)
    path = jaxsar.simulate(cloth, 60, substeps=4, start=disturbed(cloth))
    take = Take(np.arange(60) / 100, np.asarray(path.positions))
    plain = replace(ClothTracker.plain(cloth), **options)
    assert not plain.init().belief.covariance.any()
    squared, worst = jaxsar.estimate_errors(take, plain.run(take).estimate)
    assert worst.max() < 1e-4
    assert (squared <= worst**2 + 1e-15).all()


def test_markers_are_matched_by_name():
    take, named = recording()[1], replace(tracker(), marker_names=recording()[1].names)
    backwards = Take(take.times, take.positions[:, ::-1], take.names[::-1])
    np.testing.assert_array_equal(named.in_marker_order(backwards).positions, take.positions)


def test_mistakes_are_named():
    take = recording()[1]
    with pytest.raises(InputError, match="has 5 markers, but the model has 6"):
        tracker().run(Take(take.times, take.positions[:, :5]))
    with pytest.raises(InputError, match=r"positions must have shape \(6, 3\)"):
        tracker().step(tracker().init(), Frame(np.zeros((5, 3)), 0.01))
    with pytest.raises(InputError, match="horizon is in seconds"):
        replace(tracker(), horizon=75)
    with pytest.raises(InputError, match="time must rise"):
        Take(take.times[::-1], take.positions)
    with pytest.raises(InputError, match="from 1 to 400"):
        ClothTracker(towel(21, 21), jaxsar.ExtendedKalman())
    with pytest.raises(InputError, match=r"from 1 to 2,?500"):
        ClothTracker(towel(51, 50))
