"""Derivatives of chaotic motion."""

import flapping
import jax
import numpy as np
import pytest

import jaxsar

ROPE = jaxsar.Cloth.rope(jaxsar.hanging_grid([0], [0, 1]), stiffness=0.0, damping=0.0)


@pytest.mark.optimised
def test_adam_recovers_a_flapping_sheet_from_point_clouds():
    assert np.abs(flapping.errors((0.5, 2), flapping.recording(), flapping.chamfer)).max() < 0.1


def test_memory_fades_a_derivative_and_leaves_the_motion():
    def height(lift, memory):
        start = ROPE.at_rest()
        return jaxsar.simulate(
            ROPE, 11, start=start._replace(positions=start.positions + lift), memory=memory
        ).positions[-1, 0, 1]

    value, slope = jax.value_and_grad(height)(0.0, 0.05)
    assert value == height(0.0, None) and slope == pytest.approx(np.exp(-0.1 / 0.05), rel=1e-3)


def test_a_guide_carries_what_it_sees_as_a_spring_of_its_response_would():
    recording = np.tile([[0, 0, 0], [np.nan] * 3], (200, 1, 1))
    rope = jaxsar.Cloth.rope(ROPE.rest_positions, stiffness=0.0, damping=0.0, forces=[jaxsar.Gravity.with_up("y")])
    path = jaxsar.simulate(rope, 200, guide=jaxsar.Guide(recording, response=0.1))
    np.testing.assert_allclose(path.positions[-1, :, 1], [-9.81 * 0.1**2, -1 - 9.81 * 2**2 / 2], rtol=2e-3)


@pytest.mark.parametrize("shape, words", [((4, 2, 3), "each of the 5 frames"), ((5, 7, 3), "give a distance")])
def test_a_recording_of_another_shape_is_refused(shape, words):
    with pytest.raises(jaxsar.InputError, match=words):
        jaxsar.simulate(ROPE, 5, guide=jaxsar.Guide(np.zeros(shape)))
