"""Find what is in front of a cloth in depth pictures, and how it moves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from jaxsar.cloth.topology import sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.optics.performers import MAX_BALLS, Performers
from jaxsar.vision.clouds import Depths, as_points
from jaxsar.vision.depth_reconstructor import DepthReconstructor
from jaxsar.vision.depth_search import thinned
from jaxsar.vision.opencv import cv2
from jaxsar.vision.reconstructor import Reconstruction, Reconstructor

# As shares of the cloth's diagonal: how far in front of it a performer must reach, and how near the rest may come.
_CLEAR, _NEAR = 0.07, 0.02
_COARSE = 4  # pixels over which the cloth's depth is taken as one
_FEWEST = 6  # pixels that reach so far
_SPACING = 2  # pixels between balls
_MARGIN = 0.006  # m round a performer
_NEIGHBOURS = 48  # points of the outline that tell one ball's velocity
_SLIDING = 0.02  # the weight of standing still, which decides where an outline slides along itself
_MAX_PAUSE = 0.25  # s
_MAX_SPEED = 8.0  # m/s
_NOBODY = Performers(np.empty((0, 3)), np.empty((0, 3)), np.empty(0))


class _Sight(NamedTuple):
    time: float
    outside: np.ndarray
    """The pixels from each one to the outline, which are negative within it."""
    depths: Depths
    """Of the nearest pixel of a performer."""


class PerformerFinder:
    """Finds whatever is in front of a plain cloth, so that the projector can leave it dark.

    Give its results to a `Renderer`, moved on by the delay.
    """

    def __init__(self, reconstructor: Reconstructor) -> None:
        """Begin with nothing seen.

        Args:
            reconstructor: The `DepthReconstructor` that follows the cloth in the same pictures.
        """
        if not isinstance(reconstructor, DepthReconstructor):
            raise InputError("performers are found by depth, so this needs a DepthReconstructor")
        self._reconstructor, count = reconstructor, len(reconstructor.cameras)
        self._weights, self._cloth = reconstructor.sheet.weights(sheet_uv((50, 50))), None
        self._before: list[_Sight | None] = [None] * count
        self._balls = [(0.0, _NOBODY)] * count

    def see(self, found: Reconstruction, pictures: Sequence[np.ndarray | None]) -> Performers:
        """Take in the pictures of one moment.

        Args:
            found: What the reconstructor made of them. While the cloth is lost, its last shape stands in.
            pictures: The same pictures.
        """
        self._cloth = self._weights @ found.positions if found.found else self._cloth
        for camera, picture in enumerate(pictures):
            if picture is not None and self._cloth is not None:
                depths = self._reconstructor._checked(camera, picture)
                self._balls[camera] = found.time, self._covering(camera, found.time, depths, self._cloth)
        current = [balls.after(age) for time, balls in self._balls if abs(age := found.time - time) < _MAX_PAUSE]
        return Performers(*map(np.concatenate, zip(_NOBODY, *current, strict=True)))

    def _covering(self, camera: int, time: float, depths: Depths, cloth: np.ndarray) -> Performers:
        follower, (depths, stride) = self._reconstructor, thinned(depths)
        lens = follower._lenses[camera]
        local = follower._local(camera, cloth)
        ahead = _nearest_depths(lens.project(local) / stride, local[:, 2], depths.shape) - depths
        ahead *= (depths > 0) / np.hypot(*follower.sheet.size)
        count, things = cv2.connectedComponents(cv2.medianBlur((ahead > _NEAR).astype(np.uint8), 3) * (ahead > _NEAR))
        mask = (np.bincount(things[(ahead > _CLEAR) & (things > 0)], minlength=count) >= _FEWEST)[things].astype(
            np.uint8
        )
        now, before = _sight(time, mask, depths) if mask.any() else None, self._before[camera]
        self._before[camera] = now
        if now is None:
            return _NOBODY
        spacing = max(_SPACING, int(np.ceil((2 * mask.sum() * len(self._balls) / MAX_BALLS) ** 0.5)))
        pixels = np.argwhere(mask)
        cells = np.unique(pixels // spacing @ [len(mask[0]), 1], return_index=True)[1][: MAX_BALLS // len(self._balls)]
        pixels = pixels[cells] // spacing * spacing + (spacing - 1) / 2
        reach = _read(now.depths, pixels)
        points = follower._world(camera, as_points(stride * pixels[:, ::-1], reach, lens))
        velocities = np.zeros_like(points)
        if before and 0 < (dt := time - before.time) < _MAX_PAUSE:
            shifts = _shifts(now, before, pixels)
            earlier = as_points(stride * (pixels + shifts[:, :2])[:, ::-1], reach + shifts[:, 2], lens)
            velocities = (points - follower._world(camera, earlier)) / dt
            velocities *= np.linalg.norm(velocities, axis=1, keepdims=True) < _MAX_SPEED
        return Performers(points, velocities, 0.71 * spacing * stride * reach / lens.matrix[0, 0] + _MARGIN)


def _nearest_depths(pixels: np.ndarray, depths: np.ndarray, shape: tuple[int, ...]) -> Depths:
    """At each pixel, the depth of the cloth or of its nearest edge."""
    coarse = np.full(np.add(shape, _COARSE - 1) // _COARSE, np.inf, np.float32)
    np.minimum.at(
        coarse, tuple((pixels[:, ::-1] / _COARSE).clip(0, np.subtract(coarse.shape, 1)).astype(int).T), depths
    )
    nearest = ndimage.distance_transform_edt(np.isinf(coarse), return_distances=False, return_indices=True)
    whole = ndimage.minimum_filter(coarse[*np.asarray(nearest)], 3).repeat(_COARSE, 0).repeat(_COARSE, 1)
    return whole[: shape[0], : shape[1]]


def _sight(time: float, mask: np.ndarray, depths: Depths) -> _Sight:
    outside, labels = cv2.distanceTransformWithLabels(1 - mask, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)
    signed = np.where(mask, 0.5 - cv2.distanceTransform(mask, cv2.DIST_L2, 5), outside - 0.5).clip(-1e3, 1e3)
    return _Sight(time, cv2.GaussianBlur(signed, (0, 0), 1), np.r_[0, depths[mask > 0]][labels].astype(np.float32))


def _shifts(now: _Sight, before: _Sight, pixels: np.ndarray) -> np.ndarray:
    """Down, across and in metres of depth, to where each place was. The outline near it is moved onto the last one."""
    rim = np.argwhere(np.abs(now.outside) < 0.6)
    if len(rim) < _NEIGHBOURS:
        return np.zeros((len(pixels), 3))
    rim = rim[:: max(2, len(rim) // 600)]
    tree, knots = KDTree(rim), rim[::6]
    places = rim[np.asarray(tree.query(knots, min(_NEIGHBOURS, len(rim)))[1])].astype(np.float32)
    slopes = np.dstack([*np.gradient(before.outside), before.outside])
    # A first guess from the whole picture lets an arm move by more than its own width.
    middles = (np.mean(np.nonzero(each.outside < 0), axis=1) for each in (before, now))
    guesses = np.stack([np.zeros(2), np.subtract(*middles)])
    moves, wanted = np.repeat(guesses[:, None], len(knots), axis=1), _read(now.outside, places)
    for _ in range(6):
        read = _read(slopes, places + moves[:, :, None])
        normals, misses = read[..., :2], read[..., 2] - wanted
        moves -= np.linalg.solve(
            normals.mT @ normals + _SLIDING * places.shape[1] * np.eye(2), normals.mT @ misses[..., None]
        )[..., 0]
    best = np.abs(_read(before.outside, places + moves[:, :, None]) - wanted).mean(axis=-1).argmin(axis=0)
    moves = moves[best, np.arange(len(knots))]
    nearer = np.median(_read(before.depths, places + moves[:, None]) - _read(now.depths, places), axis=1)
    return np.c_[moves, nearer][KDTree(knots).query(pixels)[1]]


def _read(picture: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` count down and then across."""
    y, x = places.reshape(-1, places.shape[-2], 2).transpose(2, 0, 1).astype(np.float32)
    values = cv2.remap(picture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return values.reshape(*places.shape[:-1], *picture.shape[2:])
