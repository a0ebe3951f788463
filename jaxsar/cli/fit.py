"""`jaxsar fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import fit_progress, note, print_scores
from jaxsar.errors import InputError
from jaxsar.io.files import check_output


def fit(
    takes: Annotated[list[Path], Argument(metavar="TAKE...", help="Marker tables of one cloth.")],
    out: Annotated[Path, Option(metavar="MODEL", help="The model file to write.")],
    grid: Annotated[
        str | None, Option(metavar="ROWSxCOLS", help="How the markers lie, row by row from the top. A rope is Nx1.")
    ] = None,
    pinned: Annotated[
        str | None,
        Option(metavar="I,J,...", help="The held markers, counted from 0, or 'none'. The top row unless given."),
    ] = None,
    up: Annotated[
        str | None,
        Option(metavar="y|z", help="The axis that points up. Unless given, the one on which the pins are highest."),
    ] = None,
    horizon: Annotated[
        float | None, Option(metavar="SECONDS", help="How far ahead to forecast. 0.075 unless given.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of further settings. Flags overrule it.")
    ] = None,
) -> None:
    """Fit a cloth tracker to recorded takes."""
    layout = _given(grid=_grid(grid), pinned=_pins(pinned), up=None if up is None else up.lower())
    check_output(out, [*takes, config])

    import jaxsar
    from jaxsar.experiments.fit_config import FitConfig
    from jaxsar.io.config import load_config

    settings = load_config(config, FitConfig) if config else FitConfig()
    # The tracker checks these values as it is built.
    settings = settings.model_copy(
        update={
            "layout": settings.layout.model_copy(update=layout),
            "tracker": settings.tracker.model_copy(update=_given(horizon=horizon)),
        }
    )
    recordings = [jaxsar.read_take(path) for path in takes]
    tracker = settings.starting_tracker(recordings[0])
    recordings = [tracker.in_marker_order(take) for take in recordings]
    (rows, columns), pins, up = settings.layout.completed(recordings[0])
    held = ",".join(map(str, pins)) or "none"
    note(f"{sum(map(len, recordings))} frames of a {rows}x{columns} grid; pinned: {held}; up: {up}")
    with fit_progress() as progress:
        result = jaxsar.fit(tracker, recordings, progress=progress, **settings.fit.model_dump(exclude_none=True))
    jaxsar.save_model(out, result.model)
    if result.held_back:
        print_scores(f"Forecast error at {1e3 * tracker.horizon:g} ms on held-back frames", result.held_back)
        if min(result.held_back.values()) < result.held_back["tracker"]:
            note(
                "A predictor without physics does better here. Check --grid, --pinned and --up, or fit on more motion."
            )
    else:
        note("No frames were held back that could be scored.")
    print(f"Wrote {out}")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _grid(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,9})\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", text.lower())
    if not match:
        raise InputError(f"--grid takes ROWSxCOLS, such as 5x4, not {text!r}")
    return int(match[1]), int(match[2])


def _pins(text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [] if text.lower() == "none" else [int(index) for index in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--pinned takes marker numbers, such as 0,1,2,3, not {text!r}") from None
