"""What the files of a moving mesh share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.model import Cloth
from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io.files import PathLike


def as_motion(
    path: PathLike, cloth: Cloth, times: Any, positions: Any
) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, "frames nodes 3"]]:
    """The times count from the first."""
    times, positions = np.asarray(times, float), np.asarray(positions)
    if times.ndim != 1 or positions.shape != (len(times), cloth.mesh.node_count, 3) or len(times) == 0:
        raise InputError(f"positions must have shape (frames, {cloth.mesh.node_count}, 3), with a time for each frame")
    if not np.isfinite(positions).all() or not (np.diff((times - times[0]).astype(np.float32)) > 0).all():
        raise InputError(f"{path} is not written, because a position is not a number or the times do not rise")
    return times - times[0], positions


def corner_uv(cloth: Cloth, given: Any) -> Float[np.ndarray, "triangles 3 2"] | None:
    """Unless given, they span the flat cloth. Here v runs down the picture."""
    triangles, pattern = cloth.mesh.triangles, cloth.pattern
    if given is not None:
        if np.shape(given) != (len(triangles), 3, 2) or not np.isfinite(given).all():
            raise InputError(f"uv must be numbers of shape ({len(triangles)}, 3, 2), but has shape {np.shape(given)}")
        return np.asarray(given)
    if len(triangles) == 0:
        return None
    if cloth.flat_positions is not None:
        flat = np.asarray(cloth.flat_positions)[triangles]
    elif pattern is not None and pattern.shape[-1] == 2:
        flat = np.asarray(pattern)
    else:
        return None if cloth.mesh.grid_nodes is None else Surface.of(cloth).marker_uv[triangles]
    return (flat - flat.min(axis=(0, 1))) / np.maximum(np.ptp(flat, axis=(0, 1)), 1e-9)
