"""The inner forces of a cloth, laid out for many small explicit steps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.materials.springs import Fabric, Hooke, SpringLaw, Springs, spring_response
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.meshes.pattern import Pattern, in_space
from jaxsar.cloth.meshes.stencil import Stencil, stencils
from jaxsar.core.backend import fan_out
from jaxsar.core.numerics import Field, dot3, total

PerNode = Float[Array, " nodes"]


class Body(NamedTuple):
    """What a material is told of the cloth that is made of it."""

    mesh: Mesh
    rest_positions: Float[Array, "nodes 3"]
    node_mass: PerNode
    flat_positions: Float[Array, "nodes 2"] | None
    upwards: Float[Array, "3"]
    is_free: Bool[np.ndarray, " nodes"]
    is_even: bool
    """Whether each two neighbouring triangles nearly make a parallelogram."""
    pattern: Pattern | None = None
    creased: Bool[np.ndarray, "triangles 3"] | bool = False
    """Whether the side opposite each corner is a crease."""
    faces: Int[np.ndarray, " faces"] | slice = slice(None)
    """The triangles that are made of this material."""
    rigidities: Float[Array, "2 triangles"] | None = None
    """Along the warp and the weft, if the cloth has creases or more than one material."""

    @property
    def corners(self) -> Float[Array, "triangles 3 3"]:
        """Of each triangle when it is not stretched."""
        return self.rest_positions[self.mesh.triangles] if self.pattern is None else in_space(self.pattern)


class Rates(NamedTuple):
    """Upper bounds on how fast the forces at each node can move the cloth. Those of several forces add up."""

    stiffness: PerNode
    """A squared angular frequency, in 1/s²."""
    damping: PerNode | float = 0.0
    """A rate of decay, in 1/s."""
    reserve: PerNode | float = 0.0
    """The stiffness that a sudden jolt could add."""


class Elasticity(abc.ABC):
    """It is built once from a cloth, and then called at every step. Fields are `(3, nodes)`."""

    bounded: bool = True
    """Whether `rates` holds for all the states that follow within a few milliseconds."""
    bends: bool = False
    pairs: Int[np.ndarray, "pairs 2"]
    """The nodes whose motion changes each other's forces."""
    retardation: Float[Array, ""] | None = None
    """The viscosity is this many seconds times `tangent`. With None, `forces` holds the damping."""

    @abc.abstractmethod
    def forces(self, positions: Field, velocities: Field) -> Field: ...

    @abc.abstractmethod
    def rates(self, positions: Field, velocities: Field) -> Rates: ...

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        """The force with which the material resists a small further strain."""
        raise NotImplementedError


def viscosity_of(parts: list[Elasticity], positions: Field) -> Callable[[Field], Field]:
    """The forces with which the parts resist velocities, beside any damping that their `forces` hold."""
    tangents = [(part.retardation, part.tangent(positions)) for part in parts if part.retardation is not None]
    return lambda velocities: total(
        [jnp.zeros_like(velocities), *(time * tangent(velocities) for time, tangent in tangents)]
    )


def pair_rates(stencil: Stencil, coupling: Float[Array, " slots"], mass: PerNode) -> PerNode:
    """Gershgorin's bound for couplings that act on the differences between pairs of nodes."""
    first, second = stencil.corners(jax.lax.rsqrt(mass))
    return stencil.onto_nodes([coupling * first * (first + second), coupling * second * (first + second)])


class SpringNetwork(Elasticity):
    """The mass-spring model."""

    def __init__(self, body: Body, law: SpringLaw, springs: Springs) -> None:
        mesh, self._mass = body.mesh, body.node_mass
        self.bounded, self.pairs = type(law) in (Hooke, Fabric), mesh.springs
        if self.bounded:
            self._parts = [
                (stencil, _laid_out(stencil, law, 1.0), _springs_in(stencil, springs))
                for stencil in stencils(mesh.node_count, mesh.springs)
            ]
            # The slope of the fabric law's knee stays between the stiffnesses on its two sides.
            self._rates = self._rates_of([_limits(law, springs) for _, law, springs in self._parts])
        else:
            # A law of one's own may hold anything for each spring, so its springs stay in their order.
            self._parts = [(Stencil(mesh.node_count, mesh.springs), law, springs)]

    def forces(self, positions: Field, velocities: Field) -> Field:
        def of(stencil: Stencil, law: SpringLaw, springs: Springs) -> Field:
            offset, velocity = across(stencil, positions), across(stencil, velocities)
            length = length_in(stencil, offset)
            rate = fan_out(dot3(offset, velocity)) / length
            along = (law.tension(springs, length, rate) - springs.transverse_damping * rate) / length
            pull = along * offset + springs.transverse_damping * velocity
            return stencil.onto_nodes([pull, -pull])

        return total(of(*part) for part in self._parts)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        if self.bounded:
            return self._rates
        ((stencil, law, springs),) = self._parts
        _, stiffness, damping = spring_response(law, springs, across(stencil, positions), across(stencil, velocities))
        return self._rates_of([[jnp.maximum(jnp.abs(each.along), each.across) for each in (stiffness, damping)]])

    def _rates_of(self, limits: list[list[Array]]) -> Rates:
        pairs = list(zip(self._parts, limits, strict=True))
        return Rates(*(total(pair_rates(part[0], each[kind], self._mass) for part, each in pairs) for kind in (0, 1)))


def across(stencil: Stencil, values: Field) -> Float[Array, "3 slots"]:
    first, second = stencil.corners(values)
    return second - first


def length_in(stencil: Stencil, vectors: Float[Array, "3 slots"]) -> Float[Array, " slots"]:
    """An empty slot may hold a vector of zero, at which a length's second derivatives would overflow."""
    return jnp.sqrt(fan_out(dot3(vectors, vectors)) + np.where(stencil.used, 1e-14, 1).astype(vectors.dtype))


def pulls(stencil: Stencil, coupling: Float[Array, " slots"], values: Field) -> Field:
    """The forces of pairs of nodes that draw each other in proportion to their offsets."""
    pull = coupling * across(stencil, values)
    return stencil.onto_nodes([pull, -pull])


def _laid_out(stencil: Stencil, module: Any, empty: float) -> Any:
    return jax.tree.map(lambda values: stencil.lay_out(values, empty) if values.size > 1 else values, module)


def _springs_in(stencil: Stencil, springs: Springs) -> Springs:
    """An empty slot holds a spring that has a length, but no force."""
    forces = (springs.stiffness, springs.damping, springs.transverse_damping)
    return Springs(stencil.lay_out(springs.rest_length, 1.0), *map(stencil.lay_out, forces))


def _limits(law: SpringLaw, springs: Springs) -> list[Array]:
    stiffer, thicker = (law.compression, law.slack_damping) if isinstance(law, Fabric) else (1, 1)
    damping = jnp.maximum(springs.damping * jnp.maximum(thicker, 1), springs.transverse_damping)
    return [springs.stiffness * jnp.maximum(stiffer, 1), damping]
