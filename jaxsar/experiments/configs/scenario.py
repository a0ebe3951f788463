"""A simulation config, and the take that it produces."""

from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from scipy.spatial.transform import Rotation

from jaxsar.cloth.air import Airflow, Fan, Wind
from jaxsar.cloth.contact.bodies import Attached
from jaxsar.cloth.contact.self_collision import SelfCollision
from jaxsar.cloth.contact.start import untangle
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.materials.creases import Creases
from jaxsar.cloth.materials.patchwork import Patchwork
from jaxsar.cloth.meshes.checks import warn_of_seams
from jaxsar.cloth.meshes.mesh import Mesh, hanging_grid, up_axis
from jaxsar.cloth.meshes.polygons import triangulated
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.cloth.pins import PinGroups, PinMotion, Shake
from jaxsar.cloth.simulation import simulate
from jaxsar.core.errors import InputError
from jaxsar.core.origins import ZERO, as_origin, to_world
from jaxsar.experiments.configs.material import INTEGRATORS, IntegratorName, Material, NodeIndex, Up, Vector
from jaxsar.experiments.configs.paths import Obstacles, Pins
from jaxsar.experiments.configs.tailoring import Crease, Panels
from jaxsar.io.config import NamedFile, Section
from jaxsar.io.obj_file import read_mesh
from jaxsar.io.units import LARGEST_CLOTH, LARGEST_GARMENT
from jaxsar.takes.take import Take

MAX_RECORDED_POINTS = 100_000_000
_DECIMALS = 7  # of a metre, which float64 holds anywhere on a map
Side = Annotated[int, Field(ge=1, le=1000)]
_RIVALS = {
    "xs": {"columns", "width"},
    "drops": {"rows", "height"},
    "vertices": {"rows", "columns", "width", "height", "xs", "drops"},
    "mesh": {"rows", "columns", "width", "height", "xs", "drops", "vertices", "triangles"},
}


class Shape(Section):
    """An even grid, an uneven one (`xs` and `drops`), or any mesh (`vertices` and `triangles`, or a file)."""

    rows: Side = 5
    columns: Side = 4
    width: PositiveFloat = 0.57
    height: PositiveFloat = 0.81
    xs: list[float] | None = None
    drops: list[float] | None = None
    vertices: list[Vector] | None = None
    triangles: list[Annotated[list[NodeIndex], Field(min_length=3)]] | None = None
    mesh: NamedFile | None = None
    seams: list[tuple[NodeIndex, NodeIndex]] | None = None
    uv_scale: PositiveFloat | None = None
    scale: PositiveFloat | None = None
    rotation: Vector | None = None
    position: Vector | None = None
    """The shape is scaled and turned about the origin, and then moved by this."""
    pinned: list[NodeIndex] | None = None
    """The top row of a grid, unless this or a `[[pin]]` is given."""
    up: Up = "y"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        if len(given & {"vertices", "triangles"}) == 1:
            raise ValueError("a mesh needs both vertices and triangles")
        if self.mesh is None and (cut := given & {"seams", "uv_scale"}):
            raise ValueError(f"{min(cut)} is for a mesh file; give one as mesh")
        for key, rivals in _RIVALS.items():
            if key in given and (clash := given & rivals):
                raise ValueError(f"{key} takes the place of {min(clash)}; give one of them")
        return self

    def resolved(self) -> dict[str, Any]:
        """Every value that counts, without the defaults that another key takes the place of."""
        displaced = {rival for key, rivals in _RIVALS.items() if getattr(self, key) is not None for rival in rivals}
        return self.model_dump(exclude_none=True, exclude=displaced)

    def build(self) -> "Built":
        built = self._in_place()
        turn = Rotation.from_rotvec(self.rotation or (0, 0, 0)).as_matrix()
        file, scale = built.file, self.scale or 1
        if file and file.pattern is not None and self.uv_scale is None:
            file = file._replace(pattern=scale * file.pattern @ turn.T)
        return Built(built.mesh, scale * built.positions @ turn.T + (self.position or 0), file)

    def _in_place(self) -> "Built":
        if self.mesh is not None:
            welded = read_mesh(self.mesh, unit="m", seams=self.seams or (), uv_scale=self.uv_scale)
            return Built(Mesh.from_triangles(len(welded.positions), welded.triangles), welded.positions, welded)
        if self.vertices is not None:
            triangles = triangulated(self.triangles, self.vertices)
            return Built(Mesh.from_triangles(len(self.vertices), triangles), np.array(self.vertices))
        xs = (
            np.linspace(-self.width / 2, self.width / 2, self.columns) * (self.columns > 1)
            if self.xs is None
            else self.xs
        )
        drops = np.linspace(0, self.height, self.rows) if self.drops is None else self.drops
        return Built(Mesh.grid(len(drops), len(xs)), hanging_grid(xs, drops, self.up))


class Built(NamedTuple):
    mesh: Mesh
    positions: Float[np.ndarray, "nodes 3"]
    file: WeldedMesh | None = None

    def nodes(self, numbers: list[int]) -> list[int]:
        """A config counts the vertices of a file as the file has them."""
        return numbers if self.file is None else self.file.nodes(numbers)


class Air(Section):
    drag: NonNegativeFloat = 1.2
    friction: NonNegativeFloat = 0.02
    wind: Vector | None = None
    added_mass: PositiveFloat | None = None


class FanSection(Section):
    position: Vector
    direction: Vector
    speed: NonNegativeFloat | None = None
    radius: PositiveFloat | None = None
    sweep_angle: NonNegativeFloat | None = None
    sweep_period: PositiveFloat | None = None
    gustiness: NonNegativeFloat | None = None


class ShakeSection(Section):
    amplitude: Vector
    frequency: Vector


class Run(Section):
    duration: PositiveFloat = 10.0
    rate: PositiveFloat = 100.0
    substeps: Annotated[int, Field(ge=1, le=10_000)] | None = None
    integrator: IntegratorName = "verlet"
    release_angle: float = 0.0
    """Radians by which the free nodes start swung about the x axis."""

    @property
    def steps_a_frame(self) -> int:
        return self.substeps or (1 if self.integrator == "verlet" else 2)


_CAUSES = {
    Failure.CRUSHED: "the cloth is forced through an obstacle or itself; check the paths of pins and obstacles",
    Failure.TOO_MANY_PAIRS: "too many parts are near each other; lower the thickness or the margins",
}


class SelfCollisionSection(Section):
    thickness: PositiveFloat | None = None
    friction: NonNegativeFloat | None = None
    enabled: bool = True

    def build(self) -> SelfCollision | bool:
        values = self.model_dump(exclude_none=True, exclude={"enabled"})
        if values and not self.enabled:
            raise InputError(f"self_collision.{min(values)} has no effect with enabled = false; leave one of them out")
        return self.enabled and SelfCollision(**values)


class Markers(Section):
    nodes: Annotated[list[NodeIndex], Field(min_length=1)] | None = None
    """All, unless given."""
    noise: NonNegativeFloat = 0.0
    seed: NodeIndex = 0


class Scenario(Section):
    shape: Shape = Shape()
    material: Material = Material()
    air: Air = Air()
    fan: FanSection | None = None
    shake: ShakeSection | None = None
    run: Run = Run()
    markers: Markers = Markers()
    pin: Pins = Field(default_factory=list)
    obstacle: Obstacles = Field(default_factory=list)
    self_collision: SelfCollisionSection | None = None
    panel: Panels | None = None
    crease: list[Crease] | None = None

    def check_scene(self) -> None:
        """Refuse lengths that are unlikely to be metres, and keys that would have no effect."""
        built, largest = self.shape.build(), LARGEST_GARMENT if self.shape.mesh else LARGEST_CLOTH
        if self.shape.scale is None and (size := np.ptp(built.positions, axis=0).max()) > largest:
            raise InputError(
                f"in metres the shape is {size:,.0f} m across; give shape.scale, which is 0.01 for centimetres, 0.001 "
                "for millimetres and 1 for metres"
            )
        if self.material.node_mass:
            self.refuse("has no effect beside material.node_mass", "material.mass")
        if self.shake:
            pinned, motion = self._pins(built)
            if not pinned or (isinstance(motion, PinGroups) and 0 not in motion.groups):
                self.refuse("moves only pins that have no path, and there are none", "shake")
        if not (self.air.drag or self.air.friction):
            self.refuse("has no effect without air.drag or air.friction", "air.wind", "fan")

    def cloth(self) -> Cloth:
        mesh, positions, file = built = self.shape.build()
        if max(self.marker_nodes() or [0]) >= mesh.node_count:
            raise InputError(f"markers.nodes must lie from 0 to {mesh.node_count - 1}")
        flows: list[Airflow] = [Wind(self.air.wind)] if self.air.wind else []
        if self.fan:
            flows.append(Fan(**self.fan.model_dump(exclude_none=True), sweep_axis=np.eye(3)[up_axis(self.shape.up)]))
        forces = [Gravity.with_up(self.shape.up), AirDrag(self.air.drag, self.air.friction, flows)]
        pinned, motion = self._pins(built)
        flat = file and file.flat_positions()
        cloth = Cloth.from_mesh(
            mesh,
            positions,
            pinned=pinned,
            forces=forces,
            pin_motion=motion,
            flat_positions=None if flat is None else (self.shape.scale or 1) * flat,
            obstacles=[each.build() for each in self.obstacle],
            self_collision=self.self_collision and self.self_collision.build(),
            pattern=file and file.pattern,
            creases=self._creases(file),
            **self._material(built),
        )
        if self.shape.vertices is not None:
            warn_of_seams(mesh, positions)
        cloth = cloth.with_hem(self.material.hem) if self.material.hem else cloth
        return cloth.with_added_mass(self.air.added_mass) if self.air.added_mass else cloth

    def _material(self, built: Built) -> dict[str, Any]:
        if not self.panel:
            return self.material.options(rope=len(built.mesh.triangles) == 0)
        numbers = np.zeros(len(built.mesh.triangles), int)
        for number, panel in enumerate(self.panel, start=1):
            numbers[panel.triangles(*built)] = number
        used, numbers = np.unique(numbers, return_inverse=True)
        if unused := set(range(1, len(self.panel) + 1)) - set(used):
            raise InputError(f"[[panel]] number {min(unused)} has no triangle of its own; check its box or its vertex")
        if used[0]:
            raise InputError("the panels cover the whole cloth; leave one out, and give its fabric as [material]")
        textiles = [each.textile() for each in (self.material, *(panel.material for panel in self.panel))]
        return {"material": Patchwork(textiles, numbers)}

    def _creases(self, file: WeldedMesh | None) -> Creases | None:
        folds = [(edge, crease.angle) for crease in self.crease or [] for edge in crease.edges(file)]
        return Creases([edge for edge, _ in folds], [angle for _, angle in folds]) if folds else None

    def marker_nodes(self) -> list[int] | None:
        return self.markers.nodes and self.shape.build().nodes(self.markers.nodes)

    def as_springs(self, mass: float) -> Material:
        """The material of a coarser model of the same cloth."""
        springs = Material() if self.material.is_physical else self.material
        return springs.model_copy(update={"node_mass": None, "mass": mass})

    def _pins(self, built: Built) -> tuple[list[int], PinMotion | None]:
        grid, shake = built.mesh.grid_nodes, self.shake and Shake(self.shake.amplitude, self.shake.frequency)
        usual = [] if grid is None or self.pin else grid[0].tolist()
        pinned = usual if self.shape.pinned is None else built.nodes(self.shape.pinned)
        motions, groups = [shake] if shake else [], [0 if shake else None] * len(pinned)
        for pin in self.pin:
            nodes = pin.inside(built.positions) if pin.nodes is None else built.nodes(pin.nodes)
            motion = pin.motion() or self._attached(pin.obstacle, built.positions[nodes])
            motions += [motion] if motion else []
            pinned, groups = (
                pinned + nodes,
                groups + [len(motions) - 1 if motion else 0 if shake else None] * len(nodes),
            )
        return pinned, PinGroups(motions, groups) if self.pin and motions else shake

    def _attached(self, number: int | None, points: np.ndarray) -> Attached | None:
        if number is not None and number >= len(self.obstacle):
            raise InputError(f"a pin follows obstacle {number}, but there are {len(self.obstacle)}, counted from 0")
        return None if number is None else Attached(self.obstacle[number].build(), points)

    def start(self, cloth: Cloth) -> ClothState:
        state, cos, sin = cloth.at_rest(), np.cos(self.run.release_angle), np.sin(self.run.release_angle)
        positions = np.asarray(state.positions)
        pivot = positions[list(cloth.pinned) or slice(None)].mean(axis=0)
        turned = (positions - pivot) @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) + pivot
        return state._replace(positions=jnp.where(cloth.is_free[:, None], turned.astype(positions.dtype), positions))

    def simulate(self) -> tuple[Cloth, Take]:
        """The cloth, and the true path of every node from time zero."""
        self.check_scene()
        cloth, run = self.cloth(), self.run
        if run.duration * run.rate * cloth.mesh.node_count > MAX_RECORDED_POINTS:
            raise InputError(
                f"frames times nodes is over the limit of {MAX_RECORDED_POINTS:,}; lower run.duration or run.rate"
            )
        if any(self.shape.position or ()):
            untangle(cloth, self.start(cloth))  # so that a refusal names the place as the config does
        # Folds are chaotic, so a scene gives the same result in every place only if it is rounded alike.
        anchor, scene = as_origin(self.shape.position or ZERO), self._about_its_shape()
        local = cloth if scene is self else scene.cloth()
        start, frames = untangle(local, scene.start(local)), max(round(run.duration * run.rate), 1)
        origin = as_origin(np.add(anchor, local.origin))
        options = {"substeps": run.steps_a_frame, "integrator": INTEGRATORS[run.integrator](), "start": start}
        path = simulate(replace(local, origin=ZERO), frames, 1 / run.rate, **options)
        if not path.ok.all():
            frame = int(jnp.argmin(path.ok))
            remedy = "soften the material" if run.integrator == "verlet" else 'choose run.integrator = "verlet"'
            cause = _CAUSES.get(
                np.asarray(path.failure)[frame], f"its steps cannot be trusted; raise run.substeps, or {remedy}"
            )
            raise InputError(f"the {run.integrator} integrator failed at {float(path.times[frame]):.3f} s: {cause}")
        positions = to_world(np.concatenate([start.positions[None], path.positions]), origin)
        return cloth, Take(np.arange(frames + 1) / run.rate, positions)

    def _about_its_shape(self) -> Self:
        """With `shape.position` at zero, and all else moved alike."""
        if not any(anchor := self.shape.position or ()):
            return self

        def moved(section: Any, key: str) -> Any:
            if section is None or (place := getattr(section, key)) is None:
                return section
            return section.model_copy(update={key: tuple(np.subtract(place, anchor).round(_DECIMALS).tolist())})

        parts = {"shape": moved(self.shape, "position"), "fan": moved(self.fan, "position")}
        parts |= {"pin": [moved(each, "box") for each in self.pin]}
        placed = (each.model_copy(update={"position": each.position or ZERO}) for each in self.obstacle)
        return self.model_copy(update=parts | {"obstacle": [moved(each, "position") for each in placed]})

    def measure(self, truth: Take, *, noisy: bool = True) -> Take:
        """What motion capture would record."""
        positions = truth.positions[:, self.marker_nodes() or slice(None)]
        if noisy and self.markers.noise:
            positions = positions + np.random.default_rng(self.markers.seed).normal(
                0, self.markers.noise, positions.shape
            )
        return replace(truth, positions=positions.astype(truth.positions.dtype), names=())
