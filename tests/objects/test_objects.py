import re

import cv2
import numpy as np
import pytest
from card_scene import clutter, film_cards, wandering
from helpers import command
from PIL import Image
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.io.obj_file import read_obj
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.objects.cards.spots import Spots

CAMERA = jaxsar.Camera((640, 360), (600, 600), (319.5, 179.5))
TIMES = np.arange(75) / 30


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Two cards of one size, the second upside down. The lens is covered for a moment, during which they swap sides."""
    folder, paths = tmp_path_factory.mktemp("cards"), []
    for seed, side in enumerate((-1, 1)):
        path = wandering(3, (0, 0, 0.4), 0.04, seed)
        path.poses[:, 0] += 0.1 * side * np.where(path.times < 1.2, 1, -1)
        path.poses[:, 3:] = (path.rotations * Rotation.from_rotvec([0, 0, np.pi * seed])).as_quat()
        paths.append(path)
    frames = (VideoFrame(time, picture * (not 0.9 < time < 1.55)) for time, picture in film_cards(CAMERA, paths, TIMES))
    write_video(folder / "cards.mp4", frames, 30)
    jaxsar.save_camera(folder / "camera.yml", CAMERA)
    (folder / "tent.obj").write_text(
        "v 0 0 0\nv 1 0 0\nv 1 0 1\nv 0 0 1\nv .5 1 .5\nf 1/1 2/1 3/1 4/1\nf 1 2 -1\nf 2 3 5\n"
    )
    return folder, paths


def test_two_cards_keep_their_names_and_corners_through_a_loss(scene, monkeypatch, desktop, opengl):
    folder, paths = scene
    monkeypatch.chdir(folder)
    line = "pose cards.mp4 --camera camera.yml --count 2 --out out --overlay seen.mp4 --mesh tent.obj --window"
    assert command(*line.split()) == 0
    found = sorted(
        (jaxsar.read_poses(f"out/card-{number}.txt") for number in (1, 2)), key=lambda path: path.poses[0, 0]
    )
    for ours, truth in zip(found, paths, strict=True):
        shown = (ours.times <= 0.9) | (ours.times >= 1.55)
        positions, rotations = truth.at(ours.times)
        assert shown.sum() >= 54
        assert np.linalg.norm(ours.positions - positions, axis=1)[shown].mean() < 0.001
        assert np.degrees((ours.rotations * rotations.inv()).magnitude())[shown].max() < 2
    confidence = np.loadtxt("out/card-1.confidence.csv", delimiter=",", skiprows=1)[:, 1]
    assert (confidence[(TIMES > 0.9) & (TIMES < 1.55)] == 0).all()
    assert np.median(confidence) > 0.9
    (_, plain), (_, drawn) = (next(jaxsar.read_video(name)) for name in ("cards.mp4", "seen.mp4"))
    u, v = np.asarray(CAMERA.project(found[0].positions[0]), int)
    assert np.abs(plain.astype(int) - drawn)[v - 3 : v + 3, u - 3 : u + 3].mean() > 30


def test_an_empty_scene_is_said_to_be_empty(scene, tmp_path, capsys):
    Image.fromarray(clutter(CAMERA.size, 3)).save(tmp_path / "desk.png")
    assert (
        command(
            "pose", tmp_path / "desk.png", "--camera", scene[0] / "camera.yml", "--count", 2, "--out", tmp_path / "o"
        )
        == 1
    )
    assert "no object was found" in capsys.readouterr().err
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("camera.yml", "camera.yml cannot be read as a video"),
        ("cards.mp4 --camera large.yml", "large.yml is for 1280x720 pixels, but the pictures have 640x360"),
        ("cards.mp4 --camera tent.obj", "tent.obj: it has no camera_matrix"),
        ("cards.mp4 --size 3", "--size takes metres"),
        ("cards.mp4 --tag 4x4_50:1", "--tag needs the --size"),
        ("cards.mp4 --tag 4x4_50:50 --size 1x1", "numbers 0 to 49"),
        ("cards.mp4 --tag 9x9:1 --size 1x1", "9x9 is no dictionary"),
        ("cards.mp4 --tag 7 --size 1x1", "such as 4x4_50:7"),
        ("cards.mp4 --min-confidence 60", "between 0 and 1"),
        ("cards.mp4 --window --mesh camera.yml", "camera.yml has no faces"),
    ],
)
def test_pose_refuses(scene, monkeypatch, capsys, line, message):
    monkeypatch.chdir(scene[0])
    jaxsar.save_camera("large.yml", CAMERA.resized((1280, 720)))
    assert command("pose", *line.split(), "--out", "never") == 1
    assert message in capsys.readouterr().err


def test_an_obj_polygon_becomes_triangles(scene):
    triangles = read_obj(scene[0] / "tent.obj").triangles
    assert np.sort(triangles).tolist() == [[0, 1, 2], [0, 2, 3], [0, 1, 4], [1, 2, 4]]


def test_spots_are_followed_as_the_picture_turns():
    picture, pixels = np.full((200, 300, 3), 200, np.uint8), np.array([[100.0, 60], [200, 70], [190, 140], [110, 130]])
    for point in pixels:
        cv2.circle(picture, point.astype(int).tolist(), 5, (0, 0, 0), -1, cv2.LINE_AA)
    warp = cv2.getRotationMatrix2D((140, 90), 25, 1.1)
    moved = np.c_[pixels, np.ones(4)] @ warp.T
    found = Spots("box", picture, pixels).follow(cv2.warpAffine(picture, warp, (300, 200)), moved + 4)
    np.testing.assert_allclose(found, moved, atol=0.25)


def test_a_path_of_one_pose_holds_it():
    positions, rotations = jaxsar.PosePath(np.zeros(1), np.array([[1.0, 2, 3, 0, 0, 1, 0]])).at(np.array([-1.0, 1]))
    assert positions.tolist() == [[1, 2, 3]] * 2
    np.testing.assert_allclose(rotations.magnitude(), np.pi)


def test_a_comparison_finds_the_clock_and_the_axes(tmp_path, capsys):
    path, world, markers = wandering(20, (0, 0, 0.5), 0.2), *Rotation.from_rotvec([[1, 2, 0.3], [0, -2, 1]])
    positions = world.apply(path.positions + path.rotations.apply([0.05, 0.1, 0])) + np.array([3, 1, 2])
    truth = jaxsar.PosePath(path.times + 1.3e9 + 0.4567, np.c_[positions, (world * path.rotations * markers).as_quat()])
    ours = jaxsar.PosePath(path.times[500:1700:3], path.poses[500:1700:3])
    ours.poses[:, 2] += 0.002 * (-1) ** np.arange(400)
    jaxsar.write_poses(tmp_path / "truth.txt", truth)
    jaxsar.write_poses(tmp_path / "ours.txt", ours)
    assert command("compare", tmp_path / "ours.txt", tmp_path / "truth.txt", "--plot", tmp_path / "plot.png") == 0
    printed = capsys.readouterr().out
    assert float(re.search(r"clock is (\S+)", printed)[1]) - 1.3e9 == pytest.approx(0.4567, abs=1e-3)
    np.testing.assert_allclose(
        np.float64(re.search("mean(.*)", printed)[1].split()), [0, 0, 2, 2, 0, 0, 0, 0], atol=0.06
    )
