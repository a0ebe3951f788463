"""Hands that take hold of a cloth and let it go."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.contact.courses import Course, Moment, alike, offset_at
from jaxsar.cloth.contact.law import Push
from jaxsar.cloth.contact.obstacles import Point
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.pins import PinMotion
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Field, Scalar, as_floats, is_traced, require_positive, require_shape

_RETARDATION = 0.005  # s; a grip's damping over its stiffness


def _as_intervals(times: object) -> Float[Array, "holds 2"]:
    return jnp.atleast_2d(as_floats(times))


class Gripper(eqx.Module):
    """A hand that takes hold of the nodes within its radius when it closes, and carries them until it opens.

    Pass it to `simulate`. It does not turn, and cloth that it does not hold passes through it.
    """

    position: Point = eqx.field(converter=as_floats)
    """Where it is before any motion, in metres from the cloth's `origin`, of shape `(3,)`."""
    motion: PinMotion | None = None
    """A path, such as `Keyframes`, that gives the offset from `position` at each time."""
    closed: Float[Array, "holds 2"] = eqx.field(converter=_as_intervals, default=(0.0, np.inf))
    """When it closes and opens, in seconds, as one pair or a list of pairs. By default it always holds."""
    radius: Scalar = eqx.field(converter=as_floats, default=0.02)
    """How far it reaches, in metres. If no node is that near when it closes, it holds nothing."""
    stiffness: Scalar = eqx.field(converter=as_floats, default=2000.0)
    """The force with which it draws what it holds back into place, in N/m."""

    def __check_init__(self) -> None:
        require_shape("a gripper's position", self.position, 3)
        require_shape("a gripper's times of closing and opening", self.closed, len(self.closed), 2)
        require_positive("the size of a gripper's position", jnp.abs(self.position), or_zero=True)
        require_positive("a gripper's radius", self.radius)
        require_positive("a gripper's stiffness", self.stiffness)
        if not is_traced(self.closed) and not (np.diff(np.asarray(self.closed)) >= 0).all():
            raise InputError(f"a gripper must close before it opens, but its times are {self.closed.tolist()}")


class Grip(NamedTuple):
    closed: Float[Array, "grippers 1 1"]
    held: Float[Array, "grippers 1 nodes"]
    offsets: Float[Array, "grippers 3 nodes"]
    """From the gripper to each node, as it closed."""
    forces: Float[Array, "grippers 3 nodes"]


class Grippers:
    def __init__(self, cloth: Cloth, grippers: Sequence[Gripper]) -> None:
        self._cloth, self._stacks = cloth, alike(grippers, range(len(grippers)))
        self._order = np.argsort(np.concatenate([numbers for numbers, _ in self._stacks]))
        self._radii = self._each(lambda each: each.radius)[:, None, None]
        self._stiffness = self._each(lambda each: each.stiffness)[:, None, None]

    def _each(self, function: Callable[[Gripper], Scalar]) -> Array:
        return jnp.concatenate([eqx.filter_vmap(function)(stack) for _, stack in self._stacks])[self._order]

    def open(self) -> Grip:
        count, nodes = len(self._order), self._cloth.mesh.node_count
        return Grip(*(jnp.zeros((count, *shape)) for shape in ((1, 1), (1, nodes), (3, nodes), (3, nodes))))

    def course(self, time: Scalar, span: Scalar) -> Course:
        return Course.of(
            lambda at: self._each(lambda each: each.position + offset_at(each.motion, at))[..., None], time, span
        )

    def sweep(
        self, grip: Grip, course: Course, time: Scalar, moment: Moment, positions: Field, velocities: Field, dt: Scalar
    ) -> tuple[Grip, Push]:
        now, mass = time + moment.middle, self._cloth.node_mass
        closed = self._each(lambda each: ((each.closed[:, 0] <= now) & (now < each.closed[:, 1])).any())[:, None, None]
        place, velocity = course.at(moment)
        offsets = positions - place
        within = self._cloth.is_free & ((offsets**2).sum(axis=1, keepdims=True) <= self._radii**2)
        held = as_floats(closed * jnp.where(grip.closed > 0, grip.held, within))
        anchors = jnp.where(grip.closed > 0, grip.offsets, offsets)
        # An implicit spring, which the nodes share by their mass. Grippers that hold one node split its mass.
        stiffness = self._stiffness * mass / jnp.maximum((held * mass).sum(axis=2, keepdims=True), mass.min())
        wanted = stiffness * (anchors - offsets - (dt + _RETARDATION) * (velocities - velocity))
        softness = 1 + stiffness * (dt + _RETARDATION) * dt * held.sum(axis=0) / mass
        forces = held * (grip.forces + (wanted - grip.forces) / softness)
        loads = jnp.concatenate([jnp.zeros((len(self._cloth.obstacles), 3)), -forces.sum(axis=2)])
        return Grip(as_floats(closed), held, anchors, forces), Push(forces.sum(axis=0), loads)
