"""Forces that act on the nodes from outside."""

import abc
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.core.numerics import Scalar, as_floats, dot3, norm3, require_positive, require_shape

if TYPE_CHECKING:
    from jaxsar.cloth.model import Cloth, ClothState

GRAVITY = 9.81
AIR_DENSITY = 1.2


class Force(eqx.Module):
    """The base class of the forces that act on a cloth from outside.

    To define a force of your own, subclass it and write `__call__` in JAX. It needs no derivative. The implicit
    integrators treat its dependence on each node's own velocity implicitly, and the rest explicitly.
    """

    @abc.abstractmethod
    def __call__(self, cloth: "Cloth", state: "ClothState") -> Float[Array, "nodes 3"]:
        """Return the force on each node, in newtons.

        Args:
            cloth: The cloth on which the force acts.
            state: The cloth's present positions, velocities and time.
        """


class Gravity(Force):
    """Uniform gravity, which pulls on each node in proportion to its mass."""

    acceleration: Float[Array, "3"] = eqx.field(converter=as_floats)
    """The acceleration of free fall, in m/s²."""

    def __check_init__(self) -> None:
        require_shape("gravity", self.acceleration, 3)

    @classmethod
    def with_up(cls, up: str) -> "Gravity":
        """Return the Earth's gravity of 9.81 m/s², pulling against an axis.

        Args:
            up: The axis that points upwards, `"y"` or `"z"`.
        """
        return cls(-GRAVITY * jnp.eye(3)[up_axis(up)])

    def __call__(self, cloth: "Cloth", state: "ClothState") -> Float[Array, "nodes 3"]:
        return cloth.node_mass[:, None] * self.acceleration


class AirDrag(Force):
    """The force of still or moving air on a cloth or a rope.

    It is a pressure that grows with the square of the air's speed through the surface, plus a little friction in every
    direction. The air's density is 1.2 kg/m³.
    """

    coefficient: Float[Array, "#nodes"] = eqx.field(converter=as_floats, default=1.2)
    """The dimensionless drag coefficient, as one number or one for each node."""
    friction: Float[Array, "#nodes"] = eqx.field(converter=as_floats, default=0.02)
    """The friction for each square metre of cloth, in N s/m³, as one number or one for each node."""
    flows: tuple[Airflow, ...] = eqx.field(converter=tuple, default=())
    """The winds and fans, whose velocities add up. With none, the air is still."""
    rope_diameter: Scalar = eqx.field(converter=as_floats, default=0.01)
    """The diameter in metres that gives a rope its area. A mesh with triangles does not use it."""

    def __check_init__(self) -> None:
        for name in ("coefficient", "friction", "rope_diameter"):
            require_positive(f"the air drag's {name}", getattr(self, name), or_zero=True)

    def areas(self, cloth: "Cloth") -> Float[Array, " nodes"]:
        """Return the area on which the air acts at each node, in m².

        Args:
            cloth: The cloth, whose `extents` give the areas.
        """
        extents = cloth.extents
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
