"""Write the cameras' pictures to videos as they come, so that a kill loses only the last second."""

import contextlib
import queue
import threading
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.io.video import VideoFrame, check_video_name, write_video
from jaxsar.streams.sources.camera_feed import CameraFeed, LivePicture

_MAX_WAITING = 120


class FilmRecorder:
    """Writes the pictures of each camera feed to a video as they come.

    The videos start together, once every feed has given a picture. They stay readable if the program is killed. Use the
    recorder in a `with` block, or call `close`.
    """

    def __init__(self, feeds: Sequence[CameraFeed], paths: Sequence[PathLike]) -> None:
        """Begin to listen to the feeds, without starting them.

        Args:
            feeds: The feeds to record.
            paths: A file for each feed, which must not exist yet. Its name ends in `.mp4`, `.mov`, `.mkv`, `.avi` or
                `.webm`.
        """
        if len(paths) != len(feeds):
            raise InputError(f"name one video for each of the {len(feeds)} cameras, not {len(paths)}")
        with contextlib.ExitStack() as claims:
            for path in paths:
                check_video_name(path)
                claims.enter_context(outputs.claim_new(path, kinds.VIDEO))
            self._claims = claims.pop_all()
        self.dropped = 0
        """The number of pictures that were lost because they came faster than they could be written."""
        self.failure: str | None = None
        """Why a recording has stopped, or None. Such a failure raises nothing, and the feeds carry on."""
        self._first: list[LivePicture | None] = [None] * len(feeds)
        self._queues = [queue.Queue[LivePicture](_MAX_WAITING) for _ in feeds]
        self._lock, self._done = threading.Lock(), threading.Event()
        self._threads = [threading.Thread(target=self._write, args=each, daemon=True) for each in enumerate(paths)]
        for camera, (feed, thread) in enumerate(zip(feeds, self._threads, strict=True)):
            feed.listeners.append(lambda picture, camera=camera: self._add(camera, picture))
            thread.start()

    def close(self) -> None:
        """Write the pictures that are still waiting, and finish the videos."""
        self._done.set()
        for thread in self._threads:
            thread.join()
        self._claims.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(self, camera: int, picture: LivePicture) -> None:
        with self._lock:
            if self._done.is_set():
                return
            if not all(self._first):
                self._first[camera] = picture
                for waiting, first in zip(self._queues, self._first, strict=True):
                    if first and all(self._first):
                        waiting.put(first._replace(exposed_at=picture.exposed_at))
            elif self._queues[camera].full():
                self.dropped += 1
            else:
                self._queues[camera].put(picture)

    def _frames(self, waiting: queue.Queue[LivePicture]) -> Iterator[VideoFrame]:
        while not (self._done.is_set() and waiting.empty()):
            with contextlib.suppress(queue.Empty):
                picture, exposed_at, _ = waiting.get(timeout=0.1)
                yield VideoFrame(exposed_at, picture if picture.ndim == 3 else np.dstack([picture] * 3))

    def _write(self, camera: int, path: PathLike) -> None:
        try:
            write_video(path, self._frames(self._queues[camera]), 30, live=True)
        except (OSError, InputError) as error:
            self.failure = str(error)
