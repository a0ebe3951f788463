import re

import numpy as np
import pytest
from helpers import command

from jaxsar.io.video import VideoFrame, write_video


def film(path, lights, rate, seconds, saved_rate=None, brightness=180):
    """Each light is a region, the moments when it comes on, and for how long. A hand passes too."""
    random, frames = np.random.default_rng(0), []
    for index in range(round(rate * seconds)):
        picture = random.normal(40, 3, (48, 64))
        picture[40:, : 1 + index * 63 // round(rate * seconds)] += 70
        for region, starts, duration in lights:
            overlap = np.minimum((index + 1) / rate, starts + duration) - np.maximum(index / rate, starts)
            picture[region] += brightness * rate * overlap.clip(0).sum()
        frames.append(
            VideoFrame(index / (saved_rate or rate), np.repeat(picture.clip(0, 255).astype(np.uint8)[..., None], 3, 2))
        )
    write_video(path, frames, saved_rate or rate)
    return path


PRESSES = np.array([0.2013, 0.9071, 1.5532, 2.3109])
LED, SCREEN = (np.s_[20:24, 4:8], PRESSES, 0.3), (np.s_[4:36, 24:60], PRESSES + 0.0733, 0.3)


@pytest.mark.parametrize("options", [(), ("--frame-rate", 240), ("--led", "5,21", "--flash", "40,20")])
def test_latency_is_measured_to_a_fraction_of_a_frame(tmp_path, capsys, options):
    video = film(tmp_path / "slow.mp4", [LED, SCREEN], 240, 3, 30 if "--frame-rate" in options else None)
    assert command("calibrate", "latency", video, *options) == 0
    printed = capsys.readouterr().out
    assert "4 flashes" in printed
    assert float(re.search(r"Delay: (\S+) ms", printed)[1]) == pytest.approx(73.3, abs=0.6)


def test_a_video_without_two_lights_and_a_broken_one_are_refused(tmp_path, capsys):
    assert command("calibrate", "latency", film(tmp_path / "one.mp4", [SCREEN], 240, 3)) == 1
    assert "only one light" in capsys.readouterr().err
    (tmp_path / "broken.mp4").write_bytes((tmp_path / "one.mp4").read_bytes()[:3000])
    assert command("calibrate", "latency", tmp_path / "broken.mp4") == 1
    assert "broken.mp4 cannot be read as a video" in capsys.readouterr().err


def test_the_true_frame_rate_is_found_from_flashes_that_may_straddle_or_fail(tmp_path, capsys):
    flashes = np.delete(0.3 + np.arange(20), 7)
    frames = film(tmp_path / "led.mp4", [(LED[0], flashes, 0.001)], 240.386, 20, 30, brightness=750)
    assert command("calibrate", "frame-rate", frames) == 0
    printed = capsys.readouterr().out
    assert re.search(r"19 flashes, of which [3-6] straddle", printed)
    assert float(re.search(r"Frame rate: (\S+)", printed)[1]) == pytest.approx(240.386, abs=0.001)
