import re

import cv2
import numpy as np
import pytest
from helpers import command
from scipy.linalg import expm

import jaxsar
from jaxsar.io.columns import read_series
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.motion.models import Flight


def figure(printed, name):
    return float(re.search(rf"(?m)^{name} +(\S+) \+/-", printed)[1])


def test_f_and_q_are_those_of_van_loans_exponential():
    drift, dt = np.eye(3, k=1), 0.3
    blocks = expm(dt * np.block([[-drift, np.diag([0, 0, 2.0])], [0 * drift, drift.T]]))
    model, step = Flight(2.0, 1.0), blocks[3:, 3:].T
    np.testing.assert_allclose(model.transition(np.arange(3.0), 0, dt), step @ np.arange(3), rtol=1e-5)
    np.testing.assert_allclose(model.process_noise(None, dt), step @ blocks[:3, 3:], rtol=1e-5)


def test_a_filmed_throw_gives_gravity_and_its_landing(tmp_path, capsys):
    """The ball is held at first, the frames are uneven, and an arm waves."""
    times, frames = np.cumsum(np.resize([0.012, 0.021], 60)) - 0.012, []
    for time in times:
        flown, picture = max(time - 0.2, 0), np.full((240, 320, 3), 60, np.uint8)
        centre = 16 * np.array([30 + 200 * flown, 239 - 150 * (0.6 + 3.5 * flown - 9.81 / 2 * flown**2)])
        cv2.circle(picture, centre.round().astype(int).tolist(), 80, (250, 200, 40), -1, cv2.LINE_AA, 4)
        cv2.line(picture, (319, 230), (round(280 + 30 * np.sin(9 * time)), 150), (220, 170, 150), 14)
        frames.append(VideoFrame(time, picture))
    write_video(tmp_path / "throw.mp4", frames, 60)
    assert command("motion", tmp_path / "throw.mp4", "--kind", "fall", "--scale", 150, "--out", tmp_path) == 0
    printed, landing = capsys.readouterr().out, (3.5 + (3.5**2 + 2 * 9.81 * 0.6) ** 0.5) / 9.81
    assert figure(printed, "gravity") == pytest.approx(9.81, rel=0.02)
    assert figure(printed, "lands at time") == pytest.approx(0.2 + landing, abs=0.005)
    assert figure(printed, "lands at x") == pytest.approx((30 + 200 * landing) / 150, abs=0.01)
    assert read_series(tmp_path / "estimates.csv", lambda _: ["y_acceleration"])[1][-1] == pytest.approx(
        -9.81, rel=0.02
    )


def test_the_doubt_about_gravity_is_honest():
    times, random = np.arange(100) / 240, np.random.default_rng(0)
    heights = 2 - 9.81 / 2 * times**2 + random.normal(0, 0.002, (60, 100))
    values, doubts = np.transpose([jaxsar.estimate_fall(times, each, find_flight=False).gravity for each in heights])
    assert np.sqrt(np.mean(((values - 9.81) / doubts) ** 2)) == pytest.approx(1, abs=0.3)


def test_an_oscillators_parameters_are_recovered_from_a_spreadsheet(tmp_path, capsys):
    times = np.arange(600) / 60
    swing = 12 * np.exp(-0.04 * 4.37 * times) * np.cos(4.37 * (1 - 0.04**2) ** 0.5 * times + 1)
    rows = [
        f"{1e3 * t:.2f};{x:.2f}"
        for t, x in zip(times, 80 + swing + np.random.default_rng(0).normal(0, 0.1, 600), strict=True)
    ]
    rows[77] = rows[77].split(";")[0] + ";"
    (tmp_path / "band.csv").write_text(
        "Weight on a band\nTime (ms);Y (cm)\n" + "\n".join(rows).replace(".", ","), "utf-16"
    )
    assert command("motion", tmp_path / "band.csv", "--kind", "oscillator", "--mass", 0.138, "--out", tmp_path) == 0
    printed = capsys.readouterr().out
    assert figure(printed, "damping ratio") == pytest.approx(0.04, rel=0.02)
    assert figure(printed, "spring constant") == pytest.approx(0.138 * 4.37**2, rel=0.002)
    assert figure(printed, "down to 5 % at time") == pytest.approx(np.log(20) / (0.04 * 4.37), rel=0.05)


@pytest.mark.parametrize(
    ("kind", "message"), [("fall", "nothing falls freely"), ("oscillator", "no oscillation stands out")]
)
def test_noise_alone_is_refused(tmp_path, capsys, kind, message):
    np.savetxt(tmp_path / "noise.txt", np.c_[np.arange(200), np.random.default_rng(0).normal(size=200)])
    assert command("motion", tmp_path / "noise.txt", "--kind", kind) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "flags", "title", "value", "share"),
    [
        ("osp_balltoss/BallTossOut.mp4", "--kind fall --scale 398.7", "gravity", 9.81, 0.05),
        ("pendulum/pendulum.mp4", "--kind oscillator", "period", 2.63, 0.01),
        ("spring_cart/simple_oscillation.csv", "--kind oscillator", "frequency", 0.9644, 0.005),
    ],
)
def test_real_recordings(recordings, capsys, name, flags, title, value, share):
    assert command("motion", recordings / "camera/motion" / name, *flags.split()) == 0
    assert figure(capsys.readouterr().out, title) == pytest.approx(value, rel=share)
