import numpy as np
import pytest
from helpers import command
from PIL import Image
from scipy.interpolate import CubicSpline

from jaxsar.fitting.placement import Placement, beam_frequency, beam_placement, beam_shape, surface_error

PLACES = np.linspace(0, 1, 41)


def test_the_frequencies_are_those_of_table_3_1_and_the_ends_are_free():
    for beam, printed in (
        ("fixed-free", (1.8751, 4.6941, 7.8548, 10.9955)),
        ("free-free", (4.73, 7.8532, 10.9956, 14.1372)),
    ):
        np.testing.assert_allclose([beam_frequency(beam, mode) for mode in (1, 2, 3, 4)], printed, atol=1e-4)
        assert np.diff(beam_shape(beam, 2, [0.999, 1, 1.001]), 2) / 1e-6 == pytest.approx(0, abs=0.01)


def test_beam_nodes_fit_their_mode_better_than_any_nearby():
    rows, columns = beam_placement((5, 4))
    dense = np.linspace(0, 1, 500)

    def cost(knots):
        return np.square(
            np.interp(dense, knots, beam_shape("fixed-free", 2, knots)) - beam_shape("fixed-free", 2, dense)
        ).sum()

    assert all(cost(rows) < cost(rows + step) for step in 0.01 * np.r_[np.eye(5)[1:4], -np.eye(5)[1:4]])
    np.testing.assert_allclose(columns, 1 - columns[::-1], atol=1e-3)


def test_the_surface_errors_are_those_of_scipys_interpolants():
    rows, sheet = np.array([0, 0.1, 0.3, 0.55, 0.8, 1]), np.zeros((1, 41, 5, 3))
    sheet[..., 2] = np.sin(7 * PLACES)[:, None]
    curves = {
        "spline": CubicSpline(rows, np.sin(7 * rows))(PLACES),
        "triangles": np.interp(PLACES, rows, np.sin(7 * rows)),
    }
    for kind, curve in curves.items():
        expected = np.sqrt(np.mean((curve - np.sin(7 * PLACES)) ** 2))
        assert surface_error(sheet, Placement(rows, np.linspace(0, 1, 3)), kind) == pytest.approx(expected, rel=1e-3)


def test_markers_go_where_the_cloth_bends(tmp_path, capsys):
    sheets = np.zeros((20, 41, 7, 3))
    sheets[..., 0], sheets[..., 1] = np.linspace(0, 0.6, 7), -PLACES[:, None]
    sheets[..., 2] = 0.2 * np.sin(np.arange(20))[:, None, None] * np.maximum(PLACES - 0.7, 0)[:, None]
    np.savez(tmp_path / "flap.npz", time=np.arange(20), surface=sheets)
    assert command("place", tmp_path / "flap.npz", "--grid", "3x2", "--triangles", "--out", tmp_path / "a.png") == 0
    assert float(capsys.readouterr().out.split("learned: rows at 0,")[1].split(",")[0]) == pytest.approx(700, abs=5)
    assert np.asarray(Image.open(tmp_path / "a.png")).std() > 10
