"""Holds a simulation near a recording, so that chaos cannot part the two."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.model import Cloth, NodeVectors
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, full_precision, require_positive

# The push is renewed only once a frame, so the guide's angular frequency times the frame's length stays under this.
_QUICKEST = 0.45
_DAMPING_RATIO = 0.45


def squared_distances(positions: NodeVectors, recorded: NodeVectors) -> Float[Array, ""]:
    if recorded.shape != positions.shape:
        raise InputError(
            f"each frame of the guide's recording must have shape {positions.shape}, but has shape {recorded.shape}; "
            "for other measurements, give a distance"
        )
    return (jnp.where(jnp.isnan(recorded), 0, positions - jnp.nan_to_num(recorded)) ** 2).sum()


class Pull(NamedTuple):
    push: NodeVectors
    misses: NodeVectors
    seen: Float[Array, "nodes 1"]

    @classmethod
    def none(cls, cloth: Cloth) -> "Pull":
        zeros = jnp.zeros_like(cloth.rest_positions)
        return cls(zeros, zeros, zeros[:, :1])


class Guide(eqx.Module):
    """A spring and a damper that draw a simulation towards a recording. Pass it as the `guide` of `simulate`.

    A flapping cloth soon parts from its recording even if its parameters are nearly right. A guided one stays near,
    and strays further the more they are wrong, so its distance from the recording is a smooth loss.
    """

    recording: Any
    """An array, or a pytree of them, with a row for each frame of the simulation."""
    distance: Callable[[NodeVectors, Any], Float[Array, ""]] = squared_distances
    """A sum or a mean of squared distances, from the positions of the nodes and one row of the recording.

    The guide draws each node downhill on it. By default a row holds a position for each node, or NaN if that is unseen.
    """
    response: Scalar = eqx.field(converter=as_floats, default=0.05)
    """The seconds in which the guide draws a node back. It takes at least about two frames."""

    def __check_init__(self) -> None:
        require_positive("the guide's response", self.response)

    @full_precision
    def _pull(self, cloth: Cloth, last: Pull, positions: NodeVectors, row: Any, dt: Scalar) -> Pull:
        """Moving the positions themselves would stretch the cloth, so it only pushes."""
        slopes, curvature = jax.linearize(lambda at: jax.grad(self.distance)(at, row), positions)
        # A rigid shift shows how much weight the distance puts on each node, whatever its scale.
        axes = jnp.eye(3, dtype=positions.dtype)[:, None] * jnp.ones_like(positions)
        weights = jax.lax.stop_gradient(jnp.abs(jax.vmap(curvature)(axes) * axes).sum(axis=(0, 2))[:, None] / 3)
        usual = (weights**2).sum() / (weights.sum() + 1e-30)
        misses, seen = slopes / (jnp.maximum(weights, usual) + 1e-12), (weights > 0).astype(positions.dtype)
        frequency = jnp.minimum(1 / self.response, _QUICKEST / dt)
        rates = seen * last.seen * (misses - last.misses) / dt
        return Pull(
            -frequency * (frequency * misses + 2 * _DAMPING_RATIO * rates) * cloth.is_free[:, None], misses, seen
        )
