import numpy as np
import pytest

from jaxsar.render.projection.pacing import Pacer


def misses(swap, reported=60):
    """How much later each picture shows than it was expected to. The 50th has a late wake-up."""
    pacer, now, found, random = Pacer(reported), 100.0, [], np.random.default_rng(0)
    for picture in range(200):
        now += pacer.pause(now) + random.uniform(0, 3e-4) + 0.024 * (picture == 50)
        expected, drawn = pacer.begin(now), now + random.uniform(0.002, 0.003)
        found.append((shown := swap(drawn)) - expected)
        pacer.swapped(drawn, now := shown + random.uniform(0, 3e-4))
    return np.array(found[20:]), now - 100


@pytest.mark.parametrize(("rate", "reported"), [(60, 60), (59.94, 59), (120, 120)])
def test_under_vsync_each_picture_is_drawn_for_its_own_blank_also_after_a_late_wake_up(rate, reported):
    found, seconds = misses(lambda drawn: np.ceil(drawn * rate) / rate, reported)
    assert (np.abs(found) > 1e-3).sum() <= 1
    assert seconds == pytest.approx(200 / rate, abs=0.05)


def test_without_vsync_a_picture_shows_when_it_is_drawn_and_the_pace_is_near_the_displays():
    found, seconds = misses(lambda drawn: drawn)
    assert np.abs(found).max() < 1e-3
    assert 60 <= 200 / seconds < 70
