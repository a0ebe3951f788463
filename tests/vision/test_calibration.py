import itertools

import cv2
import numpy as np
import pytest
from helpers import command
from PIL import Image
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.vision.lens import Lens

PIXELS = np.stack(np.meshgrid(np.arange(640.0), np.arange(480.0)), axis=-1)
PINHOLE_RAYS = (PIXELS - (320, 240)) / 600
FISHEYE = np.array([[310.0, 0, 324], [0, 310, 236], [0, 0, 1]]), np.array([0.03, -0.01, 0, 0])
TILTS = list(itertools.product((-0.5, 0.1, 0.4), (-0.4, 0.45)))
CHESSBOARD = np.pad(255 * np.kron(np.indices((6, 8)).sum(axis=0) % 2, np.ones((60, 60))), 60, constant_values=255)


def photo(drawing, tilt, rays=PINHOLE_RAYS, place=(0, 0, 0.45)):
    """Of a drawing with 2,400 pixels to the metre."""
    pose = np.c_[Rotation.from_rotvec([*tilt, 0.1]).as_matrix()[:, :2], place]
    spots = 2400 * cv2.perspectiveTransform(rays, np.linalg.inv(pose)) + np.array(drawing.shape[::-1]) / 2
    grey = cv2.remap(
        cv2.blur(drawing.astype(np.uint8), (3, 3)), np.float32(spots), None, cv2.INTER_LINEAR, borderValue=255
    )
    return np.repeat(grey[..., None], 3, axis=2)


def test_a_real_camera_is_calibrated_and_opencv_reads_the_file(recordings, tmp_path):
    photos, out = recordings / "camera/calib/opencv_left", tmp_path / "camera.yml"
    assert command("calibrate", "camera", *photos.glob("*.jpg"), "--board", "9x6", "--square", 0.025, "--out", out) == 0
    storage = cv2.FileStorage(str(out), cv2.FILE_STORAGE_READ)
    published = jaxsar.load_camera(photos / "left_intrinsics.yml")
    np.testing.assert_allclose(storage.getNode("camera_matrix").mat(), published.matrix, rtol=0.01)
    assert published.focal[0] == pytest.approx(535.9157)
    assert jaxsar.load_camera(recordings / "camera/calib/ros/usb_cam_camera_info.yaml").distortion[1] == pytest.approx(
        0.11051
    )


def test_a_video_of_a_board_calibrates_its_camera(tmp_path):
    photos = [photo(CHESSBOARD, tilt) for tilt in TILTS]
    write_video(video := tmp_path / "board.mp4", (VideoFrame(at / 5, each) for at, each in enumerate(photos)), 5)
    assert command("calibrate", "camera", video, "--board", "7x5", "--square", 0.025, "--out", tmp_path / "c.yml") == 0
    np.testing.assert_allclose(jaxsar.load_camera(tmp_path / "c.yml").focal, 600, rtol=0.01)


def test_a_drawn_chessboard_gives_its_camera():
    photos = [photo(CHESSBOARD, tilt) for tilt in TILTS]
    np.testing.assert_allclose(jaxsar.calibrate_camera(photos, (7, 5), 0.025).camera.focal, 600, rtol=0.005)
    with pytest.raises(jaxsar.InputError, match="do not fix the focal length"):
        jaxsar.calibrate_camera(photos[:1] * 4, (7, 5), 0.025)
    with pytest.raises(jaxsar.InputError, match="found in 0 of 3"):
        jaxsar.calibrate_camera(photos[:3], (8, 6), 0.025)


def dots(staggered):
    drawing = np.full((520, 620), 255, np.uint8)
    for row, column in np.ndindex(9 if staggered else 5, 6):
        cv2.circle(
            drawing, (90 + 80 * column + 40 * (staggered and row % 2), 100 + (40 if staggered else 80) * row), 16, 0, -1
        )
    return drawing


@pytest.mark.parametrize(
    ("flags", "drawing"),
    [
        ("--board 6x5 --dots", dots(False)),
        ("--board 6x9 --dots --staggered", dots(True)),
        (
            "--board 6x4 --charuco 4x4_50",
            jaxsar.CharucoBoard((6, 4), 0.04).opencv().generateImage((750, 550), None, 25),
        ),
    ],
    ids=["dots", "staggered", "charuco"],
)
def test_other_boards_give_it_too_and_odd_pictures_are_named(tmp_path, capsys, flags, drawing):
    photos = {f"{index}.png": photo(drawing, tilt) for index, tilt in enumerate(TILTS)}
    photos["bent.png"] = photo(drawing, (0, 0), PINHOLE_RAYS + 0.005 * np.sin(25 * PINHOLE_RAYS[..., ::-1]))
    photos["0-small.png"] = photos["0.png"][20:-20]
    for name, picture in photos.items():
        Image.fromarray(picture).save(tmp_path / name)
    (tmp_path / "torn.png").write_text("?")
    assert command("calibrate", "camera", tmp_path, *flags.split(), "--square", 0.04, "--out", tmp_path / "c.yml") == 0
    np.testing.assert_allclose(jaxsar.load_camera(tmp_path / "c.yml").focal, 600, rtol=0.01)
    printed = capsys.readouterr()
    assert "over 6 pictures" in printed.out
    assert all(
        name in printed.err for name in ("px off", "bent.png is left out", "0-small.png is left out", "torn.png")
    )


def test_a_fisheye_is_calibrated_or_loaded_and_agrees_with_opencvs_model(tmp_path):
    rays = cv2.fisheye.undistortPoints(PIXELS.reshape(-1, 1, 2), *FISHEYE).reshape(PIXELS.shape)
    places = itertools.product((-0.16, 0, 0.16), (-0.08, 0.08), [0.2])
    photos = [photo(CHESSBOARD, (0.4 * np.sign(-y), 4 * x + 0.2), rays, (x, y, z)) for x, y, z in places]
    (tmp_path / "c.yaml").write_text(
        f"width: 640\nheight: 480\nK: {FISHEYE[0].tolist()}\nD: {FISHEYE[1].tolist()}\ndistortion_model: equidistant"
    )
    loaded, rays, pixels = jaxsar.load_camera(tmp_path / "c.yaml"), rays[::40, ::40], PIXELS[::40, ::40]
    local = np.dstack([rays, np.ones(rays.shape[:2])])
    np.testing.assert_allclose(loaded.project(local), pixels, atol=0.2)
    np.testing.assert_allclose(loaded.rays(pixels), local, rtol=0.005, atol=1e-3)
    np.testing.assert_allclose(Lens(loaded).distorted(Lens(loaded).undistorted(pixels)), pixels, atol=0.01)
    found = jaxsar.calibrate_camera(photos, (7, 5), 0.025, fisheye=True).camera
    assert np.median(np.linalg.norm(found.project(local) - pixels, axis=-1)) < 1
