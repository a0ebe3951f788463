"""Run any filter over a whole series, forwards, and smooth it backwards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.compilation import tuned_jit
from jaxsar.errors import InputError
from jaxsar.filters.gaussian import Gaussian, factorise, gram, guarded
from jaxsar.filters.interface import Filter
from jaxsar.filters.kalman import GaussianFilter
from jaxsar.filters.model import StateSpaceModel
from jaxsar.filters.update import Innovation
from jaxsar.linalg import solve_factorised
from jaxsar.numerics import Scalar, as_floats, full_precision, require_count, require_positive, require_shape

PerFrame = Float[Array, " frames"]


class Filtered(NamedTuple):
    beliefs: Any
    """What `keep` returned for each frame, stacked: by default, a `Gaussian`."""
    innovations: Innovation
    last: Any
    """The filter's own belief after the last frame."""

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.innovations.log_likelihood.sum(axis=-1)


def _whole(belief: Gaussian) -> Gaussian:
    return belief


def run_filter(
    filter: Filter,
    model: StateSpaceModel,
    start: Gaussian,
    measurements: Any,
    dt: Any,
    *,
    substeps: int = 1,
    keep: Callable[[Gaussian], Any] = _whole,
) -> Filtered:
    """For each row of `measurements`, predict by `dt` in `substeps` equal parts and then update.

    `start` is the belief at time zero, one step before the first row. `dt` is one number or one for each row. NaN
    marks a missing entry. `keep` chooses what is stored for each frame.
    """
    measurements = as_floats(measurements)
    if measurements.ndim != 2:
        raise InputError(f"measurements need one row a frame, but have shape {measurements.shape}")
    start = Gaussian(*map(as_floats, start))
    return _run(filter, model, start, measurements, _steps(dt, len(measurements), substeps), substeps, keep)


def smooth(
    filter: GaussianFilter, model: StateSpaceModel, filtered: Gaussian, dt: Any, *, substeps: int = 1
) -> Gaussian:
    """Rauch-Tung-Striebel smoothing of the beliefs from `run_filter`, with the same `dt` and `substeps`."""
    if not isinstance(filter, GaussianFilter):
        raise InputError("smoothing needs a Kalman filter")
    if not isinstance(filtered, Gaussian):
        raise InputError("smoothing needs every mean and covariance: pass run_filter(...).beliefs, without `keep`")
    return _smooth(filter, model, filtered, _steps(dt, len(filtered.mean), substeps), substeps)


def _steps(dt: Any, frames: int, substeps: int) -> PerFrame:
    require_count("substeps", substeps, 100_000)
    require_positive("dt", dt, or_zero=True)
    dt = as_floats(dt)
    if dt.ndim:
        require_shape("dt", dt, frames)
    return jnp.broadcast_to(dt, (frames,))


def _predict_in_parts(
    filter: Filter, model: StateSpaceModel, belief: Gaussian, time: Scalar, dt: Scalar, parts: int
) -> tuple[Gaussian, tuple[Gaussian, Float[Array, " parts"]]]:
    """The final belief, and the belief and the time from which each part started."""

    def part(belief: Gaussian, time: Array) -> tuple[Gaussian, tuple[Gaussian, Array]]:
        return filter.predict(model, belief, dt / parts, time), (belief, time)

    return jax.lax.scan(part, belief, time + dt / parts * jnp.arange(parts))


@tuned_jit
def _run(
    filter: Filter,
    model: StateSpaceModel,
    start: Gaussian,
    measurements: Float[Array, "frames measured"],
    steps: PerFrame,
    substeps: int,
    keep: Callable[[Gaussian], Any],
) -> Filtered:
    def frame(belief: Gaussian, row: tuple[Array, Array, Array]) -> tuple[Gaussian, tuple[Any, Innovation]]:
        measurement, time, dt = row
        belief, _ = _predict_in_parts(filter, model, belief, time, dt, substeps)
        belief, innovation = filter.update(model, belief, measurement)
        return belief, (keep(filter.moments(belief)), innovation)

    last, (beliefs, innovations) = jax.lax.scan(
        frame, filter.begin(start), (measurements, jnp.cumsum(steps) - steps, steps)
    )
    return Filtered(beliefs, innovations, last)


@tuned_jit
@full_precision
def _smooth(
    filter: GaussianFilter, model: StateSpaceModel, filtered: Gaussian, steps: PerFrame, substeps: int
) -> Gaussian:
    def step_back(later: Gaussian, belief: Gaussian, time: Scalar, dt: Scalar) -> Gaussian:
        factor = factorise(belief.covariance)
        moved = filter.linearise(model.transition_near(belief.mean, time, dt), belief.mean, factor)
        noise = model.process_noise(belief.mean, dt) + gram(moved.residual)
        gain = solve_factorised(factorise(gram(moved.slope) + noise), moved.slope @ factor.T).T
        covariance = gram(factor - gain @ moved.slope) + gain @ (noise + later.covariance) @ gain.T
        return Gaussian(belief.mean + gain @ (later.mean - moved.mean), guarded(covariance))

    def frame(later: Gaussian, row: tuple[Gaussian, Array, Array]) -> tuple[Gaussian, Gaussian]:
        belief, time, dt = row
        _, parts = _predict_in_parts(filter, model, belief, time, dt, substeps)
        later, _ = jax.lax.scan(
            lambda at, part: (step_back(at, *part, dt / substeps), None), later, parts, reverse=True
        )
        return later, later

    last = jax.tree.map(lambda values: values[-1], filtered)
    rows = jax.tree.map(lambda values: values[:-1], filtered), jnp.cumsum(steps)[:-1], steps[1:]
    _, earlier = jax.lax.scan(frame, last, rows, reverse=True)
    return jax.tree.map(lambda values, end: jnp.concatenate([values, end[None]]), earlier, last)
