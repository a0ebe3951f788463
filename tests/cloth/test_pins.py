import jax
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxsar


def test_keyframes_are_monotone_cubics_that_rest_at_both_ends():
    offsets = np.random.default_rng(0).normal(size=(6, 3))
    path, times = jaxsar.Keyframes(np.arange(6), offsets), np.linspace(-1, 6, 57)
    # Repeating the outer keys brings SciPy's curve to rest there too.
    peer = PchipInterpolator(np.arange(-1, 7), offsets[np.arange(-1, 7).clip(0, 5)])
    np.testing.assert_allclose(jax.vmap(path.offset)(times), peer(times), atol=1e-5)


def test_each_group_of_pins_follows_its_own_path():
    points = jaxsar.hanging_grid([0, 0.25, 0.5], [0, 0.25, 0.5])
    top = jaxsar.nodes_in_box(points, [1, 0, 1], [-1, 0, -1])
    moves = np.array([[0.1, 0, 0.1], [0, 0, 0], [-0.1, 0, -0.05]])
    motion = jaxsar.PinGroups([jaxsar.Keyframes([0, 0.4], [[0, 0, 0], move]) for move in moves[::2]], [0, None, 1])
    path = jaxsar.simulate(jaxsar.Cloth.grid(points, (3, 3), pinned=top, pin_motion=motion), 50)
    np.testing.assert_allclose(path.positions[-1, :3], points[:3] + moves, atol=1e-6)


def test_times_that_do_not_rise_are_refused():
    with pytest.raises(jaxsar.InputError, match="one of a path's times to the next"):
        jaxsar.Keyframes([0, 1, 1], np.zeros((3, 3)))
