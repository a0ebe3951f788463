import numpy as np

from jaxsar.fitting.optimiser import BLOCK_STEPS, Optimiser


def test_it_finds_the_bottom_of_a_bowl():
    optimiser, bottom = Optimiser(np.zeros(2, "f"), 300, 0.15), np.array([2.0, -3.0], "f")
    for _ in range(300):
        assert not optimiser.step(optimiser.changes - bottom, 1.0)
    np.testing.assert_allclose(optimiser.changes, bottom, atol=0.02)


def test_it_backs_away_from_a_cliff_that_the_gradient_does_not_show():
    optimiser, steps = Optimiser(np.zeros(1, "f"), 10 * BLOCK_STEPS, 0.15), 10 * BLOCK_STEPS
    setbacks = [optimiser.step(-np.ones(1, "f"), 1e3 if optimiser.changes[0] > 9 else 1.0) for _ in range(steps)]
    assert any(setbacks)
    assert 1 < optimiser.changes[0] <= 9
