"""A camera's calibration, as OpenCV, ROS, Kalibr, Caliscope and Anipose store it."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError, naming
from jaxsar.io import cells, kinds, outputs
from jaxsar.io.camera_documents import read_document
from jaxsar.io.files import PathLike
from jaxsar.io.units import metres_in
from jaxsar.optics.camera import Camera
from jaxsar.optics.fisheye import fisheye_camera
from jaxsar.optics.world import is_placed

Table = dict[str, Any]
_KEYS = {
    "image_width": ("imagewidth", "width"),
    "image_height": ("imageheight", "height"),
    "size": ("size", "resolution", "imagesize", "cameraresolution"),
    "camera_matrix": ("cameramatrix", "k", "matrix", "intrinsicmatrix", "intrinsics"),
    "distortion_coefficients": (
        *("distortioncoefficients", "distortioncoeffs", "distcoeffs", "d", "distortions", "distortion"),
    ),
    "rvec": ("rvec", "rotation"),
    "tvec": ("tvec", "translation"),
}
_PLACE = (*_KEYS["rvec"], *_KEYS["tvec"])
_PINHOLES = ("plumb_bob", "rational_polynomial", "radtan", "radial-tangential", "none")
_FISHEYES = ("equidistant", "equi", "fisheye")
_MOST_CAMERAS, _MOST_NUMBERS = 64, 99
_MOST_TANGENTIAL = 0.5  # real lenses have under a hundredth
_FARTHEST = 50.0  # m; a camera that stands farther off is likelier placed in another unit


def load_camera(path: PathLike) -> Camera:
    """Read a camera's calibration from a file of OpenCV, ROS, Kalibr, Caliscope or Anipose.

    The lens may be a pinhole with distortion, or a fisheye. If the file places the camera, as by OpenCV's `rvec` and
    `tvec`, the camera has that place in the world. Otherwise the world's axes are the camera's own.

    Args:
        path: The file to read. If it holds several cameras, add `#` and the name of one, as in `camchain.yaml#cam1`.
    """
    file, _, name = (
        (str(path), "", "") if "#" not in Path(path).name or Path(path).exists() else str(path).rpartition("#")
    )
    cameras = _cameras(read_document(file))
    with naming(file), np.errstate(all="ignore"):
        if not cameras:
            raise InputError("it has no camera_matrix; give a calibration, or run jaxsar calibrate camera")
        known = [key for key, table in cameras.items() if name in (key, table.get("name")) or not name]
        if len(known) != 1:
            raise InputError(
                f"its cameras are {', '.join(cameras)[:200]}; name one, as in {file}#{next(iter(cameras))}"
            )
        size, matrix = _pinhole(table := cameras[known[0]])
        build, distortion = _lens(table)
        return build(size, matrix, distortion, *_place(cameras, known[0], file))


def _cameras(document: Any, name: str = "0", depth: int = 2) -> dict[str, Table]:
    """Each table that holds a camera's matrix, by its name."""
    if not isinstance(document, dict):
        return {}
    table = {re.sub(r"[\W_]", "", key.lower()): value for key, value in document.items()}
    if table.keys() & _KEYS["camera_matrix"]:
        return {name: table}
    parts = list(document.items())[: _MOST_CAMERAS if depth else 0]
    return {key: each for part, value in parts for key, each in _cameras(value, part, depth - 1).items()}


def _pinhole(table: Table) -> tuple[tuple[int, int], np.ndarray]:
    if table.keys() & _KEYS["size"] and not table.keys() & _KEYS["image_width"]:
        size = _numbers(table, "size", 2)
    else:
        size = np.r_[_numbers(table, "image_width", 1), _numbers(table, "image_height", 1)]
    if (values := _numbers(table, "camera_matrix", 4, 9)).size == 4:
        values = np.array([values[0], 0, values[2], 0, values[1], values[3], 0, 0, 1])
    # MATLAB and Eigen store the matrix column by column.
    matrix = values.reshape(3, 3).T if values[6:8].any() else values.reshape(3, 3)
    if np.tril(matrix, -1).any() or matrix[2, 2] != 1:
        raise InputError("camera_matrix must be fx, skew, cx, 0, fy, cy, 0, 0, 1")
    # ROS states the calibration of the whole sensor, of which the picture may be a part, with its pixels binned.
    if isinstance(part := table.get("roi"), dict) and all(_numbers(part, key, 1) > 0 for key in ("width", "height")):
        size = np.r_[_numbers(part, "width", 1), _numbers(part, "height", 1)]
        matrix[:2, 2] -= np.r_[_numbers(part, "x_offset", 1), _numbers(part, "y_offset", 1)]
    bins = np.array([max(_numbers(table, key, 1)[0], 1) if key in table else 1 for key in ("binningx", "binningy")])
    matrix[:2] /= bins[:, None]
    return (int(size[0] // bins[0]), int(size[1] // bins[1])), matrix


def _lens(table: Table) -> tuple[Any, np.ndarray]:
    """What builds a camera with this lens, and the coefficients for it."""
    models = {_word(table, key) for key in ("distortionmodel", "cameramodel", "modeltype")} - {"", "pinhole"}
    for model in models - {*_PINHOLES, *_FISHEYES}:
        raise InputError(f"it has the distortion model {model}; calibrate with plumb_bob or equidistant")
    flags = {_word(table, key) for key in ("fisheye", "fisheyemodel")} - {""}
    if "none" in models:
        return Camera.from_opencv, np.zeros(0)
    values = _numbers(table, "distortion_coefficients", 0, 2, 4, 5, 6, 7, 8, 12, 14)
    if values.any() and not (values % 1).any():
        raise InputError("distortion_coefficients are whole numbers; write them with decimal points, not commas")
    if models & {*_FISHEYES} or flags - {"0", "false"}:
        return fisheye_camera, values
    if len(values) == 4 and values.any() and not models and not flags:
        raise InputError(
            "four distortion_coefficients may be a pinhole's or a fisheye's; add distortion_model: plumb_bob, or "
            "distortion_model: equidistant"
        )
    if np.abs(values[2:4]).max(initial=0) > _MOST_TANGENTIAL:
        raise InputError("no lens has such distortion_coefficients; their order must be k1, k2, p1, p2, k3")
    return Camera.from_opencv, values


def _place(cameras: dict[str, Table], name: str, file: str) -> tuple[np.ndarray, ...]:
    table = cameras[name]
    if "tcncnm1" in table:
        # Kalibr places each camera from the one before, so the world is the first one's.
        pose, names = np.eye(4), list(cameras)
        for each in names[1 : names.index(name) + 1]:
            pose = _numbers(cameras[each], "tcncnm1", 16).reshape(4, 4) @ pose
        return _rotation_vector(pose[:3, :3]), pose[:3, 3]
    # Caliscope writes "null" for a camera that it has not placed.
    if all(_word(table, key) in ("", "null") and not isinstance(table.get(key), list | dict) for key in _PLACE):
        return ()
    turn, shift = _numbers(table, "rvec", 3, 9), _numbers(table, "tvec", 3)
    if "unit" not in table and (distance := np.linalg.norm(shift)) > _FARTHEST:
        problem = f"in metres the camera stands {distance:,.0f} m away; give it the key unit, as m, cm or mm"
        if "tvec" in table:
            raise InputError(problem)
        warnings.warn(f"{file}: {problem}. Until then only its lens is read.", stacklevel=3)
        return ()
    metres = metres_in(_word(table, "unit") or "m")
    return turn if turn.size == 3 else _rotation_vector(turn.reshape(3, 3)), shift * metres


def _rotation_vector(matrix: np.ndarray) -> np.ndarray:
    if not np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-2) or np.linalg.det(matrix) < 0:
        raise InputError("the camera's rotation is no rotation matrix")
    return Rotation.from_matrix(matrix).as_rotvec()


def _word(table: Table, key: str) -> str:
    value = table.get(key, "")
    return "" if isinstance(value, list | dict) else cells.key(str(value)[:40]).strip('"')


def _numbers(table: Table, key: str, *counts: int) -> np.ndarray:
    value = next((table[name] for name in _KEYS.get(key, [key]) if name in table), None)
    if value is None:
        raise InputError(f"it has no {key}; give a whole calibration, or run jaxsar calibrate camera")
    values = [value.get("data") if isinstance(value, dict) else value]
    for _ in range(2):
        values = [each for part in values for each in (part if isinstance(part, list) else [part])[:_MOST_NUMBERS]]
    words = [word for each in values for word in (["?"] if isinstance(each, list | dict) else str(each).split())]
    numbers = np.array([cells.number(word) if cells.is_number(word) else np.nan for word in words[:_MOST_NUMBERS]])
    if not (np.abs(numbers) < 1e12).all():
        raise InputError(f"{key} holds something that is not a finite number")
    if numbers.size not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{key} needs {wanted} numbers, but has {numbers.size}; look for decimal commas")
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
        *(
            matrix(key, values[:, None])
            for key, values in zip(("rvec", "tvec"), place, strict=True)
            if is_placed(camera)
        ),
        *["unit: m"] * int(np.linalg.norm(place[1]) > 0.99 * _FARTHEST),
        *([] if rms is None else [f"avg_reprojection_error: {rms:.6e}"]),
    ]
    outputs.write_text(path, kinds.CAMERA, "\n".join([*lines, ""]))
