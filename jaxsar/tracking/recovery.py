"""Notice that the filter has failed or lost the cloth, and begin again from the frame's markers."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxsar.filters.gaussian import Gaussian, Vector
from jaxsar.filters.status import Status
from jaxsar.tracking.dynamics import ClothDynamics
from jaxsar.tracking.estimator import Estimator, Prediction, Sightings
from jaxsar.tracking.gate import typical_value
from jaxsar.tracking.sensors import Points

Flag = Bool[Array, ""]
# A pause of more steps than this is not bridged by the model.
MAX_BLIND_STEPS = 50
# The cloth is lost when most markers are this many standard deviations off, and a whole spring's length.
_LOST_DEVIATIONS = 30.0
_MAX_SPEED = 50.0


def has_diverged(estimator: Estimator, prediction: Prediction, sightings: Sightings, updated: Gaussian) -> Flag:
    dynamics, seen, count = estimator.dynamics, sightings.seen, sightings.positions.size
    misses = jnp.square(sightings.positions - dynamics.positions(prediction.belief.mean)).sum(axis=0)
    far = seen & (misses > dynamics.cloth.springs.rest_length.mean() ** 2)
    lost = (typical_value(sightings.squares, seen) > _LOST_DEVIATIONS**2) & (2 * far.sum() > seen.sum())
    finite = jnp.isfinite(updated.mean).all() & jnp.isfinite(estimator.variances(updated)).all()
    return lost | ~finite | (jnp.abs(updated.mean[count : 2 * count]).max() > _MAX_SPEED)


def status_of(stale: Flag, diverged: Flag, anything_seen: Flag) -> Int[Array, ""]:
    return jnp.select(
        [stale & ~anything_seen, stale, diverged, ~anything_seen],
        [Status.WAITING, Status.STARTED, Status.DIVERGED, Status.COASTING],
        Status.TRACKING,
    ).astype(jnp.int8)


def completed(dynamics: ClothDynamics, last: Vector, sightings: Sightings) -> Points:
    """The markers, with the hidden ones where they were in the `last` state, moved along with the others."""
    before, seen = dynamics.positions(last), sightings.seen
    before = jnp.where(jnp.isfinite(before).all(), before, dynamics.cloth.rest_positions[dynamics.nodes].T)
    shift = jnp.where(seen, sightings.positions - before, 0).sum(axis=1, keepdims=True) / jnp.maximum(seen.sum(), 1)
    return jnp.where(seen, sightings.positions, before + shift)
