import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import towel
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.tracking.learning import filter_bank
from jaxsar.tracking.learning.calibration import REGION, Calibration
from jaxsar.tracking.learning.filter_bank import CHANNELS, FilterBank
from jaxsar.tracking.learning.learner import Surroundings, graph_of
from jaxsar.tracking.learning.regression import Regression

CLOTH = towel(3, 3)
NEIGHBOURS = CLOTH.mesh.neighbours


def bank_after(path, step, whitening):
    def advance(bank, row):
        return bank.after(*row, step, NEIGHBOURS, whitening), None

    return jax.lax.scan(advance, FilterBank.blank(9), (path[1:], jnp.diff(path, axis=0)))[0]


@pytest.mark.parametrize("frames", [400, 1600])
def test_the_filter_bank_solves_its_differential_equation_at_any_frame_rate(float64, frames):
    poles = (1j - filter_bank._DAMPING) * filter_bank._FREQUENCIES
    exact = solve_ivp(lambda time, z: poles * (z - np.cos(time)), (0, 8), 0 * poles, rtol=1e-9, atol=1e-11).y[:, -1]
    path = np.sin(np.linspace(0, 8, frames + 1))[:, None, None] * np.ones((3, 9))
    found = bank_after(path, 8 / frames, np.eye(CHANNELS)).responses[0, 0]
    np.testing.assert_allclose(found, np.r_[exact.real, exact.imag], atol=1e-3)


def test_the_networks_forecast_turns_with_the_cloth():
    network, turn = jaxsar.Learner.pretrained().network, Rotation.random(random_state=0).as_matrix()
    walk = np.random.default_rng(0).normal(0, 1e-4, (60, 3, 9)).cumsum(axis=0).cumsum(axis=0)
    path = np.asarray(CLOTH.rest_positions).T + walk

    @jax.jit
    def moves(path, up):
        bank = bank_after(path, 0.13, network.whitening)
        return network(graph_of(bank, path[-1], 0.075, Surroundings(NEIGHBOURS, up, CLOTH.is_free))).moves.sum(axis=-1)

    plain = np.asarray(moves(path, np.array([0, 1.0, 0])))
    assert np.abs(plain).max() > 0.005
    np.testing.assert_allclose(moves(turn @ path + 0.5, turn[:, 1]), turn @ plain, atol=5e-5)


def test_the_regression_equals_weighted_ridge_regression_in_one_batch(float64):
    random = np.random.default_rng(0)
    features, targets, prior = random.normal(size=(6, 3, 5, 4)), random.normal(size=(6, 3, 5)), random.normal(size=4)
    weights, regression = random.random((6, 5)), Regression.blank(4)
    for frame in zip(features, targets, weights, strict=True):
        regression = regression.after(*frame, 0.8)
    roots = np.sqrt(weights * 0.8 ** np.arange(5, -1, -1)[:, None])[:, None]
    rows = np.vstack([(features * roots[..., None]).reshape(-1, 4), np.eye(4) * 2**0.5])
    expected = np.linalg.lstsq(rows, np.r_[(targets * roots).ravel(), prior * 2**0.5])[0]
    np.testing.assert_allclose(regression.solve(prior, np.full(4, 2.0)), expected, atol=1e-3)


@pytest.mark.parametrize("size", [0.2, 5.0])
def test_the_region_comes_to_hold_95_percent_of_each_markers_misses_though_they_are_not_gaussian(size):
    def advance(calibration, misses):
        stated, everyone = calibration.covariance(), jnp.ones(10, bool)
        inside = (misses.T * jnp.linalg.solve(stated.T, misses.T[..., None])[..., 0]).sum(axis=1) < REGION
        return calibration.after(misses, stated, everyone, everyone, 0.02), inside

    shapes = np.where(np.arange(10) < 3, [[1], [1], [0.3]], [[0.3], [0.3], [2]])
    misses = size * np.random.default_rng(0).standard_t(3, (2500, 3, 10)) * shapes
    inside = np.asarray(jax.lax.scan(advance, Calibration.blank(10), misses)[1][500:])
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    np.testing.assert_allclose(inside.mean(axis=0), 0.95, atol=0.025)
