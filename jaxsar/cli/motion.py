"""`jaxsar motion`."""

import enum
import math
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli.display import note
from jaxsar.cli.flags import positive, refuse_given
from jaxsar.cli.pose import FrameRate
from jaxsar.core.errors import InputError, naming
from jaxsar.io import outputs
from jaxsar.io.files import readable

if TYPE_CHECKING:
    from jaxsar.objects.motion.blobs import BlobPath
    from jaxsar.objects.motion.fall import Fall
    from jaxsar.objects.motion.filtering import Estimate
    from jaxsar.objects.motion.oscillation import Oscillation

_TABLES, _WIDTH = (".csv", ".tsv", ".txt", ".dat", ".xls", ".xlsx"), 960


class Kind(enum.StrEnum):
    fall = "fall"
    oscillator = "oscillator"


def motion(
    source: Annotated[
        Path,
        Argument(
            metavar="VIDEO|DIR|TABLE",
            help="A video or a folder of pictures from a camera that stands still, or a table of times and positions.",
        ),
    ],
    kind: Annotated[
        Kind,
        Option(case_sensitive=False, help="Whether the object falls, or oscillates as a spring or a pendulum does."),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write motion.png and estimates.csv to this folder.")
    ] = None,
    scale: Annotated[
        float | None, Option(metavar="PER_METRE", help="The number of pixels, or of a table's units, in one metre.")
    ] = None,
    columns: Annotated[
        str | None,
        Option(metavar="[X,]Y", help="The titles of the table's columns that hold the positions. Y counts upwards."),
    ] = None,
    through: Annotated[
        str | None,
        Option(
            metavar="X,Y",
            help="Follow the object that passes this pixel. Unless given, the one most like a ball is followed.",
        ),
    ] = None,
    start: Annotated[float | None, Option(metavar="SECONDS", help="Leave out what comes before this time.")] = None,
    end: Annotated[float | None, Option(metavar="SECONDS", help="Leave out what comes after this time.")] = None,
    floor: Annotated[
        float | None,
        Option(
            metavar="HEIGHT",
            help="The height at which a fall ends. Unless given it is 0, which is the lower edge of a picture.",
        ),
    ] = None,
    mass: Annotated[
        float | None,
        Option(metavar="KG", help="The mass of an oscillator, from which its spring constant is worked out."),
    ] = None,
    frame_rate: FrameRate = None,
    sheet: Annotated[
        str | None,
        Option(
            metavar="NAME|N",
            help="The sheet of a workbook to read, by name or counted from 1. It is the first unless given.",
        ),
    ] = None,
    run: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Which run to read from a table whose clock starts again, counted from 1. It is the first unless "
            "given.",
        ),
    ] = None,
) -> None:
    """Measure gravity from a falling object, or the frequency and damping of an oscillator, and forecast."""
    positive(scale=scale, mass=mass, frame_rate=frame_rate)
    refuse_given(f"is not for --kind {kind}", **({"mass": mass} if kind == Kind.fall else {"floor": floor}))
    is_table = not source.is_dir() and (source.suffix.lower() in _TABLES or _is_table(source))
    if source.is_dir() and frame_rate is None:
        raise InputError(f"the pictures in {source} have no times; give --frame-rate")
    if is_table:
        refuse_given(f"is not for {source}", through=through)
    else:
        refuse_given(f"is not for {source}", columns=columns, sheet=sheet, run=run)
    outputs.claim_folder(out, "motion.png", "estimates.csv")

    import numpy as np

    import jaxsar
    from jaxsar.objects.motion.fall import Fall

    shrunk = 1 if is_table else _shrinkage(source)
    blob = None if is_table else _tracked(source, shrunk, through, frame_rate)
    if blob is None:
        times, places, unit = _table(source, columns, sheet=sheet, run=run, frame_rate=frame_rate)
    else:
        times, places, unit = blob.times, [0, len(blob.background) - 1] + blob.pixels * [1, -1], "px"
    unit = "m" if scale else unit
    chosen = (times >= (-np.inf if start is None else start)) & (times <= (np.inf if end is None else end))
    times, places = times[chosen], places[chosen] / shrunk / (scale or 1)
    with naming(source):
        if kind == Kind.fall:
            found = jaxsar.estimate_fall(times, *places.T[::-1], find_flight=start is None or end is None)
            until = _print_fall(found, unit, floor or 0.0)
        else:
            found = jaxsar.estimate_oscillation(times, _along_the_swing(places))
            until = _print_oscillation(found, mass)
    verdict = "a poor fit" if found.fit.is_poor else "a good fit"
    if isinstance(found, Fall) and found.wandering and not found.fit.is_poor:
        verdict = "perhaps more than noise, so the doubt about gravity allows for an acceleration that wanders"
    print(f"The model misses the positions by {100 * found.fit.misfit:.2g} % of the motion's size, which is {verdict}.")
    if out:
        from jaxsar.render.plots.motion import plot_motion

        plot_motion(out / "motion.png", found, unit, until, blob)
        _write_estimates(out / "estimates.csv", found)
        note(f"Wrote motion.png and estimates.csv to {out}")


def _is_table(source: Path) -> bool:
    with readable(source, 1 << 62).open("rb") as stream:
        return b"\0" not in stream.read(4096) or zipfile.is_zipfile(stream)


def _table(source: Path, columns: str | None, **options: Any) -> tuple[Any, Any, str]:
    from jaxsar.io.columns import read_series

    def choose(titles: list[str]) -> list[str]:
        if columns:
            if columns.count(",") > 1:
                raise InputError(f"--columns takes Y or X,Y, without the time, not {columns!r}")
            return columns.split(",")
        if {"x", "y"} <= set(titles):
            return ["x", "y"]
        if not (heights := [title for title in titles if title in ("y", "height", "position")] or titles):
            raise InputError(f"{source} has times alone; it needs a column of positions too")
        return heights[:1]

    times, places, titles = read_series(source, choose, **options)
    note(f"Reading {' and '.join(titles)} from {source}")
    return times, places, "m" if all(title.endswith(("(m)", "[m]")) for title in titles) else "units"


def _shrinkage(source: Path) -> float:
    from jaxsar.io.footage import read_footage

    small, whole = (len(next(read_footage([source], max_width=width)).picture) for width in (_WIDTH, None))
    return small / whole


def _tracked(source: Path, shrunk: float, through: str | None, frame_rate: float | None) -> "BlobPath":
    import numpy as np

    import jaxsar
    from jaxsar.io.footage import read_footage

    try:
        x, y = (shrunk * float(part) for part in (through or "0,0").split(","))
    except ValueError:
        raise InputError(f"--through takes a pixel, such as 320,240, not {through!r}") from None
    with naming(source):
        blob = jaxsar.track_blob(lambda: read_footage([source], frame_rate, _WIDTH), (x, y) if through else None)
    note(f"Followed an object through {np.isfinite(blob.pixels[:, 0]).sum()} of {len(blob.times)} frames")
    return blob


def _along_the_swing(places: Any) -> Any:
    import numpy as np

    known = places[np.isfinite(places).all(axis=1)]
    if len(known) < 2:
        return places[:, 0]
    direction = np.linalg.svd(known - known.mean(axis=0), full_matrices=False)[2][0]
    return places @ (direction * np.sign(direction[np.abs(direction).argmax()]))


def _line(name: str, estimate: "Estimate", unit: str = "") -> None:
    from jaxsar.core.origins import FAR

    # A place on a map needs more figures than a rate does.
    figures = 5 + 5 * (abs(estimate.value) > FAR and abs(estimate.value) > 1e5 * estimate.doubt)
    print(f"{name:<20}{estimate.value:>12.{figures}g} +/- {estimate.doubt:<10.2g}{unit}".rstrip())


def _print_fall(fall: "Fall", unit: str, floor: float) -> float:
    from jaxsar.cloth.forces import GRAVITY

    print(f"In flight from {fall.height.times[0]:.3f} to {fall.height.times[-1]:.3f} s. At the end:")
    titles = [("height", unit), ("height velocity", f"{unit}/s"), ("x", unit), ("x velocity", f"{unit}/s")]
    for (title, shown), estimate in zip(titles, fall.final_state(), strict=False):
        _line(title, estimate, shown)
    _line("gravity", fall.gravity, f"{unit}/s^2")
    if speed := fall.terminal_speed:
        _line("terminal speed", speed, f"{unit}/s")
    if unit == "m" and abs(fall.gravity.value - GRAVITY) > max(3 * fall.gravity.doubt, 0.03 * GRAVITY):
        note(
            f"Warning: gravity on Earth is {GRAVITY} m/s^2, so there is an error that the doubts do not cover. Check "
            "--scale and --frame-rate, and that the camera looked square on."
        )
    when, where = fall.landing(floor)
    if when.doubt >= 0:
        _line("lands at time", when, "s")
        if where:
            _line("lands at x", where, unit)
    else:
        print(f"It never comes down to the height {floor:g}; see --floor.")
    return when.value


def _print_oscillation(swing: "Oscillation", mass: float | None) -> float:
    _line("period", swing.period, "s")
    _line("frequency", swing.period._make([1 / swing.period.value, swing.period.doubt / swing.period.value**2]), "Hz")
    _line("natural frequency", swing.natural_frequency, "rad/s")
    _line("damping ratio", swing.damping_ratio)
    _line("decay rate", swing.decay_rate, "/s")
    if angle := swing.widest_angle:
        _line("widest angle", angle._make(map(math.degrees, angle)), "degrees, if it is a pendulum")
    if mass:
        _line("spring constant", swing.spring_constant(mass), "N/m")
    if (end := swing.dies_down()).doubt >= 0:
        _line("down to 5 % at time", end, "s")
    else:
        print("No damping can be told, so there is no forecast of when it dies down.")
    return end.value


def _write_estimates(path: Path, found: "Fall | Oscillation") -> None:
    import numpy as np

    from jaxsar.io.columns import write_rows
    from jaxsar.objects.motion.fall import Fall

    if isinstance(found, Fall):
        parts = [
            (prefix, each, ("position", "velocity", "acceleration"))
            for prefix, each in (("y_", found.height), ("x_", found.across))
            if each
        ]
    else:
        parts = [("", found.history, ("position", "velocity", "natural_frequency", "damping_ratio", "rest"))]
    titles, values = ["time"], [parts[0][1].times]
    for prefix, history, names in parts:
        titles += [f"{prefix}measured", *(prefix + name + suffix for suffix in ("", "_sd") for name in names)]
        values += [history.measured, history.means, history.deviations]
    write_rows(path, titles, np.column_stack(values), digits=13)
