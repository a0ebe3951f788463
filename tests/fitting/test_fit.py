from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import towel

import jaxsar
from jaxsar import ClothTracker, Take
from jaxsar.fitting.forecast.rules import tracker_parameters
from jaxsar.fitting.forecast.starting_values import guess_from_takes, spring_lengths
from jaxsar.fitting.forecast.windows import Loop


def swung_rope(frequency, seed):
    """A take that starts in motion, with gaps, of a rope whose stiffness the fit is not told."""
    shake = jaxsar.Shake([0.06, 0.01, 0.04], frequency)
    path = jaxsar.simulate(
        towel(5, 1, mass=0.05, stiffness={"structural": 80, "flexion": 0.5}, pin_motion=shake), 600, substeps=4
    )
    positions = np.asarray(path.positions[150:]) + np.random.default_rng(seed).normal(0, 4e-4, (450, 5, 3))
    positions[:4, 3] = positions[200:215, 2] = np.nan
    return Take(np.arange(450) / 100, positions)


@pytest.fixture(scope="module")
def takes():
    return [swung_rope([0.9, 0.5, 0.6], 0), swung_rope([0.7, 0.8, 1.0], 1)]


def untrained(take):
    return ClothTracker(jaxsar.Cloth.rope(take.rest_positions(), pinned=[0]))


def test_a_fit_on_takes_in_motion_with_gaps_beats_its_start_and_the_baselines(takes):
    seen = []
    start = jaxsar.fit(untrained(takes[0]), takes, steps=0)
    result = jaxsar.fit(untrained(takes[0]), takes, steps=120, progress=seen.append)
    scores = dict(result.held_back)
    assert list(scores) == ["tracker", "hold", "constant velocity", "constant acceleration", "ridge regression"]
    assert scores["tracker"].rms < 0.7 * start.held_back["tracker"].rms
    assert scores.pop("tracker").rms < 0.6 * min(scores.values()).rms
    assert [now.step for now in seen] == list(range(1, 121))
    assert 0.2 < result.model.run(swung_rope([0.8, 0.6, 0.7], 2)).report.surprise[50:].mean() < 2


def test_held_back_frames_do_not_reach_the_model(takes):
    spoiled = takes[0].positions.copy()
    spoiled[-60:] += 0.05
    first, second = (
        jaxsar.fit(untrained(take), take, steps=0).model for take in (takes[0], replace(takes[0], positions=spoiled))
    )
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def test_the_guess_finds_the_noise_and_carries_the_weight():
    cloth = towel(4, 1)
    take = Take(
        np.arange(400) / 100, np.asarray(cloth.rest_positions) + np.random.default_rng(0).normal(0, 7e-4, (400, 4, 3))
    )
    guess = guess_from_takes(ClothTracker(cloth), [take], spring_lengths(cloth, [take]))
    np.testing.assert_allclose(guess.noise.marker.scale[0], 7e-4, rtol=0.1)
    taut = replace(guess.cloth, law=jaxsar.Hooke())
    assert np.abs(taut.accelerations(taut.at_rest())).max() < 1.5


def test_a_users_law_is_fitted_and_gravity_is_not(takes):
    class Law(jaxsar.SpringLaw):
        gain: jax.Array

        def tension(self, springs, length, rate):
            return self.gain * (length - springs.rest_length)

    tracker = ClothTracker(jaxsar.Cloth.rope(takes[0].rest_positions(), pinned=[0], law=Law(jnp.array(2.0))))
    parameters = tracker_parameters(tracker, spring_lengths(tracker.cloth, takes), ~tracker.cloth.is_free)
    changed = parameters.apply(parameters.no_change() - 3, tracker)
    assert (
        changed.unknown_forces.fade_rate[0] == tracker.unknown_forces.fade_rate[0] > changed.unknown_forces.fade_rate[1]
    )
    assert 0 < changed.cloth.law.gain < 1
    assert (changed.cloth.springs.rest_length > 0).all()
    np.testing.assert_array_equal(changed.cloth.forces[0].acceleration, tracker.cloth.forces[0].acceleration)
    np.testing.assert_array_equal(changed.cloth.rest_positions, tracker.cloth.rest_positions)


def test_no_window_takes_its_targets_from_another_take(takes):
    window = Loop(takes, 0.075).window(430, 100, fresh=False)
    assert np.flatnonzero(np.isnan(window.targets[:, 0, 0])).tolist() == list(range(12, 70))
    assert np.flatnonzero(window.frames.dt > 1).tolist() == [20]


def test_unusable_takes_are_named(takes):
    with pytest.raises(jaxsar.InputError, match="too short"):
        jaxsar.fit(untrained(takes[0]), takes[0][:40])
    with pytest.raises(jaxsar.InputError, match="marker m03 is never seen"):
        takes[0][:4].rest_positions()
    with pytest.raises(jaxsar.InputError, match="convert it to metres"):
        jaxsar.fit(untrained(takes[0]), replace(takes[0], positions=1000 * takes[0].positions))
    with pytest.raises(jaxsar.InputError, match="time in seconds"):
        jaxsar.fit(untrained(takes[0]), replace(takes[0], times=1000 * takes[0].times))
    with pytest.raises(jaxsar.InputError, match="at least one take"):
        jaxsar.fit(untrained(takes[0]), [])
