import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_derivatives_match_differences
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import jaxsar
from jaxsar import CubatureKalman, ExtendedKalman, Gaussian, Kalman, LinearModel, UnscentedKalman, run_filter, smooth

NONLINEAR = [ExtendedKalman(), UnscentedKalman(alpha=0.5, kappa=1.0), CubatureKalman()]
ALL = [Kalman(), *NONLINEAR]


class Leading(LinearModel):
    @property
    def observes_leading_states(self):
        return True


def linear_problem(leading=False):
    random = np.random.default_rng(0)
    q, r = random.normal(size=(4, 4)), random.normal(size=(2, 2))
    observation = np.eye(2, 4) if leading else random.normal(size=(2, 4))
    model = (Leading if leading else LinearModel)(
        0.4 * random.normal(size=(4, 4)), q @ q.T, observation, r @ r.T + 0.1 * np.eye(2)
    )
    measurements = random.normal(size=(8, 2))
    measurements[2, 0] = measurements[5] = np.nan
    return model, Gaussian(random.normal(size=4), np.zeros((4, 4))), measurements


def joint_posterior(model, start, measurements):
    """Condition all states on all measurements at once, with no recursion. The start is known exactly."""
    count, seen = len(measurements), np.isfinite(measurements).ravel()
    f, q, h, r = (np.asarray(leaf, float) for leaf in jax.tree.leaves(model))
    power = np.linalg.matrix_power
    mixing = np.block([[power(f, i - j) if i >= j else 0 * f for j in range(count)] for i in range(count)])
    mean, covariance = mixing[:, :4] @ f @ start.mean, mixing @ block_diag(*[q] * count) @ mixing.T
    observe, values = block_diag(*[h] * count)[seen], measurements.ravel()[seen]
    spread = observe @ covariance @ observe.T + block_diag(*[r] * count)[np.ix_(seen, seen)]
    gain = covariance @ observe.T @ np.linalg.inv(spread)
    blocks = np.einsum("iaib->iab", (covariance - gain @ spread @ gain.T).reshape(count, 4, count, 4))
    likelihood = multivariate_normal(observe @ mean, spread).logpdf(values)
    return (mean + gain @ (values - observe @ mean)).reshape(count, 4), blocks, likelihood


@pytest.mark.parametrize("leading", [False, True])
@pytest.mark.parametrize("filter", ALL)
def test_a_linear_model_with_full_q_gaps_and_a_certain_start(precision, filter, leading):
    model, start, measurements = linear_problem(leading)
    means, covariances, likelihood = joint_posterior(model, start, measurements)
    result = run_filter(filter, model, start, measurements, 1.0)
    smoothed = smooth(filter, model, result.beliefs, 1.0)
    tolerance = 1e-3 if precision == "float32" else 1e-9
    assert smoothed.mean.dtype == precision
    np.testing.assert_allclose(result.log_likelihood, likelihood, atol=tolerance)
    np.testing.assert_allclose(smoothed.mean, means, atol=tolerance)
    np.testing.assert_allclose(smoothed.covariance, covariances, atol=tolerance)


class Pendulum(jaxsar.StateSpaceModel):
    noise: jax.Array

    def transition(self, state, time, dt):
        rate = state[1] - 9.81 * jnp.sin(state[0]) * dt
        return jnp.array([state[0] + rate * dt, rate])

    def process_noise(self, state, dt):
        return self.noise * jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])

    def observe(self, state):
        return jnp.array([jnp.sin(state[0]), jnp.cos(state[0]) * state[1]])

    def measurement_noise(self):
        return jnp.array([[0.05, 0.01], [0.01, 0.1]])


def pendulum_problem():
    model, state, rows = Pendulum(jnp.array(0.5)), jnp.array([1.0, 0.0]), []
    for _ in range(30):
        state = model.transition(state, 0.0, 0.05)
        rows.append(model.observe(state))
    measurements = np.array(rows) + 0.2 * np.random.default_rng(0).normal(size=(30, 2))
    return model, Gaussian(jnp.array([0.8, 0.1]), 0.1 * jnp.eye(2)), measurements


@pytest.mark.parametrize("filter", NONLINEAR)
def test_filters_and_smoothers_agree_with_dynamax(float64, filter):
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")

    model, start, measurements = pendulum_problem()
    # dynamax updates before it predicts, so it starts from the first prediction.
    parameters = peer.ParamsNLGSSM(
        *filter.predict(model, start, 0.05),
        lambda state: model.transition(state, 0.0, 0.05),
        model.process_noise(None, 0.05),
        lambda state: model.observe(state),
        model.measurement_noise(),
    )
    if isinstance(filter, ExtendedKalman):
        expected = peer.extended_kalman_smoother(parameters, jnp.asarray(measurements))
    else:
        spread = (0.5, 2.0, 1.0) if isinstance(filter, UnscentedKalman) else (1.0, 0.0, 0.0)
        expected = peer.unscented_kalman_smoother(parameters, jnp.asarray(measurements), peer.UKFHyperParams(*spread))
    result = run_filter(filter, model, start, measurements, 0.05)
    smoothed = smooth(filter, model, result.beliefs, 0.05)
    np.testing.assert_allclose(result.beliefs.mean, expected.filtered_means, atol=1e-6)
    np.testing.assert_allclose(result.beliefs.covariance, expected.filtered_covariances, atol=1e-6)
    np.testing.assert_allclose(result.log_likelihood, np.ravel(expected.marginal_loglik)[-1], atol=1e-5)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_means, atol=1e-5)
    np.testing.assert_allclose(smoothed.covariance, expected.smoothed_covariances, atol=1e-5)


def test_uneven_substeps_equal_frames_with_nothing_seen(float64):
    model, start, measurements = pendulum_problem()
    steps, filter = np.random.default_rng(1).uniform(0.02, 0.1, 30), CubatureKalman()
    spaced = np.full((90, 2), np.nan)
    spaced[2::3] = measurements
    runs = [(measurements, steps, 3), (spaced, np.repeat(steps / 3, 3), 1)]
    few, many = (
        smooth(filter, model, run_filter(filter, model, start, rows, dt, substeps=parts).beliefs, dt, substeps=parts)
        for rows, dt, parts in runs
    )
    np.testing.assert_allclose(few.mean, many.mean[2::3], atol=1e-9)
    np.testing.assert_allclose(few.covariance, many.covariance[2::3], atol=1e-9)


def test_the_model_is_told_the_time():
    class Clock(Pendulum):
        def transition(self, state, time, dt):
            return state + (time + dt / 2) * dt

    start = Gaussian(np.zeros(2), np.zeros((2, 2)))
    result = run_filter(
        ExtendedKalman(), Clock(jnp.array(0.0)), start, np.full((3, 2), np.nan), [1, 2, 0.5], substeps=2
    )
    np.testing.assert_allclose(result.beliefs.mean[:, 0], np.array([1, 3, 3.5]) ** 2 / 2)


@pytest.mark.parametrize("filter", NONLINEAR)
def test_the_likelihood_has_true_gradients_through_gaps_from_a_certain_start(float64, filter):
    model, start, measurements = pendulum_problem()
    measurements[3], measurements[7, 1] = np.nan, np.nan
    start = start._replace(covariance=jnp.zeros((2, 2)))
    assert_derivatives_match_differences(
        lambda at: run_filter(filter, at, start, measurements, 0.05).log_likelihood, model
    )


@pytest.mark.parametrize("kind", [LinearModel, Leading])
@pytest.mark.parametrize("filter", ALL)
def test_float32_stays_definite_when_the_prior_is_vague_and_the_sensor_sharp(filter, kind):
    dt = 0.01
    model = kind([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], np.diag([0, 0, 1e-8]), [[1, 0, 0]], [[1e-10]])
    times = dt * np.arange(1, 501)
    result = run_filter(filter, model, Gaussian(np.zeros(3), 1e6 * np.eye(3)), 0.02 * times[:, None] ** 2, dt)
    covariances = np.asarray(result.beliefs.covariance, float)
    scale = np.sqrt(np.einsum("tii->ti", covariances))
    assert np.linalg.eigvalsh(covariances / scale[:, None] / scale[..., None]).min() > 0
    np.testing.assert_allclose(result.last.mean, [0.5, 0.2, 0.04], rtol=0.02)


def test_the_caller_chooses_what_is_stored():
    model, start, measurements = linear_problem()
    result = run_filter(Kalman(), model, start, measurements, 1.0, keep=lambda belief: belief.mean[0])
    assert result.beliefs.shape == (8,)
    assert result.beliefs[-1] == result.last.mean[0]


def test_mistakes_are_named():
    model, start, measurements = pendulum_problem()
    with pytest.raises(jaxsar.InputError, match="needs a linear model"):
        run_filter(Kalman(), model, start, measurements, 0.05)
    with pytest.raises(jaxsar.InputError, match=r"measurement must have shape \(2,\)"):
        run_filter(ExtendedKalman(), model, start, measurements[:, :1], 0.05)
    with pytest.raises(jaxsar.InputError, match="dt must be zero or more"):
        run_filter(ExtendedKalman(), model, start, measurements, -0.05)
    with pytest.raises(jaxsar.InputError, match="negative variances"):
        run_filter(UnscentedKalman(beta=0, kappa=-1), model, start, measurements, 0.05)
