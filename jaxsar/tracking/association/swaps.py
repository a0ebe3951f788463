"""Follow the labels that a capture system gives, and mend two that it has exchanged."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import Cloth, NodeVectors
from jaxsar.core.backend import rarely
from jaxsar.core.numerics import dot3
from jaxsar.tracking.association.assignment import UNMATCHED, Cloud, Matches
from jaxsar.tracking.association.matching import Association, AssociationMemory
from jaxsar.tracking.models.markers import PerMarker, Points
from jaxsar.tracking.trust.faults import link_lengths

_FAR = 0.1  # squared spacings; a point that is farther from where it was expected may be another marker's
_SWAP_GAIN = 9.0  # by which a swap must shrink both squared misses
_SWAPS_A_FRAME = 2


def by_labels(
    cloth: Cloth,
    memory: AssociationMemory,
    expected: NodeVectors,
    points: Cloud,
    starting: Bool[Array, ""],
    may_swap: bool,
) -> Association:
    columns = memory.columns
    if may_swap:
        spacing = jnp.where(starting, jnp.inf, link_lengths(cloth).min(axis=0))
        columns = _unswapped(columns, *jax.lax.stop_gradient((points.T, expected.T, spacing)))
    matches = jnp.where(jnp.isfinite(points).all(axis=1)[columns], columns, UNMATCHED)
    return Association(matches, jnp.zeros((), bool), memory._replace(columns=columns))


def _unswapped(columns: Matches, points: Points, expected: Points, spacing: PerMarker) -> Matches:
    """Each marker's column. Two exchange theirs when that brings a far point close to where the other is expected."""

    def squares(columns: Matches) -> Float[Array, " markers"]:
        misses = points[:, columns] - expected
        return dot3(misses, misses) / spacing**2

    def swap(_: int, columns: Matches) -> Matches:
        before = squares(columns)
        worst = jnp.nan_to_num(before).argmax()
        offsets = points[:, columns[worst], None] - expected
        pair = jnp.stack([worst, jnp.nan_to_num(dot3(offsets, offsets), nan=jnp.inf).argmin()])
        tried = columns.at[pair].set(columns[pair[::-1]])
        nearest, after = before[pair].min(), squares(tried)[pair]
        # A stray point beside a hidden marker must not take its label, so both points have to fit.
        better = (nearest > _FAR) & (_SWAP_GAIN * after.max() < nearest) & (after.max() < _FAR)
        return jnp.where(better & jnp.isfinite(after).all(), tried, columns)

    suspects = (squares(columns) > _FAR).sum()
    return rarely(suspects >= 2, lambda: jax.lax.fori_loop(0, _SWAPS_A_FRAME, swap, columns), columns)
