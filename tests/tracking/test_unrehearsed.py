"""The tracker with no model. Most of these tests share one, and so its compiled program."""

import contextlib
import socket
import threading
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import command, run_once, towel
from mocap import fallen, scrambled, unfolding, waving
from pythonosc.osc_bundle import OscBundle

import jaxsar
from jaxsar.io import kinds
from jaxsar.takes.scores import Score, baseline_distances, coverage, distances, targets
from jaxsar.tracking.association.nearby import nearby_points
from jaxsar.tracking.trust.faults import FaultMemory

TAKE, TRUTH = waving(5, 4, seconds=9, pins_move=True), waving(5, 4, seconds=9, noise=0, pins_move=True)
WANTED = targets(TRUTH, 0.075, 100)


@pytest.fixture(scope="module")
def tracker():
    return jaxsar.unrehearsed_tracker(TAKE)


def run(tracker, take=TAKE):
    return tracker.run(take, uncertainty=True)


def rms(forecast, wanted=WANTED):
    return Score.of(distances([forecast.positions], [wanted])).rms


def best_kalman(take, wanted):
    errors = baseline_distances([take], [wanted], 0.075)
    return min(Score.of(found).rms for name, found in errors.items() if name != "ridge regression")


def edited(change):
    change(positions := TAKE.positions.copy())
    return replace(TAKE, positions=positions)


def test_it_beats_tuned_kalman_filters_and_states_its_uncertainty(tracker):
    forecast = run(tracker)
    assert rms(forecast) < 0.8 * best_kalman(TAKE, WANTED)
    # The region is sized by past misses, so it is a little wide while the learner is still improving.
    assert 0.93 < coverage(forecast.positions, forecast.covariance, targets(TAKE, 0.075, 200)) < 0.985
    assert (forecast.report.model_share == 0).all()
    assert jaxsar.find_faults(TAKE, forecast.report) == []


def test_a_cloth_at_rest_is_forecast_to_rest(tracker):
    still = TAKE.positions - TRUTH.positions + TRUTH.positions[0]
    wanted = np.where(np.isfinite(WANTED), TRUTH.positions[0], np.nan)
    assert rms(run(tracker, replace(TAKE, positions=still)), wanted) < 3e-4 * 3**0.5


def test_what_it_has_learnt_is_saved_and_gives_a_head_start(tracker, tmp_path):
    state = tracker.init()
    for frames in zip(TAKE.positions[:896].reshape(-1, 64, 20, 3), TAKE.intervals()[:896].reshape(-1, 64), strict=True):
        state, _ = tracker.scan(state, jaxsar.Frame(*frames), uncertainty=True)
    jaxsar.save_model(tmp_path / "learnt.jaxsar", tracker.having_learnt(state))
    learnt, early = jaxsar.load_model(tmp_path / "learnt.jaxsar"), targets(TRUTH[500:700], 0.075, 100)
    assert rms(run(learnt, TAKE[500:700]), early) < rms(run(tracker, TAKE[500:700]), early)


@pytest.mark.parametrize("marker", [0, 9])
def test_a_fallen_marker_is_named_and_the_forecast_stays_on_the_cloth(tracker, marker):
    forecast = run(tracker, take := fallen(TAKE, marker, 400))
    (fault,) = jaxsar.find_faults(take, forecast.report)
    assert (fault.marker, fault.kind, fault.start, fault.end) == (
        marker,
        "detached",
        pytest.approx(4.2, abs=0.2),
        np.inf,
    )
    later = targets(TRUTH, 0.075, 500)
    assert rms(forecast, later) < 1.5 * rms(run(tracker), later)


@pytest.mark.parametrize("kind", ["pleated", "rolled", "halved"])
@pytest.mark.parametrize("grid", [(5, 4), (4, 5)])
def test_a_fold_that_opens_is_no_fault(kind, grid):
    take = unfolding(*grid, kind)
    cloth, points = jaxsar.unrehearsed_tracker(take).cloth, take.positions.mT
    start, neighbours = FaultMemory.of(cloth), cloth.mesh.neighbours

    def advance(memory, readings):
        memory = memory.after(readings, np.ones(20, bool), readings, points[0], neighbours, 0.01)
        return memory, memory.faulty

    assert not jax.lax.scan(advance, start, points)[1].any()


def test_a_marker_that_sticks_for_a_while_is_left_out_and_let_back_in(tracker):
    take = edited(lambda positions: np.copyto(positions[400:600, 13], positions[400, 13]))
    forecast = run(tracker, take)
    (fault,) = jaxsar.find_faults(take, forecast.report)
    assert (fault.marker, fault.kind) == (13, "stuck")
    assert (fault.start, fault.end) == (pytest.approx(4, abs=0.06), pytest.approx(6.3, abs=0.3))
    assert np.nanmax(distances([forecast.positions], [WANTED])[430:]) < 0.02


def test_swapped_labels_are_mended_at_no_cost(tracker):
    take = edited(lambda positions: np.copyto(positions[400:, 13:15], TAKE.positions[400:, 14:12:-1]))
    forecast = run(tracker, take)
    assert jaxsar.find_faults(take, forecast.report) == [jaxsar.Fault(13, "swapped", 4.0, np.inf, 14)]
    np.testing.assert_allclose(forecast.positions, run(tracker).positions, atol=1e-6)


def test_a_layout_is_found_in_spite_of_swapped_labels_and_a_fallen_marker():
    take = fallen(edited(lambda positions: np.copyto(positions[300:, 13:15], TAKE.positions[300:, 14:12:-1])), 9, 400)
    with pytest.warns(UserWarning, match="m13 and m14 had swapped|m09 was off the cloth") as told:
        layout = jaxsar.find_layout(take)
    assert (len(told), layout.nodes.shape, layout.runs_row_by_row) == (2, (5, 4), True)
    (sound,) = layout.takes
    assert sound.seen().sum() > 0.97 * TAKE.seen().sum()
    np.testing.assert_array_equal(sound.positions[sound.seen()], TAKE.positions[sound.seen()])


def test_it_works_under_vmap_and_grad(float64):
    small, take = jaxsar.ClothTracker(towel(2, 2), jaxsar.LocalKalman()), waving(2, 2)[100:140]

    def last(shift):
        frames = jaxsar.Frame(take.positions + shift * take.times[:, None, None] ** 2, take.intervals())
        return small.scan(small.init(), frames)[1].positions[-1, -1, 2]

    values, slopes = run_once(jax.vmap(jax.value_and_grad(last)), jnp.array([-1e-6, 0, 1e-6]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-3)


def test_hashing_finds_every_point_within_the_radius():
    markers, cloud = np.random.default_rng(0).uniform(-1, 1, (2, 400, 3))
    candidates, real = map(np.asarray, jax.jit(nearby_points)(markers, cloud, 0.1))
    near = np.argwhere(np.linalg.norm(markers[:, None] - cloud, axis=-1) < 0.1)
    assert len(near) > 30
    assert all(point in candidates[real[:, marker], marker] for marker, point in near)


def test_a_large_cloth_gets_the_local_filter_and_keeps_its_labels():
    take = waving(12, 9, seconds=3)
    large = jaxsar.ClothTracker(jaxsar.Cloth.grid(take.rest_positions(), (12, 9), pinned=range(9)))
    points, columns = scrambled(take, hidden=0.05)
    assert isinstance(large.filter, jaxsar.LocalKalman)
    assert (large.run(points, unlabelled=True).report.matches == columns)[columns >= 0].mean() > 0.99


def test_its_state_grows_linearly_up_to_two_thousand_markers():
    shapes = (jax.eval_shape(jaxsar.ClothTracker(towel(*grid)).init) for grid in ((20, 10), (50, 40)))
    small, large = (sum(leaf.size for leaf in jax.tree.leaves(each)) for each in shapes)
    assert large <= 10 * small


@pytest.mark.optimised
def test_track_needs_no_model_and_names_a_faulty_marker(tmp_path, capsys):
    jaxsar.write_take(tmp_path / "take.csv", fallen(TAKE, 9, 400))
    out, page = tmp_path / "forecast.csv", tmp_path / "report.html"
    assert command("track", tmp_path / "take.csv", "--out", out, "--report", page) == 0
    assert kinds.REPORT.describes(page.read_bytes())
    assert rms(jaxsar.read_take(out), targets(TRUTH, 0.075, 500)) < 0.003
    for text in (capsys.readouterr().err, page.read_text("utf-8")):
        assert "Marker m09 was off the cloth from 4." in text
        assert "The model is " in text


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (TAKE.positions[:, :1], "too few markers (1)"),
        (np.random.default_rng(0).normal(0, 0.01, (900, 12, 3)).cumsum(axis=0).cumsum(axis=0) / 100, "no cloth"),
    ],
)
def test_a_take_without_a_cloth_is_refused(tmp_path, capsys, positions, message):
    jaxsar.write_take(tmp_path / "take.csv", jaxsar.Take(TAKE.times, positions))
    for name in ("track", "fit"):
        assert command(name, tmp_path / "take.csv", "--out", tmp_path / "out") == 1
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_live_finds_the_cloth_sends_forecasts_and_saves_what_it_learnt(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as show, jaxsar.NatNetReplay(TAKE, ":0") as server:
        show.bind(("127.0.0.1", 0))
        done = threading.Event()

        def stop_when_done(_):
            if done.is_set():
                raise InterruptedError

        def play():
            with contextlib.suppress(InterruptedError):
                server.play(loop=True, progress=stop_when_done)

        (playing := threading.Thread(target=play, daemon=True)).start()
        options = ("--osc", show.getsockname()[1], "--save", tmp_path / "learnt.jaxsar", "--duration", 4)
        status = command("live", f"natnet://:{server.address[1]}", *options)
        done.set()
        playing.join()
        assert status == 0
        frame, markers = OscBundle(show.recv(10_000))
    assert (frame.params[3], len(markers.params)) == (20, 60)
    learnt = jaxsar.load_model(tmp_path / "learnt.jaxsar")
    assert learnt.cloth.mesh.grid_nodes.shape == (5, 4)
    assert np.abs(learnt.learner.weights).max() > 0


def test_it_beats_tuned_kalman_filters_on_real_cloth(recordings):
    take = jaxsar.read_take(recordings / "real-cloth" / "free-fit1.csv")
    wanted = targets(take, 0.075, 120, [0, 2])
    assert rms(jaxsar.unrehearsed_tracker(take).run(take), wanted) < 0.7 * best_kalman(take, wanted)
