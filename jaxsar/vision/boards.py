"""Printed boards whose corners are known, and the place of a camera before one."""

import abc
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.optics.camera import Camera
from jaxsar.vision.dots import Grey, as_grey
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2
from jaxsar.vision.reconstructor import require_size

MAX_CORNERS_A_SIDE = 100
_SEARCH_SIDE = 1280  # pixels, to which a larger picture is shrunk
_MIN_CORNERS = 8
_MAX_RMS = 1.5  # pixels


@dataclass(frozen=True)
class Board(abc.ABC):
    corners: tuple[int, int]
    """The inner corners across and down, which are one fewer than the squares."""
    square: float
    """The side of a square in metres."""

    def __post_init__(self) -> None:
        require_positive("the square's side", self.square)
        if self.square >= 1:
            raise InputError(f"the square's side is in metres, such as 0.025, but is {self.square:g}")
        if not 3 <= min(self.corners) <= max(self.corners) <= MAX_CORNERS_A_SIDE:
            across, down = self.corners
            raise InputError(f"a board has from 3 to {MAX_CORNERS_A_SIDE} inner corners each way, not {across}x{down}")

    @property
    def points(self) -> Float[np.ndarray, "corners 3"]:
        """Row by row from the first corner, with x to the right, y down and z into the board."""
        return np.array([(x, y, 0) for y in range(self.corners[1]) for x in range(self.corners[0])]) * self.square

    @abc.abstractmethod
    def find(self, grey: Grey) -> Float[np.ndarray, "corners 2"] | None:
        """Find the corners' pixels in a grey picture: NaN for those that are hidden, or None if it is not in view."""


class Chessboard(Board):
    """A printed chessboard, all of which must be in view."""

    def find(self, grey: Grey) -> Float[np.ndarray, "corners 2"] | None:
        scale = max(max(grey.shape) / _SEARCH_SIDE, 1)
        small = cv2.resize(grey, None, fx=1 / scale, fy=1 / scale, interpolation=cv2.INTER_AREA)
        if min(small.shape) < 32:
            return None
        shown, corners = cv2.findChessboardCorners(small, self.corners)
        if not shown:
            return None
        corners = ((corners + 0.5) * scale - 0.5).astype(np.float32)
        grid = corners.reshape(*self.corners[::-1], 2)
        # A window that reaches the next corner would be drawn towards it.
        half = max(round(0.3 * min(np.linalg.norm(np.diff(grid, axis=axis), axis=-1).min() for axis in (0, 1))), 2)
        rounds = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 40, 1e-3)
        grid = cv2.cornerSubPix(grey, corners, (half, half), (-1, -1), rounds).reshape(grid.shape)
        # Every camera has to count from the same corner: the one at which the first inner square is dark.
        x, y = ((grid[:-1, :-1] + grid[1:, 1:]) / 2).round().astype(int).transpose(2, 0, 1)
        darker_first = (grey[y, x] - grey[y, x].mean()) * (-1.0) ** np.indices(x.shape).sum(axis=0)
        return (grid[::-1, ::-1] if darker_first.sum() > 0 and sum(self.corners) % 2 else grid).reshape(-1, 2)


@dataclass(frozen=True)
class CharucoBoard(Board):
    """A chessboard with markers in its white squares, so that it may be partly hidden."""

    dictionary: str = "4x4_50"
    """OpenCV's name for the dictionary of its markers."""
    marker: float = 0.75
    """A marker's side as a share of a square's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.opencv()

    def opencv(self) -> Any:
        if not 0 < self.marker < 1:
            raise InputError("a ChArUco board needs markers smaller than its squares")
        squares, markers = np.add(self.corners, 1).tolist(), tag_dictionary(self.dictionary)
        return cv2.aruco.CharucoBoard(squares, self.square, self.marker * self.square, markers)

    def find(self, grey: Grey) -> Float[np.ndarray, "corners 2"] | None:
        # Boards with an even number of rows were laid out in another way before OpenCV 4.6.
        for legacy in (False, True):
            (board := self.opencv()).setLegacyPattern(legacy)
            corners, numbers = cv2.aruco.CharucoDetector(board).detectBoard(grey)[:2]
            if numbers is not None and len(numbers) >= _MIN_CORNERS and not board.checkCharucoCornersCollinear(numbers):
                pixels = np.full((len(self.points), 2), np.nan, np.float32)
                pixels[numbers.ravel().astype(int)] = corners.reshape(-1, 2)
                return pixels
        return None


@dataclass(frozen=True)
class DotBoard(Board):
    """A printed grid of dark dots. `corners` counts the dots, and `square` is the distance between two in a row."""

    staggered: bool = False
    """Whether every second row is shifted by half of `square`, and the rows are that far apart."""

    @property
    def points(self) -> Float[np.ndarray, "corners 3"]:
        x, y, z = super().points.T
        return (
            np.c_[x + np.round(y / self.square) % 2 * self.square / 2, y / 2, z] if self.staggered else np.c_[x, y, z]
        )

    def find(self, grey: Grey) -> Float[np.ndarray, "corners 2"] | None:
        settings = cv2.SimpleBlobDetector.Params()
        settings.minArea, settings.maxArea, settings.minDistBetweenBlobs = 12, grey.size / len(self.points), 4
        kind = cv2.CALIB_CB_ASYMMETRIC_GRID if self.staggered else cv2.CALIB_CB_SYMMETRIC_GRID
        # Clustering copes with a strong tilt, and the plain search with clutter.
        for flags in (kind, kind | cv2.CALIB_CB_CLUSTERING):
            shown, dots = cv2.findCirclesGrid(grey, self.corners, None, flags, cv2.SimpleBlobDetector.create(settings))
            if shown:
                return dots.reshape(-1, 2)
        return None


class BoardView(NamedTuple):
    camera: Camera
    """On the board's own axes."""
    pixels: Float[np.ndarray, "corners 2"]
    rms: float


def view_of(board: Board, camera: Camera, picture: np.ndarray) -> BoardView:
    require_size(grey := as_grey(picture), camera.size)
    if (pixels := board.find(grey)) is None:
        raise InputError(
            "a board of {}x{} is not in view; count its inner corners, not its squares".format(*board.corners)
        )
    seen, lens = np.isfinite(pixels[:, 0]), Lens(camera)
    pairs = board.points[seen].astype(float), lens.unskewed(pixels[seen]), lens.matrix, lens.distortion
    place = cv2.solvePnPRefineLM(*pairs, *cv2.solvePnP(*pairs, flags=cv2.SOLVEPNP_IPPE)[1:])
    placed = Camera.from_opencv(camera.size, camera.matrix, lens.distortion, *place)
    rms = float(np.sqrt(np.square(np.asarray(placed.project(pairs[0])) - pixels[seen]).sum(axis=1).mean()))
    if not rms < _MAX_RMS:
        raise InputError(f"the board's corners are {rms:.1f} px off; check that it is flat, and the calibration")
    return BoardView(placed, pixels, rms)


def place_camera(camera: Camera, picture: np.ndarray, board: Board) -> tuple[Camera, float]:
    """Work out where a camera stands, from its picture of a board.

    The origin is the board's first corner, and x runs to its right. y runs to its top, and z out of its face. So
    y is up if the board stands upright, and z is up if it lies on the floor.

    Args:
        camera: The calibrated camera. Any place that it already has is ignored.
        picture: Its picture of the board, of shape `(height, width)` or `(height, width, 3)`.
        board: A ChArUco board, or a chessboard with one odd and one even count of inner corners.

    Returns:
        The camera, placed in the board's world, and the reprojection error in pixels.
    """
    if isinstance(board, DotBoard):
        raise InputError("a board of dots does not show which way up it is; use a chessboard or a ChArUco board")
    if isinstance(board, Chessboard) and sum(board.corners) % 2 == 0:
        raise InputError(
            "a chessboard of {}x{} looks the same upside down; use one with an odd and an even count of inner "
            "corners, such as 9x6, or a ChArUco board".format(*board.corners)
        )
    view = view_of(board, camera, picture)
    turned = Camera.from_opencv(camera.size, camera.matrix, rvec=(np.pi, 0, 0)).camera_from_world
    return replace(camera, camera_from_world=view.camera.camera_from_world @ turned), view.rms


def tag_dictionary(name: str) -> Any:
    """By OpenCV's name for it, in any case, with or without `DICT_`."""
    known = {each[5:].lower(): getattr(cv2.aruco, each) for each in dir(cv2.aruco) if each.startswith("DICT_")}
    if (key := name.lower().removeprefix("dict_")) not in known:
        raise InputError(f"{name} is no dictionary of tags; give one of {', '.join(known)}")
    return cv2.aruco.getPredefinedDictionary(known[key])
