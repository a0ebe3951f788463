"""The pictures of a camera that OpenCV opens."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io.video import Picture
from jaxsar.vision.opencv import cv2

BY_NAME = "camera:"
_BAD_READS = 4  # in a row, after which the camera counts as gone
_TOLERANCE = 0.05  # by which a driver may round a setting
_LASTING = cv2.CAP_PROP_AUTO_EXPOSURE, cv2.CAP_PROP_AUTOFOCUS


def plugged_in() -> list[tuple[int, str]]:
    """Each camera's number and name."""
    with needing("vision"):
        from cv2_enumerate_cameras import enumerate_cameras

    backend = {"win32": cv2.CAP_MSMF, "darwin": cv2.CAP_AVFOUNDATION}.get(sys.platform, cv2.CAP_V4L2)
    return sorted((each.index, each.name) for each in enumerate_cameras(backend))


def _found(device: int | str) -> int | str:
    """Numbers change when cameras are plugged in, so a name is looked up each time."""
    if not str(device).startswith(BY_NAME):
        return device
    cameras, part = plugged_in(), str(device).removeprefix(BY_NAME).casefold()
    if len(found := [number for number, name in cameras if part in name.casefold()]) != 1:
        listed = "; ".join(f"{number}: {name}" for number, name in cameras) or "none"
        raise InputError(f"{device} fits {len(found)} of the cameras, which are {listed}")
    return found[0]


def ask_permission(device: int | str) -> None:
    """macOS asks the user only when a camera is opened on the main thread."""
    if sys.platform == "darwin" and threading.current_thread() is threading.main_thread():
        with contextlib.suppress(InputError):
            cv2.VideoCapture(_found(device)).release()


def pictures(
    device: int | str,
    size: tuple[int, int] | None,
    frame_rate: float | None,
    exposure: float | None,
    closed: threading.Event,
    tell: Callable[[list[str]], object],
) -> Iterator[tuple[float, Picture]]:
    """The camera's own time in seconds, and BGR. `tell` is given the settings that it refused."""
    capture, last, bad = cv2.VideoCapture(_found(device)), 0.0, 0
    # Linux keeps these after the program has ended.
    before = {each: capture.get(each) for each in _LASTING} if sys.platform == "linux" else {}
    try:
        tell(_configured(capture, size, frame_rate, exposure))
        while not closed.is_set() and bad < _BAD_READS:
            try:
                came, picture = capture.read()
            except cv2.error:  # from an empty MJPG buffer
                bad += 1
                continue
            bad = 0 if came else bad + 1
            if came:
                stamp = capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3
                # Some drivers have no clock, and repeat one stamp.
                ticks, last = stamp if stamp > 0 and stamp != last else time.perf_counter(), stamp
                yield ticks, picture
    finally:
        for setting, value in before.items():
            if value >= 0 and capture.get(setting) != value:
                capture.set(setting, value)
        capture.release()


def _configured(capture: Any, size: tuple[int, int] | None, rate: float | None, exposure: float | None) -> list[str]:
    def kept(setting: int, value: float) -> bool:
        """A driver reports success after choosing the nearest value that it has."""
        return capture.set(setting, value) and math.isclose(capture.get(setting), value, rel_tol=_TOLERANCE)

    # Over USB 2, only compressed pictures come at the full rate.
    capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*"MJPG"))
    if size:
        capture.set(cv2.CAP_PROP_FRAME_WIDTH, size[0])
        capture.set(cv2.CAP_PROP_FRAME_HEIGHT, size[1])
    # A change of focus changes the calibration.
    capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)
    refused = []
    if rate and not kept(cv2.CAP_PROP_FPS, rate):
        refused.append(f"frame rate (it runs at {capture.get(cv2.CAP_PROP_FPS):.4g} Hz)")
    if exposure:
        # Linux counts in tenths of a millisecond, and Windows in powers of two seconds.
        manual, value = (1, 1e4 * exposure) if sys.platform == "linux" else (0, math.log2(exposure))
        capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, manual)
        refused += ["exposure"] * (not kept(cv2.CAP_PROP_EXPOSURE, round(value)))
    return refused
