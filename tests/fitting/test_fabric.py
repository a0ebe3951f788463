import csv
import tomllib

import numpy as np
import pytest
from helpers import command

import jaxsar
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.fitting.identification.free_run import FineMesh
from jaxsar.fitting.identification.wide_differences import minimise
from jaxsar.io import kinds
from jaxsar.io.config import load_config


def test_the_deviations_are_those_of_linear_regression():
    random = np.random.default_rng(0)
    design, true = random.normal(size=(300, 6, 3)) * [1, 0.2, 0], np.array([1.0, -0.7, 2.0])
    data = design @ true + 0.5 * random.normal(size=(300, 6))
    found = minimise(lambda points: np.moveaxis(design @ points.T, -1, 0) - data, 3, 6)
    flat = design.reshape(-1, 3)
    covariance = np.linalg.inv(flat.T @ flat / 0.5**2 + np.eye(3))
    np.testing.assert_allclose(found.deviations, np.diag(covariance) ** 0.5, rtol=0.15)
    np.testing.assert_allclose(found.point, covariance @ flat.T @ data.ravel() / 0.5**2, atol=0.02)


def test_a_parameter_that_changes_the_errors_but_not_their_size_keeps_its_prior():
    random = np.random.default_rng(0)
    errors, design = random.normal(size=(300, 3, 2)) @ [1, 1j], random.normal(size=(300, 6))

    def residuals(point):
        turned = errors * np.exp(2j * point[0])
        return np.r_[np.c_[turned.real, turned.imag], design * point[1]]

    deviations = minimise(lambda points: np.array([*map(residuals, points)]), 2, 4).deviations
    assert deviations[0] == pytest.approx(1, abs=0.1)
    assert deviations[1] < 0.1


def test_a_fine_mesh_holds_scattered_markers_and_is_gripped_at_the_held_ones():
    flat = np.array([[0, 0.01], [0.41, 0], [0.17, 0.23], [0.02, 0.5], [0.4, 0.48]])
    points, triangles = np.c_[flat * [1, -1], np.zeros(5)], [[0, 1, 2], [0, 2, 3], [1, 2, 4], [2, 3, 4]]
    mesh = FineMesh.under(jaxsar.Cloth.from_triangles(points, triangles, pinned=[0, 1], flat_positions=flat), (6, 5))
    np.testing.assert_allclose(mesh.at_markers @ mesh.rest_positions, points, atol=1e-6)
    np.testing.assert_allclose(mesh.rest_positions[mesh.pinned], points[:2], atol=1e-6)


SHAKEN = """
shape = { rows = 5, columns = 5, width = 0.3, height = 0.3 }
material = { density = 0.2, stretch = 300, bending = 2e-4, hem = 0.2 }
air = { added_mass = 0.05 }
shake = { amplitude = [0, 0, 0.04], frequency = [0, 0, 1.7] }
run = { duration = 2, rate = 120 }
markers = { nodes = [0, 2, 4, 10, 12, 14, 20, 22, 24], noise = 2e-4 }
"""


@pytest.mark.optimised
def test_the_command_recovers_a_fabric_and_writes_a_config(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "true.toml").write_text(SHAKEN)
    (tmp_path / "weighed.toml").write_text("material.density = 0.2")
    assert command("simulate", "true.toml", "--out", "take.csv") == 0
    flags = "--mesh 5x5 --grid 3x3 --pinned 0,1,2 --config weighed.toml --parameters found.csv --check take.csv"
    assert command("identify", "take.csv", "--out", "found.toml", *flags.split()) == 0
    rows = {row["parameter"]: row for row in csv.DictReader((tmp_path / "found.csv").read_text().splitlines())}
    assert float(rows["bending"]["value"]) == pytest.approx(2e-4, rel=0.2)
    assert (rows["bending"]["determined"], rows["air friction"]["determined"]) == ("yes", "no")
    assert float(rows["added mass"]["value"]) == pytest.approx(0.05, rel=0.3)
    assert "do not trust" not in capsys.readouterr().out
    assert kinds.FABRIC.describes((tmp_path / "found.toml").read_bytes())
    assert tomllib.loads((tmp_path / "found.toml").read_text())["shape"]["pinned"] == [0, 1, 2, 3, 4]
    assert float(rows["hem"]["value"]) == pytest.approx(0.2, rel=0.3)
    assert load_config(tmp_path / "found.toml", Scenario).material.hem == pytest.approx(0.2, rel=0.3)
    assert load_config(tmp_path / "found.toml", Scenario).cloth().material.bending == pytest.approx(2e-4, rel=0.2)


def test_several_takes_need_a_mesh(tmp_path, capsys):
    assert command("identify", "a.csv", "b.csv", "--out", tmp_path / "model.jaxsar") == 1
    assert "give --mesh" in capsys.readouterr().err
