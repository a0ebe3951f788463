"""What the stages of a frame ask of an estimator, and what they hand to each other."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.forces import GRAVITY
from jaxsar.core.numerics import Scalar
from jaxsar.filters.gaussian import Gaussian, Vector, diagonal
from jaxsar.tracking.dynamics import ClothDynamics
from jaxsar.tracking.sensors import Blocks, Points, Readings

PerMarker = Float[Array, " tracked"]
Seen = Bool[Array, " tracked"]
_MAX_MEAN_ACCELERATION = 10 * GRAVITY


class Prediction(NamedTuple):
    belief: Gaussian
    spread: Blocks
    """The covariance of each marker's innovation."""


class Sightings(NamedTuple):
    """A frame's points, sorted to the tracked markers and set against the prediction."""

    readings: Readings
    """Zero for a marker that was not seen, as are the next two."""
    residuals: Readings
    squares: PerMarker
    """Each marker's own Mahalanobis distance, squared."""
    seen: Seen
    positions: Points
    """Where the readings put the markers that were seen."""


class SharedGain(NamedTuple):
    """A filter's last gain. It changes slowly, so a large cloth uses it for a few frames and spares the covariance."""

    cross: Float[Array, "3*tracked state"]
    """The predicted covariance of the markers with the state."""
    root: Float[Array, "3*tracked 3*tracked"]
    """The factor of the innovation's covariance."""
    spread: Blocks
    seen: Seen
    dt: Float[Array, ""]
    age: Float[Array, ""]
    """Infinite if it must not be used."""


class Update(NamedTuple):
    belief: Gaussian
    squared_distance: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    gain: SharedGain | None = None


class Estimator(eqx.Module):
    """A way to carry a belief about the cloth from frame to frame."""

    dynamics: ClothDynamics
    max_step: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @property
    def uses_cloth_model(self) -> bool:
        return True

    def variances(self, belief: Gaussian) -> Array:
        return diagonal(belief.covariance)

    def forecast(self, mean: Vector, time: Scalar, horizon: Scalar, steps: int) -> Float[Array, "markers 3"]:
        """Integrate the mean. A marker whose path blows up keeps its velocity instead."""
        dynamics = self.dynamics
        end = dynamics.integrate(mean, time, horizon, steps)
        start, positions = dynamics.unpack(mean, time)[0], dynamics.unpack(end, time + horizon)[0].positions
        straight = start.positions + horizon * start.velocities
        plausible = jnp.square(positions - straight).sum(axis=-1) <= (_MAX_MEAN_ACCELERATION * horizon**2 / 2) ** 2
        return jnp.where(plausible[:, None], positions, straight)

    @abc.abstractmethod
    def forecast_covariance(
        self, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "markers 3 3"]:
        """What the filter itself expects of the forecast."""

    @abc.abstractmethod
    def start(self, positions: Points, seen: Seen) -> Gaussian:
        """At these positions with no motion, and less sure of the markers that were not seen."""

    @abc.abstractmethod
    def predict(self, belief: Gaussian, time: Scalar, dt: Scalar, extra_noise: PerMarker) -> Prediction:
        """`extra_noise` raises the noise in each marker's unknown force, as a share of the mean."""

    @abc.abstractmethod
    def update(self, prediction: Prediction, sightings: Sightings, doubt: PerMarker, dt: Scalar) -> Update:
        """`doubt` raises each marker's noise by that multiple of its spread."""
