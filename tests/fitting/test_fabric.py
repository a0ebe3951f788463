import csv
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from helpers import command
from scipy.spatial import Delaunay

import jaxsar
from jaxsar.core.numerics import as_floats
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.fitting.identification.free_run import nearest_points
from jaxsar.fitting.identification.posterior import Problem, minimise
from jaxsar.fitting.identification.rigs import FineMesh
from jaxsar.io import kinds
from jaxsar.io.config import load_config


def regression(design, data):
    return Problem(lambda points: np.moveaxis(design @ points.T, -1, 0) - data, lambda _: np.moveaxis(design, -1, 0))


def test_the_deviations_are_those_of_linear_regression():
    random = np.random.default_rng(0)
    design, true = random.normal(size=(300, 6, 3)) * [1, 0.2, 0], np.array([1.0, -0.7, 2.0])
    data = design @ true + 0.5 * random.normal(size=(300, 6))
    found = minimise([regression(design, data)], 3, 6)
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

    def slopes(point):
        return np.array([(residuals(point + way) - residuals(point - way)) / 2e-6 for way in 1e-6 * np.eye(2)])

    deviations = minimise([Problem(lambda points: np.array([*map(residuals, points)]), slopes)], 2, 4).deviations
    assert deviations[0] == pytest.approx(1, abs=0.1)
    assert deviations[1] < 0.1


def test_slopes_that_explode_do_not_narrow_the_ranges():
    random = np.random.default_rng(0)
    design, data = 0.03 * random.normal(size=(300, 6, 2)), random.normal(size=(300, 6))
    chaotic = regression(design, data)._replace(slopes=lambda _: 1e30 * random.normal(size=(2, 300, 6)))
    expected = (1 + (design**2).sum(axis=(0, 1))) ** -0.5
    np.testing.assert_allclose(minimise([chaotic], 2, 4).deviations, expected, rtol=0.15)


def test_annealing_finds_the_same_minimum():
    random = np.random.default_rng(0)
    design = random.normal(size=(100, 6, 3))
    data = design @ [1.0, -0.7, 2.0] + 0.5 * random.normal(size=(100, 6))
    best = np.linalg.lstsq(design.reshape(-1, 3), data.ravel())[0]
    np.testing.assert_allclose(minimise([regression(design, data)], 3, jaxsar.Annealing(30, 4)).point, best, atol=0.06)


def test_the_nearest_places_are_those_of_a_dense_sample():
    random, mesh = np.random.default_rng(0), jaxsar.Mesh.grid(3, 3)
    positions, points = random.normal(size=(9, 3)), random.normal(size=(40, 3))
    shares = np.array([(a, b, 60 - a - b) for a in range(61) for b in range(61 - a)]) / 60
    sample = (shares @ positions[mesh.triangles]).reshape(-1, 3)
    found = np.linalg.norm(nearest_points(mesh, *map(as_floats, (positions, points))) - points, axis=1)
    excess = np.linalg.norm(sample - points[:, None], axis=-1).min(axis=1) - found
    assert excess.min() > -1e-5 and excess.max() < 0.02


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


SHAKE = jaxsar.Shake([0, 0, 0.03], [0, 0, 1.7])


def take_of(cloth, frames, weights):
    path = jaxsar.simulate(cloth, frames, 0.01).positions
    return jaxsar.Take(0.01 * np.arange(frames + 1), weights @ np.r_[cloth.rest_positions[None], path].astype(float))


def rope(bending, away=0.0, **options):
    points, material = np.outer(np.linspace(0, 0.4, 9), [1, 0, 0]) + away, jaxsar.Cord(0.05, 200, bending, 1e-3)
    return jaxsar.Cloth.rope(points, pinned=[0, 1], material=material, forces=[jaxsar.Gravity.with_up("y")], **options)


@pytest.mark.filterwarnings("ignore:float32")
def test_a_rope_on_a_map_is_identified_from_markers_between_its_nodes():
    weights = np.eye(9)[[0, 1, 4, 6, 8]] * 0.5 + np.eye(9)[[0, 1, 3, 5, 8]] * 0.5
    take, away = take_of(rope(4e-3, pin_motion=SHAKE), 60, weights), np.array([4e5, 0, 5e6])
    take = replace(take, positions=take.positions + away)
    found = jaxsar.identify_fabric(rope(1.5e-3, away), take, None, weighed=True)
    assert found.estimates["bending"].value == pytest.approx(4e-3, rel=0.05)
    assert found.cloth.material.bending == pytest.approx(4e-3, rel=0.05)
    assert found.cloth.origin == rope(1, away).origin
    np.testing.assert_allclose(found.free_run(take).positions, take.positions, atol=2e-3, rtol=0)


def test_a_sheet_of_any_shape_is_identified_from_point_clouds():
    random = np.random.default_rng(0)
    flat = np.r_[[[0, 0], [0, 0.15], [0.03, 0], [0.03, 0.15], [0.2, 0.07]], random.uniform(0.05, 0.13, (5, 2))]
    points, triangles = np.insert(flat, 1, 0, axis=1), Delaunay(flat).simplices

    def sheet(bending):
        options = {"material": jaxsar.Textile(0.2, 50, bending, 2e-3), "forces": [jaxsar.Gravity.with_up("y")]}
        return jaxsar.Cloth.from_triangles(points, triangles, pinned=range(4), **options)

    corners = np.eye(len(points))[random.choice(triangles, (61, 300))]
    take = take_of(sheet(3e-3), 60, (random.dirichlet([1, 1, 1], (61, 300))[..., None] * corners).sum(axis=2))
    take.positions[random.random((61, 300)) < 0.3] = np.nan
    found = jaxsar.identify_fabric(sheet(1.5e-3), take, None, weighed=True, unlabelled=True)
    assert found.estimates["bending"].value == pytest.approx(3e-3, rel=0.05)
    assert found.rms[1] < found.rigid_rms / 20
    np.testing.assert_allclose(
        found.free_run(take).positions[1:], jaxsar.simulate(sheet(3e-3), 60, 0.01).positions, atol=3e-3
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "pass it with mesh=None"),
        ({"mesh": None, "material": jaxsar.Textile()}, "give the cloth itself"),
        ({"mesh": None}, "build the cloth as it lies"),
        ({"mesh": None, "search": jaxsar.Annealing(), "steps": 3}, "steps of its own"),
    ],
)
def test_what_cannot_be_identified_is_refused(options, complaint):
    with pytest.raises(jaxsar.InputError, match=complaint):
        jaxsar.identify_fabric(rope(1e-3), jaxsar.Take(np.arange(30) / 100, np.ones((30, 3, 3))), **options)


def test_a_cloth_of_springs_is_refused():
    with pytest.raises(jaxsar.InputError, match="one material"):
        jaxsar.identify_fabric(
            jaxsar.Cloth.rope(np.eye(3)), jaxsar.Take(np.arange(30) / 100, np.ones((30, 3, 3))), None
        )


def test_several_takes_need_a_mesh(tmp_path, capsys):
    assert command("identify", "a.csv", "b.csv", "--out", tmp_path / "model.jaxsar") == 1
    assert "give --mesh" in capsys.readouterr().err
