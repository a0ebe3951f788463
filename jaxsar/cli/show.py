"""`jaxsar show`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import status_line
from jaxsar.cli.flags import positive

if TYPE_CHECKING:
    from jaxsar.show.settings import Settings
    from jaxsar.show.show import Show

Duration = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop after tracking for this long. Otherwise it runs until Ctrl-C.")
]
NoWindows = Annotated[bool, Option("--no-windows", help="Track without opening the projectors' windows.")]
Realtime = Annotated[
    bool,
    Option("--realtime", help="On Linux, track at a real-time priority, so that other programs cannot delay a frame."),
]
Gpu = Annotated[bool, Option("--gpu", help="Track on the GPU. Otherwise it is left free to draw the picture.")]


def show(
    file: Annotated[
        Path,
        Argument(
            metavar="SHOW.toml",
            help="The show file, which lists the sources, cloths and projectors. What the operator tunes is saved in "
            "it.",
        ),
    ],
    page: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Serve the operator's page at this address, not at the one in the show file."),
    ] = None,
    no_windows: NoWindows = False,
    realtime: Realtime = False,
    duration: Duration = None,
    gpu: Gpu = False,
) -> None:
    """Run a show file: several cloths and projectors, with a page in the browser for the operator."""
    positive(duration=duration)

    from jaxsar.core.backend import prepare_for_frames
    from jaxsar.show.settings import Settings

    settings = Settings(file)
    prepare_for_frames(len(settings.now.cloth), gpu)
    perform(settings, duration, page=page, windows=not no_windows, realtime=realtime)


def perform(settings: "Settings", duration: float | None, **options: Any) -> "Show":
    """Run a show in the terminal. The options are those of `Run`."""
    from jaxsar.show.running import Run, run_show

    with status_line() as (line, note):
        return run_show(settings, Run(note, line, duration=duration or math.inf, **options))
