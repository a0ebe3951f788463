"""A cloth of several materials, and the inner forces of a cloth of any."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.cloth.materials.bending import Bending
from jaxsar.cloth.materials.creases import Creases, Hinges, is_creased
from jaxsar.cloth.materials.elasticity import Body, Elasticity
from jaxsar.cloth.materials.material import Material
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar

MAX_MATERIALS = 32  # each is compiled by itself


def _as_numbers(values: Any) -> tuple[int, ...]:
    if (values := np.asarray(values)).ndim != 1 or values.dtype.kind not in "biu":
        raise InputError("a patchwork needs one whole number for each triangle, which counts its materials from 0")
    return tuple(values.astype(int).tolist())


class Patchwork(eqx.Module):
    """Several materials in one cloth, such as a skirt with a stiff waistband. Pass it as the cloth's `material`."""

    materials: tuple[Material, ...] = eqx.field(converter=tuple)
    """Up to 32 materials, each a `Textile` or a `Hyperelastic`."""
    of_triangle: tuple[int, ...] = eqx.field(static=True, converter=_as_numbers)
    """The index into `materials` for each of the mesh's triangles. `WeldedMesh.panels` gives one for each panel."""

    def __check_init__(self) -> None:
        count = len(self.materials)
        if not 1 <= count <= MAX_MATERIALS or not all(isinstance(each, Material) for each in self.materials):
            raise InputError(f"a patchwork takes from 1 to {MAX_MATERIALS} materials, such as Textiles")
        if set(self.of_triangle) != set(range(count)):
            raise InputError(
                f"the triangles of this patchwork must use each material from 0 to {count - 1}, and no other"
            )

    def scaled(self, stiffness: Scalar, damping: Scalar) -> Self:
        """Return a copy in which each material is scaled alike.

        Args:
            stiffness: The factor on `stretch` and `bending`.
            damping: The factor on `damping`.
        """
        return each_changed(self, lambda material: material.scaled(stiffness, damping))

    def _require_fit(self, mesh: Mesh) -> None:
        if len(self.of_triangle) != len(mesh.triangles):
            raise InputError(f"the patchwork is for {len(self.of_triangle)} triangles, not {len(mesh.triangles)}")
        for material in self.materials:
            material._require_fit(mesh)


_Whole = TypeVar("_Whole", bound=Material | Patchwork)


def each_changed(whole: _Whole, change: Callable[[Any], Any]) -> _Whole:
    if isinstance(whole, Patchwork):
        return cast(_Whole, replace(whole, materials=map(change, whole.materials)))
    return change(whole)


def materials_in(whole: Material | Patchwork) -> tuple[Material, ...]:
    return whole.materials if isinstance(whole, Patchwork) else (whole,)


def by_triangle(whole: Material | Patchwork, mesh: Mesh, value: Callable[[Material], Array]) -> Float[Array, "..."]:
    """A property of each triangle's material, along the first axis."""
    return jnp.stack([value(each) for each in materials_in(whole)])[_numbers(whole, mesh)]


def _numbers(whole: Material | Patchwork, mesh: Mesh) -> Int[np.ndarray, " triangles"]:
    return np.array(whole.of_triangle) if isinstance(whole, Patchwork) else np.zeros(len(mesh.triangles), int)


def parts_of(whole: Material | Patchwork, body: Body, creases: Creases | None) -> list[Elasticity]:
    """How each material stretches and bends, and how the creases fold."""
    mesh, materials, parts = body.mesh, materials_in(whole), []
    if creases or len(materials) > 1:
        body = body._replace(rigidities=by_triangle(whole, mesh, lambda each: jnp.broadcast_to(each.bending, 2)).T)
    if creases:
        body = body._replace(creased=is_creased(mesh, creases))
        parts.append(Hinges(body, creases, by_triangle(whole, mesh, lambda each: each.damping)))
    for number, material in enumerate(materials):
        own = body._replace(faces=np.flatnonzero(_numbers(whole, mesh) == number)) if len(materials) > 1 else body
        for part in material._stretching(own), Bending(own, material.bending):
            part.retardation = material.damping
            parts.append(part)
    return parts
