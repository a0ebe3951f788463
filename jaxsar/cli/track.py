"""`jaxsar track`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli.display import note, progress_bar
from jaxsar.errors import InputError
from jaxsar.io.files import check_output

if TYPE_CHECKING:
    from jaxsar import Report, Take

_TIMES_LISTED = 5


def track(
    take: Annotated[Path, Argument(metavar="TAKE", help="A marker table.")],
    model: Annotated[Path, Option("--model", metavar="MODEL", help="A model file from jaxsar fit.")],
    out: Annotated[Path, Option(metavar="FORECAST.csv", help="The marker table to write.")],
    filter: Annotated[str | None, Option(metavar="NAME", help="ekf, ckf or ukf. The model's unless given.")] = None,
    horizon: Annotated[
        float | None, Option(metavar="SECONDS", help="How far ahead to forecast. The model's unless given.")
    ] = None,
) -> None:
    """Forecast each frame of a take."""
    check_output(out, [take, model])

    import jaxsar
    from jaxsar.filters.kalman import FILTERS

    if filter is not None and filter.lower() not in FILTERS:
        raise InputError(f"--filter takes {', '.join(FILTERS)}, not {filter!r}")
    tracker = jaxsar.load_model(model)
    if filter is not None:
        tracker = replace(tracker, filter=FILTERS[filter.lower()]())
    if horizon is not None:
        tracker = replace(tracker, horizon=horizon)
    recording = tracker.in_marker_order(jaxsar.read_take(take))
    with progress_bar("Tracking") as show:
        forecast = tracker.run(recording, progress=lambda done: show(done, len(recording), "frames"))
    jaxsar.write_take(out, forecast.as_take(recording.names))
    _tell_of_trouble(recording, forecast.report)
    note(f"Wrote {len(recording)} forecasts, {1e3 * tracker.horizon:g} ms ahead, to {out}")


def _tell_of_trouble(take: "Take", report: "Report") -> None:
    from jaxsar import Status

    if len(times := take.times[report.status == Status.DIVERGED]):
        listed = ", ".join(f"{time:.2f}" for time in times[:_TIMES_LISTED]) + (
            ", ..." if len(times) > _TIMES_LISTED else ""
        )
        note(f"Warning: the filter diverged and began again in {len(times)} of {len(take)} frames, at {listed} s.")
        if len(times) > len(take) / 10:
            note("Check that the take is in metres, and that its markers are in the model's order.")
    if waiting := int((report.status == Status.WAITING).sum()):
        note(f"Warning: no marker had been seen for long in {waiting} frames, so the forecast holds still there.")
    if outliers := int(report.outliers.sum()):
        note(f"Doubted {outliers} of {report.outliers.size} marker samples as outliers.")
