"""The parts that simulation and fitting configs share."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag, model_validator

from jaxsar.cloth.integrators.implicit import (
    BackwardEuler,
    ImplicitMidpoint,
    Integrator,
    NewtonBackwardEuler,
    RungeKutta4,
)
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

    def values(self) -> tuple[float, ...]:
        return tuple(self.model_dump().values())


class WithShear(ByThread):
    shear: PositiveFloat


class Sheet(Section):
    """A laboratory's measurements, in its own units."""

    weight: PositiveFloat
    extension: ByThread
    bending: ByThread
    shear: PositiveFloat

    def values(self) -> tuple[Any, ...]:
        return self.weight, self.extension.values(), self.bending.values(), self.shear


_THREADS = Discriminator(lambda value: "[by thread]" if isinstance(value, dict | ByThread) else "[all]")
Stretch = Annotated[Annotated[PositiveFloat, Tag("[all]")] | Annotated[WithShear, Tag("[by thread]")], _THREADS]
Bending = Annotated[_All | Annotated[ByThread, Tag("[by thread]")], _THREADS]
_SOURCES = {"preset", "fast", "kawabata"}
_PHYSICAL = _SOURCES | {"density", "stretch", "bending", "poisson", "hem"}


class Material(Section):
    """Springs, or a fabric in physical units. What is not given keeps the default that it has in Python."""

    mass: PositiveFloat | None = None
    node_mass: PositiveFloat | None = None
    stiffness: SpringValues | None = None
    damping: SpringValues | None = None
    transverse_damping: SpringValues | None = None
    law: Literal["fabric", "hooke"] = "fabric"

    preset: str | None = None
    fast: Sheet | None = None
    kawabata: Sheet | None = None
    density: PositiveFloat | None = None
    stretch: Stretch | None = None
    bending: Bending | None = None
    poisson: Annotated[float, Field(ge=0, lt=0.9)] | None = None
    hem: Annotated[float, Field(ge=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        given = set(self.model_dump(exclude_defaults=True))
        if self.is_physical and (springs := given - _PHYSICAL - {"damping"}):
            raise ValueError(f"{min(springs)} is for springs, and {min(given & _PHYSICAL)} for a fabric; keep one kind")
        if self.is_physical and not isinstance(self.damping, float | None):
            raise ValueError("a fabric's damping is one number, in seconds")
        if len(sources := sorted(given & _SOURCES)) > 1:
            raise ValueError(f"{sources[0]} and {sources[1]} each describe a whole fabric; keep one")
        if self.preset is not None and self.preset.strip().lower() not in PRESETS:
            raise ValueError(f"there is no preset {self.preset!r}; choose from {', '.join(PRESETS)}")
        return self

    @property
    def is_physical(self) -> bool:
        return any(getattr(self, key) is not None for key in _PHYSICAL)

    def physical(self, rope: bool = False) -> Textile | Cord:
        values = self.model_dump(exclude_none=True, include=_PHYSICAL - _SOURCES - {"hem"} | {"damping"})
        by_thread = {key: each.values() for key in values if isinstance(each := getattr(self, key), ByThread)}
        if rope and (by_thread or self.preset or self.fast or self.kawabata or self.poisson is not None):
            raise InputError("a rope's material takes density, stretch, bending and damping, each as one number")
        values |= by_thread
        if self.preset:
            return Textile.preset(self.preset.strip().lower(), **values)
        if self.fast:
            return replace(Textile.from_fast(*self.fast.values()), **values)
        if self.kawabata:
            return replace(Textile.from_kawabata(*self.kawabata.values()), **values)
        return Cord(**values) if rope else Textile(**values)

    def textile(self) -> Textile:
        """For a model that cannot be made of springs."""
        if not self.is_physical and self.model_fields_set:
            raise InputError("this needs a fabric, not springs; give its material as density, stretch and bending")
        textile = self.physical()
        assert isinstance(textile, Textile)
        return textile

    def options(self, rope: bool = False) -> dict[str, Any]:
        """Keyword arguments for `Cloth.from_mesh`."""
        if self.is_physical:
            return {"material": self.physical(rope)}
        return self.model_dump(exclude_none=True) | {"law": Fabric() if self.law == "fabric" else Hooke()}

    def require_springs(self) -> None:
        if self.is_physical:
            raise InputError("this model is made of springs; give its material as mass, stiffness and damping")
