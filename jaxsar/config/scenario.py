"""A simulation config, and the take that it produces."""

from dataclasses import replace
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from jaxsar.cloth.air import Airflow, Fan, Wind
from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.mesh import Mesh, hanging_grid, up_axis
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.cloth.pins import Shake
from jaxsar.cloth.simulation import simulate
from jaxsar.config.material import INTEGRATORS, IntegratorName, Material, NodeIndex, Up
from jaxsar.errors import InputError
from jaxsar.io.config import Section
from jaxsar.takes.take import Take

MAX_RECORDED_POINTS = 100_000_000
Vector = tuple[float, float, float]
Side = Annotated[int, Field(ge=1, le=1000)]
_RIVALS = {
    "xs": {"columns", "width"},
    "drops": {"rows", "height"},
    "vertices": {"rows", "columns", "width", "height", "xs", "drops"},
}


class Shape(Section):
    """An even grid, an uneven one (`xs` and `drops`), or any mesh (`vertices` and `triangles`)."""

    rows: Side = 5
    columns: Side = 4
    width: PositiveFloat = 0.57
    height: PositiveFloat = 0.81
    xs: list[float] | None = None
    drops: list[float] | None = None
    vertices: list[Vector] | None = None
    triangles: list[tuple[NodeIndex, NodeIndex, NodeIndex]] | None = None
    pinned: list[NodeIndex] | None = None
    """The top row of a grid, unless given."""
    up: Up = "y"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        if len(given & {"vertices", "triangles"}) == 1:
            raise ValueError("a mesh needs both vertices and triangles")
        for key, rivals in _RIVALS.items():
            if key in given and (clash := given & rivals):
                raise ValueError(f"{key} takes the place of {min(clash)}; give one of them")
        return self

    def resolved(self) -> dict[str, Any]:
        """Every value that counts, without the defaults that another key takes the place of."""
        displaced = {rival for key, rivals in _RIVALS.items() if getattr(self, key) is not None for rival in rivals}
        return self.model_dump(exclude_none=True, exclude=displaced)

    def build(self) -> tuple[Mesh, Float[np.ndarray, "nodes 3"], list[int]]:
        if self.vertices is not None:
            return Mesh.from_triangles(len(self.vertices), self.triangles), np.array(self.vertices), self.pinned or []
        xs = (
            np.linspace(-self.width / 2, self.width / 2, self.columns) * (self.columns > 1)
            if self.xs is None
            else self.xs
        )
        drops = np.linspace(0, self.height, self.rows) if self.drops is None else self.drops
        pinned = list(range(len(xs))) if self.pinned is None else self.pinned
        return Mesh.grid(len(drops), len(xs)), hanging_grid(xs, drops, self.up), pinned


class Air(Section):
    drag: NonNegativeFloat = 1.2
    friction: NonNegativeFloat = 0.02
    wind: Vector | None = None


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
    substeps: Annotated[int, Field(ge=1, le=10_000)] = 2
    integrator: IntegratorName = "midpoint"
    release_angle: float = 0.0
    """Radians by which the free nodes start swung about the x axis."""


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

    def cloth(self) -> Cloth:
        mesh, positions, pinned = self.shape.build()
        if max(self.markers.nodes or [0]) >= mesh.node_count:
            raise InputError(f"markers.nodes must lie from 0 to {mesh.node_count - 1}")
        flows: list[Airflow] = [Wind(self.air.wind)] if self.air.wind else []
        if self.fan:
            flows.append(Fan(**self.fan.model_dump(exclude_none=True), sweep_axis=np.eye(3)[up_axis(self.shape.up)]))
        forces = [Gravity.with_up(self.shape.up), AirDrag(self.air.drag, self.air.friction, flows)]
        shake = Shake(self.shake.amplitude, self.shake.frequency) if self.shake else None
        return Cloth.from_mesh(
            mesh, positions, pinned=pinned, forces=forces, pin_motion=shake, **self.material.options()
        )

    def start(self, cloth: Cloth) -> ClothState:
        state, cos, sin = cloth.at_rest(), np.cos(self.run.release_angle), np.sin(self.run.release_angle)
        positions = np.asarray(state.positions)
        pivot = positions[list(cloth.pinned) or slice(None)].mean(axis=0)
        turned = (positions - pivot) @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) + pivot
        return state._replace(positions=jnp.where(cloth.is_free[:, None], turned.astype(positions.dtype), positions))

    def simulate(self) -> tuple[Cloth, Take]:
        """The cloth, and the true path of every node from time zero."""
        cloth, run = self.cloth(), self.run
        if run.duration * run.rate * cloth.mesh.node_count > MAX_RECORDED_POINTS:
            raise InputError(
                f"frames times nodes is over the limit of {MAX_RECORDED_POINTS:,}; lower run.duration or run.rate"
            )
        start, frames = self.start(cloth), max(round(run.duration * run.rate), 1)
        path = simulate(
            cloth, frames, 1 / run.rate, substeps=run.substeps, integrator=INTEGRATORS[run.integrator](), start=start
        )
        if not path.ok.all():
            raise InputError(
                f"the {run.integrator} integrator failed at {float(path.times[jnp.argmin(path.ok)]):.3f} s; "
                "raise run.substeps, soften the springs, or choose another run.integrator"
            )
        return cloth, Take(np.arange(frames + 1) / run.rate, np.concatenate([start.positions[None], path.positions]))

    def measure(self, truth: Take, *, noisy: bool = True) -> Take:
        """What motion capture would record."""
        positions = truth.positions[:, self.markers.nodes or slice(None)]
        if noisy and self.markers.noise:
            positions = positions + np.random.default_rng(self.markers.seed).normal(
                0, self.markers.noise, positions.shape
            )
        return replace(truth, positions=positions.astype(truth.positions.dtype), names=())
