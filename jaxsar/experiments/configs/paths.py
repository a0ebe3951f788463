"""The parts of a config that move: pins and obstacles."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from jaxtyping import Float
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from jaxsar.cloth.contact.obstacles import Box, Capsule, Obstacle, Plane, Sphere
from jaxsar.cloth.pins import Keyframes, PinMotion, nodes_in_box
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.material import NodeIndex, Vector
from jaxsar.io.config import LengthUnit, NamedFile, Section
from jaxsar.io.takes import read_take

MAX_OBSTACLES, MAX_PIN_GROUPS = 32, 256
_SHAPES: dict[str, tuple[type[Obstacle], set[str]]] = {
    "plane": (Plane, {"normal"}),
    "sphere": (Sphere, {"radius"}),
    "capsule": (Capsule, {"axis", "radius"}),
    "box": (Box, {"size"}),
}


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
        for first, second in (("times", "offsets"), ("take", "marker")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"{first} and {second} go together; give both")
        if self.times is not None and self.take is not None:
            raise ValueError("take replaces times and offsets; give one path")
        if self.take is None and (self.unit or self.frame_rate):
            raise ValueError("unit and frame_rate describe a take; give one, or leave them out")
        return self

    def motion(self, skipped: float = 0.0) -> PinMotion | None:
        """Its clock starts `skipped` seconds into the path."""
        if self.take is None or self.marker is None:
            return None if self.times is None else Keyframes(np.subtract(self.times, skipped), self.offsets)
        take = read_take(Path(self.take), unit=self.unit, frame_rate=self.frame_rate)
        if self.marker not in take.names and self.marker not in range(take.marker_count):
            raise InputError(f"{self.take} has no marker {self.marker!r}; jaxsar info lists those that it has")
        path = take.select([self.marker]).smoothed()[0][:, 0]
        return Keyframes(take.times - take.times[0] - skipped, path - path[0])


class Pin(Moving):
    nodes: list[NodeIndex] | None = None
    box: tuple[Vector, Vector] | None = None
    """Two opposite corners. The nodes that start between them are held."""

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if (self.nodes is None) == (self.box is None):
            raise ValueError("a pin needs either nodes or a box")
        return self

    def inside(self, positions: Float[np.ndarray, "nodes 3"]) -> list[int]:
        assert self.box is not None
        if not (nodes := nodes_in_box(positions, *self.box)):
            extent = " to ".join(str(np.round(corner, 3).tolist()) for corner in (positions.min(0), positions.max(0)))
            raise InputError(f"no node is in the pin's box {self.box}; the cloth reaches from {extent}")
        return nodes


class ObstacleSection(Moving):
    kind: Literal["plane", "sphere", "capsule", "box"]
    position: Vector
    normal: Vector | None = None
    radius: PositiveFloat | None = None
    axis: Vector | None = None
    size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    friction: NonNegativeFloat | None = None
    margin: float | None = None
    rotation: Vector | None = None
    spin: Vector | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        wanted = _SHAPES[self.kind][1]
        if {key for _, keys in _SHAPES.values() for key in keys if getattr(self, key) is not None} != wanted:
            raise ValueError(
                f"the shape of a {self.kind} is given by position and {' and '.join(sorted(wanted))} alone"
            )
        return self

    def build(self, skipped: float = 0.0) -> Obstacle:
        options: dict[str, Any] = self.model_dump(exclude_none=True, exclude={"kind", *Moving.model_fields})
        return _SHAPES[self.kind][0](**options, motion=self.motion(skipped))


Obstacles = Annotated[list[ObstacleSection], Field(max_length=MAX_OBSTACLES)]
Pins = Annotated[list[Pin], Field(max_length=MAX_PIN_GROUPS)]
