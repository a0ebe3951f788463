"""On librealsense's own software device."""

import itertools
import socket
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import command, eventually
from pythonosc.osc_bundle import OscBundle
from scipy.spatial.transform import Rotation
from studio import FRONT, PROJECTOR, SHEET, Rig, plain, rms, truth

import jaxsar

rs = pytest.importorskip("pyrealsense2", exc_type=ImportError)
UNIT = 0.00025
PLANES = (np.array([0.2, 0.1, 1]), 1.4), (np.array([0, 0, 1]), 2.2)


class Device:
    def __init__(self, serial):
        self.device, self.running, self.stopped = rs.software_device(), True, threading.Event()
        self.device.register_info(rs.camera_info.serial_number, serial)
        self.sensor, self.colours = map(self.device.add_sensor, ("Stereo Module", "RGB Camera"))
        self.sensor.add_read_only_option(rs.option.depth_units, UNIT)
        self.depth = self.mode(self.sensor, rs.stream.depth, rs.format.z16, FRONT.size, [0] * 5)
        self.colour = self.mode(
            self.colours, rs.stream.color, rs.format.rgb8, (1280, 720), [-0.056, 0.065, -5e-4, 5e-4, -0.02]
        )
        self.colours.add_option(rs.option.exposure, rs.option_range(1, 10_000, 156, 1))
        self.depths, self.scene = plain(0.0), None
        self.extrinsics = rs.extrinsics()
        self.extrinsics.rotation = Rotation.from_rotvec([0.01, -0.02, 0.03]).as_matrix().ravel().tolist()
        self.extrinsics.translation = [-0.059, 0.001, 0.002]
        self.depth.register_extrinsics_to(self.colour, self.extrinsics)

    def mode(self, sensor, kind, form, size, coefficients):
        lens, stream = rs.intrinsics(), rs.video_stream()
        stream.width, stream.height = lens.width, lens.height = size
        lens.fx, lens.fy, lens.ppx, lens.ppy = size[0], 1.01 * size[0], 0.49 * size[0], 0.52 * size[1]
        lens.model, lens.coeffs = rs.distortion.inverse_brown_conrady, coefficients
        stream.type, stream.fmt, stream.uid, stream.fps, stream.intrinsics = kind, form, int(kind), 30, lens
        stream.bpp = 2 if form == rs.format.z16 else 3
        return sensor.add_video_stream(stream).as_video_stream_profile()

    def film(self):
        began = time.perf_counter()
        for number in itertools.count():
            if self.stopped.wait(1 / 30):
                return
            streams = [(self.sensor, self.depth, np.round(self.depths / UNIT).astype(np.uint16))]
            streams += [(self.colours, self.colour, self.scene())] if self.scene else []
            for sensor, profile, picture in streams * self.running:
                frame = rs.software_video_frame()
                frame.pixels, frame.profile = picture.reshape(len(picture), -1), profile
                frame.stride, frame.bpp = picture.strides[:2]
                frame.frame_number, frame.timestamp = number, 1e3 * (time.perf_counter() - began)
                sensor.on_video_frame(frame)


@pytest.fixture
def plugged(monkeypatch, tmp_path):
    from jaxsar.streams.sources import realsense

    monkeypatch.chdir(tmp_path)
    devices = [first := Device("841")]
    monkeypatch.setattr(realsense, "plugged_in", lambda: [each.device for each in devices if each.running])
    monkeypatch.setattr(realsense, "_SILENCE", 0.5)
    (thread := threading.Thread(target=first.film)).start()
    yield devices
    first.stopped.set()
    thread.join()


def test_the_saved_cameras_agree_with_the_librarys_own_projection(plugged):
    from jaxsar.streams.sources.realsense import colour_camera

    assert command("calibrate", "depth", "realsense", "--size", "480x360", "--out", "d.yml") == 0
    (device,), depth = plugged, jaxsar.load_camera("d.yml").looking((0.3, 1, 2), (0, 1.2, 0))
    colour = colour_camera("realsense", depth)
    for pixel in ([10, 80], [240, 180], [470, 300]):
        point = rs.rs2_deproject_pixel_to_point(device.depth.get_intrinsics(), pixel, 1.5)
        wanted = rs.rs2_transform_point_to_point(device.extrinsics, point)
        wanted = rs.rs2_project_point_to_pixel(device.colour.get_intrinsics(), wanted)
        point = depth.camera_from_world.inverse().apply(np.array(point))
        np.testing.assert_allclose([depth.project(point), colour.project(point)], [pixel, wanted], atol=0.05)


def room(camera):
    """The point that each pixel sees: of a slanting board, or of the wall behind it."""
    rays = np.asarray(camera.rays(np.indices(camera.size[::-1])[::-1].transpose(1, 2, 0)))
    rays, eye = rays @ np.asarray(camera.camera_from_world.rotation().as_matrix()), np.asarray(camera.position)
    board, wall = (eye + rays * ((far - eye @ normal) / (rays @ normal))[..., None] for normal, far in PLANES)
    return np.where((np.abs(board[..., :2]) < 0.25).all(axis=-1, keepdims=True), board, wall)


def test_a_projector_is_calibrated_on_the_room_with_no_board(plugged, monkeypatch):
    from jaxsar.streams.sources.realsense import colour_camera

    assert command("calibrate", "depth", "realsense", "--size", "480x360", "--out", "d.yml") == 0
    (device,), depth, window = plugged, jaxsar.load_camera("d.yml"), Rig(None)
    projector = jaxsar.Camera.from_opencv(
        window.size, PROJECTOR.to_opencv()[2], np.zeros(5), (0.1, 0.1, 0), (-0.2, 0, 0)
    )
    true, lit_by = (
        room(depth)[..., 2],
        np.asarray(projector.project(room(colour_camera("realsense", depth))), np.float32),
    )
    device.depths = true * (1 + 1e-3 * true * np.random.default_rng(0).normal(size=true.shape))
    device.scene = lambda: cv2.cvtColor(
        cv2.remap(window._sent[-1][1] // 2, lit_by, None, cv2.INTER_LINEAR) + 20, cv2.COLOR_GRAY2RGB
    )
    monkeypatch.setattr("jaxsar.cli.stripe_collection.Window", lambda _: window)
    assert (
        command("calibrate", "projector", "p.csv", "--collect", "realsense", "--camera", "d.yml", "--out", "p.toml")
        == 0
    )
    places = np.random.default_rng(0).uniform([-0.25, -0.25, 1.2], [0.25, 0.25, 1.7], (100, 3))
    assert np.abs(jaxsar.load_projector("p.toml").project(places) - projector.project(places)).max() < 0.7
    assert device.colours.get_option(rs.option.exposure) == 167


def test_a_feed_gives_metres_and_outlasts_being_unplugged(plugged):
    with jaxsar.CameraFeed("realsense:841", FRONT.size, depth=True) as feed:
        np.testing.assert_allclose(feed.next().picture, plain(0.0), atol=UNIT)
        plugged[0].running = False
        eventually(lambda: feed.trouble == "no RealSense is plugged in")
        plugged[0].running, count = True, feed.counts.frames
        eventually(lambda: feed.counts.frames > count and not feed.trouble)


@pytest.mark.parametrize(
    ("name", "message"), [("realsense", "realsense:77 or realsense:841"), ("realsense:841", "it has 480x360 at 30 Hz")]
)
def test_a_wrong_camera_or_mode_is_named(plugged, capsys, name, message):
    plugged.append(Device("77"))
    assert command("calibrate", "depth", name, "--out", "d.yml") != 0 and message in capsys.readouterr().err


@pytest.mark.optimised
def test_a_show_follows_a_plain_cloth(plugged):
    jaxsar.save_camera("front.yml", FRONT)
    cloth = SHEET.cloth(truth([0])[0], [0, 1, 0])
    jaxsar.save_model("cloth.jaxsar", jaxsar.ClothTracker(cloth, jaxsar.LocalKalman(), learner=None))
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        outputs = "--osc", receiver.getsockname()[1], "--save-show", "show.toml", "--duration", 3
        assert (
            command("live", "realsense", "--depth", "--camera", "front.yml", "--model", "cloth.jaxsar", *outputs) == 0
        )
        receiver.settimeout(5)
        _, markers = OscBundle(receiver.recv(65536))
    assert rms(np.reshape(markers.params, (-1, 3)) - truth([0])[0]) < 0.005
    assert "depth = true" in Path("show.toml").read_text()
