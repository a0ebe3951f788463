"""The parts that simulation and fitting configs share."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag

from jaxsar.cloth.integrators import BackwardEuler, ImplicitMidpoint, Integrator, RungeKutta4
from jaxsar.cloth.newton import NewtonBackwardEuler
from jaxsar.cloth.springs import Fabric, Hooke
from jaxsar.io.config import Section

Up = Literal["y", "z"]
NodeIndex = Annotated[int, Field(ge=0, strict=True)]
IntegratorName = Literal["midpoint", "backward-euler", "newton", "rk4"]
INTEGRATORS: dict[IntegratorName, type[Integrator]] = {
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


class Material(Section):
    """What is not given keeps the default of `Cloth.from_mesh`."""

    mass: PositiveFloat | None = None
    node_mass: PositiveFloat | None = None
    stiffness: SpringValues | None = None
    damping: SpringValues | None = None
    transverse_damping: SpringValues | None = None
    law: Literal["fabric", "hooke"] = "fabric"

    def options(self) -> dict[str, Any]:
        """Keyword arguments for `Cloth.from_mesh`."""
        return self.model_dump(exclude_none=True) | {"law": Fabric() if self.law == "fabric" else Hooke()}
