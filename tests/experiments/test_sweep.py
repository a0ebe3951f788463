import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import command

import jaxsar
from jaxsar.cli.sweep import bind_address
from jaxsar.experiments.configs.sweep import SweepConfig
from jaxsar.io.config import load_config, shipped_config

CONFIG = """
shape = { rows = 3, columns = 1 }
material = { law = "hooke", stiffness = 5 }
shake = { amplitude = [0.05, 0, 0], frequency = [1, 0, 0] }
run = { duration = 1.5, integrator = "rk4" }
markers = { noise = 0.0005 }
tracker = { unknown_forces = false, gate = false }
vary = { filter = ["EKF"], stiffness = [1, 1e5], rate = [50, 100], horizon = [0.02, 0.035] }
sweep = { seeds = 2, batch = 3 }
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "sweep.toml").write_text(CONFIG)
    assert command("sweep", folder / "sweep.toml", "--out", folder / "one") == 0
    return folder


def line(folder, out, *flags):
    return [sys.executable, "-m", "jaxsar", "sweep", str(folder / "sweep.toml"), "--out", str(folder / out), *flags]


def results(folder):
    return (folder / "results.csv").read_text()


def assert_same_results(folder, other):
    """Within the manual's tolerance, since the last digits depend on the processor and on the number of devices."""
    rows, wanted = (list(csv.DictReader(results(each).splitlines())) for each in (folder, other))
    for row, expected in zip(rows, wanted, strict=True):
        assert list(row) == list(expected)
        for name, text in expected.items():
            if text and (name.endswith("_mm") or name == "surprise"):
                assert float(row[name]) == pytest.approx(float(text), rel=1e-3, nan_ok=True)
            else:
                assert row[name] == text


def test_a_run_that_diverges_is_marked_and_spoils_no_other(done):
    rows = list(csv.DictReader(results(done / "one").splitlines()))
    assert [row["status"] for row in rows] == ["ok"] * 8 + ["simulation diverged"] * 8
    assert [(row["rate"], row["horizon"], row["seed"]) for row in rows[3:5]] == [
        ("50", "0.035", "1"),
        ("100", "0.02", "0"),
    ]
    truth = load_config(done / "sweep.toml", SweepConfig).simulate()[1]
    moved = np.linalg.norm(truth.positions[52:] - truth.positions[50:-2], axis=-1)[:, 1:]
    assert float(rows[4]["hold_rms_mm"]) == pytest.approx(1e3 * np.sqrt(np.mean(moved**2) + 3 * 0.0005**2), rel=0.03)
    assert rows[4]["rms_mm"] != rows[5]["rms_mm"]
    assert (done / "one" / "errors.png").stat().st_size > 10_000


def test_a_folder_is_claimed_before_the_first_result(done, capsys):
    def intrude(*_):
        assert command("sweep", done / "sweep.toml", "--out", done / "busy") == 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsar.run_sweep(done / "sweep.toml", done / "busy", intrude)
    assert "is being written already" in capsys.readouterr().err
    assert not (done / "busy").exists()


def test_a_stopped_sweep_carries_on_with_four_devices_and_the_same_results(done):
    """What a kill leaves: some blocks, and a scratch file."""
    shutil.copytree(done / "one", done / "four")
    blocks = sorted((done / "four" / "blocks").iterdir())
    for path in [done / "four" / "results.csv", *blocks[1:]]:
        path.unlink()
    (done / "four" / "blocks" / ".jaxsar-0a.npz").write_bytes(b"PK")
    kept = blocks[0].read_bytes()
    subprocess.run(line(done, "four", "--cpu-devices", "4"), check=True)
    assert_same_results(done / "four", done / "one")
    assert blocks[0].read_bytes() == kept


def test_two_processes_give_the_same_results(done, isolated):
    flags = ("--coordinator", "127.0.0.1:5001", "--processes", "2", "--process")
    script = 'ip link set lo up && { "$@" 1 & "$@" 0 && wait $!; }'
    subprocess.run([*isolated, "sh", "-c", script, "sh", *line(done, "two", *flags)], check=True, timeout=280)
    assert_same_results(done / "two", done / "one")


def test_a_coordinator_whose_name_means_loopback_listens_where_others_can_reach_it(monkeypatch):
    known = {"node1": "127.0.1.1", "node2": "192.0.2.7", "localhost": "127.0.0.1"}
    monkeypatch.setattr("socket.gethostbyname", lambda host: known.get(host, host))
    hosts = [bind_address(f"{host}:5001").removesuffix(":5001") for host in (*known, "127.0.0.1")]
    assert hosts == ["0.0.0.0", "node2", "localhost", "127.0.0.1"]


def test_a_shared_sweep_joins_with_no_cache_and_leaves_sigterm_alone(done, monkeypatch):
    settings = {}

    def join(**_):
        raise RuntimeError("nobody to join")

    monkeypatch.setattr("jax.config.update", settings.__setitem__)
    monkeypatch.setattr("jax.distributed.initialize", join)
    assert command(*line(done, "never", "--distributed")[3:]) == 1
    assert settings == {"jax_enable_compilation_cache": False, "jax_enable_preemption_service": False}


def test_the_resolved_config_is_the_same_sweep_and_another_is_refused(done, capsys):
    before = results(done / "one")
    assert len(jaxsar.run_sweep(done / "one" / "resolved.toml", done / "one")["run"]) == 16
    (done / "other.toml").write_text(CONFIG.replace("seeds = 2", "seeds = 3"))
    assert command("sweep", done / "other.toml", "--out", done / "one") == 1
    assert "holds a sweep of another config" in capsys.readouterr().err
    assert results(done / "one") == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("seeds = 1000000", "the limit is 1,000,000"),
        ("memory_mb = 0.001", "raise sweep.memory_mb"),
        ("sead = 2", "did you mean 'seeds'"),
    ],
)
def test_what_cannot_run_is_refused_and_leaves_nothing(tmp_path, capsys, change, message):
    (tmp_path / "sweep.toml").write_text(CONFIG.replace("seeds = 2", change))
    assert command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_random_sample_keeps_to_its_ranges():
    config = load_config(shipped_config("sweep-small.toml"), SweepConfig)
    assert len(config.runs("ekf", 0.075)["seed"]) == 48
    runs = config.model_copy(update={"sweep": config.sweep.model_copy(update={"samples": 500})}).runs("ekf", 0.075)
    assert set(runs["rate"]) == {50, 100}
    np.testing.assert_allclose(np.percentile(runs["horizon"], [0, 50, 100]), [0.025, 0.075, 0.125], atol=0.006)
