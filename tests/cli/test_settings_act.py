"""A setting acts or is refused, and so is a length that is unlikely to be in metres."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import command, towel
from mocap import waving

import jaxsar
from jaxsar.io.columns import PAIR_TITLES, write_rows
from jaxsar.io.config import checked
from jaxsar.show.settings import Settings
from jaxsar.show.show_file import ShowFile
from jaxsar.show.sources import open_sources

LOCAL = '[tracker]\nfilter = "local"\n'
BALL = '[[obstacle]]\nkind = "sphere"\nposition = [0, 0, 3]\nradius = 1\n'
FIT, SWEEP = "fit take.csv --grid 3x2 --pinned 0,1 --up y --config c.toml", "sweep c.toml"
FILM, PAIRS = "fit a.mp4 --camera camera.yml --config c.toml", "calibrate projector pairs.csv --size 1280x800"
IDENTIFY = FIT.replace("fit", "identify")
PROJECTOR = jaxsar.Camera((1280, 800), (1500, 1500), (640, 400)).looking((0, 0, 2.5), (0, 0, 0))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsar.write_take("take.csv", waving(3, 2, seconds=2))
    jaxsar.save_camera("camera.yml", jaxsar.Camera((64, 48), (50, 50), (32, 24)))
    Path("panel.obj").write_text("v 0 0 0\nv 70 0 0\nv 70 -50 0\nv 0 -50 0\nf 1 2 3 4\n")
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (10, 3))
    write_rows("pairs.csv", PAIR_TITLES, np.c_[100 * points, PROJECTOR.project(points)])


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        (FIT, LOCAL + "moving_pins = false", "tracker.moving_pins has no effect with the local filter"),
        (FIT, LOCAL + "unknown_forces = true", "tracker.unknown_forces has no effect"),
        (FIT, LOCAL + "[fit]\nlearning_rate = 0.15", "fit.learning_rate has no effect"),
        (FIT, LOCAL + BALL, "obstacle has no effect"),
        (FIT, '[tracker]\nfilter = "ukf"\nexplicit_jacobian = true', "for the EKF alone"),
        (FILM, BALL, "obstacle is not for videos"),
        (FILM, "[material]\nmass = 1", "material is not for videos"),
        (FILM + " --up z", "", "up needs a first camera that is placed"),
        (IDENTIFY, "[fit]\nsteps = 3", "fit.steps is not for identify"),
        (IDENTIFY + " --mesh 5x5", "[tracker]\nmax_step = 0.1", "tracker.max_step is not for identify --mesh"),
        (SWEEP, LOCAL + "[vary]\nmodel_stiffness = [1, 2]", "vary.model_stiffness has no effect"),
        (SWEEP, '[vary]\nfilter = ["local"]\nprocess_noise = [1, 2]', "vary.process_noise has no effect"),
        (SWEEP, "[vary]\nwind = [1, 2]", "vary.wind needs air.wind"),
        (SWEEP, "[markers]\nseed = 3", "takes sweep.first_seed"),
        ("compress c.toml", "[markers]\nnoise = 0.1", "markers is not for compress"),
        ("simulate c.toml", "[material]\nmass = 1\nnode_mass = 1", "material.mass has no effect"),
        ("simulate c.toml", "shape.pinned = []\nshake = {amplitude = [1, 0, 0], frequency = [1, 0, 0]}", "shake moves"),
        ("simulate c.toml", '[shape]\nmesh = "panel.obj"', "70 m across; give shape.scale"),
        (PAIRS + " --multicast 239.0.0.1", "", "--multicast is for a stream"),
        (PAIRS + " --collect 0 --camera camera.yml --scale 0.01", "", "--scale is for a stream"),
        (PAIRS + " --poses 3", "", "--poses needs --camera"),
        (PAIRS, "", "m from these points. Give their true unit by --unit"),
        ("pattern --grid 9x7 --size 57x81", "", "write 57x81mm, 57x81cm or 57x81m"),
        ("pose a.mp4 --config c.toml", "[[object]]\nsize = [85, 54]", "85 m across; give its unit"),
        ("pose a.mp4 --mesh panel.obj", "", "--mesh needs --overlay"),
        ("calibrate camera a.png --board 9x6 --square 25", "", "the square's side is in metres"),
    ],
)
def test_a_command_refuses(capsys, line, config, message):
    Path("c.toml").write_text(config + "\n")
    assert command(*line.split(), "--out", "out") == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_unit_settles_the_doubt():
    assert command(*PAIRS.split(), "--unit", "cm", "--out", "p.toml") == 0
    np.testing.assert_allclose(jaxsar.load_projector("p.toml").position, [0, 0, 2.5], atol=1e-3)
    assert np.ptp(jaxsar.read_mesh("panel.obj", unit="cm").positions[:, 0]) == pytest.approx(0.7)
    with pytest.raises(jaxsar.InputError, match="70 m across"):
        jaxsar.read_mesh("panel.obj")


@pytest.mark.parametrize(
    "options",
    [
        {"moving_pins": False},
        {"noise": jaxsar.PlainNoise()},
        {"unknown_forces": False},
        {"integrator": jaxsar.BackwardEuler()},
        {"substeps": 2},
    ],
)
def test_the_local_filter_refuses_the_settings_of_a_cloth_model(options):
    with pytest.raises(jaxsar.InputError, match=f"{min(options)} would have no effect"):
        jaxsar.ClothTracker(towel(8, 7), **options)
    with pytest.raises(jaxsar.InputError, match=f"{min(options)} would have no effect"):
        replace(jaxsar.ClothTracker(towel(), jaxsar.LocalKalman()), **options)
    there_and_back = replace(replace(jaxsar.ClothTracker(towel(), **options), filter=jaxsar.LocalKalman()), filter=None)
    assert (getattr(there_and_back, min(options)) or False) == options[min(options)]


def test_the_local_filter_refuses_obstacles_and_a_learning_rate():
    with pytest.raises(jaxsar.InputError, match="obstacles would have no effect"):
        jaxsar.ClothTracker(towel(obstacles=[jaxsar.Plane((0, -2, 0))]), jaxsar.LocalKalman())
    with pytest.raises(jaxsar.InputError, match="learning_rate"):
        jaxsar.fit(jaxsar.ClothTracker(towel(3, 2), jaxsar.LocalKalman()), waving(3, 2), learning_rate=0.1)


def test_a_tracker_refuses_a_take_in_another_unit():
    tracker, take = jaxsar.ClothTracker(towel(3, 2)), waving(3, 2, seconds=1)
    with pytest.raises(jaxsar.InputError, match=r"10 s apart.*--frame-rate"):
        tracker.run(replace(take, times=1000 * take.times))
    with pytest.raises(jaxsar.InputError, match=r"but the model's span 0\.7 m.*--unit"):
        tracker.run(replace(take, positions=100 * take.positions))


@pytest.mark.parametrize("up", "yz")
def test_a_show_without_a_model_takes_the_up_of_its_stream(up):
    show = checked("show", {"source": {"a": {"stream": "rttrpm://:0", "up": up}}, "cloth": {"a": {}}}, ShowFile)
    take = waving(3, 2, seconds=1)
    frames = [
        jaxsar.LiveFrame(at, 0.01, take.names, time, 0, 0, 0)
        for time, at in zip(take.times, take.positions, strict=True)
    ]
    with contextlib.ExitStack() as stack:
        stack.callback((settings := Settings(None, show)).close)
        assert open_sources(stack, settings)[1]["a"](frames).cloth.up == up
