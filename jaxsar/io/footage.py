"""Frames from a video, a series of images or a live camera."""

import threading
import time
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxsar.errors import InputError
from jaxsar.extras import needing
from jaxsar.io.images import is_still, listed_images, read_image
from jaxsar.io.video import VideoFrame, read_video

_STILLS_A_SECOND, _CAMERA_PATIENCE = 30.0, 5.0


def is_camera(sources: Sequence[Path]) -> bool:
    return len(sources) == 1 and str(sources[0]).isdecimal() and not sources[0].exists()


def read_footage(
    sources: Sequence[Path], frame_rate: float | None = None, size: tuple[int, int] | None = None
) -> Generator[VideoFrame, None, None]:
    """`frame_rate` overrules a file's timestamps, and `size` is asked of a camera."""
    if is_camera(sources):
        with needing("vision"):
            import cv2

        capture = cv2.VideoCapture(int(str(sources[0])[:6]))
        for setting, value in zip((cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT), size or (), strict=False):
            capture.set(setting, value)
        yield from newest_frames(capture, f"camera {sources[0]}")
        return
    files = listed_images(sources)
    if len(files) == 1 and not is_still(files[0]):
        for index, frame in enumerate(read_video(files[0])):
            yield frame._replace(time=index / frame_rate) if frame_rate else frame
    else:
        for index, file in enumerate(files):
            yield VideoFrame(index / (frame_rate or _STILLS_A_SECOND), read_image(file))


def newest_frames(capture: Any, name: str) -> Iterator[VideoFrame]:
    """From an OpenCV capture. Its driver buffers old frames, so a thread drains them and keeps the newest."""
    newest: list[VideoFrame] = []
    news, stop = threading.Condition(), threading.Event()

    def drain() -> None:
        last, last_stamp, last_arrival = 0.0, None, 0.0
        while not stop.is_set() and (read := capture.read())[0]:
            stamp, arrival = capture.get(0) / 1e3, time.perf_counter()  # 0 is CAP_PROP_POS_MSEC
            if last_stamp is not None:
                last += stamp - last_stamp if 0 < stamp - last_stamp < 1 else arrival - last_arrival
            last_stamp, last_arrival = stamp, arrival
            with news:
                newest[:] = [VideoFrame(last, read[1][..., ::-1])]
                news.notify()
        capture.release()
        with news:
            stop.set()
            news.notify()

    thread, count = threading.Thread(target=drain, daemon=True), 0
    thread.start()
    try:
        while True:
            with news:
                news.wait_for(lambda: newest or stop.is_set(), _CAMERA_PATIENCE)
                if not newest:
                    break
                frame = newest.pop()
            count += 1
            yield frame
    finally:
        stop.set()
        thread.join(1)
    if not count:
        raise InputError(f"{name} gives no picture; check that it is plugged in, and that no other program has it")
