"""The parts that simulation and fitting configs share."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag, model_validator

from jaxsar.cloth.integrators.implicit import BackwardEuler, ImplicitMidpoint, Integrator, RungeKutta4
from jaxsar.cloth.integrators.newton import NewtonBackwardEuler
from jaxsar.cloth.integrators.verlet import Verlet
from jaxsar.cloth.materials.springs import Fabric, Hooke
from jaxsar.cloth.materials.textiles import PRESETS, Cord, Textile
from jaxsar.core.errors import InputError
from jaxsar.io.config import Section

Up = Literal["y", "z"]
Vector = tuple[float, float, float]
NodeIndex = Annotated[int, Field(ge=0, strict=True)]
IntegratorName = Literal["verlet", "midpoint", "backward-euler", "newton", "rk4"]
INTEGRATORS: dict[IntegratorName, type[Integrator]] = {
    "verlet": Verlet,
    "midpoint": ImplicitMidpoint,
    "backward-euler": BackwardEuler,
    "newton": NewtonBackwardEuler,
    "rk4": RungeKutta4,
}


class ByKind(Section):
    structural: NonNegativeFloat
    shear: NonNegativeFloat = 0.0
    flexion: NonNegativeFloat = 0.0


def _form(value: Any) -> str:
    return "[by kind]" if isinstance(value, dict | ByKind) else "[each]" if isinstance(value, list) else "[all]"


_All = Annotated[NonNegativeFloat, Tag("[all]")]
_Each = Annotated[list[NonNegativeFloat], Tag("[each]")]
SpringValues = Annotated[_All | _Each | Annotated[ByKind, Tag("[by kind]")], Discriminator(_form)]


class ByThread(Section):
    warp: PositiveFloat
    weft: PositiveFloat
    shear: PositiveFloat


Stretch = Annotated[
    Annotated[PositiveFloat, Tag("[all]")] | Annotated[ByThread, Tag("[by thread]")],
    Discriminator(lambda value: "[by thread]" if isinstance(value, dict | ByThread) else "[all]"),
]
_PHYSICAL = {"preset", "density", "stretch", "bending", "poisson", "hem"}


class Material(Section):
    """Springs, or a fabric in physical units. What is not given keeps the default that it has in Python."""

    mass: PositiveFloat | None = None
    node_mass: PositiveFloat | None = None
    stiffness: SpringValues | None = None
    damping: SpringValues | None = None
    transverse_damping: SpringValues | None = None
    law: Literal["fabric", "hooke"] = "fabric"

    preset: str | None = None
    density: PositiveFloat | None = None
    stretch: Stretch | None = None
    bending: NonNegativeFloat | None = None
    poisson: Annotated[float, Field(ge=0, lt=0.9)] | None = None
    hem: Annotated[float, Field(ge=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        given = set(self.model_dump(exclude_defaults=True))
        if self.is_physical and (springs := given - _PHYSICAL - {"damping"}):
            raise ValueError(f"{min(springs)} is for springs, and {min(given & _PHYSICAL)} for a fabric; keep one kind")
        if self.is_physical and not isinstance(self.damping, float | None):
            raise ValueError("a fabric's damping is one number, in seconds")
        if self.preset is not None and self.preset.strip().lower() not in PRESETS:
            raise ValueError(f"there is no preset {self.preset!r}; choose from {', '.join(PRESETS)}")
        return self

    @property
    def is_physical(self) -> bool:
        return any(getattr(self, key) is not None for key in _PHYSICAL)

    def physical(self, rope: bool = False) -> Textile | Cord:
        values = self.model_dump(exclude_none=True, include=_PHYSICAL - {"hem"} | {"damping"})
        if rope and (isinstance(self.stretch, ByThread) or self.preset or self.poisson is not None):
            raise InputError("a rope's material takes density, stretch, bending and damping, each as one number")
        if isinstance(self.stretch, ByThread):
            values["stretch"] = self.stretch.warp, self.stretch.weft, self.stretch.shear
        if self.preset:
            return Textile.preset(values.pop("preset").strip().lower(), **values)
        return Cord(**values) if rope else Textile(**values)

    def textile(self) -> Textile:
        """For a model that cannot be made of springs."""
        if not self.is_physical and self.model_fields_set:
            raise InputError("a fine mesh is made of fabric; give its material as density, stretch and bending")
        textile = self.physical()
        assert isinstance(textile, Textile)
        return textile

    def options(self, rope: bool = False) -> dict[str, Any]:
        """Keyword arguments for `Cloth.from_mesh`."""
        if self.is_physical:
            return {"material": self.physical(rope)}
        return self.model_dump(exclude_none=True) | {"law": Fabric() if self.law == "fabric" else Hooke()}

    def springs(self) -> dict[str, Any]:
        """As `options`, for a model that has to be made of springs."""
        if self.is_physical:
            raise InputError("this model is made of springs; give its material as mass, stiffness and damping")
        return self.options()
