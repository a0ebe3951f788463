import numpy as np
import pytest

from jaxsar.io.clocks import even_times

WRITTEN = {
    "rounded": lambda times: times.round(3),
    "cut short": lambda times: np.floor(times * 1000 + 1e-9) / 1000,
    "hundredths": lambda times: times.round(2),
    "three figures": lambda times: np.array([float(f"{time:.2e}") for time in times]),
}


@pytest.mark.parametrize("form", WRITTEN)
@pytest.mark.parametrize("rate", [30_000 / 1001, 60, 120])
def test_an_even_clock_comes_back_with_no_rate_given(form, rate):
    times = np.arange(1500) / rate
    np.testing.assert_allclose(even_times(WRITTEN[form](times)), times, atol=1e-9)


def test_lost_frames_and_an_odd_start_are_allowed_for():
    frames = np.delete(np.arange(500.0), [3, 70, 71, 400])
    times = 1.6e9 + 0.1234 + frames / 120
    for known in ((), (frames, [120])):
        restored = even_times(times.round(3), *known)
        np.testing.assert_allclose(np.diff(restored), np.diff(times), atol=1e-6)
        assert abs(restored[0] - times[0]) < 2e-4


@pytest.mark.parametrize(
    "times",
    [
        np.delete(np.arange(100) / 100, 50),
        np.delete(np.arange(400) / 100, [20, 31, 200, 390]),
        np.insert(np.arange(100) / 100, 50, 0.5),
        (np.arange(300) / 60 + np.random.default_rng(0).normal(0, 1e-3, 300)).round(3),
    ],
    ids=["a lost frame", "lost frames", "a repeated row", "jitter"],
)
def test_a_clock_that_is_really_uneven_is_left_alone(times):
    np.testing.assert_array_equal(even_times(times), times)
