"""On librealsense's own software device."""

import itertools
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import command, eventually
from pythonosc.osc_bundle import OscBundle
from scipy.spatial.transform import Rotation
from studio import FRONT, SHEET, plain, rms, truth

import jaxsar

rs = pytest.importorskip("pyrealsense2", exc_type=ImportError)
UNIT = 0.00025


class Device:
    def __init__(self, serial):
        self.device, self.running, self.stopped = rs.software_device(), True, threading.Event()
        self.device.register_info(rs.camera_info.serial_number, serial)
        self.sensor, colours = map(self.device.add_sensor, ("Stereo Module", "RGB Camera"))
        self.sensor.add_read_only_option(rs.option.depth_units, UNIT)
        self.depth = self.mode(self.sensor, rs.stream.depth, rs.format.z16, FRONT.size, [0] * 5)
        self.colour = self.mode(
            colours, rs.stream.color, rs.format.rgb8, (1280, 720), [-0.056, 0.065, -5e-4, 5e-4, -0.02]
        )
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
        picture = np.round(plain(0.0) / UNIT).astype(np.uint16)
        for number in itertools.count():
            if self.stopped.wait(1 / 30):
                return
            if self.running:
                frame = rs.software_video_frame()
                frame.pixels, frame.bpp, frame.stride, frame.profile = picture, 2, picture.strides[0], self.depth
                frame.frame_number, frame.timestamp = number, 1e3 * number / 30
                self.sensor.on_video_frame(frame)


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
    assert command("calibrate", "depth", "realsense", "--size", "480x360", "--out", "d.yml", "--colour", "c.yml") == 0
    (device,), depth, colour = plugged, jaxsar.load_camera("d.yml"), jaxsar.load_camera("c.yml")
    for pixel in ([10, 80], [240, 180], [470, 300]):
        point = rs.rs2_deproject_pixel_to_point(device.depth.get_intrinsics(), pixel, 1.5)
        point = rs.rs2_transform_point_to_point(device.extrinsics, point)
        wanted = rs.rs2_project_point_to_pixel(device.colour.get_intrinsics(), point)
        np.testing.assert_allclose([depth.project(point), colour.project(point)], [pixel, wanted], atol=0.05)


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
