"""What a rectangle's face looks like, so that it is known again and has a top."""

import numpy as np
from jaxtyping import Float

from jaxsar.io.images import Rgb
from jaxsar.objects.cards.edges import Corners
from jaxsar.vision.opencv import cv2

Face = Float[np.ndarray, "side side 3"]
_SIDE, _MAX_CHANGE = 20, 45.0


def face_of(picture: Rgb, corners: Corners) -> Face:
    """The inside, seen square on, in a few pixels."""
    side = 3 * _SIDE
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32) * (side + 4) - 2.5
    warp = cv2.getPerspectiveTransform(square, corners.astype(np.float32))
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return as_face(cv2.warpPerspective(picture, warp, (side, side), flags=flags, borderMode=cv2.BORDER_REPLICATE))


def as_face(picture: np.ndarray) -> Face:
    return cv2.resize(picture, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA).astype(np.float32)


def likeness(first: Face, second: Face) -> float:
    """Their correlation. Two blank faces are alike."""
    both = np.stack([first.ravel(), second.ravel()])
    both -= both.mean(axis=1, keepdims=True)
    (a, b), (_, c) = both @ both.T / first.size + 10.0**2
    return float(b / np.sqrt(a * c))


def is_same_face(first: Face, second: Face) -> bool:
    alike = likeness(first, second)
    return alike > 0.8 or (alike > 0.55 and float(np.abs(first - second).mean()) < _MAX_CHANGE)


def stripe_at_top(face: Face) -> int:
    """1 if a dark band runs right across the upper half, -1 for the lower half, and otherwise 0."""
    grey = face.mean(axis=-1)
    dark = np.flatnonzero((grey < 0.5 * np.percentile(grey, 70)).mean(axis=1) > 0.85)
    return int(np.sign((_SIDE - 1) / 2 - dark.mean())) if len(dark) else 0
