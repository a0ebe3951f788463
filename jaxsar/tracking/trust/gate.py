"""The innovation test: doubt markers that are far from where the filter expected them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar, as_floats, invert3, require_positive

PerMarker = Float[Array, " markers"]


_ORDINARY = 6.0  # the typical value of a consistent filter
_MAX_JUMP_SECONDS = 0.025  # markers that go on jumping for longer are moving


class GateMemory(NamedTuple):
    """Seconds of recent doubt in each marker, and of recent jumps."""

    doubted_for: PerMarker
    jumped_for: Float[Array, ""]

    @classmethod
    def blank(cls, markers: int) -> "GateMemory":
        return cls(jnp.zeros(markers), jnp.zeros(()))


class Gate(eqx.Module):
    """The settings with which a `ClothTracker` doubts readings that are far from its prediction.

    The gate is soft. Past the threshold, the farther a marker strays, the less it pulls on the estimate. When all
    markers jump at once, as after frames that were lost without a trace in the timestamps, the positions follow them
    and the velocities stay as they were.
    """

    threshold: Scalar = eqx.field(converter=as_floats, default=6.0)
    """The distance from the prediction past which a marker is doubted, in standard deviations of the innovation."""
    patience: Scalar = eqx.field(converter=as_floats, default=0.05)
    """The time in seconds in which a doubted marker's gate widens by a factor of e, so none is shut out for good."""
    jump_threshold: Scalar = eqx.field(converter=as_floats, default=12.0)
    """How far off the typical marker must suddenly be for the frame to count as a jump, in standard deviations."""

    def __check_init__(self) -> None:
        for name in ("threshold", "patience", "jump_threshold"):
            require_positive(f"the gate's {name}", getattr(self, name))

    def _judge(
        self, memory: GateMemory, squares: PerMarker, typical: Array, dt: Scalar
    ) -> tuple[PerMarker, Bool[Array, ""], GateMemory]:
        """Each marker's doubt, whether all of them jumped, and the new memory."""
        jumped = (typical > self.jump_threshold**2) & (memory.jumped_for < _MAX_JUMP_SECONDS)
        # When all markers are surprising at once, the fault is the model's.
        width = self.threshold**2 * jnp.maximum(typical / _ORDINARY, 1)
        width = width * jnp.exp(jnp.minimum(2 * memory.doubted_for / self.patience, 30))
        doubt = jnp.hypot(1, squares / width) - 1
        doubted_for = jnp.maximum(memory.doubted_for + jnp.where(doubt > 1, dt, -dt), 0)
        jumped_for = jnp.maximum(memory.jumped_for + jnp.where(jumped, dt, -dt / 10), 0)
        return doubt, jumped, GateMemory(doubted_for, jumped_for)


def squared_distances(residuals: Float[Array, "3 markers"], spread: Float[Array, "3 3 markers"]) -> PerMarker:
    """Each marker's own Mahalanobis distance, squared."""
    return (invert3(spread) * residuals[:, None] * residuals).sum(axis=(0, 1))


def typical_value(squares: PerMarker, seen: Bool[Array, " markers"]) -> Float[Array, ""]:
    """A geometric mean, which a few wild markers hardly move. Hidden markers count as ordinary."""
    return jax.lax.stop_gradient(jnp.exp(jnp.log(jnp.where(seen, 3 + squares, _ORDINARY)).mean()))
