"""What every material in physical units has."""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body, Elasticity
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.numerics import Scalar, require_positive, require_shape

DEFAULT_RETARDATION = 0.002


class Material(eqx.Module):
    """Materials differ in how they stretch. A cloth's masses are worked out from the density once, when it is built."""

    density: eqx.AbstractVar[Float[Array, ""]]
    stretch: eqx.AbstractVar[Float[Array, "..."]]
    bending: eqx.AbstractVar[Float[Array, "..."]]
    damping: eqx.AbstractVar[Float[Array, ""]]

    def __check_init__(self) -> None:
        for name in ("density", "damping"):
            require_shape(f"the material's {name}", getattr(self, name))
        for name, or_zero in (("density", False), ("stretch", False), ("bending", True), ("damping", True)):
            require_positive(f"the material's {name}", getattr(self, name), or_zero=or_zero)
        if self.bending.ndim:
            require_shape("the material's bending (warp and weft)", self.bending, 2)
            require_positive("the bending of the warp and the weft", self.bending)

    def scaled(self, stiffness: Scalar, damping: Scalar) -> Self:
        return replace(
            self, stretch=stiffness * self.stretch, bending=stiffness * self.bending, damping=damping * self.damping
        )

    @abc.abstractmethod
    def _stretching(self, body: Body) -> Elasticity: ...

    @abc.abstractmethod
    def _require_fit(self, mesh: Mesh) -> None:
        """Refuse a mesh that cannot be made of this."""
