"""Forces that act on the nodes from outside."""

import abc
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.mesh import up_axis
from jaxsar.numerics import Scalar, as_floats, dot3, norm3, require_positive, require_shape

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
        return self.frozen(cloth, state)(state.velocities.T).T

    def frozen(self, cloth: "Cloth", state: "ClothState") -> "FrozenDrag":
        wind = sum((flow.velocity(state.positions, state.time).T for flow in self.flows), 0.0)
        areas, facing = self.areas(cloth), cloth.mesh.facing(state.positions.T)
        return FrozenDrag(wind, facing, AIR_DENSITY / 2 * self.coefficient * areas, self.friction * areas)


class FrozenDrag(NamedTuple):
    """The drag on a surface that keeps its place, as a function of its velocities."""

    wind: Float[Array, "3 nodes"] | float
    facing: Float[Array, "3 3 nodes"]
    pressure: Float[Array, " nodes"]
    friction: Float[Array, " nodes"]

    def __call__(self, velocities: Float[Array, "3 nodes"]) -> Float[Array, "3 nodes"]:
        air = self.wind - velocities
        through = dot3(self.facing, air[:, None])
        # The floor of 1 cm/s keeps the higher derivatives tame in still air.
        return self.pressure * jnp.sqrt(dot3(through, air) + 1e-4) * through + self.friction * air

    def slope(self, velocities: Float[Array, "3 nodes"]) -> Float[Array, " nodes"]:
        """The most that the force changes with the velocity, in N s/m."""
        return 2 * self.pressure * norm3(self.wind - velocities) + self.friction
