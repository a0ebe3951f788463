"""Follow an object's own points by the patches that surrounded them in the first frame."""

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.vision.opencv import cv2

Pixels = Float[np.ndarray, "points 2"]
_HALF_PATCH = 10  # pixels
_NEAR = 12  # pixels searched round a spot while the card is held
_MAX_REACH = 200  # pixels, to which the search widens while it is lost
_MIN_MATCH = 0.75  # correlation with the patch


class Spots:
    """Every match is against the first frame, so nothing drifts."""

    def __init__(self, name: str, picture: Rgb, pixels: Pixels) -> None:
        for u, v in pixels[((pixels < 0) | (pixels >= picture.shape[1::-1])).any(axis=1)][:1]:
            raise InputError(f"the pixel ({u:g}, {v:g}) of {name} is outside the first frame")
        self._first, self._first_pixels = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), pixels
        self._reach = 3 * _NEAR

    def follow(self, picture: Rgb, expected: Pixels) -> Pixels:
        """NaN where a point is not found. The window widens while too few are."""
        grey = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)
        # How the object as a whole has turned and shrunk stands for how each patch has.
        back = np.linalg.lstsq(*(each - each.mean(axis=0) for each in (expected, self._first_pixels)))[0].T
        found = np.array([self._match(grey, back, *pair) for pair in zip(self._first_pixels, expected, strict=True)])
        self._reach = _NEAR if np.isfinite(found[:, 0]).sum() >= 4 else min(2 * self._reach, _MAX_REACH)
        return found

    def _match(self, grey: np.ndarray, back: np.ndarray, first: np.ndarray, expected: np.ndarray) -> np.ndarray:
        warp, side = np.c_[back, first - back @ [_HALF_PATCH, _HALF_PATCH]], 2 * _HALF_PATCH + 1
        patch = cv2.warpAffine(self._first, warp, (side, side), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        centre, half = np.round(expected.clip(0, np.array(grey.shape[::-1]) - 1)), self._reach + _HALF_PATCH
        window = cv2.getRectSubPix(grey, (2 * half + 1, 2 * half + 1), tuple(centre))
        scores = cv2.matchTemplate(window, patch, cv2.TM_CCOEFF_NORMED)
        # Of points that look alike, the nearest is meant.
        offsets = np.linspace(-1, 1, len(scores)) ** 2
        row, column = np.unravel_index((scores - 0.15 * (offsets[:, None] + offsets)).argmax(), scores.shape)
        if (
            scores[row, column] < _MIN_MATCH
            or patch.std() < 2
            or not 0 < min(row, column) <= max(row, column) < len(scores) - 1
        ):
            return np.full(2, np.nan)
        before, top, after = np.array([scores[row, column - 1 : column + 2], scores[row - 1 : row + 2, column]]).T
        return (
            centre
            - self._reach
            + [column, row]
            + ((after - before) / (2 * (2 * top - before - after) + 1e-9)).clip(-1, 1)
        )
