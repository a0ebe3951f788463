"""A camera as plain numbers, for drawing outside JAX, and what it can see of a cloth."""

import warnings
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.optics.camera import NEAR, Camera

Sheet = Float[np.ndarray, "rows columns 3"]


class View(NamedTuple):
    size: tuple[int, int]
    view: Float[np.ndarray, "4 4"]
    projection: Float[np.ndarray, "4 4"]
    distortion: Float[np.ndarray, "8"]
    max_radius: float
    """At depth 1. Beyond the picture's corners a lens's polynomial may fold back into it."""
    mirrored: bool = False
    """Whether to flip the texture from left to right."""

    @classmethod
    def of(cls, camera: Camera, mirrored: bool = False) -> Self:
        projection, view = (np.asarray(matrix) for matrix in camera.to_opengl(far=1000.0))
        corners = np.asarray(camera.rays(np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * camera.size))
        radius = 1.05 * float(np.nan_to_num(np.linalg.norm(corners[:, :2], axis=1), nan=1.0).max())
        return cls(camera.size, view, projection, np.asarray(camera.distortion), radius, mirrored)


def sees_the_back(camera: Camera, sheet: Sheet) -> bool:
    """Whether an unflipped picture on this sheet would read backwards from the lens."""
    normal = np.cross(sheet[-1, 0] - sheet[0, -1], sheet[-1, -1] - sheet[0, 0])
    return bool(normal @ (np.asarray(camera.position) - sheet.mean(axis=(0, 1))) < 0)


def check_in_view(projector: Camera, sheet: Sheet) -> None:
    remedy = "check the projector's position, and that it was calibrated on the same axes as the model"
    ahead, pixels = np.asarray(projector.local(sheet))[..., 2] > NEAR, np.asarray(projector.project(sheet))
    if not ahead.any():
        raise InputError(f"the cloth is behind the projector; {remedy}")
    lit = (ahead & ((pixels >= -0.5) & (pixels <= np.array(projector.size) - 0.5)).all(axis=-1)).mean()
    if lit == 0:
        raise InputError(f"the cloth is outside the projector's picture; {remedy}")
    if lit < 0.95:
        warnings.warn(f"only {100 * lit:.0f} % of the cloth at rest is in the projector's picture.", stacklevel=2)
