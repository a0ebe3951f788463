"""Work about a local origin, which the host subtracts and adds in float64. At 4,000 km, float32 has steps of 0.25 m."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.core.numerics import as_floats, is_traced

Origin = tuple[float, float, float]
ZERO: Origin = (0.0, 0.0, 0.0)
FAR = 1e3
"""Within so many metres of zero, float32 rounds by 0.03 mm at most."""
_SAMPLED_POINTS = 10_000


def as_origin(values: Any) -> Origin:
    x, y, z = map(float, values)
    return x, y, z


def as_place(values: Any) -> Any:
    """JAX's floats, unless they would round a place on a map before its origin is subtracted."""
    if is_traced(values) or isinstance(values, jax.Array) or not (np.abs(np.asarray(values, float)) > FAR).any():
        return as_floats(values)
    return np.asarray(values, float)


def local_origin(points: Any, usual: Origin = ZERO) -> Origin:
    """The `usual` one, unless most points are far from it and JAX is in float32. Then it lies among them."""
    if jnp.result_type(float) != jnp.float32 or is_traced(points) or np.shape(points)[-1:] != (3,):
        return usual
    points = np.asarray(points).reshape(-1, 3)
    seen = np.flatnonzero(np.isfinite(points).all(axis=1))
    points = points[seen[:: 1 + len(seen) // _SAMPLED_POINTS]]
    if 2 * (np.abs(points - usual) > FAR).any(axis=1).sum() <= len(points):
        return usual
    return as_origin(np.round(np.median(points, axis=0)))


def to_local(points: Any, origin: Origin) -> Any:
    """Counted from the origin."""
    if origin == ZERO:
        return points
    if getattr(points, "dtype", None) == np.float32:
        warn_of_float32(max(map(abs, origin)), "Pass the positions as NumPy's float64, outside any jit")
    return points - np.array(origin) if is_traced(points) else np.asarray(points, float) - origin


def to_world(points: Any, origin: Origin) -> Any:
    """Undo `to_local`. Only NumPy can hold the result, so a traced one gets a warning."""
    if origin == ZERO:
        return points
    if not is_traced(points):
        return np.asarray(points, float) + origin
    if points.dtype == np.float32:
        warn_of_float32(max(map(abs, origin)), "Call it outside any jit, or subtract a local origin yourself")
    return points + np.array(origin)


def frame_about(points: Any, origin: Origin) -> Any:
    """`to_local` for a pure step, which cannot choose another origin if this one is far from the points."""
    points = to_local(points, origin)
    warn_if_far(points, "Use run, or give the tracker an origin near the markers")
    return points


def is_too_coarse(sizes: Any, variances: Any) -> Any:
    """Whether float32 rounds values of these sizes by a share of the noise that a filter would notice."""
    return (sizes > FAR) & (np.spacing(np.float32(sizes)) > 0.1 * np.sqrt(variances))


def warn_if_far(points: Any, remedy: str) -> None:
    """For points that are about to be rounded to JAX's floats as they are."""
    if (origin := local_origin(points)) != ZERO:
        warn_of_float32(max(map(abs, origin)), remedy)


def warn_of_float32(size: float, remedy: str) -> None:
    # One text for all sizes with the same step, so that Python shows it once.
    step = np.spacing(np.float32(size))
    warnings.warn(f"this far from zero, float32 rounds to steps of {step:.2g}. {remedy}.", stacklevel=4)
