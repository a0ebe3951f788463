"""`jaxsar fit`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli import films, garments
from jaxsar.cli.display import fit_progress, note, print_scores
from jaxsar.cli.flags import given, refuse_given, two_numbers
from jaxsar.cli.takes import FrameRate, Unit
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import Layout

_REHEARSAL_SECONDS = 2.0  # a shorter take of a garment only says where its markers are
Grid = Annotated[
    str | None,
    Option(
        metavar="ROWSxCOLS",
        help="The rows and columns in which the markers lie. A rope is Nx1. They are found unless given.",
    ),
]
Pinned = Annotated[
    str | None,
    Option(
        metavar="I,J,...",
        help="The pins, which are the markers that something holds, counted from 0, or 'none'. They are found "
        "unless given.",
    ),
]
Up = Annotated[str | None, Option(metavar="y|z", help="The axis that points up. It is found unless given.")]


def layout_flags(grid: str | None, pinned: str | None, up: str | None) -> dict[str, Any]:
    shape = None if grid is None else two_numbers("--grid", grid, "ROWSxCOLS, such as 5x4")
    return given(grid=shape, pinned=_pins(pinned), up=None if up is None else up.lower())


def fit(
    takes: Annotated[
        list[Path],
        Argument(
            metavar="TAKE|VIDEO...",
            help="One or more takes (recordings of markers) of the same cloth, or one video for each --camera.",
        ),
    ],
    out: Annotated[Path, Option(metavar="MODEL", help="The model file to write.")],
    grid: Grid = None,
    pinned: Pinned = None,
    up: Up = None,
    horizon: Annotated[
        float | None,
        Option(metavar="SECONDS", help="The horizon, which is how far ahead to forecast. It is 0.075 unless given."),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of further settings for the fit. Flags overrule it.")
    ] = None,
    unlabelled: Annotated[
        bool | None,
        Option(
            "--unlabelled/--labelled",
            help="Whether points change columns from frame to frame (unlabelled), or each column follows one marker "
            "(labelled). It is found unless given.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        Option(
            metavar="FILE.png",
            help="Draw the markers' grid and pins in this file. Unless given, the drawing goes beside the model if "
            "any of the layout had to be found.",
        ),
    ] = None,
    garment: garments.Mesh = None,
    places: garments.Places = None,
    garment_unit: garments.Unit = None,
    cameras: films.Cameras = None,
    size: films.Size = None,
    corners: films.Corners = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    outline: films.Outline = None,
    offset: films.Offsets = None,
    overlay: films.Overlay = None,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Fit a cloth tracker to recorded takes or to videos."""
    flags = layout_flags(grid, pinned, up) | given(unlabelled=unlabelled)
    outputs.claim(out, kinds.MODEL)
    outputs.claim(picture, kinds.PNG)
    outputs.claim(overlay, kinds.VIDEO)
    filming = films.filming(
        cameras,
        takes,
        size=size,
        corners=corners,
        print=artwork,
        depth=depth,
        outline=outline,
        offset=offset,
        overlay=overlay,
    )

    from jaxsar.core.backend import prepare_for_batches

    prepare_for_batches()

    import numpy as np

    import jaxsar
    from jaxsar.experiments.configs.fit import FitConfig
    from jaxsar.io.config import load_config
    from jaxsar.takes.verdict import verdict

    settings = load_config(config, FitConfig) if config else FitConfig()
    # The tracker checks the horizon as it is built.
    settings = settings.model_copy(update={"tracker": settings.tracker.model_copy(update=given(horizon=horizon))})
    known = settings.layout.model_dump(exclude_none=True) | flags
    if filming:
        refuse_given(
            "is not for videos",
            unlabelled=unlabelled,
            picture=picture,
            unit=unit,
            garment=garment,
            places=places,
            garment_unit=garment_unit,
        )
        settings.check_for_videos()
        filming.grid, filming.up = known.get("grid"), known.get("up")
        guess, filmed = films.read(filming, takes, None, offset, overlay, frame_rate)
        tracker = settings.filmed_tracker(replace(guess.cloth, pinned=known.get("pinned", guess.cloth.pinned)))
        tracker = replace(tracker, artwork=guess.artwork, outline=guess.outline)
        recordings, showing = [filmed], contextlib.nullcontext()
    else:
        known |= garments.layout_options(garment, places, garment_unit)
        layout = jaxsar.find_layout(
            [jaxsar.read_take(path, unit=unit, frame_rate=frame_rate) for path in takes], **known
        )
        tracker, recordings = settings.starting_tracker(layout), layout.takes
        note(f"{sum(map(len, layout.takes))} {'unlabelled ' * layout.was_unlabelled}frames of {layout!r}")
        found = not {"grid", "pinned", "up"} <= set(known) or layout.was_unlabelled or not layout.runs_row_by_row
        if picture is None and found and (out.is_file() or not out.exists()):
            outputs.claim(picture := out.with_name(f"{out.stem}.layout.png"), kinds.PNG)
        showing = _showing(layout, picture)
        if (
            garment
            and not settings.fit.model_fields_set
            and sum(np.ptp(each.times) for each in recordings) < _REHEARSAL_SECONDS
        ):
            with showing:
                jaxsar.save_model(out, replace(tracker, marker_names=recordings[0].names))
            note("That is too short to learn the motion from, so the model will learn it as it runs.")
            return print(f"Wrote {out}")
    with showing, fit_progress() as progress:
        result = jaxsar.fit(tracker, recordings, progress=progress, **settings.fit.model_dump(exclude_none=True))
    jaxsar.save_model(out, result.model)
    if result.held_back:
        print_scores(f"Forecast error at {1e3 * tracker.horizon:g} ms on held-back frames", result.held_back)
        print(verdict(result.held_back))
    else:
        note("No frames were held back that could be scored.")
    print(f"Wrote {out}")


@contextlib.contextmanager
def _showing(layout: "Layout", picture: Path | None) -> Iterator[None]:
    """Draw before the long fit, so that a wrong guess can be stopped. A refused fit leaves no picture."""
    if picture is None:
        yield
        return
    from jaxsar.render.plots.layout import plot_layout

    was_there = picture.exists()
    plot_layout(picture, layout)
    flags = "--places" if layout.garment else "--grid, --pinned"
    note(f"Check {picture}. To overrule it, stop with Ctrl-C and give {flags} or --up.")
    try:
        yield
    except InputError:
        if not was_there:
            picture.unlink(missing_ok=True)
        raise


def _pins(text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [] if text.lower() == "none" else [int(index) for index in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--pinned takes marker numbers, such as 0,1,2,3, not {text!r}") from None
