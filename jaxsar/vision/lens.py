"""A camera for OpenCV, which is quicker than JAX on a handful of points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.optics.camera import Camera
from jaxsar.optics.distortion import distorted
from jaxsar.vision.opencv import cv2

Pixels = Float[np.ndarray, "*batch 2"]
# OpenCV's usual five rounds leave a tenth of a pixel, and many pixels in a fisheye. Only OpenCV 4 has a second name.
_ROUNDS = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 100, 1e-3)
_undistort: Any = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)

# The guess is the picture's longer side. These factors on it run from 80 to 26 degrees of view.
_ZOOMS = (0.6, 0.7, 0.83, 1.0, 1.25, 1.6, 2.2)


def guessed_camera(size: Sequence[int]) -> Camera:
    width, height = size
    return Camera((width, height), [max(size)] * 2, [(width - 1) / 2, (height - 1) / 2])


class Lens:
    """If it `is_guessed`, a shape may fit with any usual focal length."""

    def __init__(self, camera: Camera, is_guessed: bool = False) -> None:
        self.is_guessed, self.zooms = is_guessed, _ZOOMS if is_guessed else (1.0,)
        _, _, self.matrix, self.distortion = camera.to_opencv()
        # OpenCV's functions ignore a skew, so here it counts as distortion.
        self._shear, self.matrix = np.array([self.matrix[0, 1], 0]), self.matrix * [[1, 0, 1], [1, 1, 1], [1, 1, 1]]
        self._is_ideal, self._terms = not (self.distortion.any() or self._shear.any()), self.distortion.ravel()
        self._focal, self._centre = np.diagonal(self.matrix)[:2], self.matrix[:2, 2]

    def project(self, local: Float[np.ndarray, "*batch 3"]) -> Pixels:
        return self.distorted(local[..., :2] / np.maximum(local[..., 2:], 1e-6) * self._focal + self._centre)

    def distorted(self, ideal: Pixels) -> Pixels:
        if self._is_ideal:
            return ideal
        # OpenCV's projectPoints also makes a Jacobian, which is too slow for a patch of pixels.
        x, y = np.moveaxis((ideal - self._centre) / self._focal, -1, 0)
        flat = np.stack(distorted(x, y, self._terms), axis=-1)
        return flat * self._focal + self._centre + flat[..., 1:] * self._shear

    def unskewed(self, pixels: Pixels) -> Pixels:
        """As OpenCV takes them, with `matrix` and `distortion`."""
        return pixels - (pixels[..., 1:] - self._centre[1]) / self._focal[1] * self._shear

    def undistorted(self, pixels: Pixels) -> Pixels:
        if self._is_ideal:
            return pixels
        flat = self.unskewed(np.asarray(pixels, float)).reshape(-1, 1, 2)
        return _undistort(flat, self.matrix, self.distortion, R=None, P=self.matrix, criteria=_ROUNDS).reshape(
            pixels.shape
        )
