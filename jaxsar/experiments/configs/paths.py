"""The parts of a config that move: pins and obstacles."""

import functools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from jaxtyping import Float
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from scipy.interpolate import make_interp_spline

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.obstacles import Box, Capsule, Obstacle, Plane, Sphere
from jaxsar.cloth.pins import Keyframes, PinMotion, nodes_in_box
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.material import NodeIndex, Vector
from jaxsar.io.bodies import body_files, read_body
from jaxsar.io.config import LengthUnit, NamedFile, Section
from jaxsar.io.files import as_input
from jaxsar.io.takes import read_take

MAX_OBSTACLES, MAX_PIN_GROUPS = 32, 256
_SHAPES: dict[str, tuple[type[Obstacle], set[str]]] = {
    "plane": (Plane, {"normal"}),
    "sphere": (Sphere, {"radius"}),
    "capsule": (Capsule, {"axis", "radius"}),
    "box": (Box, {"size"}),
}
_OF_A_MESH = {"file", "rate", "mesh_unit"}


class Moving(Section):
    """At rest, on a path of `times` and `offsets`, or moving as a `marker` of a `take` does."""

    times: list[float] | None = None
    offsets: list[Vector] | None = None
    take: NamedFile | None = None
    marker: NodeIndex | str | None = None
    unit: LengthUnit | None = None
    frame_rate: PositiveFloat | None = None

    @model_validator(mode="after")
    def _one_path(self) -> Self:
        for names, *pair in (
            ("times and offsets", self.times, self._keys()),
            ("take and marker", self.take, self.marker),
        ):
            if pair.count(None) == 1:
                raise ValueError(f"{names} go together; give both")
        if self.times is not None and self.take is not None:
            raise ValueError("take replaces times and offsets; give one path")
        if self.take is None and (self.unit or self.frame_rate):
            raise ValueError("unit and frame_rate describe a take; give one, or leave them out")
        return self

    def _keys(self) -> Any:
        return self.offsets

    def motion(self, skipped: float = 0.0) -> PinMotion | None:
        """Its clock starts `skipped` seconds into the path."""
        if self.take is None or self.marker is None:
            return Keyframes(np.subtract(self.times, skipped), self.offsets) if self.times and self.offsets else None
        take = read_take(Path(self.take), unit=self.unit, frame_rate=self.frame_rate)
        if self.marker not in take.names and self.marker not in range(take.marker_count):
            raise InputError(f"{self.take} has no marker {self.marker!r}; jaxsar info lists those that it has")
        path = take.select([self.marker]).smoothed()[0][:, 0]
        return Keyframes(take.times - take.times[0] - skipped, path - path[0])


class Pin(Moving):
    nodes: list[NodeIndex] | None = None
    box: tuple[Vector, Vector] | None = None
    """Two opposite corners. The nodes that start between them are held."""
    obstacle: NodeIndex | None = None
    """The number of the obstacle on which they keep their places."""

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if (self.nodes is None) == (self.box is None):
            raise ValueError("a pin needs either nodes or a box")
        if self.obstacle is not None and (self.times or self.take):
            raise ValueError("obstacle replaces times, offsets and take; give one path")
        return self

    def inside(self, positions: Float[np.ndarray, "nodes 3"]) -> list[int]:
        assert self.box is not None
        if not (nodes := nodes_in_box(positions, *self.box)):
            extent = " to ".join(str(np.round(corner, 3).tolist()) for corner in (positions.min(0), positions.max(0)))
            raise InputError(f"no node is in the pin's box {self.box}; the cloth reaches from {extent}")
        return nodes


class ObstacleSection(Moving):
    kind: Literal["plane", "sphere", "capsule", "box", "mesh"]
    position: Vector | None = None
    file: NamedFile | None = None
    rate: PositiveFloat | None = None
    mesh_unit: LengthUnit | None = None
    normal: Vector | None = None
    radius: PositiveFloat | None = None
    axis: Vector | None = None
    size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    friction: NonNegativeFloat | None = None
    margin: float | None = None
    rotation: Vector | None = None
    rotations: list[Vector] | None = None
    """One for each of the `times`."""
    spin: Vector | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        given = {
            key for key in _OF_A_MESH.union(*(keys for _, keys in _SHAPES.values())) if getattr(self, key) is not None
        }
        if self.kind == "mesh":
            if self.file is None or given - _OF_A_MESH:
                raise ValueError("the shape of a mesh is given by file, and by rate and mesh_unit if it needs them")
        elif given != (wanted := _SHAPES[self.kind][1]) or self.position is None:
            raise ValueError(
                f"the shape of a {self.kind} is given by position and {' and '.join(sorted(wanted))} alone"
            )
        if self.rotations and (self.rotation or len(self.rotations) != len(self.times or ())):
            raise ValueError("rotations replaces rotation, and needs one vector for each of the times")
        return self

    def _keys(self) -> Any:
        return self.offsets or self.rotations

    def build(self, skipped: float = 0.0) -> Obstacle:
        left_out = {"kind", "rotations", *_OF_A_MESH, *Moving.model_fields}
        options: dict[str, Any] = self.model_dump(exclude_none=True, exclude=left_out)
        options["motion"] = self.motion(skipped)
        if self.rotations and self.times:
            options["rotation"] = Keyframes(np.subtract(self.times, skipped), self.rotations)
        if self.file is None:
            return _SHAPES[self.kind][0](**options)
        stamps = tuple(as_input(file).stat().st_mtime_ns for file in body_files(self.file) if file.is_file())
        poses, triangles, rate = _body(self.file, self.rate, self.mesh_unit, stamps)
        if skipped and len(poses) > 1:
            keys = np.arange(len(poses))
            poses = make_interp_spline(keys, poses, k=1)(np.minimum(keys + skipped * rate, keys[-1]))
        return MeshObstacle(poses, triangles, rate, **options)


@functools.lru_cache(maxsize=4)
def _body(file: str, rate: float | None, unit: str | None, _stamps: tuple[int, ...]) -> tuple[np.ndarray, Any, float]:
    """A command builds its scene several times, and a sequence takes long to read."""
    body = read_body(file, rate, unit=unit)
    return np.asarray(body.vertices), body.triangles, float(body.rate)


Obstacles = Annotated[list[ObstacleSection], Field(max_length=MAX_OBSTACLES)]
Pins = Annotated[list[Pin], Field(max_length=MAX_PIN_GROUPS)]
