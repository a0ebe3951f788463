"""`jaxsar track`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxsar.cli import films, garments
from jaxsar.cli.display import note, printable, progress_bar
from jaxsar.cli.flags import refuse_given
from jaxsar.cli.pictures import Unlabelled
from jaxsar.cli.takes import FrameRate, Unit
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import Report, Take

_TIMES_LISTED, _FAULTS_LISTED = 5, 10


def track(
    sources: films.TakeOrVideos,
    out: Annotated[
        Path,
        Option(
            metavar="FORECAST.csv",
            help="The CSV file to write, with the forecast positions of the markers for each frame.",
        ),
    ],
    model: Annotated[
        Path | None,
        Option(
            "--model",
            metavar="MODEL",
            help="A model file from jaxsar fit. Without one, the tracker learns the cloth as it goes.",
        ),
    ] = None,
    filter: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The Kalman filter to use: ekf (extended), ckf (cubature), ukf (unscented) or local (one for each "
            "marker). It is the model's unless given.",
        ),
    ] = None,
    horizon: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The horizon, which is how far ahead to forecast. Unless given, it is the model's, or else 0.075.",
        ),
    ] = None,
    unlabelled: Unlabelled = False,
    adapt: Annotated[
        bool,
        Option("--adapt", help="Let the model's stiffness, damping and drag adapt to the take while it is tracked."),
    ] = False,
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE.html", help="Also write a web page on the forecast's errors and on hidden or faulty markers."
        ),
    ] = None,
    garment: garments.Mesh = None,
    places: garments.Places = None,
    garment_unit: garments.Unit = None,
    cameras: films.Cameras = None,
    grid: films.DotGrid = None,
    size: films.Size = None,
    corners: films.Corners = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    outline: films.Outline = None,
    up: films.WorldUp = None,
    offset: films.Offsets = None,
    overlay: films.Overlay = None,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Forecast where the markers will be, from each frame of a take or of videos."""
    outputs.claim(out, kinds.TAKE)
    outputs.claim(report, kinds.REPORT)
    outputs.claim(overlay, kinds.VIDEO)
    filming = films.filming(
        cameras,
        sources,
        grid=grid,
        size=size,
        corners=corners,
        print=artwork,
        depth=depth,
        outline=outline,
        up=up,
        offset=offset,
        overlay=overlay,
    )
    take = sources[0] if filming else films.only(sources)
    if filming:
        refuse_given("is not for videos", unlabelled=unlabelled, adapt=adapt, unit=unit)
    if adapt and unlabelled:
        raise InputError("--adapt needs labelled markers; leave out --unlabelled")
    if adapt and (filter or "").lower() == "local":
        raise InputError("--adapt needs a cloth model, and the local filter has none; leave out --filter")
    if model or filming:
        refuse_given("is for a take with no --model", garment=garment, places=places, garment_unit=garment_unit)
    if model is None:
        refuse_given("needs --model", adapt=adapt, filter=None if filter == "local" else filter)

    import jaxsar
    from jaxsar.tracking.association.labels import has_shape_of
    from jaxsar.tracking.layout.unrehearsed import cloth_markers, garment_markers, require_cloth
    from jaxsar.tracking.tracker import TRACKER_FILTERS
    from jaxsar.tracking.trust.diagnosis import lasting_flaws, without_faults

    if filter is not None and filter.lower() not in TRACKER_FILTERS:
        raise InputError(f"--filter takes {', '.join(TRACKER_FILTERS)}, not {filter!r}")
    if filming:
        tracker, recording = films.read(
            filming, sources, jaxsar.load_model(model) if model else None, offset, overlay, frame_rate
        )
    elif worn := garments.layout_options(garment, places, garment_unit):
        recording = jaxsar.read_take(take, unit=unit, frame_rate=frame_rate)
        recording, unlabelled = garment_markers(recording, unlabelled or None)
        # Later frames would tell of markers that are hidden at first, but no forecast may draw on those.
        start = recording[recording.seen().any(axis=1).argmax() :][:1]
        layout = jaxsar.find_layout(start, unlabelled=unlabelled, **worn)
        tracker = jaxsar.ClothTracker(layout.cloth(), marker_names=layout.takes[0].names)
    elif model is None:
        recording, unlabelled = cloth_markers(jaxsar.read_take(take, unit=unit, frame_rate=frame_rate), unlabelled)
        tracker = jaxsar.unrehearsed_tracker(recording, unlabelled=unlabelled)
    else:
        tracker, recording = jaxsar.load_model(model), jaxsar.read_take(take, unit=unit, frame_rate=frame_rate)
    if filter is not None:
        tracker = replace(tracker, filter=TRACKER_FILTERS[filter.lower()]())
    if horizon is not None:
        tracker = replace(tracker, horizon=horizon)
    if (model or garment) and not unlabelled:
        recording = tracker.in_marker_order(recording)
    with progress_bar("Tracking") as show:
        if adapt:
            forecast, factors = jaxsar.AdaptiveTracker(tracker).run(recording)
            note("The last factors on stiffness, damping and drag: {:.2f}, {:.2f} and {:.2f}".format(*factors[-1]))
        else:
            forecast = tracker.run(
                recording,
                unlabelled=unlabelled,
                uncertainty=bool(report),
                progress=lambda done: show(done, len(recording), "frames"),
            )
    written = forecast.as_take(tracker.marker_names if unlabelled else recording.names)
    faults = jaxsar.find_faults(recording, forecast.report, unlabelled=unlabelled)
    markers = replace(tracker.label(recording, forecast.report), names=written.names)
    sound = without_faults(markers, faults)
    if not (model or filming or garment):
        require_cloth(sound)
    elif not (unlabelled or filming) and not has_shape_of(tracker.cloth, sound):
        note(f"Warning: in this order the markers of {take} do not have the cloth's shape. Try --unlabelled.")
    jaxsar.write_take(out, written)
    flaws = {} if filming else lasting_flaws(markers, tracker.cloth.is_free)
    for marker, flaw in list(flaws.items())[:_FAULTS_LISTED]:
        note(f"Warning: marker {printable(written.names[marker])} was {flaw}.")
    for fault in faults[:_FAULTS_LISTED]:
        note(f"Warning: {printable(fault.describe(written.names))}")
    if len(faults) > _FAULTS_LISTED:
        note(f"There were {len(faults) - _FAULTS_LISTED} more faults, which --report lists.")
    _tell_of_trouble(recording, forecast.report, unlabelled)
    note(f"Wrote {len(recording)} forecasts, {1e3 * tracker.horizon:g} ms ahead, to {out}")
    if report:
        from jaxsar.render.plots.report import write_report
        from jaxsar.render.plots.report_animation import report_animation

        note(write_report(report, tracker, markers, forecast, report_animation(tracker, sound, forecast), faults))
        note(f"Wrote {report}")


def _tell_of_trouble(take: "Take", report: "Report", unlabelled: bool) -> None:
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
    if unlabelled:
        found = report.matches >= 0
        note(
            f"Found {100 * found.mean():.1f} % of the samples, and left {take.seen().sum() - found.sum()} stray points."
        )
    if outliers := int(report.outliers.sum()):
        note(f"Doubted {outliers} of {report.outliers.size} marker samples as outliers.")
