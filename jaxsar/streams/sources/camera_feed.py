"""The pictures of a camera as they come, or of a video that stands in for one."""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.core.mailbox import Mailbox
from jaxsar.io.footage import read_film
from jaxsar.io.video import Picture, VideoFrame
from jaxsar.streams.sources import webcam
from jaxsar.streams.sources.clock import CaptureClock, Counts, Stamp
from jaxsar.vision.dots import as_grey
from jaxsar.vision.opencv import cv2

_RETRY_SECONDS, _PATIENCE = 0.5, 5.0
_OPENING_SECONDS = 60.0  # Windows can take 4 s for each setting


class LivePicture(NamedTuple):
    """One picture from a `CameraFeed`, with its times."""

    picture: Picture
    """Of shape `(height, width)` in grey or `(height, width, 3)` in RGB, as uint8. Depth is in metres, as floats."""
    exposed_at: float
    """The camera's own time stamp, in seconds on `time.perf_counter`. It is late by the camera's least delay."""
    received_at: float
    """When the picture arrived, in seconds on `time.perf_counter`."""


class CameraFeed:
    """The live pictures of a camera, or of a video file that stands in for one.

    A thread reads every picture and keeps only the newest, so no backlog builds up. It reopens a camera that was
    unplugged. Use the feed in a `with` block, or call `close`.

    Attributes:
        counts: How many pictures have come (`frames`), and how many a newer one overtook (`skipped`).
    """

    def __init__(
        self,
        name: int | str | Path,
        size: tuple[int, int] | None = None,
        *,
        frame_rate: float | None = None,
        exposure: float | None = None,
        grey: bool = True,
        depth: bool = False,
    ) -> None:
        """Choose the camera and its settings. It is opened by `start`, or when the first picture is asked for.

        Args:
            name: A camera's number, `camera:` and a part of its name, the path of its device, or a video file or a
                folder of pictures, which then plays once in real time. `realsense` or `realsense:SERIAL` gives colour
                or depth.
            size: The width and the height to ask of a camera, in pixels.
            frame_rate: The rate to ask of a camera, or that of a folder, in Hz.
            exposure: The fixed exposure to ask of a camera, in seconds.
            grey: Whether to give grey pictures in place of RGB ones.
            depth: Whether to give depth pictures, which hold metres as floats.
        """
        self._device = int(str(name)[:6]) if is_webcam(name) and str(name).isdecimal() else str(name)
        if depth and not (is_video(name) or is_realsense(name)):
            raise InputError(f"camera {name} gives no depth; name realsense")
        self._video = read_film(str(name), frame_rate, depth, grey) if is_video(name) else None
        self._pictures: Callable[[], Iterator[tuple[float, Any]]] = self._from_opencv
        self.refusal: str | None = None
        """Which setting the camera refused, if any."""
        self._opened_by = -np.inf
        if is_realsense(name):
            from jaxsar.streams.sources import realsense

            self._pictures = lambda: (
                (ticks, as_grey(picture) if grey else picture)
                for ticks, picture in realsense.pictures(str(name), size, frame_rate, exposure, depth, self._closed)
            )
        self.name = str(name) if self._video else f"camera {name}"
        """What messages call the camera or the video."""
        self.counts = Counts()
        self.listeners: list[Callable[[LivePicture], object]] = []
        """Functions that the reading thread calls with every picture. They must be quick."""
        self.trouble: str | None = None
        """Why no pictures come, or which setting the camera refused. It is None while all is well."""
        if exposure and exposure >= 1:
            raise InputError(f"the exposure is in seconds, such as 0.004, but is {exposure:g}")
        self._settings, self._grey = (size, frame_rate, exposure), grey
        if not (self._video or is_realsense(name)):
            webcam.ask_permission(self._device)
            self._opened_by = np.inf
        self._mailbox, self._closed = Mailbox[LivePicture](), threading.Event()
        self._thread = threading.Thread(
            target=self._mailbox.serve, args=(self._read,), name="jaxsar camera", daemon=True
        )

    @property
    def ended(self) -> bool:
        """Whether the reading has stopped, as at the end of a video."""
        return self._mailbox.closed

    def start(self) -> Self:
        """Start reading pictures unless that has begun, and return the feed."""
        if self._thread.ident is None:
            self._opened_by = min(self._opened_by, time.perf_counter() + _OPENING_SECONDS)
            self._thread.start()
        return self

    def newest(self, timeout: float = 0) -> LivePicture | None:
        """Give the newest picture that has not been handed out yet, or None if none comes in time.

        Args:
            timeout: The longest time to wait, in seconds.

        Returns:
            The `picture`, with the times `exposed_at` and `received_at` in seconds on `time.perf_counter`.
        """
        self.start()
        return self._mailbox.take(timeout)

    def next(self) -> LivePicture:
        """Wait up to 5 s for a new picture, and raise an `InputError` if none comes. A camera gets a minute to open."""
        while (picture := self.newest(_PATIENCE)) is None:
            if self.ended or time.perf_counter() > self._opened_by + _PATIENCE:
                raise InputError(self.trouble or f"{self.name} gives no more pictures")
        return picture

    def close(self) -> None:
        """Stop reading, and release the camera."""
        self._closed.set()
        if self._thread.is_alive():
            # A driver may never return from a read.
            self._thread.join(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self) -> None:
        clock, last = CaptureClock(self.counts), -np.inf
        for number, (ticks, picture) in enumerate(self._played(self._video) if self._video else self._captured()):
            arrival = time.perf_counter()
            if (placed := clock.place(Stamp(ticks, number, arrival))) is not None:
                # The clock's offset falls when a picture comes sooner than those before.
                self._offer(LivePicture(picture, last := max(placed[1], last + 1e-4), arrival))

    def _offer(self, picture: LivePicture) -> None:
        self.counts.frames += 1
        self.counts.skipped += self._mailbox.put(picture)
        for listener in self.listeners:
            listener(picture)

    def _played(self, video: Iterator[VideoFrame]) -> Iterator[tuple[float, Picture]]:
        start = None
        for moment, picture in video:
            start = time.perf_counter() if start is None else start
            if self._closed.wait(max(start + moment - time.perf_counter(), 0)):
                return
            yield moment, picture

    def _captured(self) -> Iterator[tuple[float, Picture]]:
        while not self._closed.is_set():
            trouble = f"{self.name} gives no picture; check that it is plugged in, and that no other program has it"
            try:
                for each in self._pictures():
                    self.trouble = self.refusal
                    yield each
            except InputError as error:
                trouble, self._opened_by = str(error), min(self._opened_by, time.perf_counter())
            if not self._closed.is_set():
                self.trouble = trouble
            self._closed.wait(_RETRY_SECONDS)

    def _from_opencv(self) -> Iterator[tuple[float, Picture]]:
        def tell(refused: list[str]) -> None:
            settings, self._opened_by = " and the ".join(refused), min(self._opened_by, time.perf_counter())
            self.refusal = f"{self.name} refused the {settings}; set that in its own software" if refused else None

        for ticks, picture in webcam.pictures(self._device, *self._settings, self._closed, tell):
            yield ticks, cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY if self._grey else cv2.COLOR_BGR2RGB)


def filmed_by(name: int | str | Path, size: tuple[int, int] | None) -> Generator[VideoFrame, None, None]:
    """A camera's newest RGB pictures, until it has given none for a few seconds."""
    with CameraFeed(name, size, grey=False) as feed:
        seen = first = feed.next()
        while seen:
            yield VideoFrame(seen.exposed_at - first.exposed_at, seen.picture)
            seen = feed.newest(_PATIENCE)


def is_webcam(name: object) -> bool:
    """Whether it counts a camera or names one, and is no file."""
    return (str(name).isdecimal() or str(name).startswith(webcam.BY_NAME)) and not Path(str(name)).exists()


def is_video(name: object) -> bool:
    """Whether it names a file that stands in for a camera."""
    return not (is_webcam(name) or is_realsense(name) or _is_device(Path(str(name))))


def is_realsense(name: object) -> bool:
    return str(name).partition(":")[0] == "realsense" and not Path(str(name)).exists()


def _is_device(path: Path) -> bool:
    return path.is_char_device() or path.parts[:2] == ("/", "dev")
