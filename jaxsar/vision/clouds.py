"""Turn a depth camera's picture into a cloud of points, and back."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsar.core.errors import InputError
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

Depths = Float[np.ndarray, "height width"]
Cloud = Float[np.ndarray, "points 3"]
_FARTHEST = 50.0  # m
_PROBES = 300  # points at which a cloud's density is measured
_WIDEST_GAP = 31  # pixels


def as_points(pixels: Float[np.ndarray, "points 2"], depths: Float[np.ndarray, " points"], lens: Lens) -> Cloud:
    """On the camera's axes."""
    ideal = lens.undistorted(pixels) if len(pixels) else pixels
    return np.c_[ideal, np.ones(len(pixels))] @ np.linalg.inv(lens.matrix).T * depths[:, None]


def as_picture(local: Cloud, lens: Lens, size: tuple[int, int]) -> Depths:
    """The gaps of a cloud that is sparser than the pixels are closed, which leaves its outline where it is."""
    local, picture = local[np.isfinite(local).all(axis=1) & local.any(axis=1)], np.zeros(size[::-1], np.float32)
    if not len(local):
        return picture
    pixels = lens.project(local)
    shown = (local[:, 2] > 0) & (local[:, 2] < _FARTHEST) & (np.abs((pixels + 0.5) / size - 0.5) < 0.5).all(axis=1)
    if not shown.any():
        raise InputError("the camera sees no point of a cloud; give them in metres, in the world of its calibration")
    x, y = pixels[shown].round().astype(int).T
    np.maximum.at(picture, (y, x), (1 / local[shown, 2]).astype(np.float32))
    filled = np.argwhere(picture)
    gaps = np.asarray(KDTree(filled, balanced_tree=False).query(filled[:: 1 + len(filled) // _PROBES], 5)[0])[:, -1]
    side = int(min(2 * np.median(gaps), _WIDEST_GAP)) | 1
    closed = cv2.morphologyEx(picture, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    # Closing would bring a slope nearer, so a gap takes the mean of the points round it that are of its own surface.
    own = picture * (picture > 0.97 * closed)
    sums, counts = (cv2.blur(each.astype(np.float32), (side, side)) for each in (own, own > 0))
    mean = sums / counts.clip(1e-6)
    nearness = np.where(own > 0, own, np.where(np.abs(mean - closed) < 0.03 * closed, mean, closed))
    return np.divide(1, nearness, out=np.zeros_like(picture), where=nearness > 0)
