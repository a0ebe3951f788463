"""A camera as plain numbers, for drawing outside JAX, and what it can see of a cloth."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jaxsar.cloth.topology import Vertices
from jaxsar.core.errors import InputError
from jaxsar.optics.camera import NEAR, Camera
from jaxsar.optics.distortion import distorted


class View(NamedTuple):
    size: tuple[int, int]
    view: Float[np.ndarray, "4 4"]
    projection: Float[np.ndarray, "4 4"]
    distortion: Float[np.ndarray, "8"]
    max_radius: float
    """At depth 1. Beyond the picture's corners a lens's polynomial may fold back into it."""

    @classmethod
    def of(cls, camera: Camera) -> Self:
        projection, view = (np.asarray(matrix) for matrix in camera.to_opengl(far=1000.0))
        corners = np.asarray(camera.rays(np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * camera.size))
        radius = 1.05 * float(np.nan_to_num(np.linalg.norm(corners[:, :2], axis=1), nan=1.0).max())
        return cls(camera.size, view, projection, np.asarray(camera.distortion), radius)

    @property
    def position(self) -> Float[np.ndarray, "3"]:
        return -self.view[:3, 3] @ self.view[:3, :3]

    def clip_coordinates(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 4"]:
        """OpenGL's, with the lens's distortion."""
        local = np.asarray(points, float) @ self.view[:3, :3].T + self.view[:3, 3]
        if self.distortion.any():
            ahead = local[..., 2] < 0
            # Beyond the largest radius, a point is bent as one at that radius is.
            depth = np.maximum(-local[ahead, 2], np.linalg.norm(local[ahead, :2], axis=-1) / self.max_radius)
            x, y = distorted(local[ahead, 0] / depth, -local[ahead, 1] / depth, self.distortion)
            local[ahead, :2] = np.c_[x, -y] * depth[:, None]
        return local @ self.projection[:, :3].T + self.projection[:, 3]

    def lit_share(self, sheet: Vertices) -> float:
        clip = self.clip_coordinates(sheet)
        return float((np.abs(clip[..., :2]) <= clip[..., 3:]).all(axis=-1).mean())

    def nudged(self, turn: Sequence[float], move: Sequence[float], zoom: float) -> Self:
        """For a projector that was turned right, up and clockwise in degrees, and moved right, up and ahead."""
        change = np.eye(4)
        change[:3, :3] = Rotation.from_euler("YXZ", np.multiply(turn, [-1, 1, -1]), degrees=True).as_matrix().T
        change[:3, 3] = -change[:3, :3] @ np.multiply(move, [1, 1, -1])
        projection = self.projection * [zoom, zoom, 1, 1]
        return self._replace(view=change @ self.view, projection=projection, max_radius=self.max_radius / zoom)

    def corners(self, depth: float) -> Float[np.ndarray, "4 3"]:
        """Of the picture, on a wall that far ahead, if the lens had no distortion."""
        around = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        local = np.c_[(around + self.projection[:2, 2]) @ np.linalg.inv(self.projection[:2, :2]).T, -np.ones(4)]
        return self.position + depth * local @ self.view[:3, :3]


def sees_the_back(camera: Camera | View, sheet: Vertices) -> bool:
    """Whether an unflipped picture on this sheet would read backwards from the lens."""
    return bool(front_of(sheet) @ (np.asarray(camera.position) - sheet.reshape(-1, 3).mean(axis=0)) < 0)


def front_of(sheet: Vertices) -> Float[np.ndarray, "3"]:
    """A garment has none, and its UVs alone say how the picture reads."""
    return np.cross(sheet[-1, 0] - sheet[0, -1], sheet[-1, -1] - sheet[0, 0]) if sheet.ndim == 3 else np.zeros(3)


def check_in_view(projector: Camera, sheet: Vertices) -> None:
    remedy = "check the projector's position, and that it was calibrated on the same axes as the model"
    ahead, pixels = np.asarray(projector.local(sheet))[..., 2] > NEAR, np.asarray(projector.project(sheet))
    if not ahead.any():
        raise InputError(f"the cloth is behind the projector; {remedy}")
    lit = (ahead & ((pixels >= -0.5) & (pixels <= np.array(projector.size) - 0.5)).all(axis=-1)).mean()
    if lit == 0:
        raise InputError(f"the cloth is outside the projector's picture; {remedy}")
    if lit < 0.95:
        warnings.warn(f"only {100 * lit:.0f} % of the cloth at rest is in the projector's picture.", stacklevel=2)
