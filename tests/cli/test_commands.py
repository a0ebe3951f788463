import re
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import typer.main
from helpers import command
from PIL import Image

import jaxsar
from jaxsar.cli.main import app
from jaxsar.experiments.demo import write_show

CONFIGS = Path(__file__).parents[2] / "configs"


def printed_errors(text):
    return {name: float(value) for name, value in re.findall(r"^  ([a-z ]+?) +([\d.]+) +[\d.]+$", text, re.MULTILINE)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A simulated rope, and a model that is guessed from it but not trained."""
    folder = tmp_path_factory.mktemp("rope")
    (folder / "guess.toml").write_text("[fit]\nsteps = 0\n[layout]\ngrid = [2, 5]\n")
    assert (
        command(
            "simulate", CONFIGS / "rope-shake.toml", "--out", folder / "rope.csv", "--animation", folder / "rope.gif"
        )
        == 0
    )
    options = ("--grid", "10x1", "--horizon", "0.05", "--config", folder / "guess.toml")
    assert command("fit", folder / "rope.csv", "--out", folder / "rope.jaxsar", *options) == 0
    return folder


def test_track_writes_a_row_a_frame_at_the_moment_forecast(folder, tmp_path):
    take = jaxsar.read_take(folder / "rope.csv")
    for horizon, options in ((0.05, ()), (0.033, ("--horizon", "0.033", "--filter", "CKF"))):
        assert (
            command(
                "track",
                folder / "rope.csv",
                "--model",
                folder / "rope.jaxsar",
                "--out",
                tmp_path / "new" / "out.csv",
                *options,
            )
            == 0
        )
        table = np.loadtxt(tmp_path / "new" / "out.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(table[:, 0], take.times + horizon, atol=1e-9)
        later = take.at(table[:, 0])
        assert np.nanstd(table[:, 1:].reshape(later.shape) - later) < 0.4 * np.nanstd(take.positions - later)
    assert Image.open(folder / "rope.gif").n_frames > 100


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit rope.csv --grid 5x4", "rope.csv has 10 markers, but a 5x4 grid has 20"),
        ("fit rope.csv --grid 5x4 --unlabelled", "do not form a 5x4 grid"),
        ("smooth rope.csv --motion jerk", "position, velocity or acceleration"),
        ("smooth rope.csv --motion velocity --r 0", "R must be more than zero"),
        ("fit rope.csv --grid five", "--grid takes ROWSxCOLS"),
        ("fit rope.csv --grid 10x1 --pinned 10", "pinned node 10 does not exist"),
        ("fit rope.csv --grid 10x1 --pinned top", "--pinned takes marker numbers"),
        ("fit rope.csv --grid 10x1 --up x", "y or z"),
        ("fit rope.csv --grid 10x1 --horizon -1", "horizon must be zero or more"),
        ("fit absent.csv --grid 10x1", "absent.csv does not exist"),
        ("track rope.csv --model rope.csv", "rope.csv is damaged or is not a jaxsar model"),
        ("track rope.csv --model rope.jaxsar --filter pf", "--filter takes ekf, ckf, ukf"),
        ("track rope.jaxsar --model rope.jaxsar", "rope.jaxsar is not readable text"),
        ("simulate guess.toml", "unknown key 'fit'"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(folder, tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(folder)
    assert command(*line.split(), "--out", tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_fit_finds_and_draws_what_no_flag_says(folder, tmp_path, capsys):
    take = jaxsar.read_take(folder / "rope.csv")
    jaxsar.write_take(tmp_path / "mixed.csv", take.select([3, 9, 1, 0, 5, 2, 8, 4, 7, 6]))
    (tmp_path / "guess.toml").write_text("[fit]\nsteps = 0\nheld_back = 0\n")
    assert (
        command("fit", tmp_path / "mixed.csv", "--out", tmp_path / "a.jaxsar", "--config", tmp_path / "guess.toml") == 0
    )
    assert "a 10x1 grid; pinned: 3; up: y" in capsys.readouterr().err
    tracker = jaxsar.load_model(tmp_path / "a.jaxsar")
    assert tuple(np.array(tracker.marker_names)[tracker.cloth.mesh.grid_nodes.ravel()]) == take.names
    assert np.asarray(Image.open(tmp_path / "a.layout.png")).std() > 10


def test_smooth_fills_gaps_and_removes_noise(tmp_path, capsys):
    times = np.arange(400) / 100
    truth = np.sin(2 * times[:, None, None] + np.arange(6).reshape(2, 3))
    noisy = truth + np.random.default_rng(0).normal(0, 0.002, truth.shape)
    noisy[100:120, 0] = np.nan
    jaxsar.write_take(tmp_path / "in.csv", jaxsar.Take(times, noisy))
    for options, limit in (((), 0.001), (("--causal", "--motion", "acceleration"), 0.004)):
        assert command("smooth", tmp_path / "in.csv", "--out", tmp_path / "out.csv", *options) == 0
        assert "Filled 20 of 20" in capsys.readouterr().err
        assert (jaxsar.read_take(tmp_path / "out.csv").positions - truth).std() < limit


def test_the_help_lists_every_command_under_a_job(capsys):
    assert command("--help") == 0
    text = capsys.readouterr().out
    assert set(re.findall(r"(?m)^  ([a-z]+)  ", text)) == set(typer.main.get_command(app).commands)
    assert re.search(r"Run a show:\n  show ", text)


def test_an_input_is_never_overwritten(folder, capsys):
    assert command("track", folder / "rope.csv", "--model", folder / "rope.jaxsar", "--out", folder / "rope.csv") == 1
    assert "is an input too" in capsys.readouterr().err


@pytest.mark.optimised
def test_the_demo_beats_the_baselines_and_draws_without_opengl(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "moderngl", None)
    monkeypatch.delitem(sys.modules, "jaxsar.render.projection.opengl", raising=False)
    assert command("demo", "--out", tmp_path) == 0
    errors = printed_errors(printed := capsys.readouterr().out)
    assert len(errors) == 5
    assert errors.pop("tracker") < 0.8 * min(errors.values())
    static, tracked, forecast = map(float, re.findall(r"([\d.]+) +[\d.]+ +[\d.]+ +[\d.]+ %", printed))
    assert forecast < 0.7 * tracked < 0.7 * static
    assert np.asarray(Image.open(tmp_path / "errors.png")).std() > 10
    assert Image.open(tmp_path / "stage.gif").n_frames > 80
    assert jaxsar.load_model(tmp_path / "towel.jaxsar").marker_names == jaxsar.read_take(tmp_path / "markers.csv").names


def test_the_live_demo_runs_a_show_without_a_display(tmp_path, capsys, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    write_show(file := tmp_path / "live" / "show.toml")
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        file.write_text('page = ":0"\n' + file.read_text().replace("9000", str(receiver.getsockname()[1])))
        assert command("demo", "--live", "--out", tmp_path, "--duration", 2) == 0
        receiver.settimeout(5)
        assert receiver.recv(2000).startswith(b"/jaxsar/cloth/towel/")
    assert "page is at http://127.0.0.1:" in capsys.readouterr().err
