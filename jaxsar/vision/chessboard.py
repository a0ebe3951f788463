"""Calibrate a camera from photos of a chessboard."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.numerics import require_positive
from jaxsar.optics.camera import Camera
from jaxsar.vision.opencv import cv2

MIN_VIEWS, MAX_VIEWS, MAX_CORNERS_A_SIDE = 3, 200, 100
_SEARCH_SIDE, _MAX_FOCAL_DOUBT, _MIN_TURN = 1280, 0.05, np.radians(5)


class Calibration(NamedTuple):
    camera: Camera
    rms: float
    errors: Float[np.ndarray, " pictures"]
    """The RMS reprojection error in each picture, or NaN if the board was not found there."""
    focal_doubt: float
    """One standard deviation, as a share of the focal length."""


def calibrate_camera(pictures: Iterable[Rgb], board: tuple[int, int], square: float) -> Calibration:
    """`board` counts the inner corners across and down, and `square` is in metres."""
    require_positive("the square's side", square)
    if not 3 <= min(board) <= max(board) <= MAX_CORNERS_A_SIDE:
        raise InputError(
            f"a board has from 3 to {MAX_CORNERS_A_SIDE} inner corners each way, not {board[0]}x{board[1]}"
        )
    size, found = (0, 0), []
    for number, picture in enumerate(pictures, start=1):
        if number > MAX_VIEWS:
            raise InputError(f"the limit is {MAX_VIEWS} pictures; 10 to 30 are plenty")
        if found and (picture.shape[1], len(picture)) != size:
            sizes = f"has {picture.shape[1]}x{len(picture)} pixels, and the first {size[0]}x{size[1]}"
            raise InputError(f"picture {number} {sizes}; take all at one resolution and orientation")
        size = picture.shape[1], len(picture)
        found.append(_corners(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), board))
    views = [corners for corners in found if corners is not None]
    if len(views) < MIN_VIEWS:
        raise InputError(
            f"a board of {board[0]}x{board[1]} was found in {len(views)} of {len(found)} pictures, and {MIN_VIEWS} are "
            "the least. Count its inner corners, not its squares, and keep all of it in view"
        )
    points = np.array([(x, y, 0) for y in range(board[1]) for x in range(board[0])], np.float32) * square
    rms, matrix, distortion, rvecs, _, doubts, _, errors = cv2.calibrateCameraExtended(
        [points] * len(views), views, size, np.eye(3), np.zeros(5)
    )
    normals = np.array([cv2.Rodrigues(rvec)[0][:, 2] for rvec in rvecs])
    doubt = float(np.ravel(doubts)[0] / matrix[0, 0])
    if not 0 <= doubt < _MAX_FOCAL_DOUBT or np.abs(normals @ normals.T).min() > np.cos(_MIN_TURN):
        raise InputError("these pictures do not fix the focal length; add some with the board tilted in different ways")
    by_picture = np.full(len(found), np.nan)
    by_picture[[corners is not None for corners in found]] = np.ravel(errors)
    return Calibration(Camera.from_opencv(size, matrix, distortion), rms, by_picture, doubt)


def _corners(grey: np.ndarray, board: tuple[int, int]) -> np.ndarray | None:
    scale = max(max(grey.shape) / _SEARCH_SIDE, 1)
    small = cv2.resize(grey, None, fx=1 / scale, fy=1 / scale, interpolation=cv2.INTER_AREA)
    if min(small.shape) < 32:
        return None
    shown, corners = cv2.findChessboardCorners(small, board)
    if not shown:
        return None
    corners = ((corners + 0.5) * scale - 0.5).astype(np.float32)
    grid = corners.reshape(board[1], board[0], 2)
    # A window that reaches the next corner would be drawn towards it.
    half = max(round(0.3 * min(np.linalg.norm(np.diff(grid, axis=axis), axis=-1).min() for axis in (0, 1))), 2)
    return cv2.cornerSubPix(
        grey, corners, (half, half), (-1, -1), (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 40, 1e-3)
    )
