"""See the plane of a quadrilateral square on."""

import numpy as np
from jaxtyping import Float

from jaxsar.io.images import Rgb
from jaxsar.objects.cards.edges import Corners
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)


class Rectifier:
    """It keeps a picture at several sizes, so that a large quadrilateral is averaged and not just sampled."""

    def __init__(self, picture: Rgb, lens: Lens) -> None:
        self.picture, self.lens, self._pyramid = picture, lens, [picture]

    def homography(self, corners: Corners) -> Float[np.ndarray, "3 3"]:
        """From the unit square to pixels without distortion."""
        return cv2.getPerspectiveTransform(_UNIT_SQUARE, self.lens.undistorted(corners).astype(np.float32))

    def pixels(self, homography: np.ndarray, x: np.ndarray, y: np.ndarray) -> Float[np.ndarray, "*places 2"]:
        u, v, w = (a * x + b * y + c for a, b, c in homography.astype(x.dtype))
        # Places beyond the plane's horizon are in no picture.
        w = np.maximum(w, 1e-2)
        return self.lens.distorted(np.stack([u / w, v / w], axis=-1))

    def colours(self, pixels: Float[np.ndarray, "rows columns 2"], pitch: float) -> Float[np.ndarray, "rows columns 3"]:
        """`pitch` is the distance between the samples, in pixels."""
        level = int(np.log2(max(pitch, 1)))
        while len(self._pyramid) <= level:
            self._pyramid.append(cv2.pyrDown(self._pyramid[-1]))
        places = (pixels / 2**level).clip(-1, 30_000).astype(np.float32)
        seen = cv2.remap(self._pyramid[level], places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # pyright: ignore
        return seen.astype(np.float32)
