import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import command, towel
from samples import TRC

import jaxsar
from jaxsar.io import kinds, outputs
from jaxsar.io.columns import write_rows
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.render.plots.dot_pattern import write_dot_pattern

TAKE = jaxsar.Take(np.arange(60) / 100, np.full((60, 1, 3), 0.25), ("hand",))
CAMERA = jaxsar.Camera((64, 48), (50, 50), (32, 24))
SCENE = (
    '[shape]\nrows = 2\ncolumns = 2\n[[pin]]\nnodes = [0]\ntake = "hand.csv"\nmarker = "hand"\n[run]\nduration = 0.5\n'
)
WRITERS = {
    "take": lambda path: jaxsar.write_take(path, TAKE),
    "poses": lambda path: jaxsar.write_poses(path, jaxsar.PosePath(TAKE.times, np.tile(np.eye(7)[6], (60, 1)))),
    "camera": lambda path: jaxsar.save_camera(path, CAMERA),
    "projector": lambda path: jaxsar.save_projector(path, CAMERA),
    "table": lambda path: write_rows(path, ["parameter", "value"], [("mass", 1)]),
    "model": lambda path: jaxsar.save_model(path, jaxsar.ClothTracker(towel(), learner=None)),
}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hand.csv", "locked.csv"):
        jaxsar.write_take(name, TAKE)
    Path("locked.csv").chmod(0o444)
    os.link("hand.csv", "twin.csv")
    for name, text in {"scene.toml": SCENE, "a.trc": TRC, "b.trc": TRC, "export.csv": TRC}.items():
        Path(name).write_text(text)
    jaxsar.save_projector("projector.toml", CAMERA)
    jaxsar.save_camera("camera.yml", CAMERA)
    Path("sealed").mkdir(0o555)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("convert a.trc b.trc", "b.trc exists and is not a marker table"),
        ("convert a.trc export.csv", "export.csv exists and is not a marker table"),
        ("convert a.trc new.c3d", "which is no .c3d file"),
        ("convert a.trc locked.csv", "write-protected"),
        ("convert a.trc sealed/deep/new.csv", "is not a writable folder"),
        ("convert hand.csv twin.csv", "twin.csv is an input too"),
        ("convert absent.csv new/deep/out.csv", "does not exist"),
        ("simulate scene.toml --out hand.csv", "hand.csv is an input too"),
        ("fit hand.csv --out locked.csv", "write-protected"),
        ("fit a.trc --out hand.csv", "is not a jaxsar model"),
        ("track hand.csv --out new --report new", "two outputs name one file"),
        ("identify hand.csv --mesh 5x5 --out scene.toml", "scene.toml exists and is not"),
        ("calibrate projector pairs.csv --size 8x8 --out scene.toml", "is not a projector file"),
        ("calibrate place a.png --board 4x3 --square 0.1 --camera camera.yml --out camera.yml", "is an input too"),
        ("demo --out .", "projector.toml exists, and is not as jaxsar wrote it there"),
        ("demo --film --out .", "camera.yml exists, and is not as jaxsar wrote it there"),
    ],
)
def test_a_command_that_would_lose_a_file_changes_nothing(folder, capsys, line, message):
    before = contents(folder)
    assert command(*line.split()) == 1
    assert message in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize("kind", WRITERS)
def test_a_writer_replaces_its_own_kind_alone_and_keeps_the_mode_and_the_line_ends(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "file")
    if kind != "model":
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    path.chmod(0o640)
    before = path.read_bytes(), path.stat().st_mode
    WRITERS[kind](path)
    for other in WRITERS.keys() - {kind}:
        with pytest.raises(jaxsar.InputError, match="exists and is not"):
            WRITERS[other](path)
    assert (path.read_bytes(), path.stat().st_mode) == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["a.glb", "a.gltf", "a.mp4", "a.mov", "a.mkv", "a.avi", "a.webm", "a.pdf", "a.svg"])
def test_a_picture_of_any_kind_is_known_again_and_replaces_no_table(tmp_path, name):
    def write():
        if ".gl" in name:
            jaxsar.write_gltf(path, cloth := towel(), [0, 1], [cloth.rest_positions] * 2)
        elif name in ("a.pdf", "a.svg"):
            write_dot_pattern(path, jaxsar.Sheet((3, 3), (0.2, 0.2)), 0.01)
        else:
            write_video(path, [VideoFrame(0, np.zeros((16, 16, 3), np.uint8))], 30)

    (path := tmp_path / name).touch()
    write()
    write()
    path.write_text(TRC)
    with pytest.raises(jaxsar.InputError, match="exists and is not"):
        write()


def test_a_folder_of_outputs_is_written_again_until_a_file_in_it_is_edited(tmp_path, capsys):
    times = np.arange(40) / 100
    write_rows(table := tmp_path / "drop.csv", ["time", "y"], np.c_[times, 2 - 4.9 * times**2].round(4))
    line = "motion", table, "--kind", "fall", "--out", tmp_path
    assert [command(*line), command(*line)] == [0, 0]
    (edited := tmp_path / "estimates.csv").write_text(text := edited.read_text() + "my note\n")
    assert command(*line) == 1
    assert edited.read_text() == text


def test_a_failed_write_leaves_the_old_file_alone(folder):
    before = contents(folder)
    with pytest.raises(KeyboardInterrupt), outputs.replacing("hand.csv", kinds.TAKE) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert contents(folder) == before


def test_a_claim_holds_against_other_programs_and_a_kill_leaves_nothing_for_good(tmp_path):
    program = "from jaxsar.io import kinds, outputs\nwith outputs.replacing('a.csv', kinds.TAKE): print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", program], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(jaxsar.InputError, match="is being written already"):
            jaxsar.write_take(tmp_path / "a.csv", TAKE)
        assert len(list(tmp_path.iterdir())) == 2
        writer.send_signal(signal.SIGKILL)
    jaxsar.write_take(tmp_path / "b.csv", TAKE)
    assert [path.name for path in tmp_path.iterdir()] == ["b.csv"]


def test_a_recorder_has_its_file_before_the_first_frame(tmp_path):
    with jaxsar.Recorder(tmp_path / "take.csv"), pytest.raises(jaxsar.InputError, match="is being written already"):
        jaxsar.Recorder(tmp_path / "take.csv")
    assert not list(tmp_path.iterdir())


def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with subprocess.Popen(["cat", pipe], stdout=subprocess.PIPE) as reader:
        jaxsar.write_take(pipe, TAKE)
        assert reader.stdout.read().count(b"\n") == 61
