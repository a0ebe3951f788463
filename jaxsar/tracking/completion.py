"""Place a marker that is missing among its neighbours, as it has lain among them so far.

This is locally linear embedding, with weights that are learnt while the marker is in view.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.meshes.mesh import NEIGHBOURS
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, dot3
from jaxsar.tracking.learning.filter_bank import Neighbours, Points, links

Flags = Bool[Array, " markers"]
Gram = Float[Array, "neighbours neighbours markers"]
_MEMORY = 60.0  # s
_POSITION_LAG = 0.06  # s in which a missing marker is drawn to its place
_VELOCITY_LAG = 0.03  # s
_RIDGE = 1e-4  # as a share of a link's mean square, like the next two
_HIDDEN = 30.0  # what a hidden neighbour adds to the ridge
_USELESS = 0.1  # misfit from which a placing is not used
_FAR_ANCHORS, _LOOSENESS = 16, 0.01
# The seconds for which a fault may go unnoticed.
_NOTICE = 0.5


class Anchors(NamedTuple):
    """The markers among which each one is placed. The nearest come first."""

    markers: Neighbours
    looseness: float = 0.0
    """What an anchor adds to the ridge, as a share of its own link's square."""
    useless: float = _USELESS

    @classmethod
    def of(cls, cloth: Cloth) -> "Anchors":
        """A garment's whole far side hides for long, where even a poor place is better than none."""
        if cloth.garment is None:
            return cls(cloth.mesh.neighbours)
        others = np.argsort(cloth.garment._apart, axis=1)[:, 1:].T
        far = np.linspace(NEIGHBOURS, len(others) - 1, _FAR_ANCHORS).astype(int) if len(others) > NEIGHBOURS else []
        return cls(np.r_[cloth.mesh.neighbours, others[np.unique(far).astype(int)]], _LOOSENESS, np.inf)


class ShapeMemory(NamedTuple):
    gram: Gram
    """The mean dot products of the links to a marker's neighbours."""
    earlier: Float[Array, "2 neighbours neighbours markers"]
    """Two copies, taken `_NOTICE` apart."""
    since_copy: Float[Array, ""]
    age: Float[Array, " markers"]
    misfit: Float[Array, " markers"]
    """The mean square miss of the last placing, on the frames that it was learnt from."""

    @classmethod
    def of(cls, positions: Points, neighbours: Neighbours) -> "ShapeMemory":
        each, gram = jnp.ones_like(positions[0]), _gram(positions, neighbours)
        return cls(gram, jnp.stack([gram, gram]), 0 * each.sum(), 0.1 * each, 0 * each)

    def after(
        self, positions: Points, known: Flags, spoilt: Bool[Array, ""], neighbours: Neighbours, dt: Scalar
    ) -> "ShapeMemory":
        """When a fault comes to light, the last moments are `spoilt`, and are forgotten."""

        def copied() -> ShapeMemory:
            gram = jnp.where(spoilt, self.earlier[0], self.gram)
            earlier = jnp.stack([jnp.where(spoilt, gram, self.earlier[1]), gram])
            return self._replace(gram=gram, earlier=earlier, since_copy=0 * self.since_copy)

        now = rarely(spoilt | (self.since_copy > _NOTICE), copied, self)
        age = jnp.minimum(now.age + known * dt, _MEMORY)
        gram = _gram(jax.lax.stop_gradient(positions), neighbours)
        return now._replace(
            gram=now.gram + known * dt / age * (gram - now.gram), age=age, since_copy=now.since_copy + dt
        )

    def completed(
        self,
        positions: Points,
        velocities: Points,
        seen: Flags,
        wanted: Float[Array, " markers"],
        at_once: Flags,
        anchors: Anchors,
        dt: Scalar,
    ) -> tuple["ShapeMemory", Points, Points]:
        """Draw markers towards their places and paces, as strongly as is `wanted`, or put them there `at_once`."""
        neighbours, squares = anchors.markers, jnp.diagonal(self.gram).T
        size = squares[:NEIGHBOURS].mean(axis=0) + 1e-12
        costs = _RIDGE + _HIDDEN * ~seen[neighbours] + anchors.looseness * squares / size
        weights = _solve_for_ones(self.gram / size + jnp.eye(len(neighbours))[..., None] * costs)
        misfit = 1 / weights.sum(axis=0)
        place, pace = ((weights * misfit * part[:, neighbours]).sum(axis=1) for part in (positions, velocities))
        pull, speeding = (
            jnp.where(at_once, wanted > 0, -jnp.expm1(-wanted * dt / lag)) for lag in (_POSITION_LAG, _VELOCITY_LAG)
        )
        return (
            self._replace(misfit=size * jnp.minimum(misfit, anchors.useless)),
            positions + pull * (misfit < anchors.useless) * (place - positions),
            velocities + speeding * (pace - velocities),
        )


def _gram(positions: Points, neighbours: Neighbours) -> Gram:
    offsets = links(positions, neighbours)
    return dot3(offsets[:, :, None], offsets[:, None])


def _solve_for_ones(matrices: Gram) -> Float[Array, "neighbours markers"]:
    """Gauss-Jordan elimination over all markers at once, since a batch of tiny LAPACK calls is slow."""

    def eliminate(index: int, rows: Array) -> Array:
        pivot = rows[index] / rows[index, index]
        return (rows - rows[:, index, None] * pivot).at[index].set(pivot)

    rows = jnp.concatenate([matrices, jnp.ones_like(matrices[:, :1])], axis=1)
    return jax.lax.fori_loop(0, len(matrices), eliminate, rows)[:, -1]
