"""A bootstrap particle filter, for beliefs with several peaks. It needs more particles the more is measured."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsar.core.linalg import solve_lower
from jaxsar.core.numerics import Scalar, full_precision, require_count, require_shape
from jaxsar.filters.gaussian import Gaussian, Matrix, diagonal, factorise
from jaxsar.filters.interface import Filter
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.update import Innovation
from jaxsar.filters.wrapping import gathered, nearest

Cloud = Float[Array, "particles state"]


class Particles(NamedTuple):
    states: Cloud
    log_weights: Float[Array, " particles"]
    key: PRNGKeyArray


class ParticleFilter(Filter):
    """A bootstrap particle filter, for beliefs that have several peaks.

    It resamples systematically when the effective number of particles falls below half of `count`. The process noise is
    evaluated at the mean of the particles.
    """

    count: int = eqx.field(static=True, default=1000)
    """The number of particles. The more entries a measurement has, the more are needed."""
    key: PRNGKeyArray = eqx.field(default_factory=lambda: jax.random.key(0))
    """The JAX random key from which all draws follow. The default is fixed, so every run is the same."""

    def __check_init__(self) -> None:
        require_count("the number of particles", self.count, 10_000_000)

    @full_precision
    def begin(self, start: Gaussian) -> Particles:
        key, draw = jax.random.split(self.key)
        return Particles(start.mean + self._noise(draw, start.covariance), jnp.zeros(self.count, start.mean.dtype), key)

    @full_precision
    def moments(self, belief: Particles) -> Gaussian:
        return _moments(belief.states, belief.log_weights)

    @full_precision
    def predict(self, model: StateSpaceModel, belief: Particles, dt: Scalar, time: Scalar = 0.0) -> Particles:
        key, choice, draw = jax.random.split(belief.key, 3)
        weights = jax.nn.softmax(belief.log_weights)
        mean, thinned = weights @ belief.states, self.count * (weights @ weights) > 2
        rungs = (jnp.arange(self.count) + jax.random.uniform(choice, dtype=weights.dtype)) / self.count
        chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), rungs), self.count - 1)
        moved = jax.vmap(model.transition_near(mean, time, dt))(
            jnp.where(thinned, belief.states[chosen], belief.states)
        )
        states = moved + self._noise(draw, model.process_noise(mean, dt))
        # One particle that blew up must not take the mean with it.
        sound = jnp.isfinite(states).all(axis=1)
        log_weights = jnp.where(sound, jnp.where(thinned, 0, belief.log_weights), -jnp.inf)
        states = gathered(jnp.where(sound[:, None], states, mean), jax.nn.softmax(log_weights), model.state_periods)
        return Particles(states, log_weights, key)

    @full_precision
    def update(
        self,
        model: StateSpaceModel,
        belief: Particles,
        measurement: Measurement,
        noise: MeasurementMatrix | None = None,
    ) -> tuple[Particles, Innovation]:
        expected, seen = jax.vmap(model.observe)(belief.states), jnp.isfinite(measurement)
        require_shape("a measurement", measurement, expected.shape[1])
        misses = nearest(jnp.where(seen, jnp.where(seen, measurement, 0) - expected, 0), 0, model.measurement_periods)
        noise = model.measurement_noise() if noise is None else noise
        noise = jnp.where(seen[:, None] & seen, noise, jnp.eye(len(seen), dtype=noise.dtype))
        root = factorise(noise)
        log_volume = jnp.where(seen, jnp.log(diagonal(root)) + jnp.log(2 * jnp.pi) / 2, 0).sum()
        log_weights = jax.nn.log_softmax(belief.log_weights) - jnp.square(solve_lower(root, misses.T)).sum(axis=0) / 2
        residual, spread = _moments(misses, belief.log_weights)
        distance = jnp.square(solve_lower(factorise(spread + noise), residual[:, None])).sum()
        innovation = Innovation(residual, distance, jax.nn.logsumexp(log_weights) - log_volume)
        return belief._replace(log_weights=jax.nn.log_softmax(log_weights)), innovation

    def _noise(self, key: PRNGKeyArray, covariance: Matrix) -> Cloud:
        return jax.random.normal(key, (self.count, len(covariance)), covariance.dtype) @ factorise(covariance).T


def _moments(values: Cloud, log_weights: Float[Array, " particles"]) -> Gaussian:
    weights = jax.nn.softmax(log_weights)
    offsets = values - weights @ values
    return Gaussian(weights @ values, (weights * offsets.T) @ offsets)
