from pathlib import Path

import cv2
import jax
import numpy as np
import pytest
from helpers import assert_derivatives_match_differences, command

import jaxsar
from jaxsar import Camera, InputError
from jaxsar.io.columns import write_rows

MATRIX = np.array([[1800.0, 0, 650], [0, 1790, 740], [0, 0, 1]])
DISTORTION = np.array([-0.1, 0.05, 0.002, -0.001, 0.01, 0.02, 0.01, 0.005])
RVEC, TVEC = np.array([2.9, 0.2, -0.3]), np.array([0.1, 0.3, 2.5])
POINTS = np.random.default_rng(0).uniform([-0.5, 0.4, -0.6], [0.5, 0.9, 0.6], (18, 3))


def opencv_pixels(points, distortion):
    return cv2.projectPoints(points, RVEC, TVEC, MATRIX, np.array(distortion, float))[0][:, 0]


def pairs(distortion=(0, 0, 0, 0), noise=0.5, depths=(1.5, 3.0)):
    random = np.random.default_rng(1)
    pixels = np.array([(u, v) for u in (100, 640, 1180) for v in (80, 400, 720)] * 2, float)
    flat = cv2.undistortPoints(pixels[:, None], MATRIX, np.array(distortion, float))[:, 0]
    points = (np.c_[flat, np.ones(18)] * np.repeat(depths, 9)[:, None] - TVEC) @ cv2.Rodrigues(RVEC)[0]
    return points, opencv_pixels(points, distortion) + random.normal(0, noise, (18, 2))


@pytest.mark.parametrize("corner", [0, 40])
def test_a_projector_whose_corners_are_pinned_is_calibrated(corner):
    points, pixels = pairs(noise=0.1)
    square = np.float32([[0, 0], [1280, 0], [1280, 800], [0, 800]])
    pinning = cv2.getPerspectiveTransform(square, square + np.float32([[corner, 0], [0, corner], [0, 0], [0, 0]]))
    found = jaxsar.calibrate_projector(points, cv2.perspectiveTransform(pixels[None], pinning)[0], (1280, 800))
    assert found.rms < 0.2 and not found.outliers and bool(found.projector.skew) == bool(corner)


def test_projection_and_rays_agree_with_opencv(precision):
    camera, expected = (
        Camera.from_opencv((1280, 800), MATRIX, DISTORTION, RVEC, TVEC),
        opencv_pixels(POINTS, DISTORTION),
    )
    tolerance = 2e-3 if precision == "float32" else 1e-8
    np.testing.assert_allclose(camera.project(POINTS), expected, atol=tolerance)
    np.testing.assert_allclose(cv2.projectPoints(POINTS, *camera.to_opencv())[0][:, 0], expected, atol=tolerance)
    local = POINTS @ cv2.Rodrigues(RVEC)[0].T + TVEC
    np.testing.assert_allclose(camera.rays(expected), local / local[:, 2:], atol=tolerance / 1000)
    np.testing.assert_allclose(camera.resized((640, 400)).project(POINTS), (expected + 0.5) / 2 - 0.5, atol=tolerance)


def test_opengl_matrices_give_opencvs_pixels():
    camera = Camera.from_opencv((1280, 800), MATRIX, (), RVEC, TVEC)
    projection, view = camera.to_opengl(1.0, 9.0)
    clip = np.c_[POINTS, np.ones(18)] @ np.asarray(projection @ view).T
    expected = opencv_pixels(POINTS, [0] * 4)
    np.testing.assert_allclose((1 + clip[:, :2] / clip[:, 3:] * [1, -1]) * [640, 400] - 0.5, expected, atol=5e-3)
    np.testing.assert_allclose(np.asarray(projection)[2] @ [[0, 0], [0, 0], [-1, -9], [1, 1]], [-1, 9], atol=1e-5)
    np.testing.assert_allclose(Camera.from_opengl((1280, 800), projection, view).project(POINTS), expected, atol=5e-3)


def test_the_thesis_projector_has_its_matrix_and_lights_its_frustum():
    epson = jaxsar.load_projector(Path(__file__).parents[2] / "configs" / "epson-vs240.toml")
    thesis = [[8 / 2.73, 0, 0], [0, 8 / 1.71, 1.538 / 1.71], [0, 0, -1]]
    np.testing.assert_allclose(np.asarray(epson.to_opengl()[0])[[0, 1, 3], :3], thesis, atol=1e-3)
    corners = np.asarray(epson.position) + np.array([[-1.365, 1.624, -4], [1.365, -0.0862, -4]])
    np.testing.assert_allclose(epson.project(corners), [[-0.5, -0.5], [1279.5, 799.5]], atol=1e-2)


def test_a_projector_is_differentiable(float64):
    camera = Camera.from_opencv((1280, 800), MATRIX, DISTORTION, RVEC, TVEC)
    assert_derivatives_match_differences(lambda at: at.project(POINTS).sum() + at.rays([[90.0, 70]]).sum(), camera)
    assert jax.vmap(camera.project)(POINTS).shape == (18, 2)


def test_calibration_is_as_good_as_opencvs_and_leaves_out_a_slip(tmp_path, capsys):
    points, pixels = pairs((-0.15, 0.05, 0, 0))
    flags = cv2.CALIB_USE_INTRINSIC_GUESS | cv2.CALIB_ZERO_TANGENT_DIST | cv2.CALIB_FIX_K3
    peer = cv2.calibrateCamera(
        [np.float32(points)], [np.float32(pixels)], (1280, 800), MATRIX.copy(), None, flags=flags
    )
    table = np.vstack([np.c_[points, pixels], [*points[3] + 0.15, *pixels[3]]])
    write_rows(tmp_path / "pairs.csv", "XYZUV", table)
    assert (
        command("calibrate", "projector", tmp_path / "pairs.csv", "--size", "1280x800", "--out", tmp_path / "p.toml")
        == 0
    )
    printed, projector = capsys.readouterr(), jaxsar.load_projector(tmp_path / "p.toml")
    assert f"18 pairs: RMS {peer[0]:.2f} px" in printed.out
    assert "pair 19" in printed.err
    np.testing.assert_allclose(projector.matrix, peer[1], atol=0.5)
    np.testing.assert_allclose(projector.project(POINTS), opencv_pixels(POINTS, (-0.15, 0.05, 0, 0)), atol=2)


def test_six_exact_pairs_are_enough():
    points, pixels = (part[[0, 2, 7, 9, 14, 15]] for part in pairs(noise=0))
    np.testing.assert_allclose(
        jaxsar.calibrate_projector(points, pixels, (1280, 800)).projector.matrix, MATRIX, atol=0.1
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda points, pixels: (points[:5], pixels[:5]), "from 6 to"),
        (lambda points, pixels: (points[:10], pixels[:10]), "all but one, lie in one plane"),
        (lambda points, pixels: (points[[0, 1, 2, 9, 10, 11]], pixels[[0, 1, 2, 9, 10, 11]]), "one line"),
        (lambda points, pixels: (points, pixels * 2), "outside a picture of 1280x800"),
        (lambda points, pixels: (points, pixels * [1, -1] + [0, 800]), "mirrored"),
        (lambda points, pixels: (points, np.random.default_rng(0).permutation(pixels)), "belong together"),
        (lambda *_: pairs(noise=6, depths=(2.0, 2.06)), "focal length uncertain"),
    ],
)
def test_a_degenerate_set_is_refused_with_the_reason(change, message):
    with pytest.raises(InputError, match=message):
        jaxsar.calibrate_projector(*change(*pairs()), (1280, 800))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size = [8, 8]", r"either \[frustum\] or \[lens\]"),
        ("version = 2\nsize = [8, 8]", "format version 2"),
        (
            "size = [8, 8]\nlens = {focal = [9, 9], centre = [4, 4]}\n"
            "placement = {position = [0, 0, 0], look_at = [0, 1, 0]}",
            "straight above",
        ),
    ],
)
def test_a_bad_projector_file_is_named(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=f"p.toml.*{message}"):
        jaxsar.load_projector(tmp_path / "p.toml")
