"""Calibrate a camera from photos of a board."""

import collections
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.optics.camera import Camera
from jaxsar.optics.fisheye import fisheye_camera, fisheye_radius
from jaxsar.vision.boards import Board, Chessboard
from jaxsar.vision.dots import as_grey
from jaxsar.vision.opencv import cv2

MIN_VIEWS, MAX_VIEWS = 3, 200
_MAX_FOCAL_DOUBT, _MIN_TURN = 0.05, np.radians(5)
# A picture is odd if its error is over a pixel and this many times the median's. A model that misses by more than the
# share of the picture's width is the wrong one.
_ODD, _POOR = 3, 1e-3
_TOO_ALIKE = "these pictures do not fix the focal length; add some with the board tilted in different ways"


class Calibration(NamedTuple):
    """The camera that `calibrate_camera` found, and how well it fits the pictures."""

    camera: Camera
    """The calibrated camera, which has no place in the world yet."""
    rms: float
    """The RMS reprojection error over the pictures that were used, in pixels."""
    errors: Float[np.ndarray, " pictures"]
    """The RMS reprojection error of each picture in pixels, or NaN if it was left out."""
    focal_doubt: float
    """One standard deviation of the focal length, as a share of it."""


class _View(NamedTuple):
    points: Float[np.ndarray, "seen 3"]
    pixels: Float[np.ndarray, "seen 2"]


class _Solution(NamedTuple):
    camera: Callable[[], Camera]
    rms: float
    errors: Float[np.ndarray, " views"]
    focal_doubt: float
    turns: Float[np.ndarray, "views 3"]


def calibrate_camera(
    pictures: Iterable[Rgb],
    board: tuple[int, int] | Board,
    square: float | None = None,
    *,
    fisheye: bool = False,
    names: Sequence[str] = (),
) -> Calibration:
    """Find a camera's focal length, centre and lens distortion from its pictures of a printed board.

    A picture is left out with a warning if it lacks the board, has another size, or disagrees with the others.

    Args:
        pictures: From 3 to 200 RGB pictures as uint8, each with the shape `(height, width, 3)`. The board must be
            tilted in different ways in them, and 10 to 30 are plenty.
        board: A `Chessboard`, `CharucoBoard` or `DotBoard`, or the numbers of a chessboard's inner corners across and
            down.
        square: The side of a chessboard's square in metres, which is needed if `board` is a pair of numbers.
        fisheye: Whether to fit a fisheye's model, for a lens that sees more than about 110 degrees.
        names: A name for each picture, to be used in the warnings.

    Returns:
        The `camera`, the `rms` reprojection error and each picture's `errors` in pixels, and in `focal_doubt` the
            standard deviation of the focal length as a share of it.
    """
    board = board if isinstance(board, Board) else Chessboard(board, square or 0.0)
    sizes, views, reasons = [], {}, {}
    for index, picture in enumerate(pictures):
        if index >= MAX_VIEWS:
            raise InputError(f"the limit is {MAX_VIEWS} pictures; 10 to 30 are plenty")
        sizes.append((picture.shape[1], len(picture)))
        if (pixels := board.find(as_grey(picture))) is None:
            reasons[index] = "the board was not found in it"
        else:
            seen = np.isfinite(pixels[:, 0])
            views[index] = _View(board.points[seen].astype(np.float32), pixels[seen].astype(np.float32))
    size = max(counts := collections.Counter(sizes[index] for index in views), key=counts.__getitem__, default=(0, 0))
    for index in [index for index in views if sizes[index] != size]:
        reasons[index] = "it has {}x{} pixels, and most have {}x{}".format(*sizes[index], *size)
        del views[index]
    if len(views) < MIN_VIEWS:
        raise InputError(
            "a board of {}x{} was found in {} of {} pictures".format(*board.corners, len(views), len(sizes))
            + " of one size" * (len(counts) > 1)
            + f", and {MIN_VIEWS} are the least. Count its dots or inner corners, not its squares, and keep it in view"
        )
    solve = _fisheye if fisheye else _pinhole
    found = solve(list(views.values()), size)
    while len(views) > MIN_VIEWS and found.errors.max() > max(_ODD * np.median(found.errors), 1):
        worst = list(views)[found.errors.argmax()]
        reasons[worst] = f"it is {found.errors.max():.1f} px off; it may be blurred, or the board bent"
        del views[worst]
        found = solve(list(views.values()), size)
    normals = Rotation.from_rotvec(found.turns).as_matrix()[..., 2]
    if not 0 <= found.focal_doubt < _MAX_FOCAL_DOUBT or np.abs(normals @ normals.T).min() > np.cos(_MIN_TURN):
        raise InputError(_TOO_ALIKE)
    for index, reason in sorted(reasons.items()):
        warnings.warn(f"{names[index] if names else f'picture {index + 1}'} is left out: {reason}.", stacklevel=2)
    if found.rms > _POOR * max(size):
        hint = "check that the board is flat" + ", or calibrate it as a fisheye" * (not fisheye)
        warnings.warn(f"the lens's model misses the pictures by {found.rms:.1f} px; {hint}.", stacklevel=2)
    by_picture = np.full(len(sizes), np.nan)
    by_picture[list(views)] = found.errors
    return Calibration(found.camera(), found.rms, by_picture, found.focal_doubt)


def _pinhole(views: list[_View], size: tuple[int, int]) -> _Solution:
    try:
        rms, matrix, distortion, turns, _, doubts, _, errors = cv2.calibrateCameraExtended(
            [view.points for view in views], [view.pixels for view in views], size, np.eye(3), np.zeros(5)
        )
    except cv2.error:
        raise InputError(_TOO_ALIKE) from None
    doubt, turns = float(np.ravel(doubts)[0] / matrix[0, 0]), np.reshape(turns, (-1, 3))
    return _Solution(lambda: Camera.from_opencv(size, matrix, distortion), rms, np.ravel(errors), doubt, turns)


def _fisheye(views: list[_View], size: tuple[int, int]) -> _Solution:
    """OpenCV's own stops at a single awkward view, and gives no doubts."""
    owners = np.repeat(np.arange(len(views)), [len(view.points) for view in views])
    points, pixels = (np.concatenate(part).astype(float) for part in zip(*views, strict=True))

    def misses(values: np.ndarray) -> np.ndarray:
        poses = values[6:].reshape(-1, 6)
        local = Rotation.from_rotvec(poses[owners, :3]).apply(points) + poses[owners, 3:]
        aside = np.linalg.norm(local[:, :2], axis=1, keepdims=True) + 1e-12
        flat = local[:, :2] / aside * fisheye_radius(np.arctan2(aside, local[:, 2:]), values[4:6])
        return (flat * values[:2] + values[2:4] - pixels).ravel()

    def start(focal: float) -> np.ndarray:
        poses, centre = [], np.divide(size, 2)
        for view in views:
            angles = np.linalg.norm(flat := (view.pixels - centre) / focal, axis=1, keepdims=True) + 1e-9
            rays = flat * np.tan(np.minimum(angles, 1.5)) / angles
            poses += cv2.solvePnP(view.points.astype(float), rays, np.eye(3), np.zeros(4), flags=cv2.SOLVEPNP_IPPE)[1:]
        return np.r_[focal, focal, centre, 0, 0, np.nan_to_num(np.ravel(poses))]

    def slopes(values: np.ndarray) -> np.ndarray:
        # One step serves the same parameter of all views, since no view's misses depend on another's pose.
        steps = 1e-6 * block_diag(np.eye(6), np.tile(np.eye(6), len(views)))
        changes = np.array([misses(values + step) - misses(values - step) for step in steps]).T / 2e-6
        own = np.repeat(owners, 2)[:, None, None] == np.arange(len(views))[:, None]
        return np.c_[changes[:, :6], (own * changes[:, None, 6:]).reshape(len(changes), -1)]

    first = min(map(start, max(size) * np.geomspace(0.2, 1, 8)), key=lambda values: np.abs(misses(values)).mean())
    found = least_squares(misses, first, cast(Any, slopes), x_scale="jac", max_nfev=60)
    (fx, fy, cx, cy), squares = found.x[:4], np.square(found.fun).reshape(-1, 2).sum(axis=1)
    doubt = float(np.sqrt(np.abs(np.linalg.pinv(found.jac.T @ found.jac, 1e-30)[0, 0]) * squares.mean() / 2) / fx)
    matrix, errors = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.bincount(owners, squares) / np.bincount(owners)
    turns = found.x[6:].reshape(-1, 6)[:, :3]
    return _Solution(
        lambda: fisheye_camera(size, matrix, found.x[4:6]), squares.mean() ** 0.5, errors**0.5, doubt, turns
    )
