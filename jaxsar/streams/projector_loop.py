"""Show pictures on a projector, and watch them arrive through a camera."""

import time
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_count
from jaxsar.io.images import Rgb
from jaxsar.streams.sources.camera_feed import CameraFeed, LivePicture
from jaxsar.vision.dots import Grey, as_grey
from jaxsar.vision.flashes import onsets

Display = Callable[[Rgb], object]
"""It sends a picture to the projector, and returns once that has left the computer."""
MAX_DELAY = 0.6
_MIN_CONTRAST = 30  # grey levels between lit and dark
_MIN_LIT = 0.002  # share of the camera's picture
_STRIDE = 8  # between the pixels that are read
_LIT_PICTURES = 3  # that must show a change


def photograph(show: Display, feed: CameraFeed, patterns: Iterable[Grey], settle: float) -> list[Grey]:
    """The camera's picture of each pattern, `settle` seconds after it was sent."""
    pictures = []
    for pattern in patterns:
        show(np.dstack([pattern] * 3))
        due = time.perf_counter() + settle
        while (seen := feed.next()).exposed_at < due:
            pass
        pictures.append(as_grey(seen.picture))
    return pictures


def measure_delay(show: Display, feed: CameraFeed, flashes: int = 20) -> Float[np.ndarray, " flashes"]:
    """Measure the delay of a projector and a camera together, by flashing the projector in the camera's view.

    The mean of the result is the delay to give to a show that tracks with this camera.

    Args:
        show: A function that fills the projector's screen with an RGB picture, a uint8 array with the shape
            `(height, width, 3)`. It must return once the picture has left the computer.
        feed: A camera that sees the projector's light, with a fixed exposure.
        flashes: The number of flashes, from 1 to 1,000.

    Returns:
        The seconds from sending each flash to its time stamp in the camera's pictures. A flash that could not be timed
            is left out.
    """
    require_count("the number of flashes", flashes, 1000)
    black, random, delays = np.zeros((2, 2), np.uint8), np.random.default_rng(0), []
    dark, bright = (each[::_STRIDE, ::_STRIDE] for each in photograph(show, feed, [black, ~black], MAX_DELAY))
    if (lit := bright.astype(int) - dark >= _MIN_CONTRAST).mean() < _MIN_LIT:
        raise InputError("the camera does not see the projector's light; aim both at the cloth, and fix the exposure")
    low, high = dark[lit].mean(), bright[lit].mean()

    def level(seen: LivePicture) -> float:
        return float((as_grey(seen.picture)[::_STRIDE, ::_STRIDE][lit].mean() - low) / (high - low))

    def watch(pattern: Grey, wanted: float) -> tuple[float, np.ndarray]:
        """The stamps and the levels from just before the pattern is sent, until it has stood for a few pictures."""
        rows = [((seen := feed.next()).exposed_at, level(seen))]
        # Flashes that kept step with the camera would all be rounded the same way.
        time.sleep(random.uniform(0, 1 / 30))
        show(np.dstack([pattern] * 3))
        sent_at = time.perf_counter()
        while sum(abs(value - wanted) < 0.3 for _, value in rows) < _LIT_PICTURES:
            if time.perf_counter() > sent_at + 3 * MAX_DELAY:
                raise InputError("the camera's brightness does not follow the flashes; fix its exposure")
            rows.append(((seen := feed.next()).exposed_at, level(seen)))
        return sent_at, np.array(rows)

    for _ in range(flashes):
        watch(black, 0)
        sent_at, rows = watch(~black, 1)
        # A picture's stamp stands for the middle of its exposure.
        delays += [np.interp(at - 0.5, np.arange(len(rows)), rows[:, 0]) - sent_at for at in onsets(rows[:, 1])[:1]]
    if 2 * len(delays) < flashes:
        raise InputError("the flashes could not be timed; dim the room, and keep the scene still")
    return np.array(delays)
