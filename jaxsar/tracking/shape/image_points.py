"""The measurement of dots and prints: the pixels at which known points of a sheet appear."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats
from jaxsar.optics.camera import Camera
from jaxsar.tracking.shape.evidence import Evidence, Points
from jaxsar.tracking.shape.sheet import Sheet

_STRAY = 6.0  # deviations from which a pixel counts less


class ImagePoints(NamedTuple):
    """The pixels at which the cameras saw a sheet's points at one moment."""

    pixels: Float[Array | np.ndarray, "cameras points 2"]
    """The x and y of each point in each camera, in pixels. NaN marks a point that the camera did not see."""
    weights: Float[Array | np.ndarray, "points nodes"] | None = None
    """Each point as a weighted sum of the nodes, from `Sheet.weights`. With None, the points are the nodes."""

    def _evidence(
        self, sheet: Sheet, cameras: Sequence[Camera], noise: Scalar, positions: Points, leniency: Scalar
    ) -> Evidence:
        count, weights = sheet.node_count, None if self.weights is None else as_floats(self.weights)
        if self.pixels.shape != (shape := (len(cameras), count if weights is None else len(weights), 2)):
            raise InputError(f"the pixels need the shape {shape}, not {self.pixels.shape}")
        pixels, slopes = projected(cameras, positions if weights is None else positions @ weights.T)
        measured = as_floats(self.pixels).mT
        known = jnp.isfinite(measured).all(axis=1)
        residuals = jnp.where(known[:, None], measured, pixels) - pixels
        squares = jnp.square(residuals).sum(axis=1)
        weighted = slopes * (known / (noise**2 + squares / (_STRAY * leniency) ** 2))[:, None, None]
        blocks = (weighted[:, :, :, None] * slopes[:, :, None]).sum(axis=(0, 1))
        pull = (weighted * residuals[:, :, None]).sum(axis=(0, 1))
        if weights is None:
            information = blocks[:, :, :, None] * jnp.eye(count, dtype=blocks.dtype)
        else:
            information, pull = (blocks[:, :, None] * weights.T) @ weights, pull @ weights
        misses = jnp.where(known, jnp.sqrt(jax.lax.stop_gradient(squares)), jnp.nan)
        return Evidence(information.transpose(0, 2, 1, 3).reshape(3 * count, -1), pull.ravel(), misses)


def projected(
    cameras: Sequence[Camera], points: Float[Array, "3 points"]
) -> tuple[Float[Array, "cameras 2 points"], Float[Array, "cameras 2 3 points"]]:
    """The pixels, and their slopes."""
    pixels = jnp.stack([camera.project(points.T).T for camera in cameras])
    return pixels, jnp.stack([jax.vmap(jax.jacfwd(camera.project), 1, 2)(points) for camera in cameras])
