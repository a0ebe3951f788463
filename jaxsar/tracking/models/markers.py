"""What the tracker's stages ask of a model of the markers, and the model that knows no cloth."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import Cloth, ClothState, NodeVectors
from jaxsar.core.numerics import Scalar, as_floats
from jaxsar.filters.gaussian import Gaussian, Vector
from jaxsar.filters.interface import Filter
from jaxsar.filters.kinematic import KinematicBelief
from jaxsar.filters.local import local_belief
from jaxsar.tracking.models.noise import Nodes

Points = Float[Array, "3 markers"]
PerMarker = Float[Array, " markers"]
Flags = Bool[Array, " markers"]
Blocks = Float[Array, "3 3 markers"]
"""A covariance for each marker's own coordinates."""

_START_NOISE = 1e-3  # m, a usual marker's
_START_HIDDEN = 0.1  # m, how far off a marker may be that the first frame did not show
_START_SPEED = 0.5  # m/s
_NOISE_RANGE = (1e-4, 0.05)  # m, from good motion capture to a depth camera
_NOISE_MEMORY = 0.25  # s
_MAX_NOISE_STEP = 0.3  # the share of the learnt noise that one frame may replace
_MAX_SURPRISE = 8.0  # so that an outlier teaches no more noise than this multiple


class Sightings(NamedTuple):
    """A frame's points, sorted to the tracked markers and set against the prediction."""

    readings: Points
    """Zero for a marker that was not seen, as are the next two."""
    residuals: Points
    squares: PerMarker
    """Each marker's own Mahalanobis distance, squared."""
    seen: Flags


def tracked_nodes(cloth: Cloth, moving_pins: bool) -> Nodes:
    return np.flatnonzero(cloth.is_free | moving_pins)


class MarkerModel(eqx.Module):
    """The state is positions, velocities and any unknown accelerations, each a flattened `(3, tracked)` array."""

    cloth: Cloth
    moving_pins: bool = eqx.field(static=True)

    @property
    def nodes(self) -> Nodes:
        return tracked_nodes(self.cloth, self.moving_pins)

    @property
    def parts(self) -> int:
        return 2

    def positions(self, state: Vector) -> Points:
        return state[: 3 * len(self.nodes)].reshape(3, -1)

    def tracked(self, values: Float[Array, "*axes nodes"]) -> Float[Array, "*axes tracked"]:
        return values if self.moving_pins else values[..., self.nodes]

    def on_all_nodes(
        self, values: Float[Array, "*axes tracked"], elsewhere: Array | float
    ) -> Float[Array, "*axes nodes"]:
        """Spread values over the whole cloth, with `elsewhere` on pins that are not tracked."""
        if self.moving_pins:
            return values
        is_free = self.cloth.is_free
        return jnp.where(is_free, values[..., np.maximum(np.cumsum(is_free) - 1, 0)], elsewhere)

    def unpack(self, state: Vector, time: Scalar = 0.0) -> tuple[ClothState, NodeVectors | None]:
        """The state of the whole cloth, and the unknown accelerations."""
        positions, *rest = state.reshape(self.parts, 3, -1)
        velocities, *push = (self.on_all_nodes(part, 0.0).T for part in rest)
        positions = self.on_all_nodes(positions, self.cloth.rest_positions.T).T
        return self.cloth.place_pins(ClothState(positions, velocities, as_floats(time))), push[0] if push else None

    def with_extra_noise(self, shares: PerMarker) -> Self:
        """With more noise in each marker's unknown force, as a share of the mean."""
        return self

    def adapted(self, belief: Gaussian, sightings: Sightings, dt: Scalar) -> Gaussian:
        """The belief, with what a frame has taught of the noise that it holds."""
        return belief

    @abc.abstractmethod
    def start(self, positions: Points, seen: Flags) -> Gaussian:
        """At these positions with no motion, and less sure of the markers that were not seen."""

    @abc.abstractmethod
    def spread(self, belief: Gaussian) -> Blocks:
        """The covariance of each marker's innovation."""

    @abc.abstractmethod
    def reading_noise(self, belief: Gaussian, extra: Blocks) -> Array:
        """The `noise` of the filter's update, with that much more for each marker."""

    @abc.abstractmethod
    def forecast(self, mean: Vector, time: Scalar, horizon: Scalar, steps: int) -> NodeVectors: ...

    @abc.abstractmethod
    def forecast_covariance(
        self, filter: Filter, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "nodes 3 3"]:
        """What the filter itself expects of the forecast."""


class FreeMarkers(MarkerModel):
    """Each marker keeps its velocity, and has a noise of its own. This is the model of `LocalKalman`."""

    def start(self, positions: Points, seen: Flags) -> Gaussian:
        zero = jnp.zeros_like(positions[0])
        factor = [[zero + jnp.where(seen, _START_NOISE, _START_HIDDEN), zero], [zero, zero + _START_SPEED]]
        belief = KinematicBelief(jnp.stack([positions, 0 * positions]), jnp.array(factor))
        return local_belief(belief, zero + _START_NOISE**2)

    def spread(self, belief: Gaussian) -> Blocks:
        return jnp.eye(3, dtype=belief.mean.dtype)[..., None] * (belief.covariance[0, 0] + belief.covariance[2, 2])

    def reading_noise(self, belief: Gaussian, extra: Blocks) -> PerMarker:
        return belief.covariance[2, 2] + extra[0, 0]

    def adapted(self, belief: Gaussian, sightings: Sightings, dt: Scalar) -> Gaussian:
        surprise = jnp.minimum(jax.lax.stop_gradient(sightings.squares) / 3, _MAX_SURPRISE)
        noise, share = belief.covariance[2, 2], sightings.seen * jnp.clip(dt / _NOISE_MEMORY, 0, _MAX_NOISE_STEP)
        learnt = (noise * (1 + share * (surprise - 1))).clip(_NOISE_RANGE[0] ** 2, _NOISE_RANGE[1] ** 2)
        return belief._replace(covariance=belief.covariance * learnt / noise)

    def forecast(self, mean: Vector, time: Scalar, horizon: Scalar, steps: int) -> NodeVectors:
        positions, velocities = mean.reshape(2, 3, -1)
        return (positions + horizon * velocities).T

    def forecast_covariance(
        self, filter: Filter, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "nodes 3 3"]:
        return jnp.moveaxis(self.spread(filter.predict(self, belief, horizon)), -1, 0)
