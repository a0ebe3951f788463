import numpy as np
import pytest
from helpers import thesis_cloth

import jaxsar


def test_springs_that_start_twice_too_stiff_are_put_right():
    true = thesis_cloth(3, 2, stiffness=30.0, pin_motion=jaxsar.Shake([0.03, 0.02, 0.04], [1.3, 2.1, 0.7]))
    path = np.concatenate([true.rest_positions[None], jaxsar.simulate(true, 400).positions])
    measured = path + np.random.default_rng(0).normal(0, 5e-4, path.shape)
    measured[50:60, 3] = np.nan
    options = {"unknown_forces": None, "moving_pins": False, "noise": jaxsar.PlainNoise(1e-5, 2.5e-7), "gate": None}
    adaptive = jaxsar.AdaptiveTracker(jaxsar.ClothTracker(true.scaled(2.0), horizon=0.02, **options))
    forecast, factors = adaptive.run(jaxsar.Take(np.arange(401) / 100, measured))
    assert factors[-1, 0] == pytest.approx(0.5, rel=0.02)
    assert (forecast.positions[300:-2] - path[302:]).std() < 5e-4
