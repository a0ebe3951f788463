"""Share the light between projectors whose pictures overlap on a cloth."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsar.render.projection.view import Sheet, View

# A projector's say fades out as the cosine of its angle to the cloth's normal falls below this.
_GRAZING = 0.2


def light_share(view: View, others: Sequence[View], sheet: Sheet) -> Float[np.ndarray, "rows columns"]:
    """It falls smoothly to nothing at the picture's edge. The shares of those on one side of the cloth sum to one."""
    normals = _unit(np.cross(*np.gradient(sheet, axis=(0, 1))))
    facing = [(_unit(each.position - sheet) * normals).sum(axis=-1) for each in (view, *others)]
    own, *rest = (
        _inset(each, sheet) ** 2 * (np.sign(facing[0]) * cosine / _GRAZING).clip(0, 1)
        for each, cosine in zip((view, *others), facing, strict=True)
    )
    return (own + 1e-12) / (own + sum(rest) + 1e-12)


def _inset(view: View, sheet: Sheet) -> np.ndarray:
    """One at the middle of the picture, and zero from its edge on."""
    clip = view.clip_coordinates(sheet)
    return (1 - np.square(clip[..., :2] / clip[..., 3:].clip(1e-6))).clip(0).prod(axis=-1) * (clip[..., 3] > 0)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-20)
