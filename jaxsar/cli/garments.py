"""The flags that give a garment."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsar.cli.flags import refuse_given
from jaxsar.core.errors import InputError, naming

if TYPE_CHECKING:
    from jaxsar import WeldedMesh

Mesh = Annotated[
    Path | None,
    Option(
        "--garment",
        metavar="MESH.obj",
        help="The mesh and the UVs of the garment that the markers are on. Without --places, the take must begin near "
        "its pose.",
    ),
]
Places = Annotated[
    Path | None,
    Option("--places", metavar="FILE.csv", help="A table of where each marker sits on the garment."),
]
Unit = Annotated[
    str | None,
    Option("--garment-unit", metavar="m|cm|mm", help="The unit of the garment's mesh. It is metres unless given."),
]


def read(path: Path, unit: str | None) -> "WeldedMesh":
    import numpy as np

    from jaxsar import read_mesh
    from jaxsar.io.units import LARGEST_GARMENT
    from jaxsar.tracking.layout.dressing import require_garment

    mesh = read_mesh(path, unit=unit or "m")
    with naming(path):
        if unit is None and (size := np.ptp(mesh.positions, axis=0).max()) > LARGEST_GARMENT:
            raise InputError(f"in metres it is {size:,.0f} m across; give its unit by --garment-unit")
        require_garment(mesh)
    return mesh


def layout_options(garment: Path | None, places: Path | None, unit: str | None) -> dict[str, Any]:
    from jaxsar import read_places

    if garment is None:
        refuse_given("needs --garment", places=places, garment_unit=unit)
        return {}
    return {"garment": read(garment, unit), "places": places and read_places(places)}
