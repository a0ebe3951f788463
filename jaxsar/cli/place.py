"""`jaxsar place`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import two_numbers
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs


def place(
    cloth: Annotated[
        Path | None,
        Argument(
            metavar="[CONFIG|SURFACE.npz]",
            help="The moving cloth, as a config for jaxsar simulate or as an .npz file of its surface. It is a towel "
            "under a fan unless given.",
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
) -> None:
    """Say where to stick the markers, from how the cloth moves."""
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
            raise InputError(f"{cloth} describes a free mesh; placing markers needs a grid")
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
