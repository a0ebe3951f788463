"""`jaxsar compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.io import kinds, outputs


def compare(
    estimate: Annotated[Path, Argument(metavar="ESTIMATE.txt", help="The tracked poses, as jaxsar pose writes them.")],
    truth: Annotated[
        Path,
        Argument(
            metavar="TRUTH.txt",
            help="The true poses in the TUM format (timestamp tx ty tz qx qy qz qw), on any clock and any axes.",
        ),
    ],
    offset: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="How far the truth's clock is ahead of the estimate's. It is found unless given."
        ),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Draw both paths and the errors in this file.")
    ] = None,
) -> None:
    """Compare tracked poses with ground truth, finding the time offset and the alignment."""
    outputs.claim(plot, kinds.PNG)

    import numpy as np

    import jaxsar

    ours = jaxsar.read_poses(estimate)
    found = jaxsar.compare_poses(ours, jaxsar.read_poses(truth), offset)
    errors = found.errors * np.repeat([1e3, 180 / np.pi], 3)
    sizes = np.c_[np.abs(errors), np.linalg.norm(errors.reshape(-1, 2, 3), axis=-1)][:, [0, 1, 2, 6, 3, 4, 5, 7]]
    print(f"{len(errors)} poses. The truth's clock is {found.offset:.4f} s ahead.")
    print(
        f"{'':22}"
        + "".join(f"{title:>9}" for title in ("x mm", "y mm", "z mm", "all mm", "x deg", "y deg", "z deg", "all deg"))
    )
    within = 100 * (sizes <= np.repeat([10, 5], 4)).mean(axis=0)
    for name, row in (("mean", sizes.mean(axis=0)), ("largest", sizes.max(axis=0)), ("% within 10 mm, 5 deg", within)):
        print(f"{name:22}" + "".join(f"{value:9.2f}" for value in row))
    if plot:
        from jaxsar.render.plots.poses import plot_comparison

        plot_comparison(plot, ours, found)
        note(f"Wrote {plot}")
