"""Calibrate a projector from points in space and the pixels that light them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import rq
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from jaxsar.core.errors import InputError
from jaxsar.optics.camera import Camera

MIN_PAIRS = 6  # a projection matrix has eleven unknowns
MAX_PAIRS = 100_000
PAIRS_FOR_DISTORTION = 15  # from which it is tried unasked
_MIN_THICKNESS = 0.02  # share of their extent, below which points lie on a line or a plane
_LONGEST_THROW = 30.0  # m; a longer one is likelier in another unit
_MAX_FOCAL_DOUBT = 0.1  # relative deviation of the focal length
_MAX_ERROR_SHARE = 0.02  # RMS error over the picture's longer side
# Nobody holds a marker on a cross better than this, however well a few pairs happen to fit.
_LEAST_PIXEL_NOISE = 0.5
Values = Float[np.ndarray, "pairs axes"]


class Resection(NamedTuple):
    """The result of `calibrate_projector`."""

    projector: Camera
    """The projector's lens and pose."""
    errors: Float[np.ndarray, " pairs"]
    """The reprojection error of each pair, in pixels."""
    outliers: list[int]
    """The indices of the pairs that were left out."""
    focal_doubt: float
    """The standard deviation of the focal length, as a fraction of it."""

    @property
    def rms(self) -> float:
        """The RMS reprojection error of the pairs that were kept, in pixels."""
        return float(np.sqrt(np.mean(np.delete(self.errors, self.outliers) ** 2)))


def calibrate_projector(
    points: Any, pixels: Any, size: tuple[int, int], distortion: bool | None = None, *, scale: float | None = None
) -> Resection:
    """Find a projector's lens and pose from points in space and the pixels that light them.

    It minimises the reprojection error. It needs at least 6 pairs, whose points do not lie in one plane. With 12 pairs
    or more, it leaves out those that disagree with the rest. With 15, it fits a skew where keystone correction
    has left one.

    Args:
        points: The points in the world, in metres, of shape `(pairs, 3)`.
        pixels: The pixel that lights each point, counted right and down from the top left, of shape `(pairs, 2)`.
        size: The width and height of the projector's picture, in pixels.
        distortion: Whether to fit the radial coefficients k1 and k2, which needs 12 pairs. By default they are fitted
            if at least 15 pairs are kept and the error clearly falls.
        scale: The factor that turns the points into metres, such as 0.01. It is needed if the projector would otherwise
            stand over 30 m from them.

    Returns:
        A named tuple. Its `projector` is the `Camera`, `errors` holds each pair's error in pixels, `outliers` lists the
            pairs left out, and `rms` is the error of the others. `focal_doubt` is the standard deviation of the focal
            length, as a fraction of it.

    Raises:
        InputError: No projector fits the pairs, or they leave the focal length uncertain by 10 % or more.
    """
    points, pixels = np.asarray(points, float) * (scale or 1), np.asarray(pixels, float)
    _check(points, pixels, size)
    if distortion and len(points) < 2 * MIN_PAIRS:
        raise InputError(f"distortion needs {2 * MIN_PAIRS} pairs or more, but there are {len(points)}; collect more")
    kept = _consensus(points, pixels)
    _check(points[kept], pixels[kept], size)
    middle = points[kept].mean(axis=0)
    with jax.enable_x64():
        solve = _Solver(points[kept] - middle, pixels[kept], size)
        found = solve(np.r_[_linear_start(points[kept] - middle, pixels[kept]), 0, 0, 0], free := list(range(10)))
        enough = len(kept) >= PAIRS_FOR_DISTORTION
        # Correcting the keystone both ways, or pinning the corners, skews the picture.
        for more, wanted in (([10, 11], distortion if enough else bool(distortion)), ([12], None if enough else False)):
            if wanted is not False:
                freer = solve(found.values, free + more)
                # An F test at about 1 %.
                noise = freer.squares / (2 * len(kept) - len(free + more))
                if wanted or found.squares - freer.squares > (6 + 3 * len(more)) * noise + 2e-6:
                    found, free = freer, free + more
        values = found.values.copy()
        is_sound = found.focal_doubt < _MAX_FOCAL_DOUBT
        if scale is None and is_sound and (throw := np.linalg.norm(values[7:10])) > _LONGEST_THROW:
            raise InputError(
                f"in metres the projector stands {throw:,.0f} m from these points. Give their true unit by --unit mm, "
                "cm or m (in Python, scale=0.001)"
            )
        values[7:10] -= Rotation.from_rotvec(values[4:7]).apply(middle)
        errors = np.linalg.norm(np.asarray(_camera(values, size).project(points)) - pixels, axis=1)
    result = Resection(
        _camera(values, size), errors, np.setdiff1d(range(len(points)), kept).tolist(), found.focal_doubt
    )
    if not result.rms < _MAX_ERROR_SHARE * max(size):
        raise InputError(
            f"no projector fits these pairs: the error is {result.rms:.0f} px. Check that they belong together"
        )
    if not result.focal_doubt < _MAX_FOCAL_DOUBT:
        raise InputError(
            f"these pairs leave the focal length uncertain by {100 * result.focal_doubt:.0f} %; "
            "add points that are much nearer to the projector or farther from it, across the whole picture"
        )
    return result


def _camera(values: Any, size: tuple[int, int]) -> Camera:
    matrix = jnp.array([[values[0], values[12], values[2]], [0, values[1], values[3]], [0, 0, 1]])
    return Camera.from_opencv(size, matrix, values[10:12], values[4:7], values[7:10])


class _Solution(NamedTuple):
    values: Float[np.ndarray, "13"]
    """The focal lengths, the centre, the rotation vector, the translation, k1, k2 and the skew."""
    squares: float
    focal_doubt: float


class _Solver:
    def __init__(self, points: Values, pixels: Values, size: tuple[int, int]) -> None:
        def misses(values: Array) -> Array:
            return (_camera(values, size).project(points) - pixels).ravel()

        self._misses, self._slopes = jax.jit(misses), jax.jit(jax.jacfwd(misses))

    def __call__(self, start: Float[np.ndarray, "13"], free: list[int]) -> _Solution:
        def whole(values: np.ndarray) -> np.ndarray:
            (joined := start.copy())[free] = values
            return joined

        slopes: Any = lambda values: np.array(self._slopes(whole(values)))[:, free]  # noqa: E731
        found = least_squares(lambda values: np.array(self._misses(whole(values))), start[free], slopes, method="lm")
        squares, scales = 2 * found.cost, np.linalg.norm(found.jac, axis=0)
        noise = max((squares / max(len(found.fun) - len(free), 1)) ** 0.5, _LEAST_PIXEL_NOISE)
        _, strengths, directions = np.linalg.svd(found.jac / scales, full_matrices=False)
        doubts = noise * np.linalg.norm(directions / (strengths[:, None] + 1e-15), axis=0) / scales
        if min(found.x[:2]) <= 0:
            raise InputError("no projector fits these pairs. Check that they belong together")
        return _Solution(whole(found.x), squares, float(np.max(doubts[:2] / found.x[:2])))


def _thickness(values: Values) -> Float[np.ndarray, " axes"]:
    """The spread along each main axis, as a share of the largest."""
    spreads = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    return spreads / (spreads[0] + 1e-12)


def _check(points: Values, pixels: Values, size: tuple[int, int]) -> None:
    if points.ndim != 2 or (points.shape[1], pixels.shape) != (3, (len(points), 2)):
        raise InputError(
            f"points and pixels need shapes (pairs, 3) and (pairs, 2), not {points.shape} and {pixels.shape}"
        )
    if not (np.isfinite(points).all() and np.isfinite(pixels).all()):
        raise InputError("each pair needs three coordinates and a pixel that are finite numbers")
    if not MIN_PAIRS <= (count := len(np.unique(points.round(3), axis=0))) <= MAX_PAIRS:
        raise InputError(
            f"a calibration needs from {MIN_PAIRS} to {MAX_PAIRS:,} different points, but there are {count}"
        )
    for u, v in pixels[((pixels < -1) | (pixels > size)).any(axis=1)][:1]:
        raise InputError(f"the pixel ({u:g}, {v:g}) is outside a picture of {size[0]}x{size[1]}; check the size")
    if _thickness(points)[1] < _MIN_THICKNESS or _thickness(pixels)[1] < _MIN_THICKNESS:
        raise InputError("the points or their pixels lie on one line; spread them over the whole picture")
    centred = points - points.mean(axis=0)
    farthest = np.linalg.norm(np.linalg.svd(centred, full_matrices=False)[0], axis=1).argsort()[-8:]
    if min(_thickness(np.delete(points, index, axis=0))[2] for index in farthest) < _MIN_THICKNESS:
        raise InputError(
            "the points, or all but one, lie in one plane, which cannot tell zoom from distance; "
            "add points nearer to the projector"
        )


def _linear(points: Values, pixels: Values) -> Float[np.ndarray, "3 4"]:
    """The 3 x 4 matrix P in `(u, v, 1) ~ P (x, y, z, 1)`, by the direct linear transform on normalised coordinates."""

    def normalising(values: Values) -> np.ndarray:
        matrix = np.eye(values.shape[1] + 1)
        matrix[:-1] = np.c_[matrix[:-1, :-1], -values.mean(axis=0)] / (values.std(axis=0).mean() + 1e-12)
        return matrix

    world, picture = normalising(points), normalising(pixels)
    x, (u, v, _) = np.c_[points, np.ones(len(points))] @ world.T, picture @ np.c_[pixels, np.ones(len(points))].T
    rows = np.block([[x, 0 * x, -u[:, None] * x], [0 * x, x, -v[:, None] * x]])
    return np.linalg.solve(picture, np.linalg.svd(rows, full_matrices=False)[2][-1].reshape(3, 4)) @ world


def _consensus(points: Values, pixels: Values) -> np.ndarray:
    """The pairs that agree, by least median of squares. A slip of the hand must not bend the whole calibration."""
    everyone = np.arange(len(points))
    if len(points) < 2 * MIN_PAIRS:
        return everyone

    def errors(chosen: np.ndarray) -> np.ndarray:
        seen = np.c_[points, np.ones(len(points))] @ _linear(points[chosen], pixels[chosen]).T
        return np.linalg.norm(seen[:, :2] / (seen[:, 2:] + 1e-30) - pixels, axis=1)

    random = np.random.default_rng(0)
    tries = (errors(random.choice(everyone, MIN_PAIRS + 2, replace=False)) for _ in range(200))
    kept = everyone
    found = min(tries, key=lambda each: np.percentile(each, 80))
    for _ in range(3):
        kept = everyone[found <= max(5 * np.percentile(found, 75), 0.015 * np.ptp(pixels))]
        found = errors(kept)
    return kept


def _linear_start(points: Values, pixels: Values) -> Float[np.ndarray, "10"]:
    projection = _linear(points, pixels)
    projection *= np.sign(np.median(points @ projection[2, :3] + projection[2, 3]))
    matrix, rotation = map(np.asarray, rq(projection[:, :3]))
    signs = np.where(np.diagonal(matrix) < 0, -1, 1)
    matrix, rotation = matrix * signs, signs[:, None] * rotation
    if np.linalg.det(rotation) < 0 or not np.diagonal(matrix).all():
        raise InputError(
            "these pairs fit only a mirrored picture, or none. Check that they belong together, that v counts "
            "downwards, that the projector's rear mode is off, and that the axes are right-handed"
        )
    translation, matrix = np.linalg.solve(matrix, projection[:, 3]), matrix / matrix[2, 2]
    return np.r_[np.diagonal(matrix)[:2], matrix[:2, 2], Rotation.from_matrix(rotation).as_rotvec(), translation]
