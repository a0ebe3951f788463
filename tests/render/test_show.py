"""From markers to pixels, through the commands."""

import concurrent.futures
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import urllib.parse
from dataclasses import replace

import numpy as np
import pytest
from helpers import command, eventually
from mocap import guessed_tracker, waving
from PIL import Image, ImageGrab

import jaxsar
from jaxsar.io.video import read_video
from jaxsar.streams.wire.rttrpm import encode_rttrpm

TAKE = replace(waving(3, 3, seconds=3), names=("<script>$a^$", *"bcdefghi"))
PROJECTOR = jaxsar.Camera((640, 400), (900, 900), (320, 380)).looking((1.2, 0.95, 1.3), (0.2, 0.95, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("show")
    jaxsar.write_take(folder / "take.csv", TAKE)
    jaxsar.save_model(folder / "model", guessed_tracker(TAKE, 3, 3))
    jaxsar.save_projector(folder / "projector.toml", PROJECTOR)
    return folder


def outline(picture):
    lit = np.argwhere(np.asarray(picture).max(axis=-1) > 100)[:, ::-1]
    return np.r_[lit.min(axis=0), lit.max(axis=0)] if len(lit) else np.full(4, np.nan)


def true_outline(positions):
    pixels = np.asarray(PROJECTOR.project(positions))
    return np.r_[pixels.min(axis=0), pixels.max(axis=0)]


def press(*keys):
    subprocess.run(["xdotool", "mousemove", "300", "200", "key", *keys], check=True)


def test_a_video_and_meshes_show_the_cloth_where_it_will_be(folder, tmp_path, opengl):
    inputs = (folder / "take.csv", "--model", folder / "model", "--projector", folder / "projector.toml")
    outputs = ("--out", tmp_path / "show.mp4", "--meshes", tmp_path / "meshes")
    assert command("project", *inputs, *outputs, "--rate", 15, "--texture", "white") == 0
    frames = list(read_video(tmp_path / "show.mp4"))
    times = np.array([frame.time for frame in frames])
    np.testing.assert_allclose(times, np.arange(45) / 15, atol=1e-4)
    drawn = np.array([outline(frame.picture) for frame in frames[20:43]])
    ahead, late = (np.array([true_outline(each) for each in TAKE.at(times[20:43] + delay)]) for delay in (0.075, 0))
    assert (drawn - ahead).std() < 0.3 * (drawn - late).std()
    rows = [line.split() for line in (tmp_path / "meshes" / "cloth_000031.obj").read_text().splitlines()]
    vertices = np.array([row[1:] for row in rows if row[0] == "v"], float).reshape(33, 33, 3)
    np.testing.assert_allclose(
        vertices[::32, ::32].reshape(4, 3), TAKE.at(np.array([2.075]))[0, [0, 2, 6, 8]], atol=0.01
    )
    assert [sum(row[0] == kind for row in rows) for kind in ("vt", "f")] == [33 * 33, 2 * 32 * 32]


def test_playback_agrees_with_the_tracker_and_uses_no_later_frame(folder):
    tracker, moments = jaxsar.load_model(folder / "model"), np.array([2.0, 2.004])
    forecast = jaxsar.Playback(tracker, TAKE).forecast(moments)
    np.testing.assert_allclose(forecast, jaxsar.Playback(tracker, TAKE[:201]).forecast(moments), atol=1e-6)
    # In those 4 ms the cloth moves by 3 mm. Each horizon has its own learner, so they agree to the markers' noise.
    np.testing.assert_allclose(forecast[1], tracker.run(TAKE, horizon=0.079).positions[200], atol=4e-4)


@pytest.mark.optimised
def test_the_stage_halves_the_slip(folder, tmp_path, capsys):
    truth = waving(3, 3, seconds=3, noise=0)[::10]
    np.savez(tmp_path / "truth.npz", time=truth.times, surface=truth.positions.reshape(-1, 3, 3, 3))
    options = ("--truth", tmp_path / "truth.npz", "--projector", folder / "projector.toml", "--out", tmp_path / "a.gif")
    assert command("stage", folder / "take.csv", "--model", folder / "model", *options) == 0
    static, tracked, forecast = map(float, re.findall(r"([\d.]+) +[\d.]+ +[\d.]+ +[\d.]+ %", capsys.readouterr().out))
    assert forecast < tracked / 2 < static / 2
    assert Image.open(tmp_path / "a.gif").n_frames == 19


@pytest.mark.optimised
def test_the_report_stands_alone_in_a_browser(folder, tmp_path):
    page = tmp_path / "report.html"
    assert (
        command("track", folder / "take.csv", "--model", folder / "model", "--out", tmp_path / "f", "--report", page)
        == 0
    )
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page.read_text("utf-8")))
    if not (browser := shutil.which("chromium")):
        pytest.skip("this needs Chromium, which .ci/run installs")
    probe = "[[...document.images].map(i => i.naturalWidth), document.scripts.length, document.body.innerText]"
    with page.open("a") as stream:
        stream.write(f"<script>onload = () => document.title = encodeURIComponent(JSON.stringify({probe}))</script>")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120)
    widths, scripts, text = json.loads(urllib.parse.unquote(re.search("<title>(.*?)<", shown.stdout)[1]))
    assert (len(widths), min(widths) > 500, scripts) == (6, True, 1)
    assert "0: <script>$a^$ (held)" in text


def test_the_report_names_markers_that_are_unseen_frozen_noisy_or_fallen(folder, tmp_path, capsys):
    positions = TAKE.positions + np.random.default_rng(0).normal(0, 3e-4, TAKE.positions.shape)
    positions[:, 3], positions[:, 4] = np.nan, positions[0, 4]
    positions[:, 5] += np.random.default_rng(1).normal(0, 0.005, (len(TAKE), 3))
    positions[150:, -1, 1] -= np.minimum(5 * (TAKE.times[150:] - TAKE.times[150]) ** 2, 1)
    jaxsar.write_take(take := tmp_path / "take.csv", jaxsar.Take(TAKE.times, positions, TAKE.names))
    page = tmp_path / "report.html"
    assert command("track", take, "--model", folder / "model", "--out", tmp_path / "f", "--report", page) == 0
    conditions = re.findall(r"<td>([a-z ]+)</td></tr>", page.read_text("utf-8"))[-TAKE.marker_count :]
    assert conditions[:6] == ["sound"] * 3 + ["never seen", "frozen from the start", "noisy"]
    assert conditions[-1] == "came off" and "was frozen from the start" in capsys.readouterr().err


def test_live_shows_the_cloth_full_screen_and_obeys_its_keys(folder, desktop, opengl, capsys):
    with jaxsar.RttrpmSource(":0") as probe:
        address = f":{probe.address[1]}"
    still, stop = (
        jaxsar.Take(TAKE.times, np.tile(TAKE.positions[:1] + 0.03, (300, 1, 1)), TAKE.names),
        threading.Event(),
    )

    def operate():
        try:
            eventually(lambda: np.abs(outline(ImageGrab.grab()) - true_outline(still.positions[0])).max() < 4)
            press("q", "Escape", "Right", "Right", "Down", "c", "b", "b")
            eventually(lambda: not np.asarray(ImageGrab.grab()).any())
            press("l")
            eventually(lambda: np.asarray(ImageGrab.grab()).any())
            press("b")
            eventually(lambda: not np.asarray(ImageGrab.grab()).any())
        finally:
            press("ctrl+q")

    def serve():
        with jaxsar.RttrpmReplay(still, address) as server:
            while not stop.is_set():
                server.play()

    options = ("--model", folder / "model", "--projector", folder / "projector.toml", "--texture", "white")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        jobs = [pool.submit(operate), pool.submit(serve)]
        try:
            assert command("live", f"rttrpm://{address}", *options, "--osc", address, "--duration", 100) == 0
        finally:
            stop.set()
    assert [job.result() for job in jobs] == [None, None]
    assert "--delay 0.094" in capsys.readouterr().err
    assert command("live", "rttrpm://:0", *options, "--monitor", 3) == 1
    assert "no monitor 3; the monitors are 0: " in capsys.readouterr().err


def test_crosses_that_a_user_follows_calibrate_the_projector(tmp_path, desktop, opengl):
    """The stand-in for the user finds the cross on the screen, and holds a marker in its beam."""
    with jaxsar.RttrpmSource(":0") as probe:
        address = f":{probe.address[1]}"
    options = ("--collect", f"rttrpm://{address}", "--dwell", "0.3", "--out", tmp_path / "p.toml")
    line = [sys.executable, "-m", "jaxsar", "calibrate", "projector", tmp_path / "pairs.csv", *options]
    world_from_camera, frames = PROJECTOR.camera_from_world.inverse().as_matrix(), iter(range(10**9))
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as run, jaxsar.RttrpmReplay(TAKE, address) as server:

        def follow():
            screen, points = np.asarray(ImageGrab.grab()), [("scenery", (0, 0, 0))]
            if len(ring := np.argwhere((screen[..., 1] > 200) & (screen[..., 0] < 50))):
                v, u = (ring.min(axis=0) + ring.max(axis=0)) / 2
                depth = 2.5 if np.isclose(u / 640, [0.1, 0.5, 0.9], atol=0.005).any() else 1.2
                point = np.asarray(world_from_camera) @ [(u - 320) / 900 * depth, (v - 380) / 900 * depth, depth, 1]
                points.append(("marker", tuple(point[:3])))
            server.send(encode_rttrpm(frame := next(frames), 10 * frame, points))
            return run.poll() is not None

        try:
            eventually(follow)
        finally:
            run.kill()
        assert "over 18 pairs" in run.stdout.read()
    np.testing.assert_allclose(jaxsar.load_projector(tmp_path / "p.toml").position, PROJECTOR.position, atol=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--texture absent.png", "the texture absent.png does not exist"),
        ("--texture take.csv", "take.csv cannot be read as a video"),
        ("--margins 1,2", "margins are one number, or four"),
        ("--projector away.toml", "away.toml: the cloth is behind the projector"),
    ],
)
def test_project_refuses_before_it_tracks(folder, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(folder)
    jaxsar.save_projector("away.toml", PROJECTOR.looking((0, 1, 2), (0, 1, 4)))
    line = f"project take.csv --model model --projector projector.toml --out never.mp4 {flags}"
    assert command(*line.split()) == 1
    assert message in capsys.readouterr().err
    assert not (folder / "never.mp4").exists()
