"""The pictures of a RealSense camera, and its factory calibration."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.optics.camera import Camera

with needing("realsense"):
    import pyrealsense2

rs: Any = pyrealsense2
_USUAL_RATE, _COLOUR = 30, (1280, 720)
_POLL_MS, _SILENCE = 100, 3.0  # a camera that gives nothing for this many seconds counts as unplugged


def plugged_in() -> list[Any]:
    return list(rs.context({"dds": {"enabled": False}}).query_devices())


def pictures(
    name: str,
    size: tuple[int, int] | None,
    frame_rate: float | None,
    exposure: float | None,
    depth: bool,
    closed: threading.Event,
) -> Iterator[tuple[float, np.ndarray]]:
    """The camera's own time in seconds, and metres or RGB. It raises `InputError` if the camera cannot be used."""
    with _device(name) as device:
        sensor, profile = _mode(device, rs.format.z16 if depth else rs.format.rgb8, size, frame_rate)
        unit, frames = np.float32(sensor.get_option(rs.option.depth_units)) if depth else 1, rs.frame_queue(1)
        if exposure and not depth:
            # The colour camera counts in tenths of a millisecond, and stops adapting once it is told.
            sensor.set_option(rs.option.exposure, round(1e4 * exposure))
        sensor.open(profile)
        sensor.start(frames)
        try:
            heard_at = time.perf_counter()
            while not closed.is_set() and time.perf_counter() - heard_at < _SILENCE:
                came, frame = frames.try_wait_for_frame(_POLL_MS)
                if came:
                    heard_at = time.perf_counter()
                    yield frame.timestamp / 1e3, unit * np.asarray(frame.get_data())
        finally:
            sensor.stop()
            sensor.close()


def factory_camera(name: str, size: tuple[int, int]) -> Camera:
    """The depth camera, on its own axes."""
    with _device(name) as device:
        return _camera(_mode(device, rs.format.z16, size)[1])


def colour_camera(name: str, depth_camera: Camera) -> Camera:
    """In the same world as the depth camera beside it."""
    with _device(name) as device:
        depth, colour = _mode(device, rs.format.z16, depth_camera.size)[1], _mode(device, rs.format.rgb8, _COLOUR)[1]
        beside = _camera(colour, depth.get_extrinsics_to(colour))
    return replace(beside, camera_from_world=beside.camera_from_world @ depth_camera.camera_from_world)


@contextlib.contextmanager
def _device(name: str) -> Iterator[Any]:
    """The library's errors become `InputError`s while it is in use."""
    try:
        devices = {each.get_info(rs.camera_info.serial_number): each for each in plugged_in()}
        serial = name.partition(":")[2]
        if serial not in devices and (serial or len(devices) != 1):
            names = " or ".join(f"realsense:{each}" for each in sorted(devices))
            raise InputError(f"camera {name} is not known; name {names}" if devices else "no RealSense is plugged in")
        yield devices[serial or min(devices)]
    except RuntimeError as error:
        raise InputError(f"camera {name} failed ({error}); check that no other program has it") from None


def _mode(device: Any, form: Any, size: tuple[int, int] | None, rate: float | None = None) -> tuple[Any, Any]:
    """A sensor, and its profile."""
    modes = [
        (sensor, profile.as_video_stream_profile())
        for sensor in device.query_sensors()
        for profile in sensor.get_stream_profiles()
        if profile.format() == form and profile.stream_type() in (rs.stream.depth, rs.stream.color)
    ]
    suited = [
        (s, each) for s, each in modes if size in (None, (each.width(), each.height())) and rate in (None, each.fps())
    ]
    if not suited:
        offered = sorted({(each.width(), each.height(), each.fps()) for _, each in modes})
        listed = ", ".join("{}x{} at {} Hz".format(*each) for each in offered) or "none"
        raise InputError(
            f"the RealSense has no such {'depth' if form == rs.format.z16 else 'colour'} mode; it has {listed}"
        )
    return min(suited, key=lambda mode: abs(mode[1].fps() - _USUAL_RATE))


def _camera(profile: Any, extrinsics: Any = None) -> Camera:
    lens = profile.get_intrinsics()
    matrix, pose = [[lens.fx, 0, lens.ppx], [0, lens.fy, lens.ppy], [0, 0, 1]], ()
    if extrinsics is not None:
        # The library lists a matrix column by column.
        pose = Rotation.from_matrix(np.reshape(extrinsics.rotation, (3, 3)).T).as_rotvec(), extrinsics.translation
    return Camera.from_opencv((lens.width, lens.height), matrix, lens.coeffs, *pose)
