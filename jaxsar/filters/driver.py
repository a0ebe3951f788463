"""Run any filter over a whole series, forwards, and smooth it backwards."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.backend import tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.linalg import solve_factorised
from jaxsar.core.numerics import (
    Scalar,
    as_floats,
    full_precision,
    is_traced,
    require_count,
    require_positive,
    require_shape,
)
from jaxsar.core.origins import FAR, is_too_coarse, warn_of_float32
from jaxsar.filters.gaussian import Gaussian, factorise, gram, guarded
from jaxsar.filters.interface import Filter
from jaxsar.filters.kalman import GaussianFilter
from jaxsar.filters.model import StateSpaceModel
from jaxsar.filters.update import Innovation
from jaxsar.filters.wrapping import nearest, unwrapped

PerFrame = Float[Array, " frames"]
Stacks = dict[str, Array]
_JITTER = 0.05


class Filtered(NamedTuple):
    """The result of `run_filter`."""

    beliefs: Any
    """What `keep` returned after each update, stacked along a first axis of frames. By default it is a `Gaussian`."""
    innovations: Innovation
    """How each measurement compared with its prediction, stacked along a first axis of frames."""
    last: Any
    """The belief after the last frame, in the filter's own form."""

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of all the measurements together."""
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
    inputs: Mapping[str, Any] | None = None,
) -> Filtered:
    """Run a filter over a series of measurements. For each frame it predicts, and then updates.

    Args:
        filter: The filter, such as `ExtendedKalman()`.
        model: The system whose state is estimated.
        start: The belief at time zero, which is one step before the first measurement.
        measurements: The measurements, of shape `(frames, measured)`. NaN marks a missing entry.
        dt: The time step before each frame, in seconds, as one number or of shape `(frames,)`.
        substeps: The number of equal parts into which each prediction is divided.
        keep: A JAX function that takes a frame's `Gaussian` and returns what to store of it. By default the whole mean
            and covariance are stored.
        inputs: Values for fields of the model that change with each frame, such as a control or the noise of a reading.
            It maps each field's name to an array with a first axis of frames. Row k serves the step that ends at frame
            k, and that frame's update.
    """
    measurements = as_floats(measurements)
    if measurements.ndim != 2:
        raise InputError(f"measurements need one row a frame, but have shape {measurements.shape}")
    start = Gaussian(*map(as_floats, start))
    stacks = _stacks(model, inputs, len(measurements))
    steps = _steps(model, stacks, dt, len(measurements), substeps)
    found = _run(filter, model, stacks, start, measurements, steps, substeps, keep)
    _check_precision(measurements, lambda: _at(model, jax.tree.map(lambda stack: stack[0], stacks)).measurement_noise())
    _check_precision(start.mean[None], lambda: filter.moments(found.last).covariance)
    return found


def smooth(
    filter: GaussianFilter,
    model: StateSpaceModel,
    filtered: Gaussian,
    dt: Any,
    *,
    substeps: int = 1,
    inputs: Mapping[str, Any] | None = None,
) -> Gaussian:
    """Improve filtered beliefs with the later measurements, by Rauch-Tung-Striebel smoothing.

    Args:
        filter: One of the Kalman filters. A `ParticleFilter` cannot smooth.
        model: The model that was given to `run_filter`.
        filtered: The `beliefs` that `run_filter` returned, with the default `keep`.
        dt: The time steps that were given to `run_filter`, in seconds, as one number or of shape `(frames,)`.
        substeps: The number of substeps that was given to `run_filter`.
        inputs: The inputs that were given to `run_filter`.

    Returns:
        The smoothed means, of shape `(frames, state)`, and covariances, of shape `(frames, state, state)`.
    """
    if not isinstance(filter, GaussianFilter):
        raise InputError("smoothing needs a Kalman filter")
    if not isinstance(filtered, Gaussian):
        raise InputError("smoothing needs every mean and covariance: pass run_filter(...).beliefs, without `keep`")
    stacks = _stacks(model, inputs, len(filtered.mean))
    return _smooth(filter, model, stacks, filtered, _steps(model, stacks, dt, len(filtered.mean), substeps), substeps)


def _stacks(model: StateSpaceModel, inputs: Mapping[str, Any] | None, frames: int) -> Stacks:
    stacks = model.stacked_fields() | {name: jnp.asarray(values) for name, values in (inputs or {}).items()}
    fields = [field.name for field in dataclasses.fields(model) if not field.metadata.get("static")]
    for name, stack in stacks.items():
        if name not in fields:
            raise InputError(f"{type(model).__name__} has no field {name!r} for an input; it has {', '.join(fields)}")
        if stack.shape[:1] != (frames,):
            raise InputError(f"{name} needs a value for each of the {frames} frames, but has shape {stack.shape}")
    return stacks


def _at(model: StateSpaceModel, values: Stacks) -> StateSpaceModel:
    if not values:
        return model
    return eqx.tree_at(
        lambda whole: [getattr(whole, name) for name in values],
        model,
        [*values.values()],
        is_leaf=lambda at: at is None,
    )


def _check_precision(values: Array, covariance: Callable[[], Array]) -> None:
    """Far from zero, float32 rounds by more than the noise, and the filter does not notice."""
    if values.dtype != jnp.float32 or is_traced(values):
        return
    sizes = np.fmax.reduce(np.abs(np.asarray(values)), initial=0)
    if sizes.max(initial=0) > FAR and not is_traced(spread := covariance()):
        coarse = sizes[is_too_coarse(sizes, np.diagonal(spread))]
        if len(coarse):
            warn_of_float32(coarse.max(), "That is too coarse here; subtract a local origin, or use jax.enable_x64")


def _steps(model: StateSpaceModel, stacks: Stacks, dt: Any, frames: int, substeps: int) -> PerFrame:
    require_count("substeps", substeps, 100_000)
    require_positive("dt", dt, or_zero=True)
    if model.has_fixed_step:
        varies = "transition_matrix" not in stacks and not is_traced(dt) and np.ptp(dt) > _JITTER * np.max(dt)
        if varies or substeps > 1:
            raise InputError(
                f"{type(model).__name__} is for whole steps of one size, so it takes no substeps or uneven dt; give a "
                "transition matrix for each frame, or write a model whose transition uses dt"
            )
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
    stacks: Stacks,
    start: Gaussian,
    measurements: Float[Array, "frames measured"],
    steps: PerFrame,
    substeps: int,
    keep: Callable[[Gaussian], Any],
) -> Filtered:
    def frame(belief: Gaussian, row: tuple[Array, Array, Array, Stacks]) -> tuple[Gaussian, tuple[Any, Innovation]]:
        measurement, time, dt, values = row
        belief, _ = _predict_in_parts(filter, current := _at(model, values), belief, time, dt, substeps)
        belief, innovation = filter.update(current, belief, measurement)
        return belief, (keep(filter.moments(belief)), innovation)

    last, (beliefs, innovations) = jax.lax.scan(
        frame, filter.begin(start), (measurements, jnp.cumsum(steps) - steps, steps, stacks)
    )
    return Filtered(beliefs, innovations, last)


@tuned_jit
@full_precision
def _smooth(
    filter: GaussianFilter, model: StateSpaceModel, stacks: Stacks, filtered: Gaussian, steps: PerFrame, substeps: int
) -> Gaussian:
    def step_back(model: StateSpaceModel, later: Gaussian, belief: Gaussian, time: Scalar, dt: Scalar) -> Gaussian:
        factor, periods = factorise(belief.covariance), model.state_periods
        transition = unwrapped(model.transition_near(belief.mean, time, dt), belief.mean, periods)
        moved = filter.linearise(transition, belief.mean, factor)
        noise = model.process_noise(belief.mean, dt) + gram(moved.residual)
        gain = solve_factorised(factorise(gram(moved.slope) + noise), moved.slope @ factor.T).T
        covariance = gram(factor - gain @ moved.slope) + gain @ (noise + later.covariance) @ gain.T
        mean = belief.mean + gain @ nearest(later.mean - moved.mean, 0, periods)
        return Gaussian(nearest(mean, 0, periods), guarded(covariance))

    def frame(later: Gaussian, row: tuple[Gaussian, Array, Array, Stacks]) -> tuple[Gaussian, Gaussian]:
        belief, time, dt, values = row
        _, parts = _predict_in_parts(filter, current := _at(model, values), belief, time, dt, substeps)
        later, _ = jax.lax.scan(
            lambda at, part: (step_back(current, at, *part, dt / substeps), None), later, parts, reverse=True
        )
        return later, later

    last = jax.tree.map(lambda values: values[-1], filtered)
    ahead = jax.tree.map(lambda values: values[1:], stacks)
    rows = jax.tree.map(lambda values: values[:-1], filtered), jnp.cumsum(steps)[:-1], steps[1:], ahead
    _, earlier = jax.lax.scan(frame, last, rows, reverse=True)
    return jax.tree.map(lambda values, end: jnp.concatenate([values, end[None]]), earlier, last)
