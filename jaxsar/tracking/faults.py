"""Notice markers that have fallen off, stuck, or exchanged their labels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.model import Cloth
from jaxsar.core.numerics import Scalar, dot3, norm3
from jaxsar.tracking.learning.filter_bank import Neighbours, Points, links

Flags = Bool[Array, " markers"]
PerMarker = Float[Array, " markers"]
PerLink = Float[Array, "neighbours markers"]
Columns = Int[Array, " markers"]
# A link may exceed the longest that it has been by this share and this many jitters.
_STRETCH, _JITTERS = 0.15, 5.0
# Where a fold opens many links grow, so that share rises by a multiple of the neighbours' own excess, up to a bound.
_BACKGROUND, _MAX_BACKGROUND = 4.0, 0.5
# Seconds in which a new length comes to count as the longest.
_GROWTH_LAG = 0.8
_TRAVEL = 0.02  # metres
_REST_MEMORY, _JITTER_MEMORY = 0.15, 1.0
# Seconds of one reading that make a marker stuck, and of good conduct that clear it.
_FROZEN_SECONDS, _CLEARING_SECONDS = 0.025, 0.8
_USUAL_REPEATS, _SWAP_GAIN, _SWAPS_A_FRAME = 0.1, 9.0, 2


class FaultMemory(NamedTuple):
    faulty: Flags
    longest: PerLink
    last: Points
    """NaN for a marker that the last frame did not show."""
    recent: Points
    """A running mean, from which a marker at rest does not stray."""
    travelled: Flags
    frozen_for: PerMarker
    cleared_for: PerMarker
    jitter: Float[Array, ""]
    """The mean change of a link's length from frame to frame."""
    repeats: Float[Array, ""]
    """The share of sound coordinates that equal the last. It is high if a take is rounded or has no noise."""

    @classmethod
    def of(cls, cloth: Cloth) -> "FaultMemory":
        rest, longest = cloth.rest_positions.T, link_lengths(cloth)
        none, zeros = jnp.zeros(rest.shape[1], bool), jnp.zeros_like(rest[0])
        return cls(none, longest, rest + jnp.nan, rest, none, zeros, zeros, 0.05 * longest.mean(), zeros.sum() + 0.12)

    def after(
        self, readings: Points, seen: Flags, expected: Points, rest: Points, neighbours: Neighbours, dt: Scalar
    ) -> "FaultMemory":
        """Cloth hardly stretches, so a marker that strains its links has left it. One that repeats is stuck."""
        readings, expected, rest, dt = jax.lax.stop_gradient((readings, expected, rest, dt))
        points, sound = jnp.where(seen, readings, self.recent), seen & ~self.faulty
        lengths, valid = norm3(links(points, neighbours)), seen & sound[neighbours]
        moving = norm3(points - self.recent) > 1e-3 + 3 * self.jitter
        travelled = self.travelled | (seen & (norm3(points - rest) > _TRAVEL))
        excess = valid * jnp.maximum(lengths - _JITTERS * self.jitter - self.longest, 0) / self.longest
        strained = (excess > _STRETCH + _BACKGROUND * _background(excess, valid, neighbours)).sum(axis=0)
        blame = strained * sound
        detached = (blame >= 2) & (blame > blame[neighbours].max(axis=0)) & (4 * (blame >= 3).sum() <= len(seen))

        repeated = (points == self.last) & seen
        frozen_for = jnp.where(repeated.all(axis=0), self.frozen_for + jnp.minimum(dt, 0.01), self.frozen_for * ~seen)
        frozen = frozen_for > _FROZEN_SECONDS
        stuck = frozen & (self.repeats < _USUAL_REPEATS) & (4 * frozen.sum() <= len(seen))

        reach = jnp.where(valid, lengths / self.longest, 0).sum(axis=0) / jnp.maximum(valid.sum(axis=0), 1)
        in_place = (strained == 0) & (norm3(points - expected) < _STRETCH * self.longest.min(axis=0))
        # A cloth that swings past a snagged marker does not clear it.
        in_place &= moving | ~moving[neighbours].any(axis=0)
        conduct = jnp.where(in_place, 3, jnp.where(moving & (reach < 1.8), 1, -2)) * seen * ~frozen
        cleared_for = self.faulty * jnp.maximum(self.cleared_for + conduct * dt, 0)
        cleared = cleared_for > _CLEARING_SECONDS
        faulty = (self.faulty | (travelled & (detached | stuck))) & ~cleared

        growth = jnp.where(cleared | cleared[neighbours], 1, (~faulty & (moving | ~travelled)) * dt / _GROWTH_LAG)
        steps = jnp.abs(lengths - norm3(links(self.last, neighbours)))
        steps = jnp.where(valid & sound & jnp.isfinite(steps), jnp.minimum(steps, 3 * self.jitter + 1e-4), self.jitter)
        rate = jnp.minimum(dt / _JITTER_MEMORY, 0.2)
        return FaultMemory(
            faulty=faulty,
            longest=self.longest + valid * jnp.minimum(growth, 1) * jnp.maximum(lengths - self.longest, 0),
            last=jnp.where(seen, points, jnp.nan),
            recent=self.recent - jnp.expm1(-dt / _REST_MEMORY) * (points - self.recent),
            travelled=travelled,
            frozen_for=frozen_for,
            cleared_for=cleared_for,
            jitter=self.jitter + 4 * rate * (steps.mean() - self.jitter),
            repeats=self.repeats + rate * ((repeated & sound).mean(dtype=self.repeats.dtype) - self.repeats),
        )


def link_lengths(cloth: Cloth) -> PerLink:
    """The longest that they are known to be. A flat shape that was guessed from a crumpled cloth shortens some."""
    shapes = jax.lax.stop_gradient((cloth.spread_out.T, cloth.rest_positions.T))
    return jnp.maximum(*(jnp.linalg.norm(links(places, cloth.mesh.neighbours), axis=0) for places in shapes))


def _background(excess: PerLink, valid: Bool[Array, "neighbours markers"], neighbours: Neighbours) -> PerMarker:
    """The mean over a marker's neighbours of the largest excess among their links to others."""
    largest, partner = excess.max(axis=0), jnp.take_along_axis(neighbours, excess.argmax(axis=0)[None], axis=0)[0]
    next_largest = jnp.where(neighbours == partner, 0, excess).max(axis=0)
    theirs = jnp.where(partner[neighbours] == jnp.arange(len(partner)), next_largest[neighbours], largest[neighbours])
    return (valid * jnp.minimum(theirs, _MAX_BACKGROUND)).sum(axis=0) / jnp.maximum(valid.sum(axis=0), 1)


def unswapped(columns: Columns, points: Points, expected: Points, spacing: PerMarker) -> Columns:
    """Each marker's column. Two exchange theirs when that brings a far point close to where the other is expected."""
    points, expected, spacing = jax.lax.stop_gradient((points, expected, spacing))

    def squares(columns: Columns) -> PerMarker:
        misses = points[:, columns] - expected
        return dot3(misses, misses) / spacing**2

    def swap(_: int, columns: Columns) -> Columns:
        before = squares(columns)
        offsets = points[:, columns[jnp.nan_to_num(before).argmax()], None] - expected
        pair = jnp.stack(
            [jnp.nan_to_num(before).argmax(), jnp.nan_to_num(dot3(offsets, offsets), nan=jnp.inf).argmin()]
        )
        tried = columns.at[pair].set(columns[pair[::-1]])
        after = squares(tried)[pair]
        # A stray point beside a hidden marker must not take its label, so both points have to fit.
        better = (before[pair].min() > 0.1) & (_SWAP_GAIN * after.max() < before[pair].min()) & (after.max() < 0.1)
        return jnp.where(better & jnp.isfinite(after).all(), tried, columns)

    suspect = (squares(columns) > 0.1).sum()
    return jax.lax.cond(suspect >= 2, lambda: jax.lax.fori_loop(0, _SWAPS_A_FRAME, swap, columns), lambda: columns)
