import cv2
import numpy as np
import pytest
from samples import CAMERAS, FISHEYES, KALIBR

import jaxsar
from jaxsar.vision.lens import Lens

MATRIX = np.array([[500, 0, 320], [0, 510, 240], [0, 0, 1.0]])
POINTS = np.random.default_rng(0).uniform([-0.5, -0.4, 1], [0.5, 0.4, 2], (20, 3))
STILL = np.zeros(3), np.zeros(3)


def loaded(folder, text, name=""):
    (folder / "camera").write_text(text, "utf-16")
    return jaxsar.load_camera(f"{folder / 'camera'}{name}")


@pytest.mark.parametrize("kind", CAMERAS)
def test_a_pinhole_projects_as_opencv_does(tmp_path, kind):
    camera = loaded(tmp_path, CAMERAS[kind])
    wanted = cv2.projectPoints(POINTS, *STILL, MATRIX, np.array([-0.3, 0.1, 0.001, 0.002]))[0][:, 0]
    assert camera.size == (640, 480)
    np.testing.assert_allclose(camera.project(POINTS), wanted, atol=1e-3)


@pytest.mark.parametrize("kind", FISHEYES)
def test_a_fisheye_projects_as_opencv_does(tmp_path, kind):
    wanted = cv2.fisheye.projectPoints(POINTS[None], *STILL, MATRIX, np.array([0.03, -0.01, 0.001, 0.002]))[0][0]
    np.testing.assert_allclose(loaded(tmp_path, FISHEYES[kind]).project(POINTS), wanted, atol=0.05)


@pytest.mark.parametrize("suffix", [".xml", ".json", ".yml"])
def test_what_opencv_writes_opens(tmp_path, suffix):
    storage = cv2.FileStorage(str(path := tmp_path / f"camera{suffix}"), cv2.FILE_STORAGE_WRITE)
    values = {"image_width": 640, "image_height": 480, "camera_matrix": MATRIX, "dist_coeffs": np.full((1, 5), 0.01)}
    for key, value in values.items():
        storage.write(key, value)
    storage.release()
    np.testing.assert_allclose(jaxsar.load_camera(path).matrix, MATRIX)


def test_one_of_several_cameras_is_named_and_keeps_its_place(tmp_path):
    step = "  T_cn_cnm1: [[0, -1, 0, 0.1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]\n"
    chain = KALIBR + "".join(KALIBR.replace("cam0", name) + step for name in ("cam1", "cam2"))
    np.testing.assert_allclose(loaded(tmp_path, chain, "#cam2").local([1, 0, 0]), [-0.9, 0.1, 0], atol=1e-6)
    with pytest.raises(jaxsar.InputError, match=r"cameras are cam0, cam1, cam2; name one, as in .*camera#cam0"):
        loaded(tmp_path, chain)


def test_a_place_in_an_unknown_unit_is_never_taken_for_metres(tmp_path):
    text = CAMERAS["caliscope"] + "rotation = [0, 0, 0]\ntranslation = [0, 0, 1500]\n"
    with pytest.warns(UserWarning, match="only its lens is read"):
        assert not loaded(tmp_path, text).position.any()
    np.testing.assert_allclose(loaded(tmp_path, text + 'unit = "mm"').position, [0, 0, -1.5])


def test_a_skew_holds_wherever_a_camera_goes(tmp_path):
    camera = loaded(tmp_path, "width: 640\nheight: 480\nk: [500, 4, 320, 0, 500, 240, 0, 0, 1]\nd: []")
    jaxsar.save_camera(tmp_path / "a", camera)
    jaxsar.save_projector(tmp_path / "b", camera)
    copies = jaxsar.load_camera(tmp_path / "a"), jaxsar.load_projector(tmp_path / "b")
    for each in (camera, *copies, jaxsar.Camera.from_opengl(camera.size, *camera.to_opengl()), Lens(camera)):
        np.testing.assert_allclose(each.project(np.array([0.2, 0.4, 1])), [421.6, 440], atol=1e-3)
    np.testing.assert_allclose(camera.resized((1280, 480)).project([0.2, 0.4, 1]), [843.7, 440], atol=1e-3)
    np.testing.assert_allclose(camera.rays([421.6, 440]), [0.2, 0.4, 1], atol=1e-6)
    np.testing.assert_allclose(Lens(camera).undistorted(np.array([421.6, 440])), [420, 440], atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KALIBR.replace("pinhole", "omni"), "distortion model omni"),
        (KALIBR.replace("distortion_model", "note"), "a pinhole's or a fisheye's"),
        (CAMERAS["ros"].replace("-0.3, 0.1, 0.001, 0.002, 0", "0,12,0,05,0,0,0,01"), "decimal points"),
        (CAMERAS["ros"].replace("0, 0, 1]", "5, 0, 1]"), "camera_matrix must be"),
        (CAMERAS["ros"] + "rvec: [0, 0, 0]\ntvec: [0, 0, 1500]", "stands 1,500 m away"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(jaxsar.InputError, match=message):
        loaded(tmp_path, text)
