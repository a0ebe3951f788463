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
from jaxsar.cloth.contact.obstacles import Obstacle, Plane, turned
from jaxsar.cloth.contact.self_collision import SelfCollision
from jaxsar.cloth.forces import AirDrag, Force, Gravity
from jaxsar.cloth.garments.garment import Garment
from jaxsar.cloth.materials.creases import Creases, creased_sides
from jaxsar.cloth.materials.curvature import is_even
from jaxsar.cloth.materials.elasticity import Body, Elasticity, SpringNetwork, viscosity_of
from jaxsar.cloth.materials.material import Material
from jaxsar.cloth.materials.patchwork import Patchwork, by_triangle, parts_of
from jaxsar.cloth.materials.springs import Fabric, SpringLaw, Springs, spring_response
from jaxsar.cloth.meshes.checks import check_geometry, warn_of_seams
from jaxsar.cloth.meshes.mesh import SPRING_KINDS, Mesh
from jaxsar.cloth.meshes.pattern import Pattern, areas_of, as_pattern, in_space
from jaxsar.cloth.meshes.polygons import triangulated
from jaxsar.cloth.pins import PinMotion
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import (
    Field,
    as_floats,
    as_floats_or_none,
    is_traced,
    norm3,
    require_positive,
    require_shape,
    total,
)
from jaxsar.core.origins import FAR, ZERO, Origin, as_origin, local_origin, to_local, to_world, warn_if_far

NodeVectors = Float[Array, "nodes 3"]
SpringValues = float | Mapping[str, float] | Float[Array | np.ndarray, "#springs"]
"""One number, one for each kind of spring, or one for each spring."""

_Parts = TypeVar("_Parts")

DEFAULT_MASS = 0.2
DEFAULT_STIFFNESS = {"structural": 100.0, "shear": 20.0, "flexion": 1.0}
DEFAULT_DAMPING = {"structural": 0.1, "shear": 0.02, "flexion": 0.002}


class ClothState(NamedTuple):
    """The positions and velocities of a cloth's nodes at one moment."""

    positions: NodeVectors
    """The positions in metres, counted from the cloth's `origin`, of shape `(nodes, 3)`."""
    velocities: NodeVectors
    """The velocities in m/s, of shape `(nodes, 3)`."""
    time: Float[Array, ""]
    """The time in seconds, on which moving pins, fans and obstacles depend."""


def _as_indices(nodes: Iterable[int]) -> tuple[int, ...]:
    return tuple(int(node) for node in nodes)


def placed_about(parts: _Parts, origin: Origin) -> _Parts:
    """With each obstacle and fan among the parts counted from that origin."""

    def has_place(part: Any) -> bool:
        return isinstance(part, Obstacle | Fan)

    def placed(part: Any) -> Any:
        if not has_place(part) or (origin == ZERO and not isinstance(part.position, np.ndarray)):
            return part
        if isinstance(part.position, jax.Array):
            warn_if_far(part.position, "Give an obstacle's or a fan's position as plain numbers")
        position = part.position - np.array(origin) if is_traced(part) else np.asarray(part.position, float) - origin
        far = isinstance(part, Plane) and not is_traced(part) and np.abs(position).max() > FAR
        if far and part.spin is None and not isinstance(part.rotation, PinMotion):
            # Any of its points places a plane, but sliding is measured from that point.
            normal = np.asarray(turned(part.normal[:, None], part.rotation), float)[:, 0]
            position = normal * (normal @ position) / (normal @ normal)
        return eqx.tree_at(lambda whole: whole.position, part, as_floats(position))

    return jax.tree.map(placed, parts, is_leaf=has_place)


class Cloth(eqx.Module):
    """A model of a cloth or a rope, made of point masses that are joined by springs or by a material.

    Build one with `grid`, `rope`, `from_triangles` or `from_mesh`. It holds all that stays constant, and a `ClothState`
    holds what changes. Its leaves are float arrays, so `jax.grad` and `jax.vmap` take it whole.
    """

    mesh: Mesh = eqx.field(static=True)
    """Which nodes are joined to which."""
    rest_positions: NodeVectors = eqx.field(converter=as_floats)
    """The positions at which the cloth was built, in metres from `origin`, of shape `(nodes, 3)`."""
    node_mass: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    """The mass of each node, in kg."""
    springs: Springs
    """The rest length, the stiffness and the damping of each spring."""
    law: SpringLaw
    """The law that gives the tension of the springs."""
    forces: tuple[Force, ...] = eqx.field(converter=tuple)
    """The forces from outside, such as gravity and air drag."""
    pinned: tuple[int, ...] = eqx.field(static=True, converter=_as_indices, default=())
    """The indices of the nodes that are held, and that no force moves."""
    pin_motion: PinMotion | None = None
    """The path along which the pins move, or None if they have none."""
    flat_positions: Float[Array, "nodes 2"] | None = eqx.field(converter=as_floats_or_none, default=None)
    """Where each node lies on the flat cloth, in metres to the right and down, or None if that is not known."""
    material: Material | Patchwork | None = None
    """The fabric, cord or other material that takes the place of the springs, if there is one."""
    obstacles: tuple[Obstacle, ...] = eqx.field(converter=tuple, default=())
    """The solid things that the cloth cannot pass through."""
    self_collision: SelfCollision | None = None
    """The settings that keep the cloth from passing through itself, or None if it may do so."""
    origin: Origin = eqx.field(static=True, converter=as_origin, default=ZERO)
    """The point in metres from which its positions, states, obstacles and fans count. Takes and forecasts do not."""
    pattern: Pattern | None = eqx.field(converter=as_floats_or_none, default=None)
    """The corners of each triangle as it was cut, in metres, or None if it has its true size at `rest_positions`."""
    creases: Creases | None = None
    """The edges along which the material rests at an angle, if there are any."""
    garment: Garment | None = eqx.field(static=True, default=None, kw_only=True)
    """The finer mesh on which the nodes are markers, if there is one. It is then the cloth's `Surface`."""
    _is_even: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        count = self.mesh.node_count
        require_shape("rest_positions", self.rest_positions, count, 3)
        require_shape("node_mass", self.node_mass, count)
        require_shape("each spring parameter", self.springs.rest_length, len(self.mesh.springs))
        if self.flat_positions is not None:
            require_shape("flat_positions", self.flat_positions, count, 2)
        if self.garment is not None:
            require_shape("the garment's markers", self.garment.marker_triangles, count)
        require_positive("each node's mass", self.node_mass)
        if self.material is not None:
            self.material._require_fit(self.mesh)
        elif self.pattern is not None or self.creases:
            raise InputError("a pattern and creases need a material, such as a Textile, in place of the springs")
        if self.creases:
            creased_sides(self.mesh, self.creases)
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
        material: Material | Patchwork | None = None,
        obstacles: Sequence[Obstacle] = (),
        self_collision: SelfCollision | bool | None = None,
        pattern: Any = None,
        creases: Creases | None = None,
    ) -> Self:
        """Build a cloth at the given positions, where it is not stretched unless it has a `pattern`.

        The cloth is made of springs unless it has a `material`. In float32, a cloth that lies over a kilometre from
        zero gets an `origin` among its positions.

        Args:
            mesh: Which nodes are joined to which.
            positions: The rest positions in metres, of shape `(nodes, 3)`.
            pinned: The indices of the nodes that are held. At least one node must stay free.
            mass: The total mass in kg, which is spread over the nodes by area or, on a rope, by length.
            node_mass: The mass of each node in kg, as one number or of shape `(nodes,)`. It overrides `mass` and a
                material's density.
            stiffness: The stiffness of the springs, in N/m. Give one number, an array of shape `(springs,)`, or a
                mapping with the keys `"structural"`, `"shear"` and `"flexion"`.
            damping: The damping along the springs, in N s/m, in the same forms as `stiffness`.
            transverse_damping: The damping across the springs, in N s/m, in the same forms as `stiffness`.
            law: The law that gives the tension of the springs. The default is `Fabric()`.
            up: The axis against which the default gravity pulls, `"y"` or `"z"`. It is not used if `forces` is given.
            forces: All the forces from outside. The default is gravity and the drag of still air.
            pin_motion: The path along which the pins move. By default they stay still.
            flat_positions: Where each node lies on the flat cloth, in metres to the right and down, of shape
                `(nodes, 2)`. On a mesh that is not a grid, they place the picture and give the direction of the warp.
            material: A `Textile` for a mesh with triangles, a `Cord` for a rope, a `Hyperelastic` or a `Patchwork`. It
                takes the place of `mass`, `stiffness`, `damping`, `transverse_damping` and `law`, which must then be
                left out.
            obstacles: The solid things that the cloth cannot pass through.
            self_collision: True, or a `SelfCollision`, keeps the cloth from passing through itself. That is the default
                for a sheet that has a material and an obstacle, and False turns it off.
            pattern: Where the cloth was cut from the flat fabric, in metres to the right and down the warp. It gives a
                material its size and mass, whatever the positions. Its shape is `(nodes, 2)` or, for panels that meet
                at seams, `(triangles, 3, 2)`. With three coordinates it is a shape in space, whose warp runs downhill.
            creases: The edges along which a material rests at an angle.
        """
        given, origin = positions, local_origin(positions)
        positions = as_floats(to_local(positions, origin))
        if positions.ndim == 2 and len(positions) != mesh.node_count:
            raise InputError(f"the mesh has {mesh.node_count} nodes, but {len(positions)} positions were given")
        require_shape("positions", positions, mesh.node_count, 3)
        if not is_traced(positions):
            check_geometry(
                mesh, np.asarray(positions, float), node_mass is None, material is not None and pattern is None
            )
        cut = pattern
        pattern = None if pattern is None else as_pattern(mesh, pattern, given)
        if material is not None:
            material._require_fit(mesh)
            changed = stiffness is not DEFAULT_STIFFNESS or damping is not DEFAULT_DAMPING or mass is not DEFAULT_MASS
            if changed or law or is_traced(transverse_damping) or any(map(np.any, jax.tree.leaves(transverse_damping))):
                raise InputError(
                    "a material takes the place of mass, stiffness, damping, transverse_damping and law; "
                    "leave those out"
                )
            stiffness = damping = 0.0
            node_mass = _masses(mesh, positions, pattern, material) if node_mass is None else node_mass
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
        if self_collision is None:
            self_collision = material is not None and len(mesh.triangles) > 0 and len(obstacles) > 0
        self_collision = SelfCollision() if self_collision is True else self_collision or None
        # An even mesh has a cheaper law of bending. A compiled program cannot see the positions, so it is told.
        even = material is not None and _is_even(mesh, given if cut is None else cut)
        around = placed_about(obstacles, origin), self_collision, origin
        return cls(*parts, material, *around, pattern, creases, _is_even=even)

    @classmethod
    def grid(cls, positions: Any, shape: tuple[int, int], order: Any = None, **options: Any) -> Self:
        """Build a cloth whose nodes form a rectangular grid, at any spacing.

        Args:
            positions: The rest positions in metres, of shape `(rows * columns, 3)`. They run row by row from the top
                left, unless `order` is given.
            shape: The numbers of rows and columns.
            order: The index into `positions` of each place of the grid, of shape `(rows, columns)` or flattened row by
                row.
            **options: The keyword arguments of `from_mesh`.
        """
        return cls.from_mesh(Mesh.grid(*shape, order), positions, **options)

    @classmethod
    def rope(cls, positions: Any, **options: Any) -> Self:
        """Build a rope, which is a grid of one column.

        Args:
            positions: The rest positions in metres, in order along the rope, of shape `(nodes, 3)`.
            **options: The keyword arguments of `from_mesh`.
        """
        return cls.grid(positions, (len(positions), 1), **options)

    @classmethod
    def from_triangles(cls, positions: Any, triangles: Any, **options: Any) -> Self:
        """Build a cloth from any mesh of faces. The nodes keep their numbers.

        Nodes that are in the same place are not joined, and cause a warning. Use `weld` to close such seams.

        Args:
            positions: The rest positions in metres, of shape `(nodes, 3)`.
            triangles: The node indices of each face, of shape `(faces, 3)`. A face may be any simple polygon.
            **options: The keyword arguments of `from_mesh`.
        """
        triangles = triangulated(triangles, None if is_traced(positions) else positions)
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
        """True for each node that is not pinned."""
        return ~np.isin(np.arange(self.mesh.node_count), self.pinned)

    @property
    def extents(self) -> Float[Array, " nodes"]:
        """Each node's share of the area in m² or, for a rope, of the length in metres, when it is not stretched."""
        if self.pattern is None:
            return self.mesh.extents(self.rest_positions.T)
        return self.mesh.sum_at(self.mesh.triangles, areas_of(in_space(self.pattern)) / 3)

    @property
    def rest_in_world(self) -> Float[np.ndarray, "nodes 3"]:
        """The rest positions in metres with `origin` added, so that they are on the axes of takes and forecasts."""
        return to_world(np.asarray(self.rest_positions), self.origin)

    def _spans(self, first: np.ndarray, second: np.ndarray) -> Array:
        """How far apart these nodes are when the cloth between them is spread out."""
        if self.garment is not None:
            return as_floats(self.garment._apart[first, second])
        places = self.rest_positions if self.flat_positions is None else self.flat_positions
        return jnp.linalg.norm(places[second] - places[first], axis=-1)

    @property
    def upwards(self) -> Float[Array, "3"]:
        """The unit vector against gravity, or zero if there is none."""
        pull = sum((force.acceleration for force in self.forces if isinstance(force, Gravity)), jnp.zeros(3))
        return -pull / norm3(pull)

    @property
    def up(self) -> str:
        """The axis against which gravity pulls, `"y"` or `"z"`. It is `"y"` if there is no gravity."""
        pull = sum((np.asarray(force.acceleration) for force in self.forces if isinstance(force, Gravity)), np.zeros(3))
        return "z" if pull[2] < pull[1] else "y"

    def scaled(self, stiffness: Any = 1.0, damping: Any = 1.0, node_mass: Any = 1.0, drag: Any = 1.0) -> Self:
        """Return a copy of the cloth whose parameters are multiplied by these factors.

        Args:
            stiffness: The factor on the springs' stiffness, as one number or of shape `(springs,)`. For a material it
                is one number, and scales both `stretch` and `bending`.
            damping: The factor on the damping along and across the springs, as one number or of shape `(springs,)`. For
                a material it is one number, and scales its `damping`.
            node_mass: The factor on the masses, as one number or of shape `(nodes,)`.
            drag: The factor on the coefficient and the friction of each `AirDrag`, as one number or of shape
                `(nodes,)`.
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

    def with_hem(self, share: Any) -> Self:
        """Return a copy of the cloth in which a share of the mass lies along the border, as it does in a hem.

        The total mass stays the same. The hem adds no stiffness.

        Args:
            share: The hem's share of the whole mass, from 0 to below 1.
        """
        require_positive("the hem's share of the mass", share, or_zero=True)
        require_positive("the share of the mass that is not in the hem", 1 - share)
        if not len(border := self.mesh.border):
            raise InputError("a hem needs a sheet with a border, and this cloth has none; leave the hem out")
        lengths = norm3((self.rest_positions[border[:, 1]] - self.rest_positions[border[:, 0]]).T)
        hem = self.node_mass.sum() * self.mesh.sum_at(border, lengths / (2 * lengths.sum()))
        return replace(self, node_mass=(1 - share) * self.node_mass + share * hem)

    def with_added_mass(self, density: Any) -> Self:
        """Return a copy of the cloth that also has the inertia of the air that it carries along.

        A light cloth carries several times its own mass of air, and so it swings slowly and overshoots. That air has no
        weight, so gravity is weakened by the factor by which the masses grow.

        Args:
            density: The mass of the air for each unit of the cloth's area, in kg/m².
        """
        require_positive("the added mass", density, or_zero=True)
        factor = 1 + density * AirDrag().areas(self).sum() / self.node_mass.sum()
        forces = [Gravity(each.acceleration / factor) if isinstance(each, Gravity) else each for each in self.forces]
        return replace(self, node_mass=factor * self.node_mass, forces=forces)

    def at_rest(self) -> ClothState:
        """Return the state at time zero, which has the rest positions and no motion but that of the pins."""
        return self.place_pins(ClothState(self.rest_positions, jnp.zeros_like(self.rest_positions), as_floats(0)))

    def place_pins(self, state: ClothState) -> ClothState:
        """Return a state with the pins put exactly on their path, if they have one.

        Args:
            state: The state whose pins are to be placed, at its own time.
        """
        if self.pin_motion is None:
            return state
        pins = np.array(self.pinned, dtype=int)
        positions = state.positions.at[pins].set(self.rest_positions[pins] + self.pin_motion.offset(state.time))
        return ClothState(positions, state.velocities.at[pins].set(self.pin_motion.velocity(state.time)), state.time)

    def outer_forces(self, state: ClothState) -> NodeVectors:
        """Return the sum of `forces` on each node, in newtons, of shape `(nodes, 3)`.

        Args:
            state: The cloth's positions, velocities and time.
        """
        return sum((force(self, state) for force in self.forces), jnp.zeros_like(state.positions))

    def spring_forces(self, state: ClothState) -> NodeVectors:
        """Return the force of the springs or the material on each node, in newtons, of shape `(nodes, 3)`.

        Args:
            state: The cloth's positions, velocities and time.
        """
        if self.material is not None:
            return InnerForces(self)(state.positions.T, state.velocities.T).T
        offset, velocity = self.mesh.across_springs(state.positions.T), self.mesh.across_springs(state.velocities.T)
        return -self.mesh.onto_nodes(spring_response(self.law, self.springs, offset, velocity).pull).T

    def imposed_accelerations(self, time: Float[Array, ""], push: NodeVectors | None) -> NodeVectors:
        """Return the accelerations that no force explains, which are the push and the pins' own motion, in m/s².

        Args:
            time: The time of the simulation, in seconds.
            push: An extra acceleration of each node, in m/s², of shape `(nodes, 3)`, or None.
        """
        imposed = jnp.zeros_like(self.rest_positions) if push is None else push
        if self.pin_motion is None:
            return imposed
        return imposed.at[np.array(self.pinned, dtype=int)].add(self.pin_motion.acceleration(time))

    def accelerations(self, state: ClothState, push: NodeVectors | None = None) -> NodeVectors:
        """Return the acceleration of each node without contact, in m/s², of shape `(nodes, 3)`.

        Args:
            state: The cloth's positions, velocities and time.
            push: An extra acceleration of each node, in m/s², of shape `(nodes, 3)`. Unlike a force, it moves pins too.
        """
        forces = self.outer_forces(state) + self.spring_forces(state)
        return forces * (self.is_free / self.node_mass)[:, None] + self.imposed_accelerations(state.time, push)


def elasticity_of(cloth: Cloth) -> list[Elasticity]:
    """The inner forces, laid out for many small steps."""
    shape = cloth.mesh, cloth.rest_positions, cloth.node_mass, cloth.flat_positions
    body = Body(*shape, cloth.upwards, cloth.is_free, cloth._is_even, cloth.pattern)
    if cloth.material is None:
        return [SpringNetwork(body, cloth.law, cloth.springs)]
    return parts_of(cloth.material, body, cloth.creases)


class InnerForces:
    """Those of a cloth's springs or material, with their damping, for a method that asks for them many times."""

    def __init__(self, cloth: Cloth) -> None:
        self._parts = elasticity_of(cloth)
        self.pairs = np.concatenate([part.pairs for part in self._parts])

    def __call__(self, positions: Field, velocities: Field | None = None) -> Field:
        forces = total(
            part.forces(positions, 0 * positions if velocities is None else velocities) for part in self._parts
        )
        return forces if velocities is None else forces + viscosity_of(self._parts, positions)(velocities)


def _masses(mesh: Mesh, positions: NodeVectors, pattern: Pattern | None, material: Material | Patchwork) -> Array:
    if pattern is None and isinstance(material, Material):
        return material.density * mesh.extents(positions.T)
    areas = areas_of(positions[mesh.triangles] if pattern is None else in_space(pattern))
    return mesh.sum_at(mesh.triangles, by_triangle(material, mesh, lambda each: each.density) * areas / 3)


def _is_even(mesh: Mesh, rest: Any) -> bool:
    """`rest` has a place for each node, or for each corner of each triangle."""
    if is_traced(rest) or not len(mesh.triangles):
        return False
    rest = np.asarray(rest, float)
    return is_even(mesh, rest[mesh.triangles] if rest.ndim == 2 else rest)


def _per_spring(name: str, values: SpringValues, mesh: Mesh) -> Float[Array, " springs"]:
    if isinstance(values, Mapping):
        needed = {SPRING_KINDS[kind] for kind in np.unique(mesh.kinds)}
        if not needed <= set(values) <= set(SPRING_KINDS):
            raise InputError(f"{name} by kind needs the keys {sorted(needed)}, but has {sorted(values)}")
        return as_floats([values.get(kind, 0.0) for kind in SPRING_KINDS])[mesh.kinds]
    return jnp.full(len(mesh.springs), as_floats(values)) if jnp.ndim(values) == 0 else as_floats(values)
