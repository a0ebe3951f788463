"""A camera's calibration, in the YAML of OpenCV or of ROS."""

import re
from typing import Any

import numpy as np
import yaml

from jaxsar.core.errors import InputError, naming
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike, text_lines
from jaxsar.optics.camera import Camera
from jaxsar.optics.fisheye import fisheye_camera
from jaxsar.optics.world import is_placed

MAX_CAMERA_BYTES = 2_000_000
_KEYS = {
    "image_width": ("imagewidth", "width"),
    "image_height": ("imageheight", "height"),
    "camera_matrix": ("cameramatrix", "k"),
    "distortion_coefficients": ("distortioncoefficients", "distcoeffs", "d"),
}
_PLACE = ("rvec", "tvec")
_PINHOLES = ("plumb_bob", "rational_polynomial")
_FISHEYES = ("equidistant", "fisheye")


def load_camera(path: PathLike) -> Camera:
    """Read a camera's calibration from a YAML file in the format of OpenCV or of ROS.

    The lens may be a pinhole with distortion, or a fisheye. If the file holds OpenCV's `rvec` and `tvec`, the camera
    has that place in the world. Otherwise the world's axes are the camera's own.

    Args:
        path: The file to read.
    """
    with text_lines(path, MAX_CAMERA_BYTES) as lines:
        # OpenCV's first line is not valid YAML.
        text = re.sub(r"(?m)^%YAML.*$", "", "".join(lines)).replace("\N{NO-BREAK SPACE}", " ").expandtabs(2)
    try:
        # This loader builds only text, lists and tables, whatever the tags say.
        document = next((each for each in yaml.load_all(text, yaml.BaseLoader) if each), None)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())[:200]}") from None
    entries = (
        {key.lower().replace("_", "").strip(): value for key, value in document.items()}
        if isinstance(document, dict)
        else {}
    )
    if (model := str(entries.get("distortionmodel", "plumb_bob"))[:40].lower()) not in (*_PINHOLES, *_FISHEYES):
        raise InputError(f"{path} has the distortion model {model}; calibrate with {', '.join(_PINHOLES + _FISHEYES)}")
    width, height, matrix, distortion = (_numbers(path, entries, key) for key in _KEYS)
    if (width.size, height.size, matrix.size) != (1, 1, 9):
        raise InputError(f"{path}: camera_matrix needs 9 numbers, and image_width and image_height one each")
    place = [_numbers(path, entries, key) for key in _PLACE if key in entries]
    if [each.size for each in place] not in ([], [3, 3]):
        raise InputError(f"{path}: a camera's place needs both rvec and tvec, with 3 numbers each")
    with naming(path):
        is_fisheye = model in _FISHEYES or str(entries.get("fisheyemodel", "0")).lower() not in ("0", "false")
        build = fisheye_camera if is_fisheye else Camera.from_opencv
        return build((width.item(), height.item()), matrix.reshape(3, 3), distortion, *place)


def _numbers(path: PathLike, entries: dict[str, Any], key: str) -> np.ndarray:
    value = next((entries[name] for name in _KEYS.get(key, [key]) if name in entries), None)
    if value is None:
        raise InputError(f"{path} has no {key}; give the YAML of OpenCV or ROS, or run jaxsar calibrate camera")
    value = value.get("data") if isinstance(value, dict) else value
    try:
        rows = [row if isinstance(row, list) else [row] for row in (value if isinstance(value, list) else [value])[:99]]
        numbers = np.array([float(cell) for row in rows for cell in row[:99]])  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise InputError(f"{path}: {key} holds something that is not a finite number")
    return numbers


def save_camera(path: PathLike, camera: Camera, rms: float | None = None) -> None:
    """Write a camera's calibration in OpenCV's YAML format, with `rvec` and `tvec` if it has a place in the world.

    Args:
        path: The file to write.
        camera: The camera to store.
        rms: The calibration's RMS reprojection error in pixels, if the file is to record it.
    """

    def matrix(name: str, values: np.ndarray) -> str:
        data = ", ".join(f"{value:.9e}" for value in values.ravel())
        fields = f"rows: {len(values)}", f"cols: {values.shape[1]}", "dt: d", f"data: [ {data} ]"
        return "\n   ".join([f"{name}: !!opencv-matrix", *fields])

    *place, intrinsics, distortion = camera.to_opencv()
    lines = [
        "%YAML:1.0\n---\nimage_width: {}\nimage_height: {}".format(*camera.size),
        matrix("camera_matrix", intrinsics),
        matrix("distortion_coefficients", distortion[: 8 if distortion[5:].any() else 5, None]),
        *(matrix(key, values[:, None]) for key, values in zip(_PLACE, place, strict=True) if is_placed(camera)),
        *([] if rms is None else [f"avg_reprojection_error: {rms:.6e}"]),
    ]
    outputs.write_text(path, kinds.CAMERA, "\n".join([*lines, ""]))
