"""`jaxsar simulate`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.core.errors import naming
from jaxsar.io import kinds, outputs

_MAX_GLTF_RATE = 60


def simulate(
    config: Annotated[
        Path,
        Argument(
            metavar="CONFIG",
            help="A TOML file that describes the cloth and what moves it, such as configs/towel-fan.toml.",
        ),
    ],
    out: Annotated[
        Path, Option(metavar="TAKE.csv", help="The CSV file to write, with the positions of the markers in each frame.")
    ],
    animation: Annotated[
        Path | None, Option(metavar="FILE.gif", help="Also draw the first 15 seconds as a GIF.")
    ] = None,
    gltf: Annotated[
        Path | None, Option(metavar="FILE.glb", help="Also write the whole mesh as animated glTF, for Blender.")
    ] = None,
) -> None:
    """Simulate a cloth or a rope, and record its markers."""
    outputs.claim(out, kinds.TAKE)
    outputs.claim(animation, kinds.GIF)
    outputs.claim(gltf, kinds.GLTF)

    import jaxsar
    from jaxsar.experiments.configs.scenario import Scenario
    from jaxsar.io.config import load_config

    scenario = load_config(config, Scenario)
    every, uv = math.ceil(scenario.run.rate / _MAX_GLTF_RATE), None
    with naming(config):
        if gltf:
            from jaxsar.io.gltf import check_gltf

            built = scenario.shape.build()
            uv = built.file and built.file.uv
            check_gltf(gltf, round(scenario.run.duration * scenario.run.rate) // every + 1, built.mesh.node_count)
        cloth, truth = scenario.simulate()
    take = scenario.measure(truth)
    jaxsar.write_take(out, take)
    note(f"Wrote {len(take)} frames of {take.marker_count} markers to {out}")
    if gltf:
        jaxsar.write_gltf(gltf, cloth, truth.times[::every], truth.positions[::every], uv)
        note(f"Wrote {gltf}")
    if animation:
        from jaxsar.render.plots.animation import animate

        outputs.write_bytes(animation, kinds.GIF, animate(cloth.mesh, truth, scenario.shape.up))
        note(f"Wrote {animation}")
