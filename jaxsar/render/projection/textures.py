"""What is shown on the cloth: a pattern, an image or a looping video."""

import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io.files import PathLike
from jaxsar.io.images import Rgb, is_still, read_animation
from jaxsar.render.projection.framing import Framing
from jaxsar.render.projection.patterns import PATTERNS, pattern

MAX_TEXTURE_SIDE = 4096
NDI = "ndi://"


class Texture:
    """What is shown on a cloth: a built-in pattern, an image or a looping video."""

    def __init__(self, source: PathLike, surface: Surface) -> None:
        """Load the first picture.

        Args:
            source: An image file, a video file, or one of the patterns "checker", "grid" and "white".
            surface: The cloth's surface, which gives a pattern its proportions and the places of the markers.
        """
        self._frames: Iterator[tuple[float, Rgb]] = iter(())
        if _is_pattern(source):
            self._picture = pattern(str(source).lower(), surface)
        else:
            self._frames = _frames(source)
            self._picture = next(self._frames)[1]
        self._next = next(self._frames, None)

    @property
    def changes_at(self) -> float | None:
        """The time at which the next picture is due, in seconds from the start, or None if no other will come."""
        return self._next and self._next[0]

    def at(self, seconds: float) -> Rgb:
        """Give the picture that is due at a moment.

        Args:
            seconds: The time since the texture began to play. It must not be earlier than in the call before.

        Returns:
            The RGB picture as uint8, with the shape `(height, width, 3)`. It is the same object for as long as the
                picture is unchanged.
        """
        while self._next is not None and self._next[0] <= seconds + 1e-6:
            self._picture, self._next = self._next[1], next(self._frames, None)
        return self._picture


def is_stream(source: PathLike) -> bool:
    return str(source).lower().startswith(NDI)


def check_texture(source: PathLike) -> None:
    """For a live window. A stream may begin after the show."""
    if is_stream(source):
        importlib.import_module("jaxsar.render.projection.ndi")
    elif not _is_pattern(source):
        next(_frames(source))


def _is_pattern(source: PathLike) -> bool:
    if is_stream(source):
        raise InputError(f"{source} is live, so only live and show can draw it; give an image or a video")
    if not Path(source).is_file() and str(source).lower() not in PATTERNS:
        raise InputError(f"the texture {source} does not exist; give an image, a video, or {', '.join(PATTERNS)}")
    return not Path(source).is_file()


def _frames(path: PathLike) -> Iterator[tuple[float, Rgb]]:
    return _animated(path) if is_still(path) else _looped(path)


def _animated(path: PathLike) -> Iterator[tuple[float, Rgb]]:
    time, count = 0.0, 0
    while count != 1:
        for count, (seconds, picture) in enumerate(read_animation(path, MAX_TEXTURE_SIDE), start=1):  # noqa: B007
            yield time, picture
            time += seconds


def _looped(path: PathLike) -> Iterator[tuple[float, Rgb]]:
    from jaxsar.io.video import read_as_played

    start = 0.0
    while True:
        count, time = 0, 0.0
        for count, (time, picture) in enumerate(read_as_played(path, MAX_TEXTURE_SIDE), start=1):  # noqa: B007
            yield start + time, picture
        if count == 1:
            return
        start += time * count / (count - 1)


def warn_if_stretched(source: PathLike, surface: Surface, framing: Framing) -> None:
    distortion = framing.distortion(Texture(source, surface).at(0).shape, surface.size)
    if (factor := max(distortion, 1 / distortion)) > 1.05 and not surface._is_garment:
        problem = f"the picture is stretched, {factor:.2g} times too {'wide' if distortion > 1 else 'tall'}"
        warnings.warn(f"{problem}. --fit contain or cover keeps its shape.", stacklevel=2)
