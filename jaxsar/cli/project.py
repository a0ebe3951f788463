"""`jaxsar project` and `jaxsar stage`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxsar.cli import films, pictures
from jaxsar.cli.display import note, print_slips, progress_bar
from jaxsar.cli.flags import positive, refuse_given
from jaxsar.cli.takes import FrameRate, Unit
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import ClothTracker, Playback, Take
    from jaxsar.vision.filming import Filming

_MAX_PICTURES = 2_000_000


def project(
    sources: films.TakeOrVideos,
    model: pictures.Model,
    projector: pictures.Projector = None,
    out: Annotated[
        Path | None,
        Option(metavar="VIDEO.mp4", help="Write the projector's pictures to this video. It needs --projector."),
    ] = None,
    meshes: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write the forecast surface to this new folder, as one OBJ file for each picture."),
    ] = None,
    beside: Annotated[
        list[Path] | None,
        Option(metavar="FILE.toml", help="Another projector that lights the cloth, and shares the light. Repeat it."),
    ] = None,
    texture: pictures.TextureName = None,
    margins: pictures.Margins = None,
    mirror: pictures.Mirror = False,
    fit: pictures.Fit = None,
    delay: pictures.Delay = None,
    rate: Annotated[float, Option(metavar="HZ", help="The number of pictures a second.")] = 60.0,
    unlabelled: pictures.Unlabelled = False,
    cameras: films.Cameras = None,
    corners: films.Corners = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    offset: films.Offsets = None,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Render what the projector would show during a take, with no display, or export the forecast surface."""
    positive(rate=rate)
    if not (out or meshes) or bool(out) != bool(projector):
        raise InputError("give --out with --projector for a video, or --meshes for OBJ files, or all three")

    import numpy as np

    import jaxsar
    from jaxsar.io.sheets import write_obj_sequence

    if out:
        from jaxsar.io.video import check_video_name

        check_video_name(out)
        outputs.claim(out, kinds.VIDEO)
    else:
        refuse_given("needs --out", texture=texture, mirror=mirror, fit=fit, beside=beside)
    folder = outputs.hold(outputs.claim_new_folder(meshes)) if meshes else None
    filming = films.filming(cameras, sources, corners=corners, print=artwork, depth=depth, offset=offset)
    tracker, recording = _read(sources, model, filming, offset, unlabelled, unit, frame_rate)
    surface, count = pictures.surface_of(tracker, margins), int(rate * np.ptp(recording.times) + 1e-6) + 1
    if count > _MAX_PICTURES:
        raise InputError(f"that would be {count:,} pictures, and the limit is {_MAX_PICTURES:,}; lower --rate")
    moments = recording.times[0] + np.arange(count) / rate
    with contextlib.ExitStack() as stack:
        output = None
        if out and projector:
            lens, mirrored = pictures.aimed_projector(projector, tracker, surface, mirror)
            framing = pictures.framing_of(fit, texture, surface)._replace(outline=surface._outline(tracker.outline))
            others = [jaxsar.load_projector(path) for path in beside or ()]
            output = (
                jaxsar.Texture(texture or "checker", surface),
                stack.enter_context(
                    jaxsar.Renderer(lens, surface, mirrored, framing=framing, size=surface.size, others=others)
                ),
            )
        playback = _playback(tracker, recording, delay, unlabelled)

        def sheets(title: str) -> Iterator[tuple[float, np.ndarray]]:
            with progress_bar(title, "starting") as show:
                for index, moment in enumerate(moments):
                    yield moment, surface(playback.forecast(moments[index : index + 1])[0])
                    show(index + 1, count, "pictures")

        if out and output:
            from jaxsar.io.video import VideoFrame, write_video

            picture, render = output
            frames = (VideoFrame(at, render(sheet, picture.at(at - moments[0]))) for at, sheet in sheets("Rendering"))
            note(f"Wrote {write_video(out, frames, rate)} pictures to {out}")
        if folder:
            write_obj_sequence(
                folder, surface._topology, ((at + playback.delay, sheet) for at, sheet in sheets("Exporting"))
            )
            note(f"Wrote {count} meshes to {meshes}")


def stage(
    sources: films.TakeOrVideos,
    model: pictures.Model,
    out: Annotated[
        Path | None,
        Option(metavar="FILE.gif", help="Write a GIF of what a spectator would see during the liveliest 5 s."),
    ] = None,
    truth: Annotated[
        Path | None,
        Option(
            metavar="FILE.npz",
            help="A file of the cloth's true surface, or a take of all of a garment's nodes. Unless given, the surface "
            "through the smoothed markers stands in for it.",
        ),
    ] = None,
    projector: pictures.Projector = None,
    texture: pictures.TextureName = None,
    margins: pictures.Margins = None,
    delay: pictures.Delay = None,
    unlabelled: pictures.Unlabelled = False,
    cameras: films.Cameras = None,
    corners: films.Corners = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    offset: films.Offsets = None,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Measure on a virtual stage how far the picture slips: static, tracked, and forecast."""
    refuse_given("needs --out", texture=None if out else texture)
    outputs.claim(out, kinds.GIF)

    import jaxsar
    from jaxsar.io.images import gif_bytes
    from jaxsar.io.sheets import read_sheets
    from jaxsar.render.stage.comparison import Comparison, TrueCloth
    from jaxsar.tracking.trust.diagnosis import without_faults

    filming = films.filming(cameras, sources, corners=corners, print=artwork, depth=depth, offset=offset)
    tracker, recording = _read(sources, model, filming, offset, unlabelled, unit, frame_rate)
    surface = pictures.surface_of(tracker, margins)
    picture, cloth, garment = jaxsar.Texture(texture or "checker", surface), None, tracker.cloth.garment
    if truth:
        times, sheets = read_sheets(truth, garment and len(garment.positions))
        cloth = TrueCloth(times, sheets[:, surface._topology.nodes] if garment else sheets)
    lens = pictures.aimed_projector(projector, tracker, surface, False)[0] if projector else None
    recording = recording if unlabelled else tracker.in_marker_order(recording)
    playback = _playback(tracker, recording, delay, unlabelled)
    if cloth is None:
        note("With no --truth, the surface through the smoothed markers stands in, which hides its own error.")
        faults = jaxsar.find_faults(recording, playback.report, unlabelled=unlabelled)
        cloth = TrueCloth.from_markers(without_faults(tracker.label(recording, playback.report), faults), surface)
    comparison = Comparison(tracker, playback, surface, cloth, lens)
    print_slips(comparison.slips())
    if out:
        outputs.write_bytes(out, kinds.GIF, gif_bytes(*comparison.animation(picture)))
        note(f"Wrote {out}")


def _read(
    sources: list[Path],
    model: Path,
    filming: "Filming | None",
    offset: list[float] | None,
    unlabelled: bool,
    unit: str | None,
    frame_rate: float | None,
) -> tuple["ClothTracker", "Take"]:
    from jaxsar import load_model, read_take

    if filming:
        refuse_given("is not for videos", unlabelled=unlabelled, unit=unit)
        return films.read(filming, sources, load_model(model), offset, frame_rate=frame_rate)
    return load_model(model), read_take(films.only(sources), unit=unit, frame_rate=frame_rate)


def _playback(tracker: "ClothTracker", take: "Take", delay: float | None, unlabelled: bool) -> "Playback":
    from jaxsar import Playback

    with progress_bar("Tracking") as show:
        return Playback(
            tracker, take, delay, unlabelled=unlabelled, progress=lambda done: show(done, len(take), "frames")
        )
