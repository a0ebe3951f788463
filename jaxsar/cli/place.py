"""`jaxsar place`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli import garments
from jaxsar.cli.display import note
from jaxsar.cli.flags import refuse_given, two_numbers
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs


def place(
    cloth: Annotated[
        Path | None,
        Argument(
            metavar="[CONFIG|SURFACE.npz|GARMENT.obj]",
            help="The moving cloth, as a config for jaxsar simulate or as an .npz file of its surface, or a garment's "
            "mesh. It is a towel under a fan unless given.",
        ),
    ] = None,
    grid: Annotated[str, Option(metavar="ROWSxCOLS", help="The rows and columns of markers to place.")] = "5x4",
    out: Annotated[Path, Option(metavar="FILE.png", help="The file in which to draw the placements.")] = Path(
        "placement.png"
    ),
    triangles: Annotated[
        bool,
        Option(
            "--triangles",
            help="Place the markers for a surface of flat triangles, not for the smooth spline that jaxsar draws.",
        ),
    ] = False,
    markers: Annotated[
        int | None, Option(metavar="COUNT", help="How many markers to place on a garment. It is 60 unless given.")
    ] = None,
    table: Annotated[
        Path | None,
        Option(metavar="FILE.csv", help="Where to write a garment's places. It is beside the drawing unless given."),
    ] = None,
    up: Annotated[
        str | None, Option(metavar="y|z", help="A garment's axis that points up. It is found unless given.")
    ] = None,
    garment_unit: garments.Unit = None,
) -> None:
    """Say where to stick the markers, from how the cloth moves or a garment hangs."""
    if cloth and cloth.suffix.lower() == ".obj":
        refuse_given("is not for a garment", grid=None if grid == "5x4" else grid, triangles=triangles)
        return _on_garment(
            cloth, garment_unit, 60 if markers is None else markers, up, out, table or out.with_suffix(".csv")
        )
    refuse_given("needs a garment's OBJ file", markers=markers, table=table, up=up, garment_unit=garment_unit)
    shape = two_numbers("--grid", grid, "ROWSxCOLS, such as 5x4")
    outputs.claim(out, kinds.PNG)

    import numpy as np

    from jaxsar.experiments.configs.scenario import Scenario
    from jaxsar.fitting.placement import beam_placement, even_placement, learned_placement, surface_error
    from jaxsar.io.config import load_config, shipped_config
    from jaxsar.io.sheets import read_sheets
    from jaxsar.render.plots.experiments import plot_placements

    placements, cloth = (
        {"even": even_placement(shape), "beam": beam_placement(shape)},
        cloth or shipped_config("towel-fan.toml"),
    )
    if cloth.suffix.lower() == ".npz":
        sheets = read_sheets(cloth)[1]
    else:
        model, take = load_config(cloth, Scenario).simulate()
        if model.mesh.grid_nodes is None:
            raise InputError(f"{cloth} describes a free mesh; give a grid, or a garment's OBJ file")
        sheets = take.positions[:, model.mesh.grid_nodes]
    learnt_from, scored = sheets[: (len(sheets) + 1) // 2], sheets[len(sheets) // 2 :]
    placements["learned"] = learned_placement(learnt_from, shape, "triangles" if triangles else "spline")
    width, height = (
        float(np.linalg.norm(np.diff(sheets[0], axis=axis), axis=-1).sum(axis=axis).mean()) for axis in (1, 0)
    )
    print("Surface error in mm, RMS, on the half of the motion that was not learnt from")
    print(f"  {'':10}{'triangles':>10}{'spline':>10}")
    for name, placement in placements.items():
        print(
            f"  {name:10}"
            + "".join(f"{1e3 * surface_error(scored, placement, kind):>10.2f}" for kind in ("triangles", "spline"))
        )
    for name, (rows, columns) in placements.items():
        print(f"{name}: rows at {', '.join(f'{1e3 * height * at:.0f}' for at in rows)} mm from the top; ", end="")
        print(f"columns at {', '.join(f'{1e3 * width * at:.0f}' for at in columns)} mm from the left")
    plot_placements(out, placements, (width, height))
    note(f"Wrote {out}")


def _on_garment(path: Path, unit: str | None, count: int, up: str | None, out: Path, table: Path) -> None:
    outputs.claim(out, kinds.PNG)
    outputs.claim(table, kinds.PLACES)

    import numpy as np

    from jaxsar.cloth.meshes.mesh import up_axis
    from jaxsar.fitting.garment_placement import garment_with, spread_markers
    from jaxsar.io.places import write_places
    from jaxsar.render.plots.garment import plot_garment
    from jaxsar.tracking.layout.dressing import MIN_MARKERS, hanging_axis

    if count < MIN_MARKERS:
        raise InputError(f"a garment needs at least {MIN_MARKERS} markers; raise --markers")
    mesh = garments.read(path, unit)
    upwards = np.eye(3)[up_axis(up.lower() if up else hanging_axis(mesh.positions, mesh.triangles))]
    nodes, names = spread_markers(mesh, count, upwards), [f"m{index:02d}" for index in range(count)]
    plot_garment(out, garment_with(mesh, nodes, upwards), names)
    write_places(table, dict(zip(names, (mesh.node_of_vertex == nodes[:, None]).argmax(axis=1).tolist(), strict=True)))
    note(f"Wrote {out}, which shows where the markers go, and {table} for jaxsar fit --places")
