"""Tell which unlabelled point is which marker, frame after frame."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import Cloth, NodeVectors
from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, cross3, dot3, invert3
from jaxsar.tracking.association.assignment import (
    UNMATCHED,
    Cloud,
    Matches,
    assign,
    assign_greedily,
    gather,
    matched,
    taken,
)
from jaxsar.tracking.association.nearby import nearby_points
from jaxsar.tracking.association.search import marker_spacing, misfit, search, strain_costs

_GATE = 5.0  # standard deviations
_MIN_RADIUS = 0.2  # of a gate, in spacings
_WIDENING = 1.5  # spacings that a second without a point adds to it
_MAX_RADIUS = 1.0  # spacings
_MAX_UNSEEN_SECONDS, _MAX_COMPARED_WITH_ALL = 0.3, 64
_STRAINED = 6.0  # summed cost of strained links, from which the labels are in trouble
_PATIENCE_SECONDS = 0.1  # of trouble before a new search
_CLEAR_GAIN = 3.0  # in misfit that its result needs to be taken
_CLEAR_GAIN_IN_FOLDS = 12.0  # on a garment, where many labellings fit about as well


class AssociationMemory(NamedTuple):
    """Seconds for which each marker has lacked a point, and for which the labels have looked wrong."""

    unseen_for: Float[Array, " markers"]
    troubled_for: Float[Array, ""]
    columns: Matches
    """Where labelled frames hold each marker. It differs from the markers' order after two labels were swapped."""

    @classmethod
    def blank(cls, markers: int) -> "AssociationMemory":
        return cls(jnp.zeros(markers), jnp.zeros(()), jnp.arange(markers, dtype=jnp.int32))


class Association(NamedTuple):
    matches: Matches
    relabelled: Bool[Array, ""]
    """The labels that the filter followed were wrong, so it must begin again."""
    memory: AssociationMemory


def associate(
    cloth: Cloth,
    memory: AssociationMemory,
    expected: NodeVectors,
    spread: Float[Array, "3 3 markers"],
    cloud: Cloud,
    dt: Scalar,
    starting: Bool[Array, ""],
) -> Association:
    """Match points to the `expected` markers within their `spread`, and search afresh where the shape says so."""
    cloth, expected, spread, cloud, dt = jax.lax.stop_gradient((cloth, expected, spread, cloud, dt))
    expected = jnp.where(jnp.isfinite(expected).all(), expected, cloth.rest_positions)
    spacing = marker_spacing(cloth)
    radius = _MIN_RADIUS + _WIDENING * memory.unseen_for
    if len(expected) > _MAX_COMPARED_WITH_ALL:
        candidates, real = nearby_points(expected, cloud, _MAX_RADIUS * spacing)
        offsets = jnp.where(real, cloud.T[:, candidates] - expected.T[:, None], jnp.nan) / spacing
        followed = assign_greedily(_costs(spread / spacing**2, radius, offsets), candidates, len(cloud))
    else:
        candidates, offsets = jnp.arange(len(cloud))[:, None], (cloud.T[..., None] - expected.T[:, None]) / spacing
        followed = assign(_costs(spread / spacing**2, radius, offsets).T)

    spare = (taken(followed, len(cloud)) == 0) & jnp.isfinite(cloud).all(axis=1)
    # A large cloth always has something amiss, and its search is slow, so it takes more trouble to start one.
    size = max(len(expected) / _MAX_COMPARED_WITH_ALL, 1)
    beside_spare = (spare[candidates] & (dot3(offsets, offsets) < 2**2)).any(axis=0)
    overlooked = (
        ~matched(followed).all() & beside_spare.any() if size == 1 else (beside_spare & ~matched(followed)).sum() > size
    )
    lost = (2 * matched(followed).sum() < len(followed)) & spare.any()
    strains = strain_costs(cloth, gather(cloud, followed))
    troubled = overlooked | lost | (jnp.where(strains > 1, strains, 0).sum() > _STRAINED * size)
    troubled_for = jnp.where(troubled, memory.troubled_for + dt, 0)
    searching = (starting & jnp.isfinite(cloud).any()) | (troubled_for > _PATIENCE_SECONDS * size)

    def second_opinion() -> tuple[Matches, Bool[Array, ""]]:
        found = search(cloth, expected, cloud)
        # A few stray reflections are no cloth.
        found = jnp.where(2 * matched(found).sum() >= len(found), found, jnp.where(starting, UNMATCHED, followed))
        gain = _CLEAR_GAIN if cloth.garment is None else _CLEAR_GAIN_IN_FOLDS
        better = starting | (misfit(cloth, cloud, found) < misfit(cloth, cloud, followed) - gain)
        return jnp.where(better, found, followed), better & ~starting

    matches, relabelled = rarely(searching, second_opinion, (followed, jnp.zeros((), bool)))
    unseen_for = jnp.clip(memory.unseen_for + jnp.where(matched(matches), -2 * dt, dt), 0, _MAX_UNSEEN_SECONDS)
    return Association(
        matches, relabelled, memory._replace(unseen_for=unseen_for, troubled_for=jnp.where(searching, 0, troubled_for))
    )


def _costs(
    spread: Float[Array, "3 3 markers"], radius: Float[Array, " markers"], offsets: Float[Array, "3 points markers"]
) -> Float[Array, "points markers"]:
    """Twice the negative log-likelihood within the gate, so that a vague marker takes no sure marker's point."""
    spread = spread + jnp.eye(3, dtype=spread.dtype)[..., None] * (radius / _GATE) ** 2
    precision = invert3(spread)
    squares = sum((1 + (i != j)) * precision[i, j] * offsets[i] * offsets[j] for i in range(3) for j in range(i + 1))
    vagueness = jnp.log(dot3(spread[0], cross3(spread[1], spread[2])))
    within = (squares < _GATE**2) & (jnp.square(offsets).sum(axis=0) < _MAX_RADIUS**2)
    return jnp.where(within, squares - _GATE**2 + vagueness - vagueness.max(), 0)
