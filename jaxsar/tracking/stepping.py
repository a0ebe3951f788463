"""Take one frame: by the full filter or by its last gain, with the fallback alongside."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsar.filters.status import Status
from jaxsar.numerics import full_precision
from jaxsar.tracking.association.assignment import gather, labelled_matches
from jaxsar.tracking.dynamics import ClothDynamics
from jaxsar.tracking.estimation import absorb
from jaxsar.tracking.gate import Gate, GateMemory, typical_value
from jaxsar.tracking.results import TrackerState

if TYPE_CHECKING:
    from jaxsar.tracking.tracker import ClothTracker

_MAX_DOUBT_FOR_OLD_GAIN = 0.5


@full_precision
def advance(
    tracker: "ClothTracker", dynamics: ClothDynamics, state: TrackerState, points: Array, dt: Array, unlabelled: bool
) -> TrackerState:
    after = _absorb_thriftily(tracker, dynamics, state, points, dt, unlabelled)
    if tracker.gate is None:
        return after
    running = (after.report.status != Status.STARTED) & (after.report.status != Status.WAITING)
    before = dynamics.unpack(state.belief.mean, state.time)[0]
    fallback = state.fallback.after(
        before, gather(points, jnp.asarray(after.report.matches)), dt, after.report.surprise, running
    )
    return after._replace(fallback=fallback, report=after.report._replace(fallback=fallback.share))


def _absorb_thriftily(
    tracker: "ClothTracker", dynamics: ClothDynamics, state: TrackerState, points: Array, dt: Array, unlabelled: bool
) -> TrackerState:
    """`absorb`, unless the last gain is fresh and the frame is like the last: the same markers, none of them odd."""
    if unlabelled or (gain := state.gain) is None:
        return absorb(tracker, dynamics, state, points, dt, unlabelled)
    step, own = dt / tracker.substeps, points.T[:, dynamics.nodes]
    times, seen = state.time + step * jnp.arange(tracker.substeps), jnp.isfinite(own).all(axis=0)
    mean, _ = jax.lax.scan(lambda at, now: (dynamics.transition(at, now, step), None), state.belief.mean, times)
    residuals = jnp.where(seen, jnp.nan_to_num(own) - dynamics.observe(mean).reshape(3, -1), 0)
    squares, gate = gain.squares(residuals), tracker.gate or Gate()
    typical = typical_value(squares, seen)
    verdict = gate.judge(GateMemory.blank(len(seen)), squares, typical, dt)
    ordinary = (verdict.doubt < _MAX_DOUBT_FOR_OLD_GAIN).all() & ~verdict.jumped & jnp.isfinite(mean).all()

    def by_the_old_gain() -> TrackerState:
        change, distance, log_likelihood = gain.correction(residuals)
        matches = labelled_matches(points)
        return state._replace(
            belief=state.belief._replace(mean=mean + change),
            time=state.time + dt,
            gate_memory=gate.judge(state.gate_memory, squares, typical, dt).memory,
            agitation=state.agitation.after(residuals, squares, dt),
            report=state.report._replace(
                surprise=distance / (3 * seen.sum()), log_likelihood=log_likelihood, matches=matches
            ),
            gain=gain._replace(age=gain.age + dt),
        )

    suits = ordinary & gain.suits(seen, dt, tracker.gain_lifetime) & (step <= tracker.max_step)
    return jax.lax.cond(suits, by_the_old_gain, lambda: absorb(tracker, dynamics, state, points, dt))
