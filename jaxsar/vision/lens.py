"""A camera for OpenCV, which is quicker than JAX on a handful of points."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.optics.camera import Camera
from jaxsar.vision.opencv import cv2

Pixels = Float[np.ndarray, "*batch 2"]
# OpenCV's usual five rounds leave a tenth of a pixel, and many pixels in a fisheye. Only OpenCV 4 has a second name.
_ROUNDS = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 100, 1e-3)
_undistort: Any = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)


class Lens:
    def __init__(self, camera: Camera) -> None:
        _, _, self.matrix, self.distortion = camera.to_opencv()
        self._is_ideal = not self.distortion.any()
        self._focal, self._centre = np.diagonal(self.matrix)[:2], self.matrix[:2, 2]

    def project(self, local: Float[np.ndarray, "*batch 3"]) -> Pixels:
        return self.distorted(local[..., :2] / np.maximum(local[..., 2:], 1e-6) * self._focal + self._centre)

    def distorted(self, ideal: Pixels) -> Pixels:
        if self._is_ideal:
            return ideal
        flat = ((ideal - self._centre) / self._focal).reshape(-1, 2)
        rays, still = np.c_[flat, np.ones(len(flat))], np.zeros(3)
        return cv2.projectPoints(rays, still, still, self.matrix, self.distortion)[0].reshape(ideal.shape)

    def undistorted(self, pixels: Pixels) -> Pixels:
        if self._is_ideal:
            return pixels
        flat = np.asarray(pixels, float).reshape(-1, 1, 2)
        return _undistort(flat, self.matrix, self.distortion, R=None, P=self.matrix, criteria=_ROUNDS).reshape(
            pixels.shape
        )

    def misfit(self, flat_points: Float[np.ndarray, "points 3"], pixels: Pixels) -> tuple[float, float]:
        """Of the best pose: the RMS reprojection error, and the cosine of the tilt from the line of sight."""
        arguments = np.asarray(flat_points, float), np.ascontiguousarray(pixels, float), self.matrix, self.distortion
        try:
            _, rvec, tvec = cv2.solvePnP(*arguments, flags=cv2.SOLVEPNP_SQPNP)
            rvec, tvec = cv2.solvePnPRefineLM(*arguments, rvec, tvec)
        except cv2.error:
            return np.inf, 0.0
        misses = cv2.projectPoints(arguments[0], rvec, tvec, *arguments[2:])[0][:, 0] - pixels
        facing = abs(cv2.Rodrigues(rvec)[0][:, 2] @ tvec[:, 0]) / np.linalg.norm(tvec)
        return float(np.nan_to_num(np.square(misses).sum(axis=1).mean() ** 0.5, nan=np.inf)), float(facing)
