"""Forces that act on the nodes from outside."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.mesh import up_axis
from jaxsar.numerics import Scalar, as_floats, dot3, require_positive, require_shape

if TYPE_CHECKING:
    from jaxsar.cloth.model import Cloth, ClothState

GRAVITY = 9.81
AIR_DENSITY = 1.2


class Force(eqx.Module):
    """Subclass this for a force of your own.

    Implicit steps treat its dependence on each node's own velocity implicitly, and the rest explicitly.
    """

    @abc.abstractmethod
    def __call__(self, cloth: "Cloth", state: "ClothState") -> Float[Array, "nodes 3"]:
        """The force on each node in newtons."""


class Gravity(Force):
    acceleration: Float[Array, "3"] = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        require_shape("gravity", self.acceleration, 3)

    @classmethod
    def with_up(cls, up: str) -> "Gravity":
        return cls(-GRAVITY * jnp.eye(3)[up_axis(up)])

    def __call__(self, cloth: "Cloth", state: "ClothState") -> Float[Array, "nodes 3"]:
        return cloth.node_mass[:, None] * self.acceleration


class AirDrag(Force):
    """Pressure that grows with the square of the air's speed through the surface, and a little friction."""

    coefficient: Float[Array, "#nodes"] = eqx.field(converter=as_floats, default=1.2)
    friction: Float[Array, "#nodes"] = eqx.field(converter=as_floats, default=0.02)
    """N s/m for each square metre, in every direction."""
    flows: tuple[Airflow, ...] = eqx.field(converter=tuple, default=())
    """Their velocities add up. With none, the air is still."""
    rope_diameter: Scalar = eqx.field(converter=as_floats, default=0.01)
    """Gives an area to a mesh without triangles."""

    def __check_init__(self) -> None:
        for name in ("coefficient", "friction", "rope_diameter"):
            require_positive(f"the air drag's {name}", getattr(self, name), or_zero=True)

    def areas(self, cloth: "Cloth") -> Float[Array, " nodes"]:
        extents = cloth.mesh.extents(cloth.rest_positions.T)
        return extents if len(cloth.mesh.triangles) else extents * self.rope_diameter

    def __call__(self, cloth: "Cloth", state: "ClothState") -> Float[Array, "nodes 3"]:
        air = sum((flow.velocity(state.positions, state.time) for flow in self.flows), -state.velocities).T
        through = dot3(cloth.mesh.facing(state.positions.T), air[:, None])
        # The floor of 1 cm/s keeps the higher derivatives tame in still air.
        speed = jnp.sqrt(dot3(through, air) + 1e-4)
        return (self.areas(cloth) * (AIR_DENSITY / 2 * self.coefficient * speed * through + self.friction * air)).T
