"""Find the projector's pixel behind each of a camera's, from a series of stripes."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxsar.core.errors import InputError
from jaxsar.optics.camera import Camera
from jaxsar.vision.boards import Board, view_of
from jaxsar.vision.clouds import Cloud, Depths, as_points
from jaxsar.vision.dots import Grey, as_grey
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2
from jaxsar.vision.reconstructor import require_size

_MIN_CONTRAST = 20  # grey levels between lit and dark
_MIN_PIXELS = 40  # decoded round a corner
_MIN_CORNERS = 8
# In the projector's pixels, and then in the camera's.
_MAX_DECODING_MISS, _MAX_SHIFT = 4.0, 0.5
_SQUARES = 50  # across a depth picture
_ROUGH = 0.01  # the deviation of a square's readings from a plane, as a share of its distance
_MOST_PLACES, _REACH = 300, 8  # the latter in the camera's pixels


def gray_codes(size: tuple[int, int]) -> Iterator[Grey]:
    """Make the series of striped pictures from which a camera can tell which pixel of a projector lights each place.

    The series is white, black, each bit of the Gray code of the column and then of the row, and white again. Each bit's
    picture is followed by its negative.

    Args:
        size: The width and the height of the projector's picture, in pixels.

    Returns:
        An iterator of grey pictures as uint8, each with the shape `(height, width)`.
    """
    white = np.full(size[::-1], 255, np.uint8)
    yield from (white, ~white)
    for axis, count in enumerate(size):
        code = np.arange(count) ^ (np.arange(count) >> 1)
        for bit in reversed(range(_bits(count))):
            stripes = white * np.expand_dims((code >> bit) & 1, axis).astype(np.uint8)
            yield from (stripes, ~stripes)
    yield white


def _bits(count: int) -> int:
    return max(count - 1, 1).bit_length()


def decode(pictures: Sequence[np.ndarray], size: tuple[int, int]) -> Float[np.ndarray, "height width 2"]:
    """From a camera's pictures of `gray_codes`. It is NaN where the projector's light is too faint."""
    if len(pictures) != (count := 3 + 2 * sum(map(_bits, size))):
        raise InputError(
            f"a projector of {size[0]}x{size[1]} has {count} codes, but there are {len(pictures)} pictures"
        )
    greys, found = iter(map(as_grey, pictures)), []
    lit = cv2.subtract(next(greys), next(greys)) >= _MIN_CONTRAST
    for side in size:
        number = np.zeros(lit.shape, np.int32)
        for _ in range(_bits(side)):
            number = 2 * number + ((number & 1) ^ (next(greys) > next(greys)))
        found.append(np.where(lit & (number < side), number, np.nan))
    return np.stack(found, axis=-1)


def board_pairs(
    pictures: Sequence[np.ndarray], size: tuple[int, int], camera: Camera, board: Board
) -> Float[np.ndarray, "pairs 5"]:
    """Pair each lit corner of a board with the projector's pixel that lights it, for `calibrate_projector`.

    Stripes that are too fine for the camera decode at random, so each pixel is read off a homography that is fitted to
    the pixels around the corner (Moreno and Taubin, 2012).

    Args:
        pictures: The camera's RGB or grey picture of the board under each of the `gray_codes`, in their order. The
            board must stand still throughout.
        size: The width and the height of the projector's picture, in pixels.
        camera: The calibrated camera that took the pictures.
        board: The board in the pictures, such as a `Chessboard`.

    Returns:
        A row for each corner, with its x, y and z in metres in the camera's world, and then the projector's pixel
            across and down.
    """
    codes, view = decode(pictures, size), view_of(board, camera, pictures[0])
    if not np.nanmedian(np.abs(view_of(board, camera, pictures[-1]).pixels - view.pixels)) < _MAX_SHIFT:
        raise InputError("the board moved while the stripes were shown; prop it up")
    points = np.asarray(camera.camera_from_world.inverse().apply(view.camera.local(board.points)), float)
    steps = np.diff(view.pixels.reshape(*board.corners[::-1], 2), axis=1)
    reach, pairs = int(np.clip(np.nanmedian(np.linalg.norm(steps, axis=-1)), 6, 40)), []
    for point, corner in zip(points, view.pixels, strict=True):
        if np.isfinite(corner).all() and (pixel := _read_at(codes, corner, reach)) is not None:
            pairs.append(np.r_[point, pixel])
    if len(pairs) < _MIN_CORNERS:
        raise InputError("the stripes cannot be read on the board; put it in the projector's light, and dim the room")
    return np.array(pairs)


def depth_pairs(
    pictures: Sequence[np.ndarray], size: tuple[int, int], camera: Camera, depths: Depths, depth_camera: Camera
) -> Float[np.ndarray, "pairs 5"]:
    """Pair places in a still room with the projector's pixels that light them, for `calibrate_projector`.

    The light must fall on things at different distances, such as the cloth and the wall behind it.

    Args:
        pictures: The camera's RGB or grey picture of the room under each of the `gray_codes`, in their order.
        size: The width and the height of the projector's picture, in pixels.
        camera: The calibrated camera that took the pictures.
        depths: A depth picture of the same room, in metres, with zero or NaN for no reading.
        depth_camera: The camera that took that, in the same world as the other.

    Returns:
        A row for each place, with its x, y and z in metres, and then the projector's pixel across and down.
    """
    require_size(pictures[0], camera.size)
    require_size(depths, depth_camera.size)
    codes, (first, last) = decode(pictures, size), (cv2.blur(as_grey(pictures[at]), (5, 5)) for at in (0, -1))
    codes[cv2.absdiff(first, last) > _MIN_CONTRAST + first // 4] = np.nan
    points = np.asarray(depth_camera.camera_from_world.inverse().apply(_smooth_places(depths, Lens(depth_camera))))
    pixels, pairs = Lens(camera).project(np.asarray(camera.local(points), float)), []
    for index in np.random.default_rng(0).permutation(len(points)):
        shown = (np.abs(pixels[index] / camera.size - 0.5) < 0.5).all()
        if shown and len(pairs) < _MOST_PLACES and (pixel := _read_at(codes, pixels[index], _REACH)) is not None:
            pairs.append(np.r_[points[index], pixel.clip(0, np.subtract(size, 1))])
    if len(pairs) < _MOST_PLACES // 10:
        raise InputError("the stripes cannot be read; aim the camera at them, dim the room, and let nothing move")
    return np.array(pairs)


def _smooth_places(depths: Depths, lens: Lens) -> Cloud:
    """The middles of the squares of the picture that show one plane. By an edge, two cameras see different things."""
    side = max(depths.shape[1] // _SQUARES, 5) | 1
    known = np.nan_to_num(depths, posinf=0)
    nearness = np.divide(1, known, out=np.full(known.shape, np.nan), where=known > 0)
    squares = sliding_window_view(nearness, (side, side))[::side, ::side]
    # On a plane, opposite pixels have the mean nearness of the middle.
    means = np.ma.masked_invalid((squares + squares[..., ::-1, ::-1]) / 2).reshape(*squares.shape[:2], -1)
    smooth = np.ma.filled((means.count(axis=-1) > side**2 / 2) & (means.std(axis=-1) < _ROUGH * means.mean(axis=-1)), 0)
    return as_points(side * np.argwhere(smooth)[:, ::-1] + side // 2, 1 / np.array(means.mean(axis=-1))[smooth], lens)


def _read_at(codes: np.ndarray, corner: np.ndarray, reach: int) -> np.ndarray | None:
    left, top = np.maximum(corner.round().astype(int) - reach, 0)
    patch = codes[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    y, x = np.nonzero(np.isfinite(patch).all(axis=-1))
    if len(x) < _MIN_PIXELS:
        return None
    offsets = np.c_[x + left, y + top] - corner
    homography, agree = cv2.findHomography(offsets, patch[y, x], cv2.RANSAC, _MAX_DECODING_MISS)
    if homography is None or agree.mean() < 0.6 or np.abs(offsets[agree.ravel() > 0].mean(axis=0)).max() > reach / 3:
        return None
    return homography[:2, 2] / homography[2, 2]
