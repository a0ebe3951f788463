"""One show of two cloths runs through all of these, driven from outside by liblo's tools and by Chromium."""

import base64
import contextlib
import http.client
import io
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
import tomllib
from dataclasses import replace

import numpy as np
import psutil
import pytest
from helpers import eventually
from mocap import guessed_tracker, waving
from PIL import Image, ImageGrab
from playwright.sync_api import expect, sync_playwright
from pythonosc.osc_message import OscMessage
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import jaxsar
from jaxsar.show.page import process
from jaxsar.streams.worker import PROCESSES

TAKE = replace(waving(3, 3, seconds=3), names=("<script>$a^$", *"bcdefghi"))
LEFT = TAKE.positions[0]
RIGHT = LEFT + np.array([0.6, 0, 0])
PROJECTOR = jaxsar.Camera((640, 400), (500, 500), (319.5, 199.5)).looking((0.5, 1.3, 1), (0.5, 1.3, 0))
SHOW = """
page = "127.0.0.1:0"
control = "127.0.0.1:0"
fade_after = 0.5
fade_time = 0.2
source.beacons = {{ stream = "rttrpm://:{stream}", record = "takes" }}
cloth.left = {{ model = "model", markers = "left:*", picture = "white" }}
cloth.right = {{ model = "model", markers = "right:*", picture = "white" }}
projector.hidden = {{ calibration = "projector.toml", on = false }}
projector.front = {{ calibration = "projector.toml" }}
osc = [{{ address = {plain} }}, {{ address = {bundle}, layout = "bundle", cloths = "right" }}]
"""


def listener():
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.bind(("127.0.0.1", 0))
    opened.settimeout(60)
    return opened


class Evening:
    """`points` is what the capture system sees, and None makes it silent."""

    def __init__(self, folder, display):
        self.folder, self.display, self.points, self.log = folder, display, np.r_[LEFT, RIGHT], folder / "log"
        self.plain, self.bundle, self.ended, self.heard = listener(), listener(), threading.Event(), {}
        with listener() as probe:
            self.stream = probe.getsockname()[1]
        ports = {name: getattr(self, name).getsockname()[1] for name in ("plain", "bundle")}
        (folder / "show.toml").write_text(SHOW.format(stream=self.stream, **ports))

    def serve(self):
        names = [f"{cloth}:{name}" for cloth in ("left", "right") for name in TAKE.names]
        take = jaxsar.Take(np.arange(30_000) / 50, np.zeros((30_000, 18, 3)), names)
        with jaxsar.RttrpmReplay(take, f":{self.stream}") as server:
            for frame in range(len(take)):
                if self.ended.wait(0.02):
                    return
                if (points := self.points) is not None:
                    take.positions[frame] = points
                    server.send(server.packets(frame)[0])

    def hear(self):
        while packet := self.plain.recv(65_507):
            self.heard[packet[: packet.index(0)].decode().removeprefix("/jaxsar/cloth/")] = packet

    def last(self, name):
        eventually(lambda: name in self.heard)
        return OscMessage(self.heard[name]).params

    def printed(self, pattern):
        eventually(lambda: re.search(pattern, self.log.read_text()) or self.process.poll() is not None, 240)
        return re.findall(pattern, self.log.read_text())[0]

    def set(self, control, kinds, *values):
        port = self.printed(r"over OSC at 127.0.0.1:(\d+)")
        subprocess.run(["oscsend", "127.0.0.1", port, f"/jaxsar/set/{control}", kinds, *map(str, values)], check=True)

    def saved(self):
        return tomllib.loads((self.folder / "show.toml").read_text())

    def wait_for_light(self, left, right):
        """At the middle of each cloth."""
        eventually(
            lambda: np.allclose(
                np.asarray(ImageGrab.grab(xdisplay=self.display))[200, [170, 470]], [left, right], atol=3
            )
        )


WHITE, DARK, RED = (255, 255, 255), (0, 0, 0), (200, 0, 0)


@pytest.fixture(scope="module")
def show(tmp_path_factory, x_display, opengl):
    if not (shutil.which("oscsend") and shutil.which("chromium")):
        pytest.skip("this needs liblo-tools and Chromium, which .ci/run installs")
    show = Evening(folder := tmp_path_factory.mktemp("evening"), x_display)
    jaxsar.save_model(folder / "model", guessed_tracker(TAKE, 3, 3))
    jaxsar.save_projector(folder / "projector.toml", PROJECTOR)
    jaxsar.write_take(folder / "rehearsal.csv", replace(TAKE, names=[f"left:{name}" for name in TAKE.names]))
    Image.new("RGB", (8, 8), RED).save(folder / "red.png")
    with show.log.open("w") as log, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", x_display)
        patch.delenv("WAYLAND_DISPLAY", raising=False)
        show.process = psutil.Popen([sys.executable, "-m", "jaxsar", "show", folder / "show.toml"], stderr=log)
    threads = [threading.Thread(target=job, daemon=True) for job in (show.serve, show.hear)]
    try:
        show.printed("The show is running")
        for thread in threads:
            thread.start()
        yield show
    finally:
        show.ended.set()
        show.plain.sendto(b"", show.plain.getsockname())
        if show.process.poll() is None:
            show.process.kill()
        show.process.wait()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
        show.plain.close()
        show.bundle.close()


def test_liblo_reads_every_plain_message_and_the_mesh_is_the_cloth(show):
    eventually(lambda: show.last("right/frame")[2] == show.last("left/frame")[2] == 9)
    # The triangles are the last of a layout to be sent, and fill seven messages.
    eventually(lambda: all(f"{cloth}/triangles/{n}" in show.heard for cloth in ("left", "right") for n in range(7)))
    sent = dict(show.heard)
    assert max(map(len, sent.values())) <= 1472
    with listener() as probe:
        address = probe.getsockname()
    dump = show.folder / "dump"
    with dump.open("w") as out, subprocess.Popen(["oscdump", "-L", str(address[1])], stdout=out) as liblo:

        def has_all():
            for packet in sent.values():
                show.bundle.sendto(packet, address)
            return len({line.split()[1] for line in dump.read_text().split("\n")[:-1]}) == len(sent)

        try:
            eventually(has_all)
        finally:
            liblo.kill()
    read = {words[1]: words[2:] for words in map(str.split, dump.read_text().split("\n")[:-1])}
    assert {kind for words in read.values() for kind in words[0]} == set("ifs")

    def joined(name, skipped):
        parts = sorted((key for key in read if f"right/{name}/" in key), key=lambda key: int(key.split("/")[-1]))
        return [value.strip('"') for key in parts for value in read[key][1 + skipped :]]

    uv, vertices = np.array(joined("uv", 1), float).reshape(-1, 2), np.array(joined("vertices", 2), float)
    np.testing.assert_allclose(vertices.reshape(-1, 3), np.c_[uv * [0.4, -0.4], np.zeros(289)] + RIGHT[0], atol=0.01)
    sides = np.diff(uv[np.array(joined("triangles", 1), int).reshape(-1, 3)], axis=1)
    assert abs(np.linalg.det(sides).sum()) / 2 == pytest.approx(1)
    assert tuple(joined("names", 1)) == TAKE.names
    assert show.bundle.recv(65_507).startswith(b"#bundle")


def test_another_program_can_draw_a_projectors_view(show):
    view, projection = (
        np.reshape(show.last(f"/jaxsar/projector/front/{each}"), (4, 4)) for each in ("view", "projection")
    )
    size, clip = show.last("/jaxsar/projector/front/lens")[:2], np.c_[LEFT, np.ones(9)] @ view @ projection
    pixels = (clip[:, :2] / clip[:, 3:] * [1, -1] + 1) / 2 * size - 0.5
    np.testing.assert_allclose(pixels, PROJECTOR.project(LEFT), atol=0.01)
    assert show.last("left/up") == [0, 1, 0]


def test_osc_drives_the_light_and_a_second_projector_takes_half_of_it(show):
    show.wait_for_light(WHITE, WHITE)
    show.set("cloth/right/picture", "s", "red.png")
    show.wait_for_light(WHITE, RED)
    show.set("blackout", "f", 1)
    show.wait_for_light(DARK, DARK)
    show.set("blackout", "i", 0)
    show.set("projector/hidden/on", "i", 1)
    show.wait_for_light(*np.multiply([WHITE, RED], 0.5 ** (1 / 2.2)))
    show.set("projector/hidden/on", "i", 0)
    show.set("cloth/left/picture", "s", "../elsewhere.png")
    assert "elsewhere.png" in show.printed("there is no picture .*")


def test_a_lost_cloth_fades_and_the_heartbeat_tells_a_dead_stream(show):
    show.points = np.r_[LEFT, np.nan * RIGHT]
    show.wait_for_light(WHITE, DARK)
    eventually(lambda: show.last("right/heartbeat")[1:] == ["lost", 0])
    show.points = None
    eventually(lambda: show.last("left/heartbeat")[1:] == ["silent", 0])
    show.points = np.r_[LEFT, RIGHT]
    eventually(lambda: show.last("left/heartbeat")[1:] == show.last("right/heartbeat")[1:] == ["tracking", 1])
    show.wait_for_light(WHITE, RED)


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("this needs Chromium, which .ci/run installs")
    with sync_playwright() as driver:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        expect.set_options(timeout=60_000)
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def page(show, browser):
    page, failures = browser.new_page(viewport={"width": 820, "height": 1180}), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: failures.append(error))
    page.goto(show.printed(r"page is at (\S+)"))
    expect(page.get_by_role("status")).to_have_text("show")
    yield page
    if folder := os.environ.get("JAXSAR_TEST_PICTURES"):
        page.screenshot(path=f"{folder}/{time.time()}.png")
    page.close()
    assert failures == []


def test_the_page_tells_of_markers_and_plays_a_take(show, page):
    show.points = np.r_[LEFT[:8], np.nan * LEFT[:1], RIGHT]
    expect(page.get_by_text("Missing: i")).to_be_visible()
    expect(page.get_by_text("with no forecast").first).to_be_visible()
    show.points = np.r_[np.nan * LEFT[:1], LEFT[1:], RIGHT]
    expect(page.get_by_text("Missing: <script>$a^$")).to_be_visible()
    show.points = np.r_[LEFT, RIGHT]
    page.get_by_label("Take").select_option("rehearsal.csv")
    expect(page.get_by_text("PLAYING rehearsal.csv")).to_be_visible()
    eventually(lambda: abs(show.last("left/markers/0")[-1]) > 0.05)
    expect(page.get_by_text("No point's name fits 'right:*'")).to_be_visible()
    page.get_by_label("Take").select_option("(live)")
    show.wait_for_light(WHITE, RED)


def test_a_number_applies_when_it_is_finished_and_is_left_alone_until_then(show, page):
    box = page.get_by_label("Delay, ms", exact=True)
    box.fill("")
    box.press_sequentially("120", delay=400)
    show.set("delay", "f", 0.05)
    eventually(lambda: show.saved().get("delay") == 0.05)
    assert box.input_value() == "120"
    box.press("Enter")
    eventually(lambda: show.saved()["delay"] == 0.12)
    box.fill("1200")
    box.blur()
    expect(page.get_by_text("Delay, ms takes a number from 0 to 1000")).to_be_visible()
    box.fill("91,5")
    page.get_by_role("button", name="Delay, ms by -1").dblclick()
    eventually(lambda: show.saved()["delay"] == 0.0895)


def test_a_fade_keeps_the_brightness(show, page):
    show.set("brightness", "f", 0.6)
    for word, level in (("Out", 0), ("In", 0.6)):
        page.get_by_role("button", name=word, exact=True).click()
        show.wait_for_light(*np.multiply([WHITE, RED], level))
    show.set("brightness", "f", 1)


def test_a_projector_shows_its_picture_and_finds_back_to_its_calibration(show, page):
    page.get_by_text("Projector front").click()
    panel = page.locator("details[open]", has_text="Projector front")
    expect(picture := panel.get_by_role("img")).to_be_visible()
    drawn = Image.open(io.BytesIO(base64.b64decode(picture.get_attribute("src").partition(",")[2])))
    np.testing.assert_allclose(np.asarray(drawn)[75, 176], RED, atol=20)
    panel.get_by_role("button", name="Turn up, degrees by 0.1").click()
    expect(panel.get_by_text("is off its calibration")).to_be_visible()
    eventually(lambda: show.saved()["projector"]["front"].get("turn") == [0, 0.1, 0])
    panel.get_by_role("button", name="Back to the calibration").click()
    expect(panel.get_by_text("is off its calibration")).to_be_hidden()
    for part in (page.get_by_role("button", name="Black out"), page.locator("canvas")):
        expect(part).to_be_in_viewport(ratio=1)
    assert page.locator("canvas").bounding_box()["height"] > 300


def test_nothing_stands_ahead_of_a_black_out_and_a_second_click_does_not_lift_it(show, page):
    """The reader is stopped, so that the take loads for ever."""
    (show.folder / "endless.csv").write_bytes((show.folder / "rehearsal.csv").read_bytes())
    known = set(show.process.children())
    page.get_by_label("Take").select_option("endless.csv")
    eventually(lambda: set(show.process.children()) - known)
    (reader,) = set(show.process.children()) - known
    reader.suspend()
    expect(page.get_by_text("Loading endless.csv")).to_be_visible()
    page.get_by_role("button", name="Black out").dblclick(delay=75)
    show.wait_for_light(DARK, DARK)
    eventually(lambda: show.saved().get("blackout"))
    page.wait_for_timeout(600)
    page.get_by_label("Take").select_option("(live)")
    reader.resume()
    expect(page.get_by_label("Loading").last).to_be_hidden()
    assert show.saved()["blackout"] and page.get_by_text("PLAYING").count() == 0
    page.get_by_role("button", name="Lift the black-out").click()
    show.wait_for_light(WHITE, RED)


def test_a_show_that_hangs_looks_stale_and_can_still_be_blacked_out(show, page):
    show.set("fade_after", "f", 600)
    eventually(lambda: show.saved()["fade_after"] == 600)
    show.process.suspend()
    try:
        expect(page.get_by_role("status")).to_contain_text("NO WORD FROM THE SHOW for 1 s")
        expect(page.get_by_label("Delay, ms", exact=True)).to_be_disabled()
        show.wait_for_light(WHITE, RED)
        page.get_by_role("button", name="Black out").click()
        show.wait_for_light(DARK, DARK)
    finally:
        show.process.resume()
    expect(page.get_by_role("status")).to_have_text("BLACKED OUT")
    show.set("blackout", "i", 0)
    show.wait_for_light(WHITE, RED)


def test_an_open_tab_connects_again_to_a_page_that_was_started_anew(show, page):
    (server,) = (each for each in show.process.children() if each.net_connections("tcp"))
    server.kill()
    expect(page.get_by_role("status")).to_contain_text("NO WORD")
    expect(page.get_by_role("status")).to_have_text("show")


def test_a_page_on_a_network_asks_for_its_token(browser, monkeypatch, tmp_path):
    monkeypatch.setattr(process.network, "is_loopback", lambda _: False)
    monkeypatch.setattr(process.platformdirs, "user_state_path", lambda *_, **__: tmp_path)
    heard, dark = [], PROCESSES.RawValue("b")
    with contextlib.closing(
        process.Page("127.0.0.1:0", "guarded", dark, lambda *message: heard.append(message))
    ) as served:
        address, token = served.open().split("#token=")
        (page := browser.new_page()).goto(f"{address}#token=wrong")
        expect(page.get_by_label("needs the token")).to_be_visible()
        with connect(address.replace("http", "ws"), proxy=None) as stranger, pytest.raises(ConnectionClosed):
            stranger.send("")
            stranger.send('["blackout", true]')
            stranger.recv()
        assert not (served.watched or heard or dark.value)
        page.get_by_label("needs the token").fill(token)
        page.get_by_role("button", name="Connect").click()
        eventually(lambda: served.watched)
        page.close()
    assert process._token() == token and len(token) > 20


def test_only_the_pages_own_origin_is_served_and_only_on_loopback(show):
    own = show.printed(r"page is at http://(\S+)")
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "A" * 22 + "=="

    def answer(path="/", **headers):
        connection = http.client.HTTPConnection(own, timeout=60)
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        connection.close()
        return response

    assert "frame-ancestors 'none'" in answer().headers["Content-Security-Policy"]
    assert answer(Origin=f"http://{own}", **upgrade).status != 403
    assert answer(Origin="http://other.invalid", **upgrade).status == 403
    assert answer(Origin="http://other.invalid", Host="other.invalid", **upgrade).status == 403
    assert answer("/?websocket=ws://other.invalid").status == 403
    processes = [show.process, *show.process.children()]
    assert {each.laddr.ip for one in processes for each in one.net_connections()} == {"127.0.0.1"}


def test_helpers_that_hang_hold_nothing_up_and_a_kill_loses_no_tuning(show):
    helpers, start = show.process.children(), show.last("left/frame")[0]
    for helper in helpers:
        helper.suspend()
    try:
        show.set("projector/front/turn", "fff", 0.5, 0, 0)
        eventually(lambda: show.last("left/frame")[0] > start + 200 and "turn" in show.saved()["projector"]["front"])
        show.process.kill()
    finally:
        for helper in helpers:
            helper.resume()
    eventually(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in helpers))
    assert show.saved()["projector"]["front"]["turn"] == [0.5, 0, 0]
    assert np.nanmax(np.abs(jaxsar.read_take(next((show.folder / "takes").glob("*.csv"))).positions[..., 2])) < 0.01
