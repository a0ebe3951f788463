import csv

import numpy as np
import pytest
from helpers import command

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
