"""The cloth: a constant model, and a state that changes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.air import Fan
from jaxsar.cloth.bending import Bending
from jaxsar.cloth.checks import check_geometry, warn_of_seams
from jaxsar.cloth.elasticity import Elasticity, SpringNetwork, total
from jaxsar.cloth.forces import AirDrag, Force, Gravity
from jaxsar.cloth.materials import Cord, Textile
from jaxsar.cloth.mesh import SPRING_KINDS, Mesh
from jaxsar.cloth.obstacles import Obstacle
from jaxsar.cloth.pins import PinMotion
from jaxsar.cloth.self_collision import SelfCollision
from jaxsar.cloth.springs import Fabric, SpringLaw, Springs, spring_response
from jaxsar.cloth.stretching import Chain, Membrane
from jaxsar.errors import InputError
from jaxsar.numerics import as_floats, is_traced, norm3, require_positive, require_shape
from jaxsar.origins import ZERO, Origin, as_origin, local_origin, to_local, to_world, warn_if_far

NodeVectors = Float[Array, "nodes 3"]
SpringValues = float | Mapping[str, float] | Float[Array | np.ndarray, "#springs"]
"""One number, one for each kind of spring, or one for each spring."""

_Parts = TypeVar("_Parts")

DEFAULT_MASS = 0.2
DEFAULT_STIFFNESS = {"structural": 100.0, "shear": 20.0, "flexion": 1.0}
DEFAULT_DAMPING = {"structural": 0.1, "shear": 0.02, "flexion": 0.002}


class ClothState(NamedTuple):
    positions: NodeVectors
    velocities: NodeVectors
    time: Float[Array, ""]


def _as_indices(nodes: Iterable[int]) -> tuple[int, ...]:
    return tuple(int(node) for node in nodes)


def _as_floats_or_none(values: Any) -> Array | None:
    return None if values is None else as_floats(values)


def placed_about(parts: _Parts, origin: Origin) -> _Parts:
    """With each obstacle and fan among the parts counted from that origin."""

    def has_place(part: Any) -> bool:
        return isinstance(part, Obstacle | Fan)

    def placed(part: Any) -> Any:
        if not has_place(part):
            return part
        warn_if_far(part.position, "Give the markers, the obstacles and the fans about a local origin")
        return eqx.tree_at(lambda whole: whole.position, part, part.position - as_floats(origin))

    return parts if origin == ZERO else jax.tree.map(placed, parts, is_leaf=has_place)


class Cloth(eqx.Module):
    """Masses joined by springs or by a material. Its leaves are float arrays, so `grad` and `vmap` take it whole."""

    mesh: Mesh = eqx.field(static=True)
    rest_positions: NodeVectors = eqx.field(converter=as_floats)
    node_mass: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    springs: Springs
    law: SpringLaw
    forces: tuple[Force, ...] = eqx.field(converter=tuple)
    pinned: tuple[int, ...] = eqx.field(static=True, converter=_as_indices, default=())
    pin_motion: PinMotion | None = None
    flat_positions: Float[Array, "nodes 2"] | None = eqx.field(converter=_as_floats_or_none, default=None)
    """Metres to the right and down on the flat cloth. They place the picture on a mesh that is no grid."""
    material: Textile | Cord | None = None
    """If there is one, it takes the place of the springs."""
    obstacles: tuple[Obstacle, ...] = eqx.field(converter=tuple, default=())
    self_collision: SelfCollision | None = None
    origin: Origin = eqx.field(static=True, converter=as_origin, default=ZERO)
    """The cloth's positions, states, obstacles and fans count from here. Takes and forecasts do not."""

    def __check_init__(self) -> None:
        count = self.mesh.node_count
        require_shape("rest_positions", self.rest_positions, count, 3)
        require_shape("node_mass", self.node_mass, count)
        require_shape("each spring parameter", self.springs.rest_length, len(self.mesh.springs))
        if self.flat_positions is not None:
            require_shape("flat_positions", self.flat_positions, count, 2)
        require_positive("each node's mass", self.node_mass)
        if self.material is not None and isinstance(self.material, Textile) != bool(len(self.mesh.triangles)):
            raise InputError("a Textile is for a mesh with triangles, and a Cord is for a rope; give the other one")
        for node in self.pinned:
            if not 0 <= node < count:
                raise InputError(f"pinned node {node} does not exist; the nodes count from 0 to {count - 1}")
            if self.pinned.count(node) > 1:
                raise InputError(f"node {node} is pinned twice; name it once")
        if len(self.pinned) == count:
            raise InputError("every node is pinned; leave at least one free")

    @classmethod
    def from_mesh(
        cls,
        mesh: Mesh,
        positions: Any,
        *,
        pinned: Iterable[int] = (),
        mass: Any = DEFAULT_MASS,
        node_mass: Any = None,
        stiffness: SpringValues = DEFAULT_STIFFNESS,
        damping: SpringValues = DEFAULT_DAMPING,
        transverse_damping: SpringValues = 0.0,
        law: SpringLaw | None = None,
        up: str = "y",
        forces: Sequence[Force] | None = None,
        pin_motion: PinMotion | None = None,
        flat_positions: Any = None,
        material: Textile | Cord | None = None,
        obstacles: Sequence[Obstacle] = (),
        self_collision: SelfCollision | bool | None = None,
    ) -> Self:
        """Build a cloth that is not stretched at `positions`.

        A `material` gives the mass and the stiffness in physical units. Without one the cloth is made of springs,
        whose law is `Fabric` unless given, and the total `mass` is spread by area unless `node_mass` is given.
        The forces are gravity, against `up`, and the drag of still air, unless given.

        In float32, positions that lie over a kilometre from zero get an `origin` among them.
        """
        origin = local_origin(positions)
        positions = as_floats(to_local(positions, origin))
        if positions.ndim == 2 and len(positions) != mesh.node_count:
            raise InputError(f"the mesh has {mesh.node_count} nodes, but {len(positions)} positions were given")
        require_shape("positions", positions, mesh.node_count, 3)
        if not is_traced(positions):
            check_geometry(mesh, np.asarray(positions, float), node_mass is None, material is not None)
        if material is not None:
            if stiffness is not DEFAULT_STIFFNESS or damping is not DEFAULT_DAMPING or mass is not DEFAULT_MASS or law:
                raise InputError("a material takes the place of mass, stiffness, damping and law; leave those out")
            stiffness = damping = 0.0
            node_mass = material.density * mesh.extents(positions.T) if node_mass is None else node_mass
        springs = Springs(
            jnp.linalg.norm(mesh.across_springs(positions.T), axis=0),
            _per_spring("stiffness", stiffness, mesh),
            _per_spring("damping", damping, mesh),
            _per_spring("transverse_damping", transverse_damping, mesh),
        )
        if node_mass is None:
            require_positive("mass", mass)
            extents = mesh.extents(positions.T)
            node_mass = mass * extents / extents.sum()
        elif jnp.ndim(node_mass) == 0:
            node_mass = jnp.full(mesh.node_count, node_mass)
        forces = (Gravity.with_up(up), AirDrag()) if forces is None else placed_about(forces, origin)
        parts = mesh, positions, node_mass, springs, law or Fabric(), forces, pinned, pin_motion, flat_positions
        self_collision = SelfCollision() if self_collision is True else self_collision or None
        return cls(*parts, material, placed_about(obstacles, origin), self_collision, origin)

    @classmethod
    def grid(cls, positions: Any, shape: tuple[int, int], order: Any = None, **options: Any) -> Self:
        """A grid of `(rows, columns)` nodes at any spacing. Options are those of `from_mesh`.

        The positions run row by row, unless `order` lists their indices row by row.
        """
        return cls.from_mesh(Mesh.grid(*shape, order), positions, **options)

    @classmethod
    def rope(cls, positions: Any, **options: Any) -> Self:
        return cls.grid(positions, (len(positions), 1), **options)

    @classmethod
    def from_triangles(cls, positions: Any, triangles: Any, **options: Any) -> Self:
        """Any mesh. Its faces may have more than three corners, and its nodes keep their numbers."""
        cloth = cls.from_mesh(Mesh.from_triangles(len(positions), triangles), positions, **options)
        if not is_traced(cloth.rest_positions):
            warn_of_seams(cloth.mesh, np.asarray(cloth.rest_positions, float))
        return cloth

    def __repr__(self) -> str:
        grid, forces = self.mesh.grid_nodes, ", ".join(type(force).__name__ for force in self.forces)
        nodes = str(self.mesh.node_count) if grid is None else "{}x{}".format(*grid.shape)
        springs = f"{len(self.mesh.springs)} {type(self.law).__name__} springs"
        made_of = springs if self.material is None else type(self.material).__name__
        around = "".join(f"; {type(obstacle).__name__}" for obstacle in self.obstacles)
        return f"Cloth({nodes} nodes, {len(self.pinned)} pinned; {made_of}; {forces or 'no outer forces'}{around})"

    @property
    def is_free(self) -> Bool[np.ndarray, " nodes"]:
        return ~np.isin(np.arange(self.mesh.node_count), self.pinned)

    @property
    def rest_in_world(self) -> Float[np.ndarray, "nodes 3"]:
        """The rest positions on the axes of takes and forecasts."""
        return to_world(np.asarray(self.rest_positions), self.origin)

    @property
    def spread_out(self) -> Float[Array, "nodes axes"]:
        """Positions whose distances are those along the cloth, as far as that is known."""
        return self.rest_positions if self.flat_positions is None else self.flat_positions

    @property
    def upwards(self) -> Float[Array, "3"]:
        """The unit vector against gravity, or zero if there is none."""
        pull = sum((force.acceleration for force in self.forces if isinstance(force, Gravity)), jnp.zeros(3))
        return -pull / norm3(pull)

    @property
    def up(self) -> str:
        """The axis, y or z, against which gravity pulls."""
        pull = sum((np.asarray(force.acceleration) for force in self.forces if isinstance(force, Gravity)), np.zeros(3))
        return "z" if pull[2] < pull[1] else "y"

    def scaled(self, stiffness: Any = 1.0, damping: Any = 1.0, node_mass: Any = 1.0, drag: Any = 1.0) -> Self:
        """With its parameters multiplied by these factors, each one number or one for each spring or node.

        Of a material, `stiffness` scales the stretch and the bending.
        """
        old = self.springs
        springs = Springs(
            old.rest_length, stiffness * old.stiffness, damping * old.damping, damping * old.transverse_damping
        )
        forces = [
            replace(force, coefficient=drag * force.coefficient, friction=drag * force.friction)
            if isinstance(force, AirDrag)
            else force
            for force in self.forces
        ]
        material = self.material and self.material.scaled(stiffness, damping)
        return replace(self, springs=springs, node_mass=node_mass * self.node_mass, forces=forces, material=material)

    def with_added_mass(self, density: Any) -> Self:
        """With the inertia of the air that it carries along, in kg/m². That air has no weight, so gravity is weakened.

        A light cloth carries several times its own mass, and so it swings slowly and overshoots.
        """
        require_positive("the added mass", density, or_zero=True)
        factor = 1 + density * AirDrag().areas(self).sum() / self.node_mass.sum()
        forces = [Gravity(each.acceleration / factor) if isinstance(each, Gravity) else each for each in self.forces]
        return replace(self, node_mass=factor * self.node_mass, forces=forces)

    def elasticity(self) -> list[Elasticity]:
        """The inner forces, laid out for many small steps."""
        if self.material is None:
            return [SpringNetwork(self)]
        stretching = Membrane(self, self.material) if isinstance(self.material, Textile) else Chain(self, self.material)
        return [stretching, Bending(self, self.material.bending)]

    def at_rest(self) -> ClothState:
        """The state at time zero: the rest positions, with no motion but that of the pins."""
        return self.place_pins(ClothState(self.rest_positions, jnp.zeros_like(self.rest_positions), as_floats(0)))

    def place_pins(self, state: ClothState) -> ClothState:
        """Put the pins exactly on their path, if they have one."""
        if self.pin_motion is None:
            return state
        pins = np.array(self.pinned, dtype=int)
        positions = state.positions.at[pins].set(self.rest_positions[pins] + self.pin_motion.offset(state.time))
        return ClothState(positions, state.velocities.at[pins].set(self.pin_motion.velocity(state.time)), state.time)

    def outer_forces(self, state: ClothState) -> NodeVectors:
        return sum((force(self, state) for force in self.forces), jnp.zeros_like(state.positions))

    def spring_forces(self, state: ClothState) -> NodeVectors:
        """The inner forces, whether of springs or of a material."""
        if self.material is not None:
            positions, velocities, damping = state.positions.T, state.velocities.T, self.material.damping
            parts = self.elasticity()
            return total(p.forces(positions, velocities) + damping * p.tangent(positions)(velocities) for p in parts).T
        offset, velocity = self.mesh.across_springs(state.positions.T), self.mesh.across_springs(state.velocities.T)
        return -self.mesh.onto_nodes(spring_response(self.law, self.springs, offset, velocity).pull).T

    def imposed_accelerations(self, time: Float[Array, ""], push: NodeVectors | None) -> NodeVectors:
        """The accelerations that no force explains: the push, and the pins' own motion."""
        imposed = jnp.zeros_like(self.rest_positions) if push is None else push
        if self.pin_motion is None:
            return imposed
        return imposed.at[np.array(self.pinned, dtype=int)].add(self.pin_motion.acceleration(time))

    def accelerations(self, state: ClothState, push: NodeVectors | None = None) -> NodeVectors:
        """Newton's law. `push` is an extra acceleration of each node; forces move no pin, but a push does."""
        forces = self.outer_forces(state) + self.spring_forces(state)
        return forces * (self.is_free / self.node_mass)[:, None] + self.imposed_accelerations(state.time, push)


def _per_spring(name: str, values: SpringValues, mesh: Mesh) -> Float[Array, " springs"]:
    if isinstance(values, Mapping):
        needed = {SPRING_KINDS[kind] for kind in np.unique(mesh.kinds)}
        if not needed <= set(values) <= set(SPRING_KINDS):
            raise InputError(f"{name} by kind needs the keys {sorted(needed)}, but has {sorted(values)}")
        return as_floats([values.get(kind, 0.0) for kind in SPRING_KINDS])[mesh.kinds]
    return jnp.full(len(mesh.springs), as_floats(values)) if jnp.ndim(values) == 0 else as_floats(values)
