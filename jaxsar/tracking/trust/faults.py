"""Notice markers that have fallen off or stuck, and clear them when they behave again.

The strain test: cloth hardly stretches, so a marker whose links are significantly too long has left it.
The repeat test: a noisy sensor hardly ever gives the same reading twice, so a marker that repeats is stuck.
A cumulative sum of good conduct clears either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import Cloth
from jaxsar.core.numerics import Scalar, norm3
from jaxsar.tracking.learning.filter_bank import Neighbours, links
from jaxsar.tracking.models.markers import Flags, PerMarker, Points

PerLink = Float[Array, "neighbours markers"]
LinkFlags = Bool[Array, "neighbours markers"]
_MAX_FAULTY_SHARE = 0.25  # when more of the markers fail a test together, the test is wrong
_TRAVEL = 0.02  # m; a marker that has never been this far from its rest position is not judged
_NOISE_MEMORY = 1.0  # s, for the jitter and the share of repeats
_REST_MEMORY = 0.15  # s
_STRETCH = 0.15  # the share by which a link may exceed the longest that it has been
_JITTERS = 5.0  # and the multiple of the noise that comes on top
_BACKGROUND = 4.0  # where a fold opens many links grow, so that share rises by this multiple of the neighbours' excess
_MAX_BACKGROUND = 0.5  # one wild neighbour excuses no more than this
_GROWTH_LAG = 0.8  # s in which a new length comes to count as the longest
_FROZEN_SECONDS = 0.025  # three frames at usual rates, since a system may send one sample twice
_USUAL_REPEATS = 0.1  # below this share, three repeats of three coordinates have a chance of under 1e-9
_CLEARING_SECONDS = 0.8  # of good conduct
_MAX_REACH = 1.8  # a marker whose links are longer by this factor is not travelling with the cloth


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
        """The first guesses of the noise are high, so that nothing is blamed before it is known."""
        rest, longest = cloth.rest_positions.T, link_lengths(cloth)
        none, zeros = jnp.zeros(rest.shape[1], bool), jnp.zeros_like(rest[0])
        jitter, repeats = 0.05 * longest.mean(), zeros.sum() + 1.2 * _USUAL_REPEATS
        return cls(none, longest, rest + jnp.nan, rest, none, zeros, zeros, jitter, repeats)

    def after(
        self, readings: Points, seen: Flags, expected: Points, rest: Points, neighbours: Neighbours, dt: Scalar
    ) -> "FaultMemory":
        readings, expected, rest, dt = jax.lax.stop_gradient((readings, expected, rest, dt))
        points, sound = jnp.where(seen, readings, self.recent), seen & ~self.faulty
        lengths, valid = norm3(links(points, neighbours)), seen & sound[neighbours]
        moving = norm3(points - self.recent) > 1e-3 + 3 * self.jitter
        travelled = self.travelled | (seen & (norm3(points - rest) > _TRAVEL))

        strained, detached = self._strain_test(lengths, valid, sound, neighbours)
        repeated = (points == self.last) & seen
        frozen_for, stuck = self._repeat_test(repeated.all(axis=0), seen, dt)

        reach = jnp.where(valid, lengths / self.longest, 0).sum(axis=0) / jnp.maximum(valid.sum(axis=0), 1)
        in_place = (strained == 0) & (norm3(points - expected) < _STRETCH * self.longest.min(axis=0))
        # A cloth that swings past a snagged marker does not clear it.
        in_place &= moving | ~moving[neighbours].any(axis=0)
        conduct = jnp.where(in_place, 3, jnp.where(moving & (reach < _MAX_REACH), 1, -2))
        cleared_for = self.faulty * jnp.maximum(
            self.cleared_for + conduct * seen * (frozen_for <= _FROZEN_SECONDS) * dt, 0
        )
        cleared = cleared_for > _CLEARING_SECONDS
        faulty = (self.faulty | (travelled & (detached | stuck))) & ~cleared

        growth = jnp.where(cleared | cleared[neighbours], 1, (~faulty & (moving | ~travelled)) * dt / _GROWTH_LAG)
        steps = jnp.abs(lengths - norm3(links(self.last, neighbours)))
        steps = jnp.where(valid & sound & jnp.isfinite(steps), jnp.minimum(steps, 3 * self.jitter + 1e-4), self.jitter)
        rate = jnp.minimum(dt / _NOISE_MEMORY, 0.2)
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

    def _strain_test(
        self, lengths: PerLink, valid: LinkFlags, sound: Flags, neighbours: Neighbours
    ) -> tuple[Array, Flags]:
        """How many of each marker's links are too long, and whether it has two or more, and more than any neighbour."""
        excess = valid * jnp.maximum(lengths - _JITTERS * self.jitter - self.longest, 0) / self.longest
        strained = (excess > _STRETCH + _BACKGROUND * _background(excess, valid, neighbours)).sum(axis=0)
        blame = strained * sound
        return strained, (blame >= 2) & (blame > blame[neighbours].max(axis=0)) & _are_few(blame >= 3)

    def _repeat_test(self, repeated: Flags, seen: Flags, dt: Scalar) -> tuple[PerMarker, Flags]:
        """For how long each marker has repeated its reading, and whether chance cannot explain that."""
        frozen_for = jnp.where(repeated, self.frozen_for + jnp.minimum(dt, 0.01), self.frozen_for * ~seen)
        frozen = frozen_for > _FROZEN_SECONDS
        return frozen_for, frozen & (self.repeats < _USUAL_REPEATS) & _are_few(frozen)


def _are_few(markers: Flags) -> Bool[Array, ""]:
    return markers.sum() <= _MAX_FAULTY_SHARE * len(markers)


def link_lengths(cloth: Cloth) -> PerLink:
    """The longest that they are known to be. A flat shape that was guessed from a crumpled cloth shortens some."""
    neighbours = cloth.mesh.neighbours
    posed = jnp.linalg.norm(links(cloth.rest_positions.T, neighbours), axis=0)
    return jax.lax.stop_gradient(jnp.maximum(cloth._spans(np.arange(cloth.mesh.node_count), neighbours), posed))


def _background(excess: PerLink, valid: LinkFlags, neighbours: Neighbours) -> PerMarker:
    """The mean over a marker's neighbours of the largest excess among their links to others."""
    largest, partner = excess.max(axis=0), jnp.take_along_axis(neighbours, excess.argmax(axis=0)[None], axis=0)[0]
    next_largest = jnp.where(neighbours == partner, 0, excess).max(axis=0)
    theirs = jnp.where(partner[neighbours] == jnp.arange(len(partner)), next_largest[neighbours], largest[neighbours])
    return (valid * jnp.minimum(theirs, _MAX_BACKGROUND)).sum(axis=0) / jnp.maximum(valid.sum(axis=0), 1)
