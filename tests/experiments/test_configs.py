from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from helpers import thesis_cloth

import jaxsar
from jaxsar.experiments.configs.fit import FitConfig
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.io.config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"


def loaded(tmp_path, text, schema=Scenario, encoding="utf-8"):
    (tmp_path / "config.toml").write_text(text, encoding=encoding)
    return load_config(tmp_path / "config.toml", schema)


@pytest.mark.parametrize(("name", "nodes"), [("towel-fan", 130), ("rope-shake", 10), ("thesis-drop", 441)])
def test_the_shipped_scenarios_build(name, nodes):
    assert load_config(CONFIGS / f"{name}.toml", Scenario).cloth().mesh.node_count == nodes


def test_the_thesis_config_is_the_plain_filter():
    cloth = thesis_cloth(5, 4)
    take = jaxsar.Take([0.0], np.asarray(cloth.rest_positions)[None])
    layout = jaxsar.find_layout(take, grid=(5, 4), pinned=range(4), up="y")
    found = load_config(CONFIGS / "thesis-filter.toml", FitConfig).starting_tracker(layout)
    assert eqx.tree_equal(found, jaxsar.ClothTracker.plain(cloth, jaxsar.CubatureKalman()), rtol=1e-6)
    np.testing.assert_allclose(found.dynamics().process_noise(None, 0.005), 10 * np.eye(96), rtol=1e-6)


def test_a_released_pendulum_has_its_period(tmp_path):
    text = """
    [Shape]
    xs = [0]
    drops = [0, 1]
    up = "Z"
    [material]
    stiffness = 1e4
    [air]
    drag = 0
    friction = 0
    [run]
    duration = 3
    release-angle = 0.1
    """
    _, take = loaded(tmp_path, text, encoding="utf-16").simulate()
    swing = take.positions[:, 1, 1]
    assert abs(swing[0]) == pytest.approx(np.sin(0.1), rel=1e-4)
    np.testing.assert_allclose(swing / swing[0], np.cos(9.81**0.5 * take.times), atol=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[material]\nstifness = 3", "material: unknown key 'stifness'; did you mean 'stiffness'"),
        ("[weather]", "unknown key 'weather'"),
        ("[material]\nmass = -1", "material.mass: it should be greater than 0, but is -1"),
        ("[material]\nmass = nan", "material.mass"),
        ("[material]\nmass = true", "mass cannot be true or false"),
        ("[material]\nstiffness = { structural = -1 }", "material.stiffness.structural"),
        ("[shape]\nrows = 3\ndrops = [0, 1]", "drops takes the place of rows"),
        ("[shape]\nvertices = [[0, 0, 0]]", "both vertices and triangles"),
        ("[fan]\nspeed = 1", "fan.position: Field required"),
        ("[run\n", "not valid TOML.*line 1"),
    ],
)
def test_faults_are_named_with_their_key(tmp_path, text, message):
    with pytest.raises(jaxsar.InputError, match=f"config.toml.*{message}"):
        loaded(tmp_path, text)


def test_springs_that_a_fit_would_discard_are_refused(tmp_path):
    with pytest.raises(jaxsar.InputError, match="start_from_takes = false"):
        loaded(tmp_path, "[material]\nstiffness = 3", FitConfig)


def test_an_endless_run_is_refused(tmp_path):
    with pytest.raises(jaxsar.InputError, match="over the limit"):
        loaded(tmp_path, "[run]\nduration = 1e9").simulate()
