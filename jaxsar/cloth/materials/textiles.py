"""Fabrics and ropes in physical units, which behave the same at any resolution."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body, Elasticity
from jaxsar.cloth.materials.material import DEFAULT_RETARDATION, Material
from jaxsar.cloth.materials.stretching import Chain, Membrane
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, require_positive, require_shape

FAST_BENDING = 0.53  # the factor that best fits the drape of nine wovens, by benchmarks/laboratory.py
_KAWABATA_BENDING = 2.6 * FAST_BENDING  # on those fabrics, FAST's figure is this many times Kawabata's, in the median
_GRAM_FORCE_A_CM = 0.980665  # N/m
# Rounded from the small-strain measurements of Wang, O'Brien and Ramamoorthi, "Data-driven elastic models for cloth",
# 2011. They name these fabrics 11oz Black Denim, White Dots on Black, Gray Interlock and White Swim Solid.
_SMALL_STRAIN: dict[str, dict[str, Any]] = {
    "denim": {"density": 0.324, "stretch": (1010, 205, 53), "bending": 8e-5},
    "polyester": {"density": 0.128, "stretch": (2030, 2000, 19), "bending": 4e-5},
    "interlock": {"density": 0.187, "stretch": (34, 17, 37), "bending": 2e-5},
    "swimwear": {"density": 0.204, "stretch": (105, 48, 61), "bending": 6e-5},
}
# The FAST sheets of fabrics F2, F5 and F9 in Petrak et al., Materials 14, 6259 (2021), CC BY 4.0.
_SHEETS = {
    "light woven": (83.7, (1.6, 18.0), (2.1, 1.1), 16),
    "medium woven": (178.7, (4.9, 5.9), (5.7, 5.3), 24),
    "heavy woven": (366.8, (1.5, 2.8), (94.3, 23.4), 67),
}
PRESETS = (*_SMALL_STRAIN, *_SHEETS)
_WRONG_MESH = "a Textile is for a mesh with triangles, and a Cord is for a rope; give the other one"


class Textile(Material):
    """A fabric in physical units, which behaves alike at any resolution of the mesh.

    Pass it as the `material` of a cloth with triangles. It is flat when nothing loads it. The warp runs down the cloth,
    and the weft runs across it.
    """

    density: Float[Array, ""]
    stretch: Float[Array, "3"]
    """The stiffnesses of the warp, the weft and shear, in N/m. There are three even if one number was given."""
    bending: Float[Array, "*threads"]
    """The flexural rigidity in N m, as one number or as those of the warp and the weft."""
    damping: Float[Array, ""]
    poisson: Float[Array, ""]

    def __init__(
        self,
        density: Any = 0.2,
        stretch: Any = 300.0,
        bending: Any = 2e-5,
        damping: Any = DEFAULT_RETARDATION,
        poisson: Any = 0.0,
    ) -> None:
        """Describe a fabric by its physical properties.

        Args:
            density: The mass for each unit of area, in kg/m².
            stretch: The tension for each unit of strain, in N/m. Give three numbers, for the warp, the weft and the
                shear modulus, or one number for a sheet that is the same in every direction.
            bending: The flexural rigidity that the cantilever test measures, in N m. Give one number, or two: for a
                strip that is cut along the warp, and for one along the weft.
            damping: The viscosity divided by the stiffness, in seconds. This is the retardation time of a Kelvin-Voigt
                solid.
            poisson: Poisson's ratio, which is how much the weft shortens for each unit of strain along the warp.
        """
        self.density, self.bending, self.damping, self.poisson = map(as_floats, (density, bending, damping, poisson))
        stretch = as_floats(stretch)
        self.stretch = stretch if stretch.ndim else jnp.stack([stretch, stretch, stretch / (2 + 2 * self.poisson)])

    def __check_init__(self) -> None:
        require_shape("a textile's stretch (warp, weft and shear)", self.stretch, 3)
        require_positive("Poisson's ratio", self.poisson, or_zero=True)
        room = 0.9 - self.poisson**2 * self.stretch[1] / self.stretch[0]
        require_positive("0.9 less Poisson's ratio squared times the weft's stretch over the warp's", room)

    def _stretching(self, body: Body) -> Elasticity:
        return Membrane(body, self.stretch, self.poisson, self.bending)

    def _require_fit(self, mesh: Mesh) -> None:
        if not len(mesh.triangles):
            raise InputError(_WRONG_MESH)

    @classmethod
    def from_fast(cls, weight: float, extension: Any, bending: Any, shear: float) -> Self:
        """Return the fabric that a FAST sheet describes, in that sheet's units.

        FAST's cantilever also feels the friction between the threads, and finds a fabric stiffer than it drapes. So its
        bending is multiplied by 0.53.

        Args:
            weight: W, in g/m².
            extension: E100 along the warp and the weft, which is the extension in percent under 100 gf/cm.
            bending: B along the warp and the weft, in µN m.
            shear: G, in N/m.
        """
        stretch = *_stiffnesses(100 * _GRAM_FORCE_A_CM, extension), shear
        return cls(weight / 1e3, stretch, FAST_BENDING * 1e-6 * np.asarray(bending, float))

    @classmethod
    def from_kawabata(cls, weight: float, extension: Any, bending: Any, shear: float) -> Self:
        """Return the fabric that a Kawabata (KES-F) sheet describes, in that sheet's units.

        Its bending leaves out the friction between the threads, and is multiplied by 1.38.

        Args:
            weight: W, in mg/cm².
            extension: EMT along the warp and the weft, which is the extension in percent under 500 gf/cm.
            bending: B along the warp and the weft, in gf cm²/cm.
            shear: G, in gf/cm for each degree.
        """
        stretch = *_stiffnesses(500 * _GRAM_FORCE_A_CM, extension), _GRAM_FORCE_A_CM * np.degrees(shear)
        return cls(weight / 100, stretch, _KAWABATA_BENDING * _GRAM_FORCE_A_CM * 1e-4 * np.asarray(bending, float))

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """Return a common fabric by its name.

        The wovens are from the FAST sheets of Petrak et al. (2021). The others are rounded from Wang, O'Brien and
        Ramamoorthi, "Data-driven elastic models for cloth" (2011), and are only starting values.

        Args:
            name: One of `"light woven"`, `"medium woven"`, `"heavy woven"`, `"denim"`, `"polyester"`, `"interlock"` and
                `"swimwear"`.
            **changes: Arguments of `Textile` that replace the preset's values.
        """
        if name not in PRESETS:
            raise InputError(f"there is no fabric named {name!r}; choose from {', '.join(PRESETS)}")
        return replace(cls.from_fast(*_SHEETS[name]) if name in _SHEETS else cls(**_SMALL_STRAIN[name]), **changes)


def _stiffnesses(tension: float, extension: Any) -> list[float]:
    require_shape("the extension (warp and weft)", extension := np.asarray(extension, float), 2)
    require_positive("the extension", extension)
    return (100 * tension / extension).tolist()


class Cord(Material):
    """The material of a rope or a cable, in physical units.

    Pass it as the `material` of `Cloth.rope`. It is straight when nothing loads it, and does not resist twisting.
    """

    density: Float[Array, ""] = eqx.field(converter=as_floats, default=0.05)
    """The mass for each unit of length, in kg/m."""
    stretch: Float[Array, ""] = eqx.field(converter=as_floats, default=500.0)
    """The axial stiffness EA, which is the tension for each unit of strain, in newtons."""
    bending: Float[Array, ""] = eqx.field(converter=as_floats, default=1e-5)
    """The bending stiffness EI, which is the bending moment for each unit of curvature, in N m²."""
    damping: Float[Array, ""] = eqx.field(converter=as_floats, default=DEFAULT_RETARDATION)
    """The viscosity divided by the stiffness, in seconds."""

    def __check_init__(self) -> None:
        require_shape("a cord's stretch", self.stretch)
        require_shape("a cord's bending", self.bending)

    def _stretching(self, body: Body) -> Elasticity:
        return Chain(body, self.stretch)

    def _require_fit(self, mesh: Mesh) -> None:
        if len(mesh.triangles):
            raise InputError(_WRONG_MESH)
