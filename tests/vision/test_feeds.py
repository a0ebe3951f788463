import shutil
import threading
import time
from unittest import mock

import cv2
import numpy as np
import pytest
from cv2_enumerate_cameras import CameraInfo
from helpers import command, eventually
from studio import FRONT, SHEET

import jaxsar
from jaxsar.streams.sources import camera_feed, webcam


def test_a_feed_hands_out_the_newest_picture_on_the_cameras_clock(rig):
    with jaxsar.CameraFeed(0, (64, 48), frame_rate=120, exposure=0.004) as feed:
        first = feed.next()
        eventually(lambda: feed.counts.frames > 12)
        later = feed.next()
    assert later.exposed_at - first.exposed_at > 0.1
    assert later.exposed_at <= later.received_at + 1e-3
    assert feed.counts.skipped > 0
    assert (rig.settings[cv2.CAP_PROP_FRAME_WIDTH], rig.settings[cv2.CAP_PROP_EXPOSURE]) == (64, 40)
    assert "refused the frame rate (it runs at 60 Hz)" in feed.trouble


def test_an_unplugged_camera_is_reported_and_opened_again(rig):
    with jaxsar.CameraFeed(0) as feed:
        before, rig.plugged_in = feed.next(), False
        eventually(lambda: feed.trouble)
        assert "camera 0 gives no picture" in feed.trouble
        feed.newest()
        rig.plugged_in = True
        assert feed.newest(60).exposed_at > before.exposed_at
        assert feed.trouble is None


def test_a_bad_frame_costs_only_itself(rig, monkeypatch):
    read, faults = rig.read, iter([None, cv2.error("!buf.empty()"), None, (False, None), (False, None)])

    def faulty():
        if isinstance(fault := next(faults, None), Exception):
            raise fault
        return fault or read()

    monkeypatch.setattr(rig, "read", faulty)
    monkeypatch.setattr(rig, "release", released := mock.Mock())
    with jaxsar.CameraFeed(0) as feed:
        assert len({feed.next().exposed_at for _ in range(6)}) == 6
        assert feed.trouble is None and not released.called


def test_a_camera_that_is_slow_to_open_is_waited_for(rig, monkeypatch):
    monkeypatch.setattr(camera_feed, "_PATIENCE", 0.3)
    monkeypatch.setattr(rig, "set", lambda *_: time.sleep(0.4))
    with jaxsar.CameraFeed(0, (64, 48)) as feed:
        assert feed.next().picture.size


def test_the_focus_is_locked_and_linux_gets_its_automatic_settings_back(rig):
    rig.settings |= (automatic := {cv2.CAP_PROP_AUTO_EXPOSURE: 3, cv2.CAP_PROP_AUTOFOCUS: 1})
    with jaxsar.CameraFeed(0, exposure=0.004) as feed:
        feed.next()
        assert [rig.settings[each] for each in automatic] == [1, 0]
    eventually(lambda: automatic.items() <= rig.settings.items())


def test_on_macos_the_main_thread_asks_and_a_refused_exposure_hides_nothing(rig, monkeypatch):
    threads = []
    monkeypatch.setattr(webcam, "sys", mock.Mock(platform="darwin"))
    monkeypatch.setattr(cv2, "VideoCapture", lambda _: threads.append(threading.current_thread()) or rig)
    monkeypatch.setattr(rig, "set", lambda *_: False)
    rig.scene = lambda _: np.zeros(FRONT.size[::-1], np.uint8)
    feeds = [jaxsar.CameraFeed(0, exposure=0.004)]
    with jaxsar.CameraSource(jaxsar.DotReconstructor(SHEET, [FRONT]), feeds) as source:
        next(source)
        eventually(lambda: "no grid of dots is in view" in source.trouble() and "the exposure" in source.trouble())
    assert threads[0] is threading.current_thread()


def test_a_camera_is_found_by_its_name_whatever_its_number(rig, monkeypatch, capsys):
    cameras, opened = [CameraInfo(number, name, "", 0, 0, 0) for number, name in ((0, "Built-in"), (4, "BRIO 4K"))], []
    monkeypatch.setattr("cv2_enumerate_cameras.enumerate_cameras", lambda _: cameras)
    monkeypatch.setattr(cv2, "VideoCapture", lambda device: opened.append(device) or rig)
    assert command("cameras") == 0 and "4   camera:BRIO 4K" in capsys.readouterr().out
    with jaxsar.CameraFeed("camera:brio") as feed:
        feed.next()
        cameras[1].index, rig.plugged_in = 2, False
        eventually(lambda: opened[0] == 4 and opened[-1] == 2)
    with jaxsar.CameraFeed("camera:b").start() as feed:
        eventually(lambda: "fits 2 of the cameras" in str(feed.trouble))


def test_a_camera_that_never_answers_is_an_error(rig, monkeypatch):
    rig.plugged_in = False
    monkeypatch.setattr(camera_feed, "_PATIENCE", 0.5)
    with pytest.raises(jaxsar.InputError, match="camera 3 gives no"):
        next(camera_feed.filmed_by(3, None))


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_film_can_be_read_before_it_is_closed(rig, tmp_path, suffix):
    random, path = np.random.default_rng(0), tmp_path / f"seen{suffix}"
    rig.scene, rig.rate = lambda _: random.integers(0, 255, (120, 160), np.uint8), 200
    with jaxsar.CameraFeed(0) as feed, jaxsar.FilmRecorder([feed], [path]) as recorder:
        feed.start()
        eventually(lambda: path.exists() and path.stat().st_size > 2e6)
        killed = shutil.copy(path, tmp_path / f"killed{suffix}")
    times = [frame.time for frame in jaxsar.read_video(path)]
    assert 30 <= sum(1 for _ in jaxsar.read_video(killed)) <= len(times)
    assert recorder.failure is None
    with pytest.raises(jaxsar.InputError, match="never replaces"):
        jaxsar.FilmRecorder([feed], [path])
