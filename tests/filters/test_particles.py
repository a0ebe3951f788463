import jax
import numpy as np
import pytest

import jaxsar
from jaxsar.experiments.reproductions.extensions import Growth


def test_particles_agree_with_the_kalman_filter_on_a_linear_model():
    model = jaxsar.LinearModel([[1, 0.1], [0, 0.9]], [[0.02, 0.01], [0.01, 0.1]], np.eye(2), [[0.3, 0.1], [0.1, 0.5]])
    measurements, start = (
        np.random.default_rng(0).normal(0, 0.5, (30, 2)),
        jaxsar.Gaussian(np.zeros(2), np.zeros((2, 2))),
    )
    measurements[5], measurements[9, 1] = np.nan, np.nan
    exact, drawn = (
        jaxsar.run_filter(each, model, start, measurements, 1.0)
        for each in (jaxsar.Kalman(), jaxsar.ParticleFilter(20_000))
    )
    np.testing.assert_allclose(drawn.beliefs.mean, exact.beliefs.mean, atol=0.02)
    np.testing.assert_allclose(drawn.beliefs.covariance, exact.beliefs.covariance, atol=0.015)
    assert float(drawn.log_likelihood) == pytest.approx(float(exact.log_likelihood), abs=0.15)


def test_vmapped_particles_beat_a_gaussian_where_the_belief_has_two_peaks():
    random, states = np.random.default_rng(0), [np.zeros(8)]
    for time in range(100):
        states.append(
            states[-1] / 2
            + 25 * states[-1] / (1 + states[-1] ** 2)
            + 8 * np.cos(1.2 * time)
            + random.normal(0, 10**0.5, 8)
        )
    truth, start = np.array(states[1:]).T[..., None], jaxsar.Gaussian(np.zeros(1), np.zeros((1, 1)))
    measured = truth**2 / 20 + random.normal(size=truth.shape)

    def error(filter):
        return (
            jax.vmap(lambda rows: jaxsar.run_filter(filter, Growth(), start, rows, 1.0).beliefs.mean)(measured) - truth
        ).std()

    assert error(jaxsar.ParticleFilter(500)) < 0.6 * error(jaxsar.CubatureKalman())
