"""The parts of a config that make a garment: panels of other fabrics, and creases."""

import itertools
from typing import Annotated, Self

import numpy as np
from jaxtyping import Bool, Float
from pydantic import Field, model_validator

from jaxsar.cloth.materials.patchwork import MAX_MATERIALS
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.material import Material, NodeIndex, Vector
from jaxsar.io.config import Section


class Panel(Section):
    """The triangles whose middles start in a box, or the piece of a mesh file's pattern that holds a vertex."""

    material: Material
    box: tuple[Vector, Vector] | None = None
    vertex: NodeIndex | None = None

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if (self.box is None) == (self.vertex is None):
            raise ValueError("a panel needs either a box or a vertex")
        if self.material.hem is not None:
            raise ValueError("the hem belongs to the whole cloth; give it in [material]")
        return self

    def triangles(
        self, mesh: Mesh, positions: Float[np.ndarray, "nodes 3"], file: WeldedMesh | None
    ) -> Bool[np.ndarray, " triangles"]:
        if self.box is not None:
            middles, (low, high) = positions[mesh.triangles].mean(axis=1), np.sort(self.box, axis=0)
            return ((low <= middles) & (middles <= high)).all(axis=1)
        if file is None or self.vertex is None:
            raise InputError("a panel's vertex is for a shape.mesh; give a box")
        panels = file.panels()
        own = np.unique(panels[(mesh.triangles == file.nodes([self.vertex])).any(axis=1)])
        if len(own) > 1:
            raise InputError(f"vertex {self.vertex} is on a seam between panels; choose one inside its panel")
        return panels == own


class Crease(Section):
    nodes: Annotated[list[NodeIndex], Field(min_length=2)]
    """In order along the crease."""
    angle: Annotated[float, Field(ge=-3.1416, le=3.1416)]

    def edges(self, file: WeldedMesh | None) -> list[tuple[int, int]]:
        return list(itertools.pairwise(node if file is None else file.nodes([node])[0] for node in self.nodes))


Panels = Annotated[list[Panel], Field(max_length=MAX_MATERIALS - 1)]
