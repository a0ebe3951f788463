"""`jaxsar reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note, print_table
from jaxsar.core.errors import InputError
from jaxsar.io import outputs


def reproduce(
    names: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME]...",
            help="The experiments to run: integrators, compression, filters, recovery, adaptation, particles, pose or "
            "post. All are run unless some are named.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each experiment's table to this folder, as NAME.csv.")
    ] = None,
    configs: Annotated[
        Path | None,
        Option(metavar="DIR", help="Read the experiments' settings from this edited copy of the configs folder."),
    ] = None,
) -> None:
    """Rerun the reference experiments, such as the comparisons of integrators and of filters, and print the tables."""
    from jaxsar.experiments.reproductions.tables import EXPERIMENTS
    from jaxsar.io.columns import write_rows
    from jaxsar.io.config import shipped_config

    names = [name.lower() for name in names or EXPERIMENTS]
    for name in sorted(set(names) - set(EXPERIMENTS)):
        raise InputError(f"there is no experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")
    outputs.claim_folder(out, *(f"{name}.csv" for name in dict.fromkeys(names)))
    for name in names:
        note(f"Running {name}")
        header, *rows = EXPERIMENTS[name](configs or shipped_config(""))
        print_table(header, rows)
        if out:
            write_rows(out / f"{name}.csv", header, rows, digits=5)
