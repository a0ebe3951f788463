"""What users stored with a release opens whole. Never write the stored files again: they stand for theirs."""

import base64
import csv
import dataclasses
import io
import json
import re
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from mocap import waving

import jaxsar
from jaxsar.io.config import load_config
from jaxsar.io.model_migrations import migrate
from jaxsar.show.show_file import ShowFile

STORED = Path(__file__).with_name("stored")


def assert_holds(value, description, archive):
    if isinstance(description, list):
        for item, described in zip(value, description, strict=True):
            assert_holds(item, described, archive)
    elif isinstance(description, bool):
        assert bool(value) == description
    elif not isinstance(description, dict):
        assert value == description
    elif "base64" in description:
        assert value == base64.b64decode(description["base64"])
    elif "array" in description:
        np.testing.assert_array_equal(value, np.load(io.BytesIO(archive.read(f"{description['array']}.npy"))))
    else:
        assert dataclasses.is_dataclass(value)
        assert type(value).__name__ == description["type"]
        # No field is left to today's default, which may change.
        assert {field.name for field in dataclasses.fields(value)} == set(description["fields"])
        for name, described in description["fields"].items():
            assert_holds(getattr(value, name), described, archive)


def arrays_of(description):
    return sorted(re.findall(r'"array": (\d+)', json.dumps(description)))


@pytest.mark.parametrize("path", sorted(STORED.glob("*.jaxsar")), ids=lambda path: path.stem)
def test_every_stored_value_of_a_model_comes_back_in_its_place(path):
    with zipfile.ZipFile(path) as archive:
        stored = json.loads(archive.read("model.json"))
        migrated = migrate(stored["model"], stored["version"])
        assert arrays_of(migrated) == arrays_of(stored["model"])
        assert_holds(jaxsar.load_model(path), migrated, archive)


def test_a_model_of_version_1_still_forecasts():
    take = waving(3, 2, seconds=1.5)
    forecast = jaxsar.load_model(STORED / "model-1.jaxsar").run(take)
    later = take.at(forecast.times)[60:]
    assert np.nanstd(forecast.positions[60:] - later) < 0.5 * np.nanstd(take.positions[60:] - later)


def test_a_model_of_version_2_forecasts_as_it_did():
    """Its network's weights mean the same only while the layers and their inputs stay as they are."""
    forecast = jaxsar.load_model(STORED / "model-2.jaxsar").run(waving(3, 2, seconds=1.5))
    stored = jaxsar.read_take(STORED / "model-2.forecast.csv")
    np.testing.assert_allclose(forecast.positions[-len(stored) :], stored.positions, atol=1e-4)


def test_a_model_of_version_3_keeps_its_place_on_the_map():
    rest = jaxsar.load_model(STORED / "model-3.jaxsar").cloth.rest_in_world
    np.testing.assert_allclose(rest[-1], [500_000.5, 99.3, 4_000_000], rtol=0, atol=1e-4)


def test_calibrations_and_tables_open():
    projector, camera = jaxsar.load_projector(STORED / "projector-1.toml"), jaxsar.load_camera(STORED / "camera.yml")
    np.testing.assert_allclose(projector.project([0, 1, 0]), [320, 380], atol=1e-3)
    np.testing.assert_allclose(camera.project([0.1, 0.1, 1]), [370, 291], atol=1e-3)
    take = jaxsar.read_take(STORED / "take.csv")
    assert take.names == ("left", "é,2")
    np.testing.assert_array_equal(take.positions, [[[0, 1, 2], [3, 4, 5]], [[0.5, 1, 2], [np.nan] * 3]])


def test_every_value_of_a_show_file_comes_back():
    stored = tomllib.loads((STORED / "show-1.toml").read_text("utf-8"))
    assert load_config(STORED / "show-1.toml", ShowFile).model_dump(mode="json", exclude_unset=True) == stored


def test_a_sweep_of_version_1_carries_on_from_its_blocks(tmp_path):
    folder = shutil.copytree(STORED / "sweep-1", tmp_path / "sweep")
    stored = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    (folder / "results.csv").unlink()
    (folder / "blocks" / "0000002.npz").unlink()
    with pytest.warns(UserWarning, match="holds 2 runs of jaxsar 0.1"):
        table = jaxsar.run_sweep(folder / "resolved.toml", folder)
    assert list(table) == list(stored[0])
    assert (folder / "blocks" / "0000000.npz").read_bytes() == (STORED / "sweep-1/blocks/0000000.npz").read_bytes()
    for name in ("estimate_rms_mm", "hold_rms_mm"):
        np.testing.assert_allclose(table[name], [float(row[name]) for row in stored], rtol=1e-3)
    released = np.array([float(row["rms_mm"]) for row in stored])
    np.testing.assert_allclose(table["rms_mm"][:2], released[:2], rtol=1e-5)
    assert (table["rms_mm"][2:] < released[2:]).all()


def test_a_finished_sweep_of_version_1_gives_its_table_again(tmp_path):
    folder = shutil.copytree(STORED / "sweep-1", tmp_path / "sweep")
    (folder / "results.csv").unlink()
    jaxsar.run_sweep(folder / "resolved.toml", folder)
    assert (folder / "results.csv").read_text() == (STORED / "sweep-1" / "results.csv").read_text()
