"""`jaxsar identify --mesh`."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import jaxsar
from jaxsar.cli.display import note, print_table, progress_bar
from jaxsar.cli.flags import given
from jaxsar.experiments.configs.fit import FitConfig
from jaxsar.fitting.identification.fabric import STEPS
from jaxsar.io import kinds, outputs
from jaxsar.io.columns import write_rows

_UNITS = {
    "stretch": "N/m",
    "shear": "N/m",
    "bending": "N m",
    "damping": "s",
    "density": "kg/m^2",
    "mass": "kg/m^2",
    "margin": "m",
}


def identify_on_mesh(
    markers: jaxsar.Cloth,
    takes: list[jaxsar.Take],
    skipped: float,
    other: jaxsar.Take | None,
    shape: tuple[int, int],
    settings: FitConfig,
    search: jaxsar.Annealing | int | None,
    out: Path,
    table: Path | None,
) -> None:
    """`skipped` is the seconds that were cut from the start of the takes. A number as `search` is of steps."""
    total = search.steps if isinstance(search, jaxsar.Annealing) else search or STEPS
    how = {"search": search} if isinstance(search, jaxsar.Annealing) else {"steps": search}
    with progress_bar("Fitting") as show:
        found = jaxsar.identify_fabric(
            markers,
            takes,
            shape,
            material=settings.material.textile(),
            weighed=any((settings.material.density, settings.material.fast, settings.material.kawabata)),
            obstacles=[each.build(skipped) for each in settings.obstacle],
            progress=lambda step, rms: show(step, total, f"steps, error {1e3 * rms:.1f} mm"),
            **given(**how, hem=settings.material.hem),
        )
    outputs.write_text(out, kinds.FABRIC, tomli_w.dumps(_scenario(found, takes[0], markers, settings)))
    header = ["parameter", "unit", "value", "low", "high", "determined"]
    rows = [
        (name, _UNITS.get(name.split()[-1], ""), *each[:3], "yes" if each.determined else "no")
        for name, each in found.estimates.items()
    ]
    print_table(header, rows)
    print(f"{'RMS mm of a free run':32}{'before':>10}{'after':>10}")
    for title, pair in (
        ("on the fitted takes", found.rms),
        ("on the other take", found.rms_on(other) if other else None),
    ):
        if pair:
            print(f"{title:32}{1e3 * pair[0]:>10.2f}{1e3 * pair[1]:>10.2f}")
    print(f"{'of a cloth that moved rigidly':32}{1e3 * found.rigid_rms:>20.2f}")
    size = float(np.ptp(found.cloth.rest_positions, axis=0).max())
    if found.rms[1] > min(found.rigid_rms / 2, size / 8):
        print("The simulation does not follow the takes, so do not trust these values.")
        print("Look for an obstacle, a hand or a draught that it does not know of.")
    if table:
        write_rows(table, header, rows, digits=5)
    note(f"Wrote {out}")


def _scenario(found: jaxsar.FabricFit, take: jaxsar.Take, markers: jaxsar.Cloth, settings: FitConfig) -> dict:
    """A simulation config, in which the cloth hangs from where it was first held."""
    cloth, material, air = found.cloth, found.cloth.material, found.cloth.forces[1]
    assert cloth.mesh.grid_nodes is not None and isinstance(material, jaxsar.Textile)
    assert isinstance(air, jaxsar.AirDrag)
    (rows, columns), extent = cloth.mesh.grid_nodes.shape, np.ptp(np.asarray(cloth.rest_positions, float), axis=0)
    top = take.about(markers.origin).rest_positions()[list(markers.pinned) or slice(None)].mean(axis=0)
    position = np.add(_rounded(top), markers.origin).tolist()
    shape: dict[str, Any] = {"rows": rows, "columns": columns, "pinned": list(cloth.pinned), "up": cloth.up}
    shape |= {"width": round(extent[0], 4), "height": round(extent[1:].max(), 4), "position": position}
    fabric = {name: _rounded(getattr(material, name)) for name in ("density", "bending", "damping")}
    fabric["stretch"] = dict(zip(("warp", "weft", "shear"), _rounded(material.stretch), strict=True))
    if material.bending.ndim:
        fabric["bending"] = dict(zip(("warp", "weft"), fabric["bending"], strict=True))
    if "hem" in found.estimates:
        fabric["hem"] = _rounded(found.estimates["hem"].value)
    carried = _rounded(found.estimates["added mass"].value)
    obstacles = [
        each.model_dump(exclude_none=True) | {key: _rounded(getattr(fitted, key)) for key in ("friction", "margin")}
        for each, fitted in zip(settings.obstacle, cloth.obstacles, strict=True)
    ]
    return {
        "shape": shape,
        "material": fabric | given(poisson=settings.material.poisson),
        "air": {"drag": _rounded(air.coefficient), "friction": _rounded(air.friction), "added_mass": carried},
    } | given(obstacle=obstacles or None)


def _rounded(values: Any) -> Any:
    return [_rounded(each) for each in values] if np.ndim(values) else float(f"{float(values):.4g}")
