"""Cameras as a source of frames, like a motion-capture stream."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from jaxsar.core.errors import InputError, naming
from jaxsar.optics.performers import Performers
from jaxsar.streams.sources.camera_feed import CameraFeed, LivePicture
from jaxsar.streams.sources.source import POLL_SECONDS, FrameSource, LiveFrame
from jaxsar.vision.performer_finder import PerformerFinder
from jaxsar.vision.reconstructor import SAME_MOMENT, Reconstructor


class CameraSource(FrameSource):
    """A live source of frames that finds a cloth's nodes in the pictures of cameras.

    Each frame holds the nodes that were seen, under the names in `Sheet.names`. The source ends when all its feeds have
    ended.
    """

    def __init__(self, reconstructor: Reconstructor, feeds: Sequence[CameraFeed]) -> None:
        """Connect the feeds to the reconstructor, and compile its filter.

        Args:
            reconstructor: What finds the cloth in the pictures, such as a `DotReconstructor`.
            feeds: One feed for each of the reconstructor's cameras, in the same order and of the calibrated size.
        """
        super().__init__()
        if len(feeds) != len(reconstructor.cameras):
            raise InputError(f"there are {len(reconstructor.cameras)} calibrations for {len(feeds)} cameras")
        self.reconstructor, self.feeds = reconstructor, tuple(feeds)
        self.performer_listeners: list[Callable[[float, Performers], object]] = []
        """With depth, functions to call with the time of each exposure, and with what was in front of the cloth."""
        self._finder: PerformerFinder | None = None
        self._woken, self._origin, self._time = threading.Event(), None, -np.inf
        for feed in feeds:
            feed.listeners.append(lambda _: self._woken.set())
        reconstructor.compile()

    def advice(self) -> str:
        """Say what to check while no frames come."""
        return self.trouble() or "Check that the cameras are running."

    def trouble(self) -> str | None:
        """Say what is wrong with a camera or why the cloth is not found, or give None if all is well."""
        found = [feed.trouble for feed in self.feeds if feed.trouble]
        # A refused setting stops no pictures, so it must not hide why the cloth is not found.
        if self.counts.frames and not self.point_count and all(feed.trouble == feed.refusal for feed in self.feeds):
            found.insert(0, f"the cloth is not found: {self.reconstructor.refusal}")
        return " ".join(f"{each[0].upper()}{each[1:]}." for each in found) or None

    def close(self) -> None:
        """Stop the source, and close its feeds."""
        super().close()
        for feed in self.feeds:
            feed.close()

    def _receive(self) -> None:
        while not self._closed:
            self._woken.clear()
            ended, pictures = all(feed.ended for feed in self.feeds), [feed.newest() for feed in self.feeds]
            if ended and not any(pictures):
                return
            if not any(pictures):
                self._woken.wait(POLL_SECONDS)
            while any(pictures):
                first = min(each.exposed_at for each in pictures if each)
                due = [each if each and each.exposed_at <= first + SAME_MOMENT else None for each in pictures]
                pictures = [None if taken else each for each, taken in zip(pictures, due, strict=True)]
                self._work_on(due, first)

    def _work_on(self, pictures: list[LivePicture | None], exposed_at: float) -> None:
        checked: list[np.ndarray | None] = []
        for camera, each in enumerate(pictures):
            with naming(self.feeds[camera].name):
                checked.append(each and self.reconstructor._checked(camera, each.picture))
        self._origin = exposed_at if self._origin is None else self._origin
        # A slow camera's picture may come after a later one of a quick camera.
        self._time = max(exposed_at - self._origin, self._time + SAME_MOMENT)
        found = self.reconstructor.see(self._time, checked)
        names = tuple(name for name, seen in zip(self.reconstructor.sheet.names, found.seen, strict=True) if seen)
        received_at = max(each.received_at for each in pictures if each)
        self.counts.lost = sum(feed.counts.skipped for feed in self.feeds)
        self.counts.restarts = sum(feed.counts.restarts for feed in self.feeds)
        points = found.positions[found.seen]
        self._publish(LiveFrame(points, 0.0, names, self._time, self.counts.frames, exposed_at, received_at))
        if self.performer_listeners:
            self._finder = self._finder or PerformerFinder(self.reconstructor)
            performers = self._finder.see(found, checked)
            for listener in self.performer_listeners:
                listener(exposed_at, performers)
