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
        Path | None,
        Option(metavar="FILE", help="Also draw it, as a page in 3-D (.html), a video (.mp4) or a GIF of 15 seconds."),
    ] = None,
    gltf: Annotated[
        Path | None, Option(metavar="FILE.glb", help="Also write the whole mesh as animated glTF, for Blender.")
    ] = None,
    usd: Annotated[
        Path | None, Option(metavar="FILE.usdc", help="Also write the whole mesh as USD, which suits a long run.")
    ] = None,
) -> None:
    """Simulate a cloth or a rope, and record its markers."""
    outputs.claim(out, kinds.TAKE)
    outputs.claim(animation, animation and kinds.view(animation))
    outputs.claim(usd, kinds.USD)
    outputs.claim(gltf, kinds.GLTF)

    import jaxsar
    from jaxsar.experiments.configs.scenario import Scenario
    from jaxsar.io.config import load_config
    from jaxsar.io.usd import check_usd

    scenario = load_config(config, Scenario)
    every = math.ceil(scenario.run.rate / _MAX_GLTF_RATE)
    if usd:
        check_usd(usd)
    with naming(config):
        built = scenario.shape.build()
        uv = built.file and built.file.uv
        if gltf:
            from jaxsar.io.gltf import check_gltf

            check_gltf(gltf, round(scenario.run.duration * scenario.run.rate) // every + 1, built.mesh.node_count)
        cloth, truth = scenario.simulate()
    take = scenario.measure(truth)
    jaxsar.write_take(out, take)
    note(f"Wrote {len(take)} frames of {take.marker_count} markers to {out}")
    if gltf:
        jaxsar.write_gltf(gltf, cloth, truth.times[::every], truth.positions[::every], uv)
        note(f"Wrote {gltf}")
    if usd:
        jaxsar.write_usd(usd, cloth, truth.times, truth.positions, uv)
        note(f"Wrote {usd}")
    if animation:
        jaxsar.view(cloth, truth).save(animation)
        note(f"Wrote {animation}")
