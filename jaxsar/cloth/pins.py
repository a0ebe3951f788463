"""Paths along which pinned nodes are moved."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.numerics import Scalar, as_floats, require_shape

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
