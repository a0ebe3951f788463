"""Paths along which pinned nodes are moved."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.errors import InputError
from jaxsar.numerics import Scalar, as_floats, require_positive, require_shape

PinVectors = Float[Array, "#pins 3"]


class PinMotion(eqx.Module):
    """Subclass this to move the pins. Their velocity and acceleration come from autodiff."""

    @abc.abstractmethod
    def offset(self, time: Scalar) -> PinVectors:
        """How far each pin, or all of them alike, is from its rest position."""

    def velocity(self, time: Scalar) -> PinVectors:
        return jax.jacfwd(self.offset)(as_floats(time))

    def acceleration(self, time: Scalar) -> PinVectors:
        return jax.jacfwd(self.velocity)(as_floats(time))


class Shake(PinMotion):
    """All pins swing together along each axis, starting from rest."""

    amplitude: Float[Array, "3"] = eqx.field(converter=as_floats)
    frequency: Float[Array, "3"] = eqx.field(converter=as_floats)
    """Hz."""

    def __check_init__(self) -> None:
        require_shape("the shake's amplitude", self.amplitude, 3)
        require_shape("the shake's frequency", self.frequency, 3)

    def offset(self, time: Scalar) -> PinVectors:
        return self.amplitude * (1 - jnp.cos(2 * jnp.pi * self.frequency * time))


class Keyframes(PinMotion):
    """A smooth path through offsets at rising times. It never overshoots a key, and rests before and after them."""

    times: Float[Array, " keys"] = eqx.field(converter=as_floats)
    offsets: Float[Array, "keys *pins 3"] = eqx.field(converter=as_floats)
    """One for all pins at each time, or one for each pin."""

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
    """Each pin follows one of several motions, or stays where it is."""

    motions: tuple[PinMotion, ...] = eqx.field(converter=tuple)
    """Each of them moves its pins alike."""
    groups: tuple[int | None, ...] = eqx.field(static=True, converter=tuple)
    """For each pin, the index of its motion, or None."""

    def __check_init__(self) -> None:
        if not set(self.groups) <= {None, *range(len(self.motions))}:
            raise InputError(f"each pin's group must be None, or a motion from 0 to {len(self.motions) - 1}")

    def offset(self, time: Scalar) -> PinVectors:
        offsets = jnp.stack([*(motion.offset(time).reshape(3) for motion in self.motions), jnp.zeros(3)])
        return offsets[np.array([-1 if group is None else group for group in self.groups], int)]


def nodes_in_box(positions: Any, low: Any, high: Any) -> list[int]:
    """The nodes between two opposite corners of a box, or within a tenth of a millimetre of it."""
    positions, (low, high) = np.asarray(positions), np.sort([low, high], axis=0)
    return np.flatnonzero(((positions >= low - 1e-4) & (positions <= high + 1e-4)).all(axis=1)).tolist()


def _harmonic_mean(a: Array, b: Array) -> Array:
    """Zero where the two differ in sign, which is what keeps a cubic between its keys."""
    alike = a * b > 1e-20
    return jnp.where(alike, 2 * a * b / jnp.where(alike, a + b, 1), 0)
