import itertools
import re

import cv2
import numpy as np
import openpyxl
import pytest
from helpers import command
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import curve_fit

import jaxsar
from jaxsar.io.columns import read_series
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.objects.motion.filtering import noise_of
from jaxsar.objects.motion.models import Flight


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
    assert figure(printed, "gravity") == pytest.approx(9.81, rel=0.002)
    assert figure(printed, "lands at time") == pytest.approx(0.2 + landing, abs=0.005)
    assert figure(printed, "lands at x") == pytest.approx((30 + 200 * landing) / 150, abs=0.01)
    assert read_series(tmp_path / "estimates.csv", lambda _: ["y_acceleration"])[1][-1] == pytest.approx(
        -9.81, rel=0.02
    )


@pytest.mark.parametrize("frequency", [0, 20])
def test_uneven_times_do_not_pass_for_noise(frequency):
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.005, 0.03, 2000))
    path = np.sin(frequency * times) if frequency else -9.81 / 2 * times**2 / 100
    assert noise_of(times, path + random.normal(0, 0.001, 2000), frequency) == pytest.approx(0.001, rel=0.15)


def test_the_doubt_about_gravity_is_honest():
    times, random = np.arange(100) / 240, np.random.default_rng(0)
    heights = 2 - 9.81 / 2 * times**2 + random.normal(0, 0.002, (60, 100))
    values, doubts = np.transpose([jaxsar.estimate_fall(times, each, find_flight=False).gravity for each in heights])
    assert np.sqrt(np.mean(((values - 9.81) / doubts) ** 2)) == pytest.approx(1, abs=0.3)


def test_drag_is_told_from_gravity_and_a_bounce_is_left_out():
    times, terminal = np.arange(100) / 30, 12
    landing = terminal / 9.81 * np.arccosh(np.exp(25 * 9.81 / terminal**2))
    heights = np.abs(25 - terminal**2 / 9.81 * np.log(np.cosh(9.81 * times / terminal)))
    fall = jaxsar.estimate_fall(times, heights + np.random.default_rng(0).normal(0, 0.01, 100))
    for (value, doubt), true in ((fall.gravity, 9.81), (fall.terminal_speed, 12), (fall.landing(0)[0], landing)):
        assert abs(value - true) < 3 * doubt < 0.04 * true


def test_light_damping_is_as_sharp_as_least_squares_and_its_doubt_is_honest():
    def swing(times, decay, frequency, phase, size, rest):
        return rest + size * np.exp(-decay * times) * np.cos(frequency * times + phase)

    times, true = np.arange(600) / 60, (0.01, 5, 1, 1, 0)
    trials = swing(times, *true) + np.random.default_rng(0).normal(0, 0.03, (25, 600))
    values, doubts = np.transpose([jaxsar.estimate_oscillation(times, each).decay_rate for each in trials])
    np.testing.assert_allclose(values, [curve_fit(swing, times, each, true)[0][0] for each in trials], atol=1e-5)
    assert np.sqrt(np.mean(((values - 0.01) / doubts) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("shown", [np.sin, np.positive])
def test_a_wide_pendulum_gives_its_small_swing_frequency_and_its_angle(shown):
    times = np.arange(600) / 60
    path = solve_ivp(
        lambda _, at: [at[1], -25 * np.sin(at[0]) - 0.1 * at[1]], (0, 10), [1.2, 0], "DOP853", times, rtol=1e-9
    )
    found = jaxsar.estimate_oscillation(times, shown(path.y[0]) + np.random.default_rng(0).normal(0, 0.003, 600))
    estimates = [found.natural_frequency.value, found.decay_rate.value, found.widest_angle.value]
    np.testing.assert_allclose(estimates, [5, 0.05, 1.2], rtol=0.01)


def test_a_poor_fit_is_a_warning_with_wide_doubts():
    times = np.arange(600) / 60
    with pytest.warns(UserWarning, match="does not follow a damped spring"):
        period = jaxsar.estimate_oscillation(times, np.cos(5 * times) + 0.5 * np.cos(6 * times)).period
    assert period.doubt > 0.01 * period.value
    with pytest.warns(UserWarning, match="does not follow a free flight"):
        jaxsar.estimate_fall(times[:100], np.abs(2 - 4.9 * times[:100] ** 2), find_flight=False)


def test_a_folder_of_frames_needs_its_rate_and_a_wrong_one_is_noticed(tmp_path, capsys):
    for frame in range(24):
        picture, centre = (
            np.zeros((240, 160), np.uint8),
            (640 + 40 * frame, round(320 + 1600 * 4.905 * (frame / 40) ** 2)),
        )
        Image.fromarray(cv2.circle(picture, centre, 80, 255, -1, cv2.LINE_AA, 4)).save(tmp_path / f"{frame}.png")
    line = ("motion", tmp_path, "--kind", "fall", "--scale", 100)
    assert command(*line) == 1
    assert command(*line, "--frame-rate", 40) == 0
    printed = capsys.readouterr()
    assert (figure(printed.out, "gravity"), "Warning" in printed.err) == (pytest.approx(9.81, rel=0.02), False)
    assert command(*line, "--frame-rate", 30) == 0
    assert "gravity on Earth" in capsys.readouterr().err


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
    np.savetxt(tmp_path / "noise.txt", np.c_[np.arange(200) / 30, np.random.default_rng(0).normal(size=200)])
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


def test_an_acceleration_that_wanders_widens_the_doubt_about_gravity():
    """A camera looks up at the drop, which stretches its lower part and hides the drag."""
    times = np.arange(45) / 15
    fallen = 25**2 / 9.81 * np.log(np.cosh(9.81 * times / 25))
    heights = 40 - fallen * (1 + 0.2 * (fallen / 35) ** 2) + np.random.default_rng(0).normal(0, 0.005, 45)
    fall = jaxsar.estimate_fall(times, heights, find_flight=False)
    plain = fall.fit.estimate(fall.law.gravity)
    assert abs(fall.gravity.value - 9.81) < min(2 * fall.gravity.doubt, abs(plain.value - 9.81) / 2)


def test_the_interval_of_a_fall_under_gusts_holds_the_truth():
    times, held = np.arange(75) / 30, 0
    fallen = np.log(np.cosh((9.81 * 0.02) ** 0.5 * times)) / 0.02
    for random in map(np.random.default_rng, range(40)):
        gusts = random.normal(0, 0.1, 75).cumsum().cumsum().cumsum() / 30**2
        found = jaxsar.estimate_fall(times, gusts - fallen + random.normal(0, 0.005, 75), find_flight=False).gravity
        held += abs(found.value - 9.81) < 1.96 * found.doubt < 2.5
    assert held >= 36


def test_a_sheet_and_a_run_are_chosen_and_a_default_is_told(tmp_path, capsys):
    book, random = openpyxl.Workbook(), np.random.default_rng(0)
    for title, gravities in (("Earth", (9.81, 9.81)), ("Far away", (1.62, 3.71))):
        sheet = book.create_sheet(title)
        sheet.append(["Drop", "Time (s)", "Height (m)"])
        for (drop, gravity), time in itertools.product(enumerate(gravities), np.arange(20) / 20):
            sheet.append([drop, time, 4e6 - gravity / 2 * time**2 + random.normal(0, 1e-3)])
    book.save(tmp_path / "drops.xlsx")
    line = ("motion", tmp_path / "drops.xlsx", "--kind", "fall")
    assert command(*line) == 0
    printed = capsys.readouterr()
    assert figure(printed.out, "gravity") == pytest.approx(9.81, abs=0.03)
    assert all(word in printed.err for word in ("only 'Earth'", "--sheet", "--run"))
    assert command(*line, "--sheet", "far away", "--run", 2) == 0
    printed = capsys.readouterr().out
    assert figure(printed, "gravity") == pytest.approx(3.71, abs=0.03)
    assert figure(printed, "height") == pytest.approx(4e6 - 3.71 / 2 * 0.95**2, abs=0.005)
    assert command(*line, "--sheet", 3) == command(*line, "--run", 3) == 1
