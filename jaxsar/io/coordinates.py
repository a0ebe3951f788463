"""Tell coordinates, which may be those of a map, from the huge numbers that mark damage or a hidden point."""

import numpy as np
from jaxtyping import Bool, Float

MAX_SPREAD = 1e6
MAX_COORDINATE = 1e11
"""The largest coordinates of a map, in millimetres."""


def out_of_reach(points: Float[np.ndarray, "*batch axes"]) -> Bool[np.ndarray, "*batch axes"]:
    """Those beyond `MAX_SPREAD` from zero or, if most points are not that near to it, from the middle of the points."""
    beyond = (points > MAX_SPREAD) | (points < -MAX_SPREAD)
    if not beyond.any():
        return beyond
    # Zeros and 9999999 stand for a hidden point, on all axes alike.
    is_filler = (points == points[..., :1]).all(axis=-1) & (points.shape[-1] > 1)
    telling = (np.abs(points) <= MAX_COORDINATE).all(axis=-1) & ~is_filler
    if not (telling.any() and beyond[telling].any(axis=-1).mean() > 0.5):
        return beyond
    return (np.abs(points - np.median(points[telling], axis=0)) > MAX_SPREAD) & points.any(axis=-1, keepdims=True)
