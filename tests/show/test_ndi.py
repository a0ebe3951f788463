"""NDI's own library is the peer. It opens ports and searches, so it runs in a network namespace with only loopback."""

import json
import os
import signal
import subprocess
import sys
import threading
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from helpers import eventually
from mocap import guessed_tracker, waving
from pythonosc.udp_client import SimpleUDPClient

import jaxsar

cyndilib = pytest.importorskip("cyndilib")
SHOW = """
page = ""
control = "127.0.0.1:9001"
find_ndi = true
source.main.take = "take.csv"
cloth.main = { model = "model", picture = "ndi://arena - Composition", fit = "stretch" }
projector.front = { calibration = "projector.toml", ndi = "front" }
"""
SAVED = Path("show.toml")
RED, GREEN, BLUE, DARK = (200, 0, 0), (0, 200, 0), (0, 0, 200), (0, 0, 0)


class Artist(threading.Thread):
    """It sends a picture whose top and bottom halves have one colour each."""

    def __init__(self, name, size, top, bottom):
        super().__init__(daemon=True)
        self.ended, self.sender, frame = threading.Event(), cyndilib.Sender(name), cyndilib.VideoSendFrame()
        frame.set_resolution(*size)
        frame.set_frame_rate(Fraction(20))
        frame.set_fourcc(cyndilib.FourCC.RGBA)
        self.sender.set_video_frame(frame)
        self.pixels = np.repeat(np.uint8([(*top, 255)[:4], (*bottom, 255)[:4]]), size[0] * size[1] // 2, axis=0)
        self.sender.open()
        self.start()

    def run(self):
        with self.sender:
            while not self.ended.is_set():
                self.sender.write_video(self.pixels.ravel())

    def stop(self):
        self.ended.set()
        self.join()


def evening(show, log):
    def wait_for_light(top, bottom):
        def shown():
            receiver.frame_sync.capture_video()
            picture = frame.get_array().reshape(frame.yres, -1, 4) if frame.xres == 640 else np.full((400, 640, 4), 99)
            return np.allclose(picture[[150, 250, 5], 320, :3], [top, bottom, DARK], atol=30)  # NDI is lossy

        eventually(shown, 30)

    from jaxsar.render.projection.ndi import Output

    Artist("other", (64, 64), GREEN, BLUE)
    with pytest.raises(jaxsar.InputError, match="may have that name"):
        Output("other", (64, 64), 60)
    controls = SimpleUDPClient("127.0.0.1", 9001)
    eventually(lambda: "ndi://arena - Composition is not being sent" in log.read_text(), 120)
    finder = cyndilib.Finder()
    eventually(lambda: len(set(finder.update_sources())) == 2)
    found = {source.stream_name: source for source in finder}
    formats = {"color_format": cyndilib.RecvColorFormat.RGBX_RGBA, "bandwidth": cyndilib.RecvBandwidth.highest}
    receiver = cyndilib.Receiver(**formats)
    receiver.set_source(found["front"])
    receiver.frame_sync.set_video_frame(frame := cyndilib.VideoFrameSync())
    wait_for_light(DARK, DARK)

    artist = Artist("Arena - Composition", (650, 362), RED, GREEN)
    wait_for_light(RED, GREEN)
    artist.stop()
    artist = Artist("Arena - Composition", (320, 240), BLUE, (*RED, 128))
    wait_for_light(BLUE, (100, 0, 0))
    controls.send_message("/jaxsar/set/blackout", 1)
    wait_for_light(DARK, DARK)
    controls.send_message("/jaxsar/set/blackout", 0)

    other = f"ndi://{found['other'].name}"
    eventually(lambda: controls.send_message("/jaxsar/set/cloth/main/picture", other) or other in SAVED.read_text())
    wait_for_light(GREEN, BLUE)
    show.terminate()
    assert show.wait(30) == 128 + signal.SIGTERM
    wait_for_light(DARK, DARK)


def test_a_show_takes_a_stream_that_comes_and_goes_and_sends_its_picture(tmp_path, desktop, opengl, isolated):
    take = waving(3, 3, seconds=3)
    middle = take.positions[0].mean(axis=0)
    projector = jaxsar.Camera((640, 400), (500, 500), (319.5, 199.5)).looking(middle + np.eye(3)[2], middle)
    jaxsar.write_take(tmp_path / "take.csv", take)
    jaxsar.save_model(tmp_path / "model", guessed_tracker(take, 3, 3))
    jaxsar.save_projector(tmp_path / "projector.toml", projector)
    (tmp_path / SAVED).write_text(SHOW)
    # With no Avahi, NDI asks the addresses in this file. Senders share a port, and any one of them answers a call.
    addresses = ",".join(f"127.0.0.{last}" for last in range(1, 25))
    (tmp_path / "ndi-config.v1.json").write_text(json.dumps({"ndi": {"networks": {"ips": addresses}}}))
    variables = os.environ | {"NDI_CONFIG_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[1])}
    variables["DBUS_SYSTEM_BUS_ADDRESS"] = "unix:path=none"  # the machine's own Avahi would announce the streams
    line = [*isolated, "sh", "-c", 'ip link set lo up && exec "$@"', "sh", sys.executable, __file__]
    run = subprocess.run(line, cwd=tmp_path, env=variables, timeout=400)
    assert run.returncode == 0, (tmp_path / "log").read_text()[-2000:]


def test_a_film_cannot_be_made_from_a_live_picture():
    with pytest.raises(jaxsar.InputError, match="only live and show"):
        jaxsar.Texture("NDI://Arena", None)


if __name__ == "__main__":
    with (
        Path("log").open("w") as log,
        subprocess.Popen([sys.executable, "-m", "jaxsar", "show", SAVED], stderr=log) as show,
    ):
        try:
            evening(show, Path("log"))
        finally:
            show.kill()
