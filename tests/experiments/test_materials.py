import csv

import numpy as np
import pytest
from helpers import command

import jaxsar

SLOPE = """
shape = { rows = 2, columns = 2, width = 0.2, height = 0.2, rotation = [-1.0708, 0, 0], pinned = [] }
material = { density = 0.3, stretch = 50 }
air = { drag = 0, friction = 0 }
obstacle = [{ kind = "plane", position = [0, 0, 0], normal = [0, 0.87758, 0.47943], friction = 0.4 }]
run.duration = 1
tracker = { filter = "local", horizon = 0.1 }
vary = { friction = [0.5, 2], bending = [2], shear = [0.5], margin = [0], added_mass = [0.3] }
"""


def test_friction_can_be_varied(tmp_path):
    """Holding the last position is off by the distance that the sheet slides within the horizon."""
    (tmp_path / "sweep.toml").write_text(SLOPE)
    assert command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 0
    slides, sticks = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    times, acceleration = np.arange(0.5, 0.905, 0.01), 9.81 / 2 * (np.sin(0.5) - 0.2 * np.cos(0.5))
    expected = 1e3 * np.sqrt(np.mean((acceleration * 0.1 * (times + 0.05)) ** 2))
    assert float(slides["hold_rms_mm"]) == pytest.approx(expected, rel=0.03)
    assert float(sticks["hold_rms_mm"]) < 0.1


LIFTED = """
shape = { mesh = "sheet.obj", pinned = [] }
material = { density = 0.3, stretch = 50 }
air = { drag = 0, friction = 0 }
pin = [{ nodes = [0], times = [0, 1], offsets = [[0, 0, 0], [0, 0.2, 0]] }]
run.duration = 1
tracker = { filter = "local", horizon = 0.1 }
vary = { poisson = [0.2], hem = [0.1], obstacle_y = [-0.0001, 0.1], obstacle_travel = [0.5], pin_travel = [0.5] }

[[obstacle]]
kind = "plane"
position = [0, 0, 0]
normal = [0, 1, 0]
times = [0, 1]
offsets = [[0, 0, 0], [0, 0.2, 0]]
"""
SHEET = "v 0 0 0\nv 0.2 0 0\nv 0.2 0 0.2\nv 0 0 0.2\nf 1 2 3 4\n"


def test_paths_and_places_can_be_varied_and_a_changed_mesh_is_noticed(tmp_path, capsys):
    """The floor and the pin lift the sheet together, at half the speed of their paths."""
    (tmp_path / "sheet.obj").write_text(SHEET)
    (tmp_path / "sweep.toml").write_text(LIFTED)
    assert command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 0
    lifted, buried = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    path, times = jaxsar.Keyframes([0, 1], [[0, 0, 0], [0, 0.1, 0]]), np.arange(0.5, 0.905, 0.01)
    rises = [float(path.offset(time + 0.1)[1] - path.offset(time)[1]) for time in times]
    assert float(lifted["hold_rms_mm"]) == pytest.approx(1e3 * np.sqrt(np.mean(np.square(rises))), rel=0.03)
    assert (lifted["status"], buried["status"]) == ("ok", "simulation diverged")
    (tmp_path / "sheet.obj").write_text(SHEET.replace("0.2", "0.3"))
    assert command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 1
    assert "sheet.obj has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    "vary, words",
    [("pin_travel = [2]", "needs a [[pin]] with a path"), ("hem = [1]", "a share"), ("bending = [-1]", "0 or more")],
)
def test_a_setting_that_cannot_act_is_refused(tmp_path, capsys, vary, words):
    (tmp_path / "sweep.toml").write_text(SLOPE.partition("vary")[0] + f"vary.{vary}")
    assert command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 1
    assert words in " ".join(capsys.readouterr().err.split())
