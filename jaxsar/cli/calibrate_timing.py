"""`jaxsar calibrate latency`, `delay` and `frame-rate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli import streams
from jaxsar.cli.display import note
from jaxsar.cli.flags import positive
from jaxsar.core.errors import InputError, naming

if TYPE_CHECKING:
    from jaxsar.vision.flashes import Lights

_WIDTH, _SLOWEST_SLOW_MOTION = 480, 100
Video = Annotated[Path, Argument(metavar="VIDEO", help="A video of the flashes, from a camera that stands still.")]
Place = Annotated[
    str | None,
    Option(metavar="X,Y", help="The pixel of the video at which this light appears. It is found unless given."),
]


def latency(
    video: Video,
    frame_rate: Annotated[
        float | None,
        Option(
            metavar="HZ", help="The rate at which the video was filmed, for slow motion that was saved to play slowly."
        ),
    ] = None,
    led: Place = None,
    flash: Place = None,
) -> None:
    """Measure a projector's delay from a slow-motion video of an LED and the flash that is sent with it."""
    positive(frame_rate=frame_rate)
    if (led is None) != (flash is None):
        raise InputError("give both --led and --flash, or neither")

    import numpy as np

    from jaxsar.io.clocks import mean_rate
    from jaxsar.vision.flashes import measure_latency

    lights, size = _lights(video, [led, flash] if led and flash else [])
    rate = frame_rate or mean_rate(lights.times)
    if frame_rate is None and rate < _SLOWEST_SLOW_MOTION:
        note(f"Warning: {video} plays at {rate:.0f} frames a second. If it was filmed faster, give --frame-rate.")
    with naming(video):
        found = measure_latency(lights, frame_rate)
    delays = 1e3 * found.delays
    print("The LED is at {:.0f},{:.0f} and the flash at {:.0f},{:.0f}".format(*np.ravel(np.multiply(found[1:], size))))
    print(f"{len(delays)} flashes at {rate:.5g} frames a second: from {delays.min():.1f} to {delays.max():.1f} ms")
    print(f"Delay: {delays.mean():.1f} ms. Use --delay {delays.mean() / 1e3:.4f}")


def delay(
    source: Annotated[
        str,
        Argument(metavar="CAMERA", help="The number of the camera that will track the cloth, such as 0, or realsense."),
    ],
    camera: Annotated[
        Path, Option(metavar="CAMERA.yml", help="That camera's calibration, which gives the resolution to film in.")
    ],
    monitor: Annotated[int, Option(metavar="N", help="The monitor that is the projector, counted from 0.")] = 0,
    flashes: Annotated[int, Option(metavar="N", help="The number of flashes to time.")] = 20,
    frame_rate: streams.FrameRate = None,
    exposure: streams.Exposure = None,
) -> None:
    """Measure the whole delay of a projector and a camera, by flashing the one at the other."""
    positive(frame_rate=frame_rate, exposure=exposure, flashes=flashes)

    import jaxsar
    from jaxsar.render.projection.window import Window

    size = jaxsar.load_camera(camera).size
    note("The projector is about to flash several times a second.")
    with jaxsar.CameraFeed(source, size, frame_rate=frame_rate, exposure=exposure) as feed:
        feed.next()
        with Window(monitor) as window:
            delays = 1e3 * jaxsar.measure_delay(window.show_or_stop, feed, flashes)
    if feed.trouble:
        note(f"Warning: {feed.trouble}.")
    print(f"{len(delays)} flashes: from {delays.min():.1f} to {delays.max():.1f} ms")
    doubt = f" +/- {delays.std(ddof=1) / len(delays) ** 0.5:.1f}" if len(delays) > 1 else ""
    print(f"Delay: {delays.mean():.1f}{doubt} ms. Use --delay {delays.mean() / 1e3:.4f}")


def frame_rate(
    video: Video,
    period: Annotated[float, Option(metavar="SECONDS", help="The time from one flash of the LED to the next.")] = 1.0,
    led: Place = None,
) -> None:
    """Measure a camera's true frame rate from a video of an LED that flashes once a second."""
    positive(period=period)

    import numpy as np

    from jaxsar.vision.flashes import measure_frame_rate

    lights, size = _lights(video, [led] if led else [])
    with naming(video):
        found = measure_frame_rate(lights.levels[0], period)
    print("The LED is at {:.0f},{:.0f}".format(*np.multiply(lights.places[0], size)))
    print(f"{found.flashes} flashes, of which {found.straddling} straddle two frames")
    print(f"The file says {(len(lights.times) - 1) / np.ptp(lights.times):.3f} frames a second")
    print(f"Frame rate: {found.rate:.4f} +/- {found.doubt:.4f}. Use --frame-rate {found.rate:.4f}")


def _lights(video: Path, places: list[str]) -> tuple["Lights", tuple[int, int]]:
    from jaxsar.io.video import read_video
    from jaxsar.vision.flashes import find_lights

    height, width = next(read_video(video, grey=True)).picture.shape
    shares = []
    for place in places:
        x, _, y = (part.strip() for part in place.partition(","))
        if not (x.isdecimal() and y.isdecimal() and int(x) < width and int(y) < height):
            raise InputError(f"{place!r} is no pixel of {video}; write X,Y within {width}x{height}")
        shares.append(((int(x) + 0.5) / width, (int(y) + 0.5) / height))
    with naming(video):
        return find_lights(lambda: read_video(video, grey=True, max_width=_WIDTH), shares), (width, height)
