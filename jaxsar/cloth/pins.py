"""Paths along which pinned nodes are moved."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, require_positive, require_shape

PinVectors = Float[Array, "#pins 3"]


class PinMotion(eqx.Module):
    """The base class of the paths along which pins and obstacles move.

    To define a path of your own, subclass it and write `offset` in JAX. The velocity and the acceleration come from
    automatic differentiation.
    """

    @abc.abstractmethod
    def offset(self, time: Scalar) -> PinVectors:
        """Return how far the pins are from their rest positions, in metres.

        Args:
            time: The time of the simulation, in seconds.

        Returns:
            One offset of shape `(3,)` for all pins, or offsets of shape `(pins, 3)` in the order of `Cloth.pinned`.
        """

    def velocity(self, time: Scalar) -> PinVectors:
        """Return the velocity of the pins in m/s, in the shape of `offset`.

        Args:
            time: The time of the simulation, in seconds.
        """
        return jax.jacfwd(self.offset)(as_floats(time))

    def acceleration(self, time: Scalar) -> PinVectors:
        """Return the acceleration of the pins in m/s², in the shape of `offset`.

        Args:
            time: The time of the simulation, in seconds.
        """
        return jax.jacfwd(self.velocity)(as_floats(time))


class Shake(PinMotion):
    """A motion in which all pins swing to and fro together, starting from rest.

    Along each axis the offset is `amplitude (1 - cos(2π frequency time))`, so it runs from zero to twice the amplitude.
    """

    amplitude: Float[Array, "3"] = eqx.field(converter=as_floats)
    """The amplitude along x, y and z, in metres."""
    frequency: Float[Array, "3"] = eqx.field(converter=as_floats)
    """The frequency along x, y and z, in Hz."""

    def __check_init__(self) -> None:
        require_shape("the shake's amplitude", self.amplitude, 3)
        require_shape("the shake's frequency", self.frequency, 3)

    def offset(self, time: Scalar) -> PinVectors:
        return self.amplitude * (1 - jnp.cos(2 * jnp.pi * self.frequency * time))


class Keyframes(PinMotion):
    """A smooth path through given offsets at given times.

    It never overshoots a key, and it rests before the first key and after the last.
    """

    times: Float[Array, " keys"] = eqx.field(converter=as_floats)
    """The times of two or more keys, in seconds. They must rise."""
    offsets: Float[Array, "keys *pins 3"] = eqx.field(converter=as_floats)
    """The offset from rest at each key, in metres, as one for all pins or one for each pin."""

    def __check_init__(self) -> None:
        if self.times.ndim != 1 or len(self.times) < 2:
            raise InputError("a path needs a list of at least two times")
        require_shape("a path's offsets", self.offsets, len(self.times), *self.offsets.shape[1:-1][:1], 3)
        require_positive("each step from one of a path's times to the next", jnp.diff(self.times))
        require_positive("the size of a path's offset", jnp.abs(self.offsets), or_zero=True)

    def offset(self, time: Scalar) -> PinVectors:
        last = len(self.times) - 1
        keys = jnp.clip((self.times <= time).sum() - 1, 0, last - 1) + jnp.arange(-1, 3)
        times, offsets = self.times[keys.clip(0, last)], self.offsets[keys.clip(0, last)]
        spans = jnp.maximum(jnp.diff(times), 1e-9)
        before, during, after = ((offsets[key + 1] - offsets[key]) / spans[key] for key in range(3))
        start, end = _harmonic_mean(before, during), _harmonic_mean(during, after)
        share = jnp.clip((time - times[1]) / spans[1], 0, 1)
        curve = (1 - share) * ((1 - share) * (start - during) - share * (end - during))
        return offsets[1] + share * spans[1] * (during + curve)


class PinGroups(PinMotion):
    """A motion in which each pin follows one of several paths, or stays where it is."""

    motions: tuple[PinMotion, ...] = eqx.field(converter=tuple)
    """The paths. Each gives one offset for its whole group, or one for each of its pins in their order."""
    groups: tuple[int | None, ...] = eqx.field(static=True, converter=tuple)
    """For each pin in the order of `Cloth.pinned`, its index into `motions`, or None if it stays still."""

    def __check_init__(self) -> None:
        if not set(self.groups) <= {None, *range(len(self.motions))}:
            raise InputError(f"each pin's group must be None, or a motion from 0 to {len(self.motions) - 1}")

    def offset(self, time: Scalar) -> PinVectors:
        offsets, groups = jnp.zeros((len(self.groups), 3)), np.array(self.groups, object)
        for group, motion in enumerate(self.motions):
            offsets = offsets.at[np.flatnonzero(groups == group)].set(motion.offset(time).reshape(-1, 3))
        return offsets


def nodes_in_box(positions: Any, low: Any, high: Any) -> list[int]:
    """Return the indices of the nodes inside a box, or within 0.1 mm of it, for example to pin them.

    Args:
        positions: The positions of all nodes, in metres, of shape `(nodes, 3)`.
        low: One corner of the box, in metres, of shape `(3,)`. The box's sides run along the axes.
        high: The opposite corner, in metres, of shape `(3,)`.
    """
    positions, (low, high) = np.asarray(positions), np.sort([low, high], axis=0)
    return np.flatnonzero(((positions >= low - 1e-4) & (positions <= high + 1e-4)).all(axis=1)).tolist()


def _harmonic_mean(a: Array, b: Array) -> Array:
    """Zero where the two differ in sign, which is what keeps a cubic between its keys."""
    alike = a * b > 1e-20
    return jnp.where(alike, 2 * a * b / jnp.where(alike, a + b, 1), 0)
