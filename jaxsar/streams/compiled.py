"""A tracker and its state, called with as little Python as can be.

Taking their pytrees apart costs a small cloth as much as its filter does, and no other cloth's thread runs meanwhile.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.backend import quick_options
from jaxsar.filters.status import Status
from jaxsar.takes.take import Frame
from jaxsar.tracking.association.labels import cloud_size, padded
from jaxsar.tracking.results import Forecast, TrackerState
from jaxsar.tracking.tracker import ClothTracker

_Leaves = list[Any]


class Outcome(NamedTuple):
    """A forecast on the host, with what the tracker makes of each marker."""

    positions: Float[np.ndarray, "markers 3"]
    estimate: Float[np.ndarray, "markers 3"]
    status: Status
    matches: Int[np.ndarray, " markers"]
    outliers: Bool[np.ndarray, " markers"]
    faulty: Bool[np.ndarray, " markers"]


class CompiledTracker:
    def __init__(self, tracker: ClothTracker, modes: list[bool]) -> None:
        """It compiles a step for each value of `unlabelled` in `modes`."""
        arrays, others = eqx.partition(tracker, eqx.is_array)
        (arrays, of_tracker), (self._state, self._of_state) = map(jax.tree.flatten, (arrays, tracker.init()))
        self._arrays, self._count, self._float = (
            jax.device_put(arrays),
            tracker.cloth.mesh.node_count,
            jnp.result_type(float),
        )

        def whole(arrays: _Leaves, state: _Leaves) -> tuple[ClothTracker, TrackerState]:
            return eqx.combine(of_tracker.unflatten(arrays), others), self._of_state.unflatten(state)

        def step(
            arrays: _Leaves, state: _Leaves, points: Array, times: Array, unlabelled: bool
        ) -> tuple[_Leaves, Array]:
            tracker, before = whole(arrays, state)
            after, forecast = tracker.step(before, Frame(points, times[0]), unlabelled=unlabelled, horizon=times[1])
            # Of the same types as before, weak or not, so that the second frame needs no program of its own.
            return [jax.lax.convert_element_type(each, each.dtype) for each in jax.tree.leaves(after)], _table(
                after, forecast
            )

        def forecast(arrays: _Leaves, state: _Leaves, horizon: Array) -> Array:
            tracker, now = whole(arrays, state)
            return _table(now, tracker.forecast(now, horizon))

        self._step = jax.jit(step, static_argnums=4, compiler_options=quick_options())
        self._forecast = jax.jit(forecast, compiler_options=quick_options())
        self._state = first = [jnp.asarray(np.asarray(each)) for each in self._state]
        for unlabelled in modes:
            self.step(np.asarray(tracker.cloth.rest_positions), 0.01, tracker.horizon, unlabelled)
            self.forecast(tracker.horizon)
            self._state = first

    @property
    def state(self) -> TrackerState:
        return self._of_state.unflatten(self._state)

    def step(self, points: Float[np.ndarray, "points 3"], dt: float, horizon: float, unlabelled: bool) -> Outcome:
        points = np.asarray(points, self._float)
        points = padded(points, cloud_size(self._count)) if unlabelled else points
        times = np.array([dt, horizon], self._float)
        self._state, table = self._step(self._arrays, self._state, points, times, unlabelled)
        return _outcome(table)

    def forecast(self, horizon: float) -> Outcome:
        return _outcome(self._forecast(self._arrays, self._state, np.array(horizon, self._float)))


def _table(state: TrackerState, forecast: Forecast) -> Float[Array, "markers 10"]:
    """One array comes to the host sooner than six."""
    report = forecast.report
    flags = report.status, report.matches, report.outliers, state.trust.faulty
    return jnp.column_stack([forecast.positions, forecast.estimate, *jnp.broadcast_arrays(*flags)])


def _outcome(table: Float[Array, "markers 10"]) -> Outcome:
    columns = np.asarray(table)
    status, matches, outliers, faulty = columns[:, 6:].T.astype(int)
    return Outcome(columns[:, :3].copy(), columns[:, 3:6].copy(), Status(status[0]), matches, outliers > 0, faulty > 0)
