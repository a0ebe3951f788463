"""Absorb one frame: predict, check the markers, update, and begin again where that fails."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.filters.gaussian import Gaussian, diagonal
from jaxsar.filters.status import Status
from jaxsar.numerics import Scalar, choose, full_precision
from jaxsar.tracking.association.assignment import UNMATCHED, gather, labelled_matches
from jaxsar.tracking.association.matching import Association, AssociationMemory, associate
from jaxsar.tracking.dynamics import ClothDynamics
from jaxsar.tracking.fallback import Fallback
from jaxsar.tracking.gate import GateMemory, marker_blocks, same_marker, squared_distances, typical_value
from jaxsar.tracking.noise_adaptation import NoiseAdaptation
from jaxsar.tracking.results import Report, TrackerState
from jaxsar.tracking.shared_gain import GainMemory

if TYPE_CHECKING:
    from jaxsar.tracking.tracker import ClothTracker

# A pause of more steps than this is not bridged by the model.
MAX_BLIND_STEPS = 50
# The cloth is lost when most markers are this many standard deviations off, and a whole spring's length.
_LOST_DEVIATIONS = 30.0
_MAX_SPEED = 50.0
Points = Float[Array, "3 tracked"]


def blank_state(dynamics: ClothDynamics, keeps_gain: bool) -> TrackerState:
    """Before the first frame."""
    zero, tracked, markers = jnp.zeros(()), len(dynamics.nodes), dynamics.cloth.mesh.node_count
    belief = _starting_belief(dynamics, dynamics.cloth.rest_positions[dynamics.nodes].T, jnp.zeros(tracked, bool))
    report = Report(
        jnp.int8(Status.WAITING), jnp.zeros(markers, bool), zero, zero, jnp.full(markers, UNMATCHED, jnp.int32), zero
    )
    memories = (
        GateMemory.blank(tracked),
        NoiseAdaptation.calm(tracked),
        AssociationMemory.blank(markers),
        Fallback.blank(markers),
    )
    gain = GainMemory.blank(tracked, len(belief.mean)) if keeps_gain else None
    return TrackerState(belief, zero, zero + jnp.inf, *memories, report, gain)


def _starting_belief(dynamics: ClothDynamics, positions: Points, seen: Bool[Array, " tracked"]) -> Gaussian:
    """At these positions with no motion, and less sure of the markers that were not seen."""
    variances = dynamics.noise.start_variances
    rest = len(variances) - positions.size
    vagueness = jnp.pad(jnp.tile(jnp.where(seen, 1, 100), 3), (0, rest), constant_values=1)
    covariance = jnp.eye(len(variances), dtype=variances.dtype) * (variances * vagueness)
    return Gaussian(jnp.pad(positions.ravel(), (0, rest)), covariance)


@full_precision
def absorb(
    tracker: "ClothTracker",
    dynamics: ClothDynamics,
    state: TrackerState,
    points: Float[Array, "points 3"],
    dt: Scalar,
    unlabelled: bool = False,
) -> TrackerState:
    # A step that runs backwards or is NaN counts as a long pause.
    blind_for = state.blind_for + jnp.where(dt >= 0, dt, jnp.inf)
    stale = blind_for > MAX_BLIND_STEPS * tracker.max_step
    if dynamics.unknown_forces is not None:
        dynamics = replace(dynamics, extra_noise=state.agitation.extra_noise())
    elapsed = jnp.where(stale, 0, dt)
    predicted = _predict(tracker, dynamics, state, elapsed)
    noise, count = dynamics.measurement_noise(), 3 * len(dynamics.nodes)
    spread = predicted.covariance[:count, :count] + noise

    if unlabelled:
        expected = dynamics.unpack(predicted.mean, state.time + elapsed)[0].positions
        blocks = dynamics.on_all_nodes(marker_blocks(spread), 0.0)
        labels = associate(tracker.cloth, state.association, expected, blocks, points, elapsed, stale)
        points = gather(points, labels.matches)
    else:
        in_order = labelled_matches(points)
        labels = Association(in_order, jnp.zeros((), bool), state.association)
    points = points.T if dynamics.moving_pins else points.T[:, dynamics.nodes]
    seen = jnp.isfinite(points).all(axis=0)
    points = jnp.where(seen, points, 0)

    residuals = jnp.where(seen, points - dynamics.observe(predicted.mean).reshape(3, -1), 0)
    squares = squared_distances(residuals, spread)
    typical = typical_value(squares, seen)
    far = jnp.square(residuals).sum(axis=0) > dynamics.cloth.springs.rest_length.mean() ** 2
    lost = (typical > _LOST_DEVIATIONS**2) & (2 * far.sum() > seen.sum())
    fresh = _starting_belief(dynamics, _filled(dynamics, state.belief, points, seen), seen)

    memory, outliers = state.gate_memory, jnp.zeros_like(seen)
    if tracker.gate is not None:
        doubt, jumped, memory = tracker.gate.judge(memory, squares, typical, dt)
        noise = noise + spread * same_marker(len(seen)) * jnp.tile(doubt, 3)
        moved = jnp.concatenate([_filled(dynamics, predicted, points, seen).ravel(), predicted.mean[count:]])
        predicted, outliers = predicted._replace(mean=jnp.where(jumped, moved, predicted.mean)), (doubt > 1) | jumped
    belief, innovation = tracker.filter.update(dynamics, predicted, jnp.where(seen, points, jnp.nan).ravel(), noise)

    finite = jnp.isfinite(belief.mean).all() & jnp.isfinite(diagonal(belief.covariance)).all()
    diverged = lost | labels.relabelled | ~finite | (jnp.abs(belief.mean[count : 2 * count]).max() > _MAX_SPEED)
    restart, anything = stale | diverged, seen.any()
    status = jnp.select(
        [stale & ~anything, stale, diverged, ~anything],
        [Status.WAITING, Status.STARTED, Status.DIVERGED, Status.COASTING],
        Status.TRACKING,
    )
    report = Report(
        status.astype(state.report.status.dtype),
        dynamics.on_all_nodes(outliers & seen & ~restart, False),
        jnp.where(restart, 0, innovation.squared_distance / jnp.maximum(3 * seen.sum(), 1)),
        jnp.where(restart, 0, innovation.log_likelihood),
        labels.matches,
        state.report.fallback,
    )
    return TrackerState(
        choose(restart, fresh, belief),
        state.time + jnp.where(dt >= 0, dt, 0),
        jnp.where(anything, 0, blind_for),
        choose(restart, GateMemory.blank(len(seen)), memory),
        choose(restart, NoiseAdaptation.calm(len(seen)), state.agitation.after(residuals, squares, dt)),
        labels.memory,
        state.fallback,
        report,
        state.gain
        and GainMemory.of(predicted.covariance[:count], noise, seen, dt, (status == Status.TRACKING) & ~outliers.any()),
    )


def _predict(tracker: "ClothTracker", dynamics: ClothDynamics, state: TrackerState, dt: Scalar) -> Gaussian:
    """Predict in equal steps: the tracker's substeps, or more where those would be too long."""
    steps = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(dt) / tracker.max_step - 1e-3), tracker.substeps)
    extra, step = (steps - tracker.substeps).astype(int), dt / steps

    # A loop of unknown length has no reverse derivative, so gradients pass over the extra steps unchanged.
    model, before, start, length = jax.lax.stop_gradient((dynamics, state.belief, state.time, step))
    after = jax.lax.fori_loop(
        0, extra, lambda index, at: tracker.filter.predict(model, at, length, start + index * length), before
    )
    belief = jax.tree.map(lambda value, old, new: (value - old) + new, state.belief, before, after)

    def substep(at: Gaussian, index: Array) -> tuple[Gaussian, None]:
        return tracker.filter.predict(dynamics, at, step, state.time + index * step), None

    return jax.lax.scan(substep, belief, extra + jnp.arange(tracker.substeps))[0]


def _filled(dynamics: ClothDynamics, last: Gaussian, points: Points, seen: Bool[Array, " tracked"]) -> Points:
    """The markers, with the hidden ones where they last were, moved along with the others."""
    before = dynamics.observe(last.mean).reshape(3, -1)
    before = jnp.where(jnp.isfinite(before).all(), before, dynamics.cloth.rest_positions[dynamics.nodes].T)
    shift = jnp.where(seen, points - before, 0).sum(axis=1, keepdims=True) / jnp.maximum(seen.sum(), 1)
    return jnp.where(seen, points, before + shift)
