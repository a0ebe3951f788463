"""What users of other libraries bring, checked against filterpy, pykalman and dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman

import jaxsar
from jaxsar import Gaussian, LinearModel, run_filter, smooth

START = Gaussian(np.zeros(2), np.eye(2))
WALK = LinearModel([[1, 0.1], [0, 1]], 1e-4 * np.eye(2), [[1, 0]], [[4e-4]])


def test_matrices_and_controls_for_each_frame(float64):
    random = np.random.default_rng(0)
    f, q, h, b = (random.normal(size=(6, *shape)) for shape in ((2, 2), (2, 2), (1, 2), (2, 3)))
    q, r, u, seen = q @ q.mT, random.uniform(0.1, 1, (6, 1, 1)), random.normal(size=(6, 3)), random.normal(size=(6, 1))
    peer = kalman.KalmanFilter(2, 1)
    peer.x = np.zeros(2)
    means, covariances, _, _ = peer.batch_filter(seen, f, q, h, r, b, u)
    model, steps = LinearModel(f, q, h, r, control_matrix=b, control=u), random.uniform(size=6)
    found = run_filter(jaxsar.Kalman(), model, START, seen, steps)
    np.testing.assert_allclose(found.beliefs.mean, means, atol=1e-9)
    np.testing.assert_allclose(found.beliefs.covariance, covariances, atol=1e-9)
    # filterpy's smoother takes no controls.
    means, covariances, _, _ = peer.rts_smoother(*kalman.batch_filter(*START, seen, f, q, h, r)[:2], f, q)
    model = LinearModel(f, q, h, r)
    smoothed = smooth(jaxsar.Kalman(), model, run_filter(jaxsar.Kalman(), model, START, seen, 1).beliefs, 1)
    np.testing.assert_allclose(smoothed.mean, means, atol=1e-8)


class Compass(jaxsar.StateSpaceModel):
    """A heading, which a gyroscope's reading drives."""

    rate: jax.Array
    state_periods = measurement_periods = (2 * np.pi,)

    def transition(self, state, time, dt):
        return self.observe(state + self.rate * dt)

    def process_noise(self, state, dt):
        return 0.02 * dt * jnp.eye(1)

    def observe(self, state):
        return jnp.arctan2(jnp.sin(state), jnp.cos(state))

    def measurement_noise(self):
        return 0.04 * jnp.eye(1)


@pytest.mark.parametrize("filter", [jaxsar.ExtendedKalman(), jaxsar.CubatureKalman(), jaxsar.ParticleFilter(4000)])
def test_an_angle_that_wraps_gives_what_a_linear_filter_gives_on_the_unwrapped_one(filter):
    random, start = np.random.default_rng(0), Gaussian(np.array([3.0]), 0.04 * np.eye(1))
    rates = random.normal(1, 1, (100, 1))
    seen = 3 + 0.1 * rates.cumsum(axis=0) + random.normal(0, 0.2, (100, 1))
    seen[40:45] = np.nan
    straight = LinearModel([[1]], [[0.002]], [[1]], [[0.04]], control_matrix=[[0.1]], control=rates)
    wanted = run_filter(jaxsar.Kalman(), straight, start, seen, 0.1).beliefs
    model, options = Compass(jnp.zeros(1)), {"dt": 0.1, "inputs": {"rate": rates}}
    pairs = [(found := run_filter(filter, model, start, np.angle(np.exp(1j * seen)), **options).beliefs, wanted)]
    if not (is_sampled := isinstance(filter, jaxsar.ParticleFilter)):
        pairs += [(smooth(filter, model, found, **options), smooth(jaxsar.Kalman(), straight, wanted, 0.1))]
    for ours, theirs in pairs:
        assert np.abs(np.angle(np.exp(1j * (ours.mean - theirs.mean)))).max() < (0.03 if is_sampled else 1e-4)
        assert np.abs(ours.mean).max() < np.pi + 0.2 * is_sampled
        np.testing.assert_allclose(ours.covariance, theirs.covariance, rtol=0.35 if is_sampled else 1e-3)


def test_sensors_at_their_own_rates_act_as_updates_one_after_another():
    fast, slow = (1.7e9 + np.array([0.25, 0.5, 0.75]), [1, 2, 3]), (1.7e9 + np.array([0.375, 0.75]), [[4], [5]])
    measurements, dt, _ = jaxsar.merge_sensors([fast, slow], start=1.7e9)
    moves = np.eye(2) + dt[:, None, None] * np.eye(2, k=1)
    model = LinearModel(moves, dt[:, None, None] * np.eye(2), np.eye(2), np.diag([0.1, 0.2]))
    mean, covariance = START
    for step, value, sensor in ((0.25, 1, 0), (0.125, 4, 1), (0.125, 2, 0), (0.25, 3, 0), (0, 5, 1)):
        mean, covariance = kalman.predict(mean, covariance, np.array([[1, step], [0, 1]]), step * np.eye(2))
        mean, covariance = kalman.update(mean, covariance, value, 0.1 + 0.1 * sensor, np.eye(1, 2, sensor))
    np.testing.assert_allclose(run_filter(jaxsar.Kalman(), model, START, measurements, dt).last.mean, mean, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.1, "substeps": 2}, "whole steps of one size"),
        ({"dt": [0.1, 0.1, 0.2]}, "whole steps of one size"),
        ({"dt": 0.1, "inputs": {"push": np.ones(3)}}, "no field 'push'"),
        ({"dt": 0.1, "inputs": {"measurement_covariance": np.ones((2, 1, 1))}}, "each of the 3 frames"),
    ],
)
def test_what_a_model_cannot_honour_is_refused(options, message):
    with pytest.raises(jaxsar.InputError, match=message):
        run_filter(jaxsar.Kalman(), WALK, START, np.ones((3, 1)), **options)


def test_map_coordinates_are_right_or_get_a_warning(precision, recwarn):
    fixes = 5.4e6 + 0.1 * np.arange(1, 301)[:, None]
    end = run_filter(jaxsar.Kalman(), WALK, Gaussian(np.array([5.4e6, 0]), np.eye(2)), fixes, 0.1).last
    assert any("float32" in str(each.message) for each in recwarn) == (precision == "float32")
    assert precision == "float32" or end.mean[1] == pytest.approx(1, abs=1e-3)


@pytest.fixture
def driven(float64):
    """Matrices and controls for each frame, and what jaxsar makes of them."""
    random = np.random.default_rng(1)
    f, q, h, b = (random.normal(size=(6, *shape)) for shape in ((2, 2), (2, 2), (1, 2), (2, 3)))
    q, r, u, seen = q @ q.mT, random.uniform(0.1, 1, (6, 1, 1)), random.normal(size=(6, 3)), random.normal(size=(6, 1))
    model = LinearModel(f, q, h, r, control_matrix=b, control=u)
    filtered = run_filter(jaxsar.Kalman(), model, START, seen, np.ones(6))
    # Both peers update before they predict, so they start one step later.
    first = b[0] @ u[0], f[0] @ f[0].T + q[0]
    return (f, q, h, r, b, u, seen, first), filtered, smooth(jaxsar.Kalman(), model, filtered.beliefs, 1)


def test_controls_and_matrices_for_each_frame_are_filtered_and_smoothed_as_by_pykalman(driven):
    (f, q, h, r, b, u, seen, first), filtered, smoothed = driven
    peer = pytest.importorskip("pykalman").KalmanFilter(
        f[1:], h, q[1:], r, np.einsum("fsc,fc->fs", b, u)[1:], np.zeros(1), *first
    )
    for ours, theirs in zip((*filtered.beliefs, *smoothed), (*peer.filter(seen), *peer.smooth(seen)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_controls_and_matrices_for_each_frame_are_filtered_and_smoothed_as_by_dynamax(driven):
    lgssm = pytest.importorskip("dynamax.linear_gaussian_ssm.inference")

    (f, q, h, r, b, u, seen, first), filtered, smoothed = driven
    b, u = jnp.asarray(b), jnp.asarray(u)
    parameters = lgssm.make_lgssm_params(
        *map(jnp.asarray, (*first, f, q, h, r)), dynamics_input_weights=b, emissions_input_weights=jnp.zeros((1, 3))
    )
    peer = lgssm.lgssm_smoother(parameters, jnp.asarray(seen), u)
    wanted = peer.filtered_means, peer.filtered_covariances, peer.smoothed_means, peer.smoothed_covariances
    for ours, theirs in zip((*filtered.beliefs, *smoothed), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert filtered.log_likelihood == pytest.approx(float(peer.marginal_loglik))
