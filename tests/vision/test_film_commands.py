import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
from helpers import command
from PIL import Image
from pythonosc.osc_bundle import OscBundle
from studio import FRONT, LENS, SHEET, SIDE, artwork, corners, film, picture, rms, truth

import jaxsar
from jaxsar.io.video import VideoFrame, write_video

TIMES, CLOTH = np.arange(100) / 40, ["--grid", "6x5", "--size", "0.48x0.6"]
FILM = ["front.mp4", "--camera", "front.yml"]


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    folder = tmp_path_factory.mktemp("films")
    film(folder / "front.mp4", FRONT, TIMES)
    film(folder / "side.mkv", SIDE, 0.31 + np.arange(30) / 25)
    film(folder / "print.mp4", FRONT, TIMES[:12], "print")
    jaxsar.save_camera(folder / "lens.yml", LENS)
    (folder / "quick.toml").write_text("[fit]\nsteps = 3\nheld_back = 0")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert command("fit", *FILM, *CLOTH, "--up", "y", "--config", "quick.toml", "--out", "cloth.jaxsar") == 0
    return folder


@pytest.fixture(autouse=True)
def beside_the_films(films, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(films, tmp_path / "show"))


def share_of_the_late_error(path, seen_as=lambda points: points):
    forecast = jaxsar.read_take(path)
    np.testing.assert_allclose(forecast.times, TIMES + 0.075, atol=1e-4)
    assert np.isfinite(forecast.positions).all()
    wanted = truth(forecast.times)[40:]
    return rms(forecast.positions[40:] - seen_as(wanted)) / rms(truth(TIMES)[40:] - wanted)


def test_a_model_from_video_forecasts_in_the_calibrations_world_and_draws_an_overlay():
    assert command("track", *FILM, "--model", "cloth.jaxsar", "--out", "ahead.csv", "--overlay", "found.mp4") == 0
    assert share_of_the_late_error("ahead.csv") < 0.3
    drawn = [frame.picture.astype(int) for frame in jaxsar.read_video("found.mp4")]
    x, y = np.round(FRONT.project(truth(TIMES)[50, 17])).astype(int)
    around = drawn[50][y - 5 : y + 6, x - 5 : x + 6]
    assert len(drawn) == 100
    assert (around[..., 1] - around[..., 0]).max() > 60


def test_no_fit_is_needed_and_a_camera_with_no_place_gives_its_own_axes():
    assert command("track", "front.mp4", "--camera", "lens.yml", *CLOTH, "--out", "ahead.csv") == 0
    assert share_of_the_late_error("ahead.csv", FRONT.local) < 0.3


def test_a_second_camera_may_start_later_run_slower_and_stop_sooner():
    cameras, wrong = [jaxsar.load_camera(name) for name in ("front.yml", "side.yml")], (0.49, 0.612)
    reconstructor = jaxsar.DotReconstructor(jaxsar.Sheet(SHEET.grid, wrong), cameras)
    errors = jaxsar.reconstruct(reconstructor, ["front.mp4", "side.mkv"], [0, 0.31]).positions - truth(TIMES)
    assert rms(errors[25:55]) < 0.005 < 0.02 < rms(errors[:10])


def test_a_print_is_tracked_from_its_corners():
    given = ",".join(map(str, corners(FRONT).ravel()))
    flags = ["--camera", "print.yml", "--corners", given, *CLOTH, "--horizon", 0, "--out", "now.csv"]
    assert command("track", "print.mp4", *flags) == 0
    assert rms(jaxsar.read_take("now.csv").positions - truth(TIMES[:12])) < 0.005


def test_a_print_is_found_bent_from_its_artwork_in_a_folder_of_pictures():
    Path("stills").mkdir()
    for index, moment in enumerate(moments := TIMES[30:42]):
        Image.fromarray(picture(FRONT, moment, "print")).save(f"stills/{index}.png")
    Image.fromarray(artwork()).save("artwork.png")
    flags = ["--camera", "print.yml", "--print", "artwork.png", *CLOTH, "--frame-rate", 40, "--horizon", 0]
    assert command("track", "stills", *flags, "--out", "now.csv") == 0
    assert rms(jaxsar.read_take("now.csv").positions - truth(moments)) < 0.008


def test_a_model_keeps_the_artwork():
    Image.fromarray(artwork()).save("kept.png")
    Path("no-steps.toml").write_text("[fit]\nsteps = 0\nheld_back = 0")
    film(Path("longer.mp4"), FRONT, np.arange(20) / 15, "print")
    camera, flags = ("--camera", "print.yml"), ("--print", "kept.png", "--config", "no-steps.toml")
    assert command("fit", "longer.mp4", *camera, *CLOTH, *flags, "--out", "printed.jaxsar") == 0
    Path("kept.png").unlink()
    assert command("track", "print.mp4", *camera, "--model", "printed.jaxsar", "--horizon", 0, "--out", "kept.csv") == 0
    assert rms(jaxsar.read_take("kept.csv").positions - truth(TIMES[:12])) < 0.008


def test_the_stage_and_the_projector_take_videos(capsys):
    assert command("stage", "front.mp4", "--camera", "lens.yml", "--model", "cloth.jaxsar") == 0
    slips = {line.split()[0]: float(line[26:].split()[0]) for line in capsys.readouterr().out.splitlines()[2:]}
    assert list(slips.values())[-1] < 0.5 * list(slips.values())[-2]
    assert command("project", *FILM, "--model", "cloth.jaxsar", "--meshes", "meshes", "--rate", 2) == 0
    lines = max(Path("meshes").glob("*.obj")).read_text().splitlines()
    vertices = np.loadtxt([line[2:] for line in lines if line.startswith("v ")])
    assert np.linalg.norm(vertices[-1] - truth([2.075])[0, -1]) < 0.02


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["empty.mp4", "--camera", "front.yml", *CLOTH], "no grid of dots is in view"),
        (["short.mp4", "--camera", "front.yml", "--grid", "5x5", "--size", "0.48x0.6"], "a grid of 6x5, not 5x5"),
        (["short.mp4", "--camera", "front.yml", "--grid", "6x5", "--size", "0.6x0.3"], "fit a cloth of 0.6x0.3 m"),
        (["front.mp4", "--camera", "large.yml", *CLOTH], "calibration is for the resolution 960x720"),
        (["front.mp4"], "give its calibration with --camera"),
        (FILM, "--grid and --size"),
        ([*FILM, "side.mkv", *CLOTH], "one --camera for each video"),
        (["front.mp4", "side.mkv", *["--camera", "lens.yml"] * 2, *CLOTH], "jaxsar calibrate place"),
        ([*FILM, "--model", "cloth.jaxsar", "--grid", "9x7"], "the model has a grid of 6x5"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(arguments, words, capsys, tmp_path):
    frames = [frame for frame, _ in zip(jaxsar.read_video("front.mp4"), range(3), strict=False)]
    write_video("short.mp4", frames, 40)
    write_video("empty.mp4", (VideoFrame(time, np.repeat(seen[:, :1], 480, axis=1)) for time, seen in frames), 40)
    jaxsar.save_camera("large.yml", FRONT.resized((960, 720)))
    assert command("track", *arguments, "--out", tmp_path / "ahead.csv") == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "ahead.csv").exists()


def test_a_camera_is_tracked_live_recorded_and_filmed(rig):
    still = next(jaxsar.read_video("front.mp4", grey=True)).picture
    rig.scene, rig.rate = lambda _: still, 20
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        outputs = ["--osc", receiver.getsockname()[1], "--record", "take.csv", "--film", "seen.mp4"]
        assert command("live", 0, "--camera", "front.yml", "--model", "cloth.jaxsar", *outputs, "--duration", 3) == 0
        receiver.settimeout(5)
        frame, markers = OscBundle(receiver.recv(65536))
    assert frame.params[-1] == 30
    assert rms(np.reshape(markers.params, (-1, 3)) - truth([0])[0]) < 0.005
    assert rms(jaxsar.read_take("take.csv").positions - truth([0])) < 0.005
    assert np.abs(next(jaxsar.read_video("seen.mp4", grey=True)).picture - still.astype(int)).mean() < 3


@pytest.mark.parametrize("name", ["live", "show"])
def test_a_short_video_waits_until_its_tracker_is_ready(name):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        port = receiver.getsockname()[1]
        Path("show.toml").write_text(f"""
            page = ""
            source.eye = {{cameras = "front.mp4", calibrations = "front.yml"}}
            cloth.a.model = "cloth.jaxsar"
            osc = [{{address = "127.0.0.1:{port}", layout = "bundle"}}]
        """)
        flags = {"live": [*FILM, "--model", "cloth.jaxsar", "--osc", port], "show": ["show.toml"]}
        assert command(name, *flags[name], "--duration", 1) == 0
        receiver.settimeout(5)
        frame, _ = OscBundle(receiver.recv(65536))
    # A search in the playing video would take up its first second.
    assert frame.params[1] < 1


def test_a_show_file_takes_a_camera(rig):
    still = next(jaxsar.read_video("front.mp4", grey=True)).picture
    rig.scene, rig.rate = lambda _: still, 20
    tables = 'source.eye = {cameras = 0, calibrations = "front.yml", record = "takes"}\ncloth.a.model = "cloth.jaxsar"'
    Path("show.toml").write_text(f'page = ""\n{tables}')
    assert command("show", "show.toml", "--duration", 2) == 0
    assert rms(jaxsar.read_take(next(Path("takes").iterdir())).positions - truth([0])) < 0.005


def test_a_video_stands_in_for_a_camera_and_ends_the_source():
    reconstructor, frames = jaxsar.DotReconstructor(SHEET, [FRONT]), []
    with jaxsar.CameraSource(reconstructor, [feed := jaxsar.CameraFeed("front.mp4")]) as source:
        source.listeners.append(frames.append)
        assert list(source)[-1].names == SHEET.names
    assert feed.counts.frames == 100
    assert frames[-1].received_at - frames[0].received_at > 1
    assert rms(frames[-1].positions - truth(TIMES)[-1]) < 0.02
