import csv
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import command, thesis_cloth, towel

import jaxsar
from jaxsar.cli.identify import _finish
from jaxsar.fitting.identification.methods import cost_of
from jaxsar.fitting.identification.shooting import ShootingProblem

START = thesis_cloth(
    3,
    2,
    stiffness=30.0,
    damping=0.2,
    transverse_damping=0.1,
    pin_motion=jaxsar.Shake([0.03, 0.02, 0.04], [1.3, 2.1, 0.7]),
)
TRUE = START.scaled(*(np.exp(np.random.default_rng(0).normal(0, 0.3, count)) for count in (13, 13, 6)))
OPTIONS = {"start": TRUE.at_rest(), "alpha": 0.0}


@pytest.fixture(scope="module")
def take():
    path = jaxsar.simulate(TRUE, 300, integrator=jaxsar.BackwardEuler()).positions
    positions = np.concatenate([TRUE.rest_positions[None], path]) + np.random.default_rng(1).normal(
        0, 2e-4, (301, 6, 3)
    )
    positions[100:120, 4] = np.nan
    return jaxsar.Take(np.arange(301) / 100, positions)


def test_the_cost_is_that_of_the_thesis(take):
    matching = ShootingProblem.of(START, take, jaxsar.BackwardEuler(), 1, 0.7, TRUE.at_rest())
    path = jaxsar.simulate(START, 300, integrator=jaxsar.BackwardEuler()).positions
    squares = np.square(path - take.at(take.times[1:]))[:, 2:].sum(axis=-1)
    assert float(cost_of(matching, matching.parameters.no_change())) == pytest.approx(
        np.nansum(np.exp(0.7 * take.times[1:, None]) * squares), rel=0.01
    )


def test_pins_follow_the_take(take):
    matching = ShootingProblem.of(replace(TRUE, pin_motion=None), take, jaxsar.BackwardEuler(), 1, 0.0, TRUE.at_rest())
    assert matching.rms(float(cost_of(matching, matching.parameters.no_change()))) < 0.05 * np.nanstd(
        take.positions[:, 5, 2]
    )


def test_known_parameters_are_recovered_within_their_doubts(take):
    rough = jaxsar.identify(START, take, jaxsar.GradientDescent(60, 0.1), **OPTIONS)
    found = jaxsar.identify(rough.cloth, take, jaxsar.GaussNewton(), **OPTIONS)
    assert found.matching.rms(found.costs[-1]) == pytest.approx(2e-4 * 3**0.5, rel=0.05)
    doubts, scale = jaxsar.parameter_doubts(found), TRUE.node_mass[2:].sum() / found.cloth.node_mass[2:].sum()
    assert doubts.scale_is_free
    assert doubts.undetermined == ["stiffness 0-1", "damping 0-1", "mass 0", "mass 1"]
    true = np.concatenate([TRUE.springs.stiffness, TRUE.springs.damping, TRUE.node_mass])
    known = ~np.isin(doubts.names, doubts.undetermined)
    assert np.sqrt(np.mean((np.log(scale * doubts.values / true) / doubts.shares)[known] ** 2)) == pytest.approx(
        1, abs=0.5
    )
    assert np.median(doubts.shares) < 0.03


def test_annealing_descends_and_gradients_go_further(take):
    annealed, descended = (
        jaxsar.identify(START, take, search, **OPTIONS)
        for search in (jaxsar.Annealing(20), jaxsar.GradientDescent(100, 0.1))
    )
    assert 2 * descended.costs[-1] < annealed.costs[-1] < annealed.costs[0] / 3
    assert annealed.cloth.springs.stiffness.min() > 0


def test_compress_and_identify_write_models_that_move_as_they_should(tmp_path, capsys):
    scene = """shape = { rows = 5, columns = 3 }
        material = { law = "hooke", stiffness = 20, damping = 0.02 }
        run = { duration = 2, substeps = 1, release_angle = 0.7 }"""
    (tmp_path / "fine.toml").write_text(scene + "\ncoarse = { grid = [3, 2] }")
    assert command("compress", tmp_path / "fine.toml", "--out", tmp_path / "coarse", "--steps", 40) == 0
    for before, after in re.findall(r"motion +(\S+) +(\S+)", printed := capsys.readouterr().out):
        assert float(after) < float(before)
    assert "other motion" in printed
    coarse = jaxsar.load_model(tmp_path / "coarse").cloth
    held = np.tile(coarse.rest_positions, (50, 1, 1))
    pulled = coarse.at_rest()._replace(positions=coarse.rest_positions.at[4:, 2].set(0.1))
    path = np.concatenate([held, pulled.positions[None], jaxsar.simulate(coarse, 200, start=pulled).positions])
    jaxsar.write_take(tmp_path / "drop.csv", jaxsar.Take(np.arange(251) / 100, path))
    (tmp_path / "start.toml").write_text(
        'material = { law = "hooke" }\ntracker = { integrator = "midpoint", max_step = 0.01 }'
    )
    flags = (
        "--grid",
        "3x2",
        "--pinned",
        "0,1",
        "--up",
        "y",
        "--start",
        0.5,
        "--steps",
        60,
        "--config",
        tmp_path / "start.toml",
    )
    assert command("identify", tmp_path / "drop.csv", "--out", tmp_path / "found", *flags) == 0
    before, after = map(float, re.search(r"fitted motion +(\S+) +(\S+)", capsys.readouterr().out).groups())
    assert after < before / 2
    assert jaxsar.load_model(tmp_path / "found").marker_names[0] == "m00"


def test_the_posts_comparison_of_euler_and_rk4(tmp_path):
    assert command("reproduce", "post", "--out", tmp_path) == 0
    rows = {row["steps"]: row for row in csv.DictReader((tmp_path / "post.csv").read_text().splitlines())}
    assert int(rows["3"]["Euler's steps to match RK4"]) == pytest.approx(2100, rel=0.03)
    assert float(rows["10"]["RK4"]) / float(rows["100"]["RK4"]) == pytest.approx(1e4, rel=0.2)


def test_a_cords_stiffness_and_bending_are_recovered():
    def rope(stretch, bending):
        options = {"material": jaxsar.Cord(0.1, stretch, bending), "pin_motion": START.pin_motion}
        return jaxsar.Cloth.rope(jaxsar.hanging_grid([0], np.linspace(0, 0.4, 5)), pinned=[0, 1], **options)

    true = rope(5.0, 2e-3)
    positions = np.concatenate([true.rest_positions[None], jaxsar.simulate(true, 100).positions])
    take = jaxsar.Take(np.arange(101) / 100, positions + np.random.default_rng(0).normal(0, 1e-5, positions.shape))
    found = jaxsar.identify(rope(9.0, 1e-3), take, jaxsar.GaussNewton(12), start=true.at_rest())
    values = dict(zip(*jaxsar.parameter_doubts(found)[:2], strict=True))
    scale = true.node_mass[-1] / values["mass 4"]
    np.testing.assert_allclose([scale * values["stretch"], scale * values["bending"]], [5.0, 2e-3], rtol=0.03)


def test_compress_fits_a_coarse_fabric(tmp_path):
    (tmp_path / "c.toml").write_text(
        "shape = { rows = 5, columns = 5 }\nmaterial = { stretch = 10 }\nrun = { duration = 0.5, release_angle = 0.1 }"
        "\ncoarse = { grid = [3, 3], material = { stretch = 40 } }"
    )
    command("compress", tmp_path / "c.toml", "--steps", 40, "--out", tmp_path / "m")
    cloth = jaxsar.load_model(tmp_path / "m").cloth
    assert cloth.material.stretch[0] / cloth.node_mass[3:].sum() == pytest.approx(
        10 / (0.75 * 0.2 * 0.57 * 0.81), rel=0.4
    )


def test_the_model_of_a_cloth_too_large_for_the_ekf_keeps_its_obstacles_and_its_integrator(tmp_path):
    cloth = towel(21, 20, obstacles=[jaxsar.Plane((0, -2, 0))])
    matching = SimpleNamespace(dt=0.01, substeps=2, integrator=jaxsar.BackwardEuler(), rms=float)
    _finish(SimpleNamespace(cloth=cloth, matching=matching, costs=np.ones(2)), None, tmp_path / "model", None, ())
    model = jaxsar.load_model(tmp_path / "model")
    assert (len(model.cloth.obstacles), type(model.integrator), model.max_step) == (1, jaxsar.BackwardEuler, 0.005)
