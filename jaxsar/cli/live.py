"""`jaxsar live`: a show of one cloth, built from flags."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsar.cli import films, pictures, streams
from jaxsar.cli.flags import given, numbers, positive, refuse_given
from jaxsar.cli.show import Duration, Gpu, NoWindows, Realtime, perform
from jaxsar.core.errors import InputError
from jaxsar.io import outputs
from jaxsar.io.claims import Claim

if TYPE_CHECKING:
    from jaxsar.show.settings import Settings

_NAME = "main"
_FLAGS_OF_KEYS = {"picture": "texture", "layout": "osc-layout", "address": "osc"}


def live(
    sources: Annotated[
        list[str],
        Argument(
            metavar="STREAM|TAKE|CAMERA...",
            help="The stream of markers, which is natnet://MOTIVE_HOST[:PORT], qtm://QTM_HOST[:PORT], or "
            "rttrpm://ADDRESS[:PORT] to listen "
            "on, or a take to play in a loop. With --camera, give each camera's number, or realsense for depth, or "
            "a video or a folder of pictures that stands in for it.",
        ),
    ] = ["natnet://127.0.0.1"],  # noqa: B006
    model: Annotated[
        Path | None,
        Option(
            "--model",
            metavar="MODEL",
            help="A model file from jaxsar fit. Without one, the tracker learns the cloth as it goes.",
        ),
    ] = None,
    osc: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Where to send the forecasts as Open Sound Control (OSC). It is 127.0.0.1:9000 unless given.",
        ),
    ] = None,
    osc_layout: Annotated[
        str | None,
        Option(
            metavar="bundle|plain",
            help="The form of the OSC messages. The default, bundle, sends one bundle for each forecast. plain adds a "
            "mesh and a heartbeat, and suits every receiver.",
        ),
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="TAKE.csv", help="Record the markers in this CSV file, which must not exist yet.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="MODEL", help="At the end, write the model to this file with what it has learnt.")
    ] = None,
    delay: pictures.Delay = None,
    rate: Annotated[float | None, Option(metavar="HZ", help="Send OSC at this rate, not once for each frame.")] = None,
    fixed_horizon: Annotated[
        bool,
        Option(
            "--fixed-horizon",
            help="Count the delay from each frame's own time, as jaxsar track does, without adding the frame's age.",
        ),
    ] = False,
    unlabelled: pictures.Unlabelled = False,
    duration: Duration = None,
    projector: pictures.Projector = None,
    monitor: Annotated[
        int | None, Option(metavar="N", help="The monitor that is the projector, counted from 0. It is 0 unless given.")
    ] = None,
    window: Annotated[bool, Option("--window", help="Show the picture in a window, not full screen.")] = False,
    ndi: Annotated[str | None, Option(metavar="NAME", help="Send the picture over NDI too, under this name.")] = None,
    texture: pictures.TextureName = None,
    margins: pictures.Margins = None,
    mirror: pictures.Mirror = False,
    fit: pictures.Fit = None,
    fade_after: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="How long the cloth may go unseen before its picture fades out. It is 1 unless given.",
        ),
    ] = None,
    scale: streams.Scale = 1.0,
    up: streams.StreamUp = None,
    interface: streams.Interface = None,
    multicast: streams.Multicast = None,
    natnet_version: streams.NatNetVersion = None,
    frame_rate: streams.FrameRate = None,
    cameras: films.Cameras = None,
    grid: films.DotGrid = None,
    size: films.Size = None,
    corners: films.Corners = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    outline: films.Outline = None,
    mask: Annotated[
        bool, Option("--mask", help="With --depth, keep the light off performers in front of the cloth.")
    ] = False,
    exposure: streams.Exposure = None,
    film: Annotated[
        list[Path] | None,
        Option(
            metavar="VIDEO.mp4",
            help="Record a camera's pictures in this video, which must not exist yet. Give one for each camera.",
        ),
    ] = None,
    markers: Annotated[
        str | None, Option(metavar="PATTERN", help="Track only the points whose names fit this, such as Cape:*.")
    ] = None,
    page: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve the operator's page at this address, such as :8080.")
    ] = None,
    control: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Take the operator's controls over OSC at this address.")
    ] = None,
    save_show: Annotated[
        Path | None,
        Option(metavar="SHOW.toml", help="Write these flags to a new show file, and keep what is tuned in it."),
    ] = None,
    no_windows: NoWindows = False,
    realtime: Realtime = False,
    gpu: Gpu = False,
) -> None:
    """Track a stream or cameras, send forecasts over OSC and, with --projector, show the picture."""
    positive(rate=rate, duration=duration, exposure=exposure, frame_rate=frame_rate)
    written = [path.resolve() for path in (save, record, save_show, *(film or [])) if path]
    if len(set(written)) < len(written):
        raise InputError("two outputs name one file; give each its own")
    tracks = not (record or film) or any(
        each is not None for each in (osc, save, projector, model, osc_layout, delay, rate, page, control)
    )
    if not tracks:
        idle = {
            "fixed_horizon": fixed_horizon,
            "markers": markers,
            "unlabelled": unlabelled,
            "up": None if cameras else up,
        }
        refuse_given("has no effect while only recording; give --osc too", **idle)
    refuse_given("is for the full screen, not for --window", monitor=monitor if window else None)
    if projector is None:
        refuse_given("needs --projector", monitor=monitor, window=window, texture=texture, mirror=mirror, fit=fit)
        refuse_given("needs --projector", no_windows=no_windows, mask=mask, ndi=ndi)
    refuse_given("needs --depth", mask=mask and not depth)
    if projector is None and (osc_layout or "").lower() != "plain":
        refuse_given("needs --projector", margins=margins, fade_after=fade_after)

    from jaxsar.core.backend import prepare_for_frames

    prepare_for_frames(cloths=1, gpu=gpu)

    from jaxsar import load_model
    from jaxsar.show.recording import RecordingFiles

    def file(name: Path | str | None) -> str | None:
        """A show file names other files from its own folder."""
        return None if name is None else str(Path(name).absolute() if save_show and _names_a_file(name) else name)

    cloth = given(model=file(model), markers=markers, rate=rate, picture=file(texture), fit=fit or "stretch")
    cloth |= given(save=save and str(save.absolute() if save_show else save))
    cloth |= {"track": tracks, "unlabelled": unlabelled, "fixed_horizon": fixed_horizon, "mirror": mirror}
    if margins is not None:
        metres = numbers("--margins", margins, pictures.MARGINS_FORM)
        cloth["margins"] = metres[0] if len(metres) == 1 else metres
    network = given(interface=interface, multicast=multicast, natnet_version=natnet_version)
    source = given(up=up, frame_rate=frame_rate, exposure=exposure, scale=None if scale == 1 else scale) | network
    filming = films.filming(
        cameras,
        sources,
        grid=grid,
        size=size,
        corners=corners,
        print=artwork,
        depth=depth,
        outline=outline,
        exposure=exposure,
        film=film,
    )
    if filming:
        refuse_given("is not for cameras", unlabelled=unlabelled, scale=scale != 1, **network)
        if problem := filming.idle_up():
            raise InputError(problem)
        if len(sources) != len(filming.calibrations) or any("://" in name for name in sources):
            raise InputError(
                "name one camera for each --camera: its number, such as 0, or a video that stands in for it"
            )
        if not model:
            filming.sheet(None)
        if depth:
            refuse_given("is not for --depth", exposure=exposure, film=film)
            source |= given(depth=True, mask=mask or None)
        source |= {"cameras": list(map(file, sources)), "calibrations": list(map(file, cameras or ()))}
        cloth |= given(grid=filming.grid, size=filming.size, corners=filming.corners, print=file(artwork))
        cloth |= given(outline=filming.outline)
    else:
        source |= {"take": file(only)} if Path(only := films.only(sources)).is_file() else {"stream": only}
    delay = load_model(model).horizon if delay is None and model else delay
    show = given(delay=delay, fade_after=fade_after, control=control, page=page or "")
    show |= {"source": {_NAME: source}, "cloth": {_NAME: cloth}}
    if tracks:
        show["osc"] = [{"address": osc or "127.0.0.1:9000", "layout": osc_layout or "bundle"}]
    if projector:
        show["projector"] = {
            _NAME: given(calibration=file(projector), monitor=None if window else monitor or 0, ndi=ndi)
        }

    settings = _settings(show, save_show)
    settings.warns_of_stretching = fit is None
    files = {_NAME: RecordingFiles(record, film or ())}
    ended = perform(settings, duration, windows=not no_windows, realtime=realtime, files=files)
    live_source, shown = ended.inputs[_NAME].live, ended.cloths[_NAME]
    if (duration or filming) and not live_source.counts.frames:
        raise InputError(f"no frame came. {live_source.advice()}")
    if not shown.live and (osc or save or projector or (filming and tracks)):
        cause = live_source.trouble() if filming else shown.refusal
        raise InputError(f"no cloth was found: {cause or 'no markers came'}")


def _names_a_file(name: Path | str) -> bool:
    """It may be followed by the name of one of its cameras."""
    return Path(name).exists() or Path(str(name).rpartition("#")[0]).is_file()


def _settings(values: dict[str, Any], file: Path | None) -> "Settings":
    """A complaint about a key of the show names the flag that set it."""
    import tomli_w

    from jaxsar.io.config import checked
    from jaxsar.show.settings import Settings
    from jaxsar.show.show_file import ShowFile

    def flag(match: re.Match[str]) -> str:
        key = next((part for part in match[1].split(".")[::-1] if not part.isdecimal()), _NAME)
        return "" if key in (_NAME, "") else f"--{_FLAGS_OF_KEYS.get(key, key.replace('_', '-'))}: "

    try:
        show = checked("flags", values, ShowFile)
    except InputError as error:
        raise InputError(re.sub(r"(?m)^flags,? ?([\w.]*): ", flag, str(error))) from None
    if file:
        with Claim(file) as held, outputs.rewriting(held) as scratch:
            if file.exists():
                raise InputError(f"{file} exists, and may hold a show's tuning; run it by jaxsar show, or name another")
            scratch.write_text(tomli_w.dumps(values), "utf-8")
    return Settings(file, show)
