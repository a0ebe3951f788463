import re
import xml.etree.ElementTree as ElementTree
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import command
from studio import BOARD, BOARD_PLACES, PROJECTOR, WATCHER, BoardScene, truth

import jaxsar
from jaxsar.cli import stripe_collection
from jaxsar.vision.gray_codes import decode

UPRIGHT = (0, 0, 0), (-0.2, 1.2, 0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsar.save_camera("camera.yml", WATCHER)


def test_the_codes_decode_to_their_own_pixels():
    np.testing.assert_array_equal(decode(list(jaxsar.gray_codes((37, 20))), (37, 20)), np.indices((37, 20)).T)


@pytest.mark.parametrize("flags", [[], ["--charuco", "4x4_50"]], ids=["chessboard", "charuco"])
def test_cameras_either_way_up_are_placed_in_one_world(flags):
    board = jaxsar.CharucoBoard(BOARD.corners, BOARD.square) if flags else BOARD
    for camera in (WATCHER, WATCHER.looking((-0.6, 0.9, 1.2), (0, 1.1, 0), (0, -1, 0))):
        cv2.imwrite("board.png", BoardScene(board, UPRIGHT, camera).picture())
        line = ["board.png", "--camera", "camera.yml", "--board", "7x4", "--square", 0.06, "--out", "placed.yml"]
        assert command("calibrate", "place", *line, *flags) == 0
        np.testing.assert_allclose(
            jaxsar.load_camera("placed.yml").position + np.array(UPRIGHT[1]), camera.position, atol=0.01
        )
    stored = cv2.FileStorage("placed.yml", cv2.FILE_STORAGE_READ)
    np.testing.assert_allclose(stored.getNode("tvec").mat().ravel(), camera.local(np.array(UPRIGHT[1])), atol=0.003)


def test_a_camera_with_a_skew_is_placed_as_well_as_one_without():
    picture, shear = BoardScene(BOARD, UPRIGHT).picture(), 0.03
    skewed = cv2.warpAffine(picture, np.array([[1, shear, -shear * float(WATCHER.centre[1])], [0, 1, 0]]), WATCHER.size)
    camera, rms = jaxsar.place_camera(replace(WATCHER, skew=shear * WATCHER.focal[1]), skewed, BOARD)
    assert rms < 0.2
    np.testing.assert_allclose(camera.position + np.array(UPRIGHT[1]), WATCHER.position, atol=0.01)


def test_boards_that_cannot_give_an_answer_are_refused():
    scene, codes = BoardScene(BOARD, UPRIGHT), list(jaxsar.gray_codes(PROJECTOR.size))
    unlit = [scene.picture()] * len(codes)
    for words, attempt in (
        ("upside down", lambda: jaxsar.place_camera(WATCHER, unlit[0], jaxsar.Chessboard((7, 5), 0.06))),
        ("not in view", lambda: jaxsar.place_camera(WATCHER, 0 * unlit[0], BOARD)),
        ("cannot be read", lambda: jaxsar.board_pairs(unlit, PROJECTOR.size, WATCHER, BOARD)),
        ("moved", lambda: jaxsar.board_pairs([*unlit[1:], np.roll(unlit[0], 3, 1)], PROJECTOR.size, WATCHER, BOARD)),
    ):
        with pytest.raises(jaxsar.InputError, match=words):
            attempt()


def test_the_guided_calibration_lands_the_light_within_a_pixel(rig, monkeypatch):
    scenes, write = [BoardScene(BOARD, place) for place in BOARD_PLACES[:3]], stripe_collection.write_rows
    rig.scene, rig.delay = lambda shown: scenes[0].picture(shown), 0.01

    def write_and_move_the_board(*arguments):
        write(*arguments)
        scenes.append(scenes.pop(0))

    monkeypatch.setattr(stripe_collection, "write_rows", write_and_move_the_board)
    monkeypatch.setattr(stripe_collection, "Window", lambda _: rig)
    flags = ["--collect", 0, "--camera", "camera.yml", "--board", "7x4", "--square", 0.06, "--poses", 3, "--dwell", 0.1]
    assert command("calibrate", "projector", "pairs.csv", *flags, "--out", "projector.toml") == 0
    cloth = truth(np.arange(0, 2, 0.1))
    misses = jaxsar.load_projector("projector.toml").project(cloth) - PROJECTOR.project(cloth)
    assert np.linalg.norm(misses, axis=-1).max() < 1


def test_the_delay_from_light_to_light_is_measured(rig, monkeypatch, capsys):
    rig.scene, rig.delay = lambda shown: cv2.resize(shown, (64, 48)) // 2 + 20, 0.09
    monkeypatch.setattr("jaxsar.render.projection.window.Window", lambda _: rig)
    assert command("calibrate", "delay", 0, "--camera", "camera.yml", "--flashes", 10) == 0
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.09, abs=0.015)
    rig.scene = lambda _: np.zeros((48, 64), np.uint8)
    assert command("calibrate", "delay", 0, "--camera", "camera.yml") == 1
    assert "does not see the projector's light" in capsys.readouterr().err


def test_the_pattern_is_at_true_scale_with_dots_that_suit_the_camera(capsys):
    flags = ["--grid", "9x7", "--size", "0.57x0.81", "--camera", "camera.yml", "--out", "dots.svg"]
    assert command("pattern", *flags, "--distance", 1.6) == 0
    assert "14.0 mm" in capsys.readouterr().out
    page = ElementTree.parse("dots.svg").getroot()
    dots = next(group for group in page.iter() if group.get("id") == "PatchCollection_1")
    outlines = np.array([re.findall(r"[\d.]+", dot.get("d")) for dot in dots], float).reshape(63, -1, 2) * 25.4 / 72
    assert page.get("width").endswith("pt")
    np.testing.assert_allclose(np.ptp(outlines, axis=1), 14, atol=0.01)
    np.testing.assert_allclose(outlines[-1, 0] - outlines[0, 0], [570, 810], atol=0.01)
    assert command("pattern", *flags, "--distance", 9) == 1
    assert "too large" in capsys.readouterr().err
