"""Association and the live path share one tracker, and so its compiled programs."""

import itertools
import logging
import select
import socket
import threading
import time

import jax
import numpy as np
import pytest
from helpers import command
from mocap import guessed_tracker, scrambled, waving
from pythonosc.osc_bundle import OscBundle
from scipy.optimize import linear_sum_assignment

import jaxsar
from jaxsar.tracking.association.assignment import assign

TAKE = waving(3, 3, seconds=8)


@pytest.fixture(scope="module")
def tracker():
    return guessed_tracker(TAKE, 3, 3)


def as_live(take, labelled, now=0.0):
    for index, (frame, seen) in enumerate(zip(take, take.seen(), strict=True)):
        names = tuple(f"towel:{name}" * labelled for name in np.array(take.names)[seen])
        yield jaxsar.LiveFrame(frame.positions[seen], frame.dt, names, take.times[index], index, now, now)


def test_assignment_is_as_cheap_as_scipys():
    costs = np.random.default_rng(0).normal(0.8, 1, (50, 6, 9)).astype(np.float32)
    for cost, matches in zip(costs, np.asarray(jax.jit(lambda all: jax.lax.map(assign, all))(costs)), strict=True):
        pairs, gains = np.flatnonzero(matches >= 0), np.minimum(cost, 0)
        assert len(set(matches[pairs])) == len(pairs)
        assert cost[pairs, matches[pairs]].sum() == pytest.approx(gains[linear_sum_assignment(gains)].sum())


@pytest.mark.parametrize("start", [0, 230])
def test_points_keep_their_markers_through_occlusion_and_reflections(tracker, start):
    points, columns = scrambled(TAKE[start:], seed=start, hidden=0.15, clean_seconds=0.1)
    forecast = tracker.run(points, unlabelled=True)
    assert (forecast.report.matches == columns)[columns >= 0].mean() > 0.995
    labelled = tracker.run(jaxsar.Take(points.times, np.where(columns[..., None] < 0, np.nan, TAKE.positions[start:])))
    assert (forecast.positions - labelled.positions).std() < 0.003


def test_a_cloth_that_reappears_one_column_over_is_labelled_anew(tracker):
    moved = TAKE.positions[:400].copy()
    moved[200:, :, 0] += 0.2
    moved[300:340] = np.nan
    matches = tracker.run(jaxsar.Take(TAKE.times[:400], moved), unlabelled=True).report.matches
    assert (matches[np.r_[:200, 230:300, 370:400]] == np.arange(9)).all()


def test_a_new_column_for_each_return_is_labelled(tracker):
    wide = np.full((400, 9 * 40, 3), np.nan)
    for piece in range(40):
        wide[10 * piece : 10 * piece + 10, 9 * piece : 9 * piece + 9] = TAKE.positions[
            10 * piece : 10 * piece + 10, ::-1
        ]
    np.testing.assert_array_equal(tracker.label(jaxsar.Take(TAKE.times[:400], wide)).positions, TAKE.positions[:400])


def test_extra_columns_are_left_out_by_name_only_if_the_shape_agrees(tracker):
    wider = jaxsar.Take(TAKE.times, TAKE.positions[:, [0, *range(9)]], ("Unlabeled 1", *TAKE.names))
    with pytest.warns(UserWarning, match="knows 9 of its 10"):
        assert tracker.in_marker_order(wider).names == TAKE.names
    with pytest.raises(jaxsar.InputError, match="has 20 markers, but the model has 9"):
        tracker.in_marker_order(waving(5, 4))


def test_live_equals_offline_and_compiles_nothing_after_its_start(tracker, caplog):
    take, crowd = TAKE[:150], np.random.default_rng(0).uniform(5, 9, (500, 3))
    expected = tracker.run(take).positions
    for labelled in (True, False):
        live = jaxsar.LiveTracker(tracker, fixed_horizon=True)
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            caplog.clear()
            found = []
            for frame in as_live(take, labelled):
                extra = crowd[: 3 * frame.number]
                frame = frame._replace(
                    positions=np.vstack([extra, frame.positions]), names=("",) * len(extra) + frame.names
                )
                found.append(live.absorb(frame).positions)
            live.forecast()
        assert not caplog.records
        np.testing.assert_allclose(found, expected, atol=2e-5)


def test_live_picks_up_a_marker_that_returns_without_its_name(tracker):
    positions = TAKE.positions[:300].copy()
    positions[200:210, 7] = np.nan
    take, live = jaxsar.Take(TAKE.times[:300], positions), jaxsar.LiveTracker(tracker, fixed_horizon=True)
    for frame in as_live(take, True):
        names = tuple("" if name == "towel:m07" and frame.number > 200 else name for name in frame.names)
        forecast = live.absorb(frame._replace(names=names))
    assert forecast.visible == 9
    np.testing.assert_allclose(forecast.positions, tracker.run(take).positions[-1], atol=2e-5)


def test_the_forecast_follows_the_displays_clock(tracker):
    live = jaxsar.LiveTracker(tracker, delay=0.03)
    assert live.forecast() is None
    for frame in as_live(TAKE[:300], True, now=100.0):
        live.absorb(frame)
    for sent_at in (100.0, 100.02, 100.045):
        forecast = live.forecast(sent_at)
        assert forecast.time == pytest.approx(2.99 + 0.03 + sent_at - 100)
        truth = TAKE.at(np.array([forecast.time]))[0]
        assert (forecast.positions - truth).std() < 0.3 * (TAKE.positions[299] - truth).std()
    assert live.forecast(200.0).status == jaxsar.Status.WAITING


def test_a_display_gets_forecasts_between_frames(tracker):
    live = jaxsar.LiveTracker(tracker)
    with jaxsar.RttrpmSource(":0") as source, jaxsar.RttrpmReplay(TAKE, f":{source.address[1]}") as server:
        source.start()
        server.send(server.packets(0)[0])
        forecasts = list(itertools.islice(filter(None, live.follow(source, rate=200)), 5))
    assert {forecast.frame.number for forecast in forecasts} == {0}
    assert forecasts[-1].time > forecasts[0].time


def test_the_command_sends_what_tracking_its_recording_gives(tracker, tmp_path, capsys):
    jaxsar.save_model(tmp_path / "towel.jaxsar", tracker)
    jaxsar.LiveTracker(jaxsar.load_model(tmp_path / "towel.jaxsar"))
    with socket.socket(type=socket.SOCK_DGRAM) as show, jaxsar.NatNetReplay(TAKE[:50], ":0", unlabelled=True) as server:
        show.bind(("127.0.0.1", 0))
        playing = threading.Thread(target=server.play, args=(0.5,), daemon=True)
        playing.start()
        files = ("--model", tmp_path / "towel.jaxsar", "--record", tmp_path / "show.csv")
        options = ("--osc", show.getsockname()[1], "--fixed-horizon", "--duration", 3)
        assert command("live", f"natnet://:{server.address[1]}", *files, *options) == 0
        playing.join()
        show.setblocking(False)
        sent = {}
        with pytest.raises(BlockingIOError):
            while True:
                frame, markers = OscBundle(show.recv(10_000))
                sent[frame.params[0]] = frame.params[1:], markers.params
    assert "9 of 9 markers" in capsys.readouterr().err
    assert command("track", tmp_path / "show.csv", *files[:2], "--unlabelled", "--out", tmp_path / "offline.csv") == 0
    offline = jaxsar.read_take(tmp_path / "offline.csv")
    (moment, status, visible), positions = sent[49]
    assert (len(offline), moment, status, visible) == (50, pytest.approx(offline.times[49]), 0, 9)
    # A busy machine skips frames, which changes the forecast a little.
    np.testing.assert_allclose(positions, offline.positions[49].ravel(), atol=1e-4 if len(sent) == 50 else 0.03)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("live udp://:9", "write natnet://HOST, qtm://HOST or rttrpm://"),
        ("live rttrpm://:99999", "a port up to 65535"),
        ("live rttrpm://:0 --natnet-version 3.0", "--natnet-version is for NatNet only"),
        ("live rttrpm://:0 --up x", "--up: it should be 'y' or 'z'"),
        ("live rttrpm://:0 --delay 75", "--delay: it should be less than or equal to 1"),
        ("live rttrpm://:0 --osc-layout json", "--osc-layout: it should be 'plain' or 'bundle'"),
        ("live rttrpm://:0 --duration 0.1", "no frame came. No RTTrPM packets reach"),
    ],
)
def test_live_says_what_is_wrong(capsys, line, message):
    assert command(*line.split()) == 1
    assert message in capsys.readouterr().err


def test_live_saves_its_flags_as_a_show_that_does_the_same(tracker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsar.write_take("take.csv", TAKE)
    jaxsar.save_model("towel.jaxsar", tracker)
    (tmp_path / "shows").mkdir()
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(5)
        flags = "--model", "towel.jaxsar", "--osc", f"127.0.0.1:{receiver.getsockname()[1]}", "--save", "learnt.jaxsar"
        for line in (("live", "take.csv", *flags, "--save-show", "shows/a.toml"), ("show", "shows/a.toml")):
            assert command(*line, "--duration", 0.3) == 0
            markers = np.reshape(list(OscBundle(receiver.recv(9000)))[1].params, (9, 3))
            assert np.abs(markers - TAKE.positions[0]).max() < 0.1
            assert jaxsar.load_model("learnt.jaxsar").marker_names == tracker.marker_names
            (tmp_path / "learnt.jaxsar").unlink()
            while select.select([receiver], [], [], 0)[0]:
                receiver.recv(9000)
        kept = (tmp_path / "shows" / "a.toml").read_bytes()
        assert command("live", "take.csv", *flags, "--save-show", "shows/a.toml") == 1
        assert (tmp_path / "shows" / "a.toml").read_bytes() == kept


def test_the_replay_command_sends_every_frame(tmp_path):
    jaxsar.write_take(tmp_path / "take.csv", TAKE[:20])
    with jaxsar.RttrpmSource(":0") as source:
        assert command("replay", tmp_path / "take.csv", f"rttrpm://:{source.start().address[1]}") == 0
        while next(source).number < 19:
            time.sleep(0.01)
        assert source.counts.frames == 20
