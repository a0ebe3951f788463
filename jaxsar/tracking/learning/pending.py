"""Forecasts that wait for their moment, so that their misses can be learnt from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.numerics import Scalar
from jaxsar.tracking.learning.calibration import Shapes
from jaxsar.tracking.learning.filter_bank import Points
from jaxsar.tracking.learning.regression import Features

# However fast the frames come, no more than this many are kept for each horizon.
_SLOTS = 6


class Issued(NamedTuple):
    features: Features
    """Of the markers that the regression samples."""
    uncorrected: Points
    """The network's own forecast."""
    forecast: Points
    deviation: Float[Array, " markers"]
    """Zero for a marker that was not seen."""
    covariance: Shapes
    span: Float[Array, ""]
    """The seconds of frames that it stands for."""


class Pending(NamedTuple):
    slots: Issued
    due_in: Float[Array, " slots"]
    """Seconds. A free slot's are negative."""
    since_last: Float[Array, ""]

    @classmethod
    def blank(cls, markers: int, sampled: int, features: int) -> "Pending":
        shapes = (3, sampled, features), (3, markers), (3, markers), (markers,), (3, 3, markers), ()
        slots = Issued(*(jnp.zeros((_SLOTS, *shape)) for shape in shapes))
        return cls(
            slots._replace(covariance=slots.covariance + jnp.eye(3)[..., None]), -jnp.ones(_SLOTS), jnp.zeros(())
        )

    def after(self, dt: Scalar, broken: Bool[Array, ""]) -> tuple["Pending", Issued, Float[Array, ""]]:
        """Also the newest forecast that fell due, and how far through `dt` it did. If none did, its span is zero."""
        due_in = jnp.where(broken, -1, self.due_in)
        waits = jnp.where((due_in > 0) & (due_in <= dt), due_in, 0)
        due: Issued = jax.tree.map(lambda part: part[waits.argmax()], self.slots)
        later = Pending(self.slots, jnp.maximum(due_in - dt, -1), self.since_last + dt)
        return later, due._replace(span=due.span * (waits.max() > 0)), waits.max() / jnp.maximum(dt, 1e-6)

    def adding(self, issued: Issued, horizon: Scalar) -> "Pending":
        slot: Int[Array, ""] = self.due_in.argmin()
        wanted = (self.due_in[slot] <= 0) & (self.since_last >= horizon / (_SLOTS - 1.1))
        issued = issued._replace(span=jnp.minimum(self.since_last, horizon))
        slots = jax.tree.map(
            lambda all_, new: all_.at[slot].set(jnp.where(wanted, new, all_[slot])), self.slots, issued
        )
        due_in = self.due_in.at[slot].set(jnp.where(wanted, horizon, self.due_in[slot]))
        return Pending(slots, due_in, jnp.where(wanted, 0, self.since_last))
