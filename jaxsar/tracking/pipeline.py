"""The one path that every frame takes, as named stages."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar, as_floats, choose, full_precision
from jaxsar.filters.status import Status
from jaxsar.takes.take import Frame
from jaxsar.tracking.association.assignment import UNMATCHED, gather, matched
from jaxsar.tracking.association.matching import Association, AssociationMemory
from jaxsar.tracking.completion import ShapeMemory
from jaxsar.tracking.dense import DenseEstimator
from jaxsar.tracking.estimator import Estimator, Prediction, Sightings, Update
from jaxsar.tracking.faults import FaultMemory, link_lengths, unswapped
from jaxsar.tracking.forecasting import forecast_from, observation
from jaxsar.tracking.gate import Gate, GateMemory, Verdict, squared_distances, typical_value
from jaxsar.tracking.learning.learner import Learner, Surroundings
from jaxsar.tracking.noise_adaptation import NoiseAdaptation
from jaxsar.tracking.recovery import MAX_BLIND_STEPS, completed, has_diverged, status_of
from jaxsar.tracking.results import Forecast, Report, TrackerState
from jaxsar.tracking.shared_gain import SharedGainEstimator, no_gain

Cloud = Float[Array, "points channels"]
_PULL_BESIDE_A_MODEL = 0.1


class Pipeline(eqx.Module):
    """A tracker's parts, worked out once, outside the loop over frames."""

    estimator: Estimator
    gate: Gate | None
    learner: Learner | None
    forecast_steps: int = eqx.field(static=True)

    @property
    def _sharing(self) -> DenseEstimator | None:
        estimator = self.estimator
        return estimator if isinstance(estimator, DenseEstimator) and estimator.gain_lifetime else None

    def init(self) -> TrackerState:
        """The state before the first frame."""
        dynamics = self.estimator.dynamics
        zero, tracked, markers = jnp.zeros(()), len(dynamics.nodes), dynamics.cloth.mesh.node_count
        belief = self.estimator.start(dynamics.cloth.rest_positions[dynamics.nodes].T, jnp.zeros(tracked, bool))
        cloth, rest = dynamics.cloth, dynamics.cloth.rest_positions.T
        # A tracker that trusts every reading has no faults to look for, and the cloth model places its hidden markers.
        inspects = self.gate is not None and dynamics.sensor.reads_positions and self.learner is not None
        completes = inspects or not self.estimator.uses_cloth_model
        report = Report(
            status=jnp.int8(Status.WAITING),
            outliers=jnp.zeros(markers, bool),
            surprise=zero,
            log_likelihood=zero,
            matches=jnp.full(markers, UNMATCHED, jnp.int32),
            fallback=zero + (not self.estimator.uses_cloth_model),
        )
        return TrackerState(
            belief=belief,
            time=zero,
            blind_for=zero + jnp.inf,
            gate=GateMemory.blank(tracked),
            noise=NoiseAdaptation.calm(len(dynamics.observe(belief.mean)) // tracked, tracked),
            association=AssociationMemory.blank(markers),
            report=report,
            gain=no_gain(tracked, len(belief.mean)) if self._sharing else None,
            faults=FaultMemory.of(cloth) if inspects else None,
            shape=ShapeMemory.of(rest, cloth.mesh.neighbours) if completes else None,
            learning=self.learner and self.learner.init(markers),
        )

    @full_precision
    def absorb(self, state: TrackerState, frame: Frame, horizon: Scalar) -> TrackerState:
        """All stages but the forecast. The learner works towards the `horizon`."""
        points, dt = map(as_floats, frame)
        clock = _Clock.of(state, dt, self.estimator.max_step)
        after, sightings, jumped = self._filtered(state, points, clock)
        after = _complete(self.estimator, state, after, sightings, clock)
        return self._learn(state, after, sightings, jumped, clock, horizon)

    @full_precision
    def forecast(self, state: TrackerState, horizon: Scalar, uncertainty: bool = False) -> Forecast:
        return forecast_from(self.estimator, state, horizon, self.forecast_steps, uncertainty)

    def step(
        self, state: TrackerState, frame: Frame, horizon: Scalar, uncertainty: bool = False
    ) -> tuple[TrackerState, Forecast]:
        state = self.absorb(state, frame, horizon)
        return state, self.forecast(state, horizon, uncertainty)

    def _filtered(self, state: TrackerState, points: Cloud, clock: "_Clock") -> "_Filtered":
        """With the last gain, where that is allowed and suits the frame."""
        if state.gain is None or self._sharing is None or not self.estimator.dynamics.sensor.is_labelled:
            return _stages(self.estimator, self.gate, state, points, clock)
        shared = SharedGainEstimator.of(self._sharing, state.gain, state.belief.mean, state.time, clock.dt)
        _, sightings = _associate(shared, state, _predict(shared, state, clock), points, clock)
        return jax.lax.cond(
            shared.suits(_inspect(shared, state, sightings, clock)[1], self.gate, clock.dt),
            lambda: _stages(shared, self.gate, state, points, clock),
            lambda: _stages(self.estimator, self.gate, state, points, clock),
        )

    def _learn(
        self,
        before: TrackerState,
        after: TrackerState,
        sightings: Sightings,
        jumped: Bool[Array, ""],
        clock: "_Clock",
        horizon: Scalar,
    ) -> TrackerState:
        if self.learner is None or before.learning is None:
            return after
        estimator, dynamics, cloth = self.estimator, self.estimator.dynamics, self.estimator.dynamics.cloth
        estimate = dynamics.unpack(after.belief.mean, after.time)[0].positions.T
        readings, seen = (
            dynamics.on_all_nodes(sightings.positions, estimate),
            dynamics.on_all_nodes(sightings.seen, False),
        )
        around = Surroundings(cloth.mesh.neighbours, cloth.upwards, cloth.is_free)
        shown = observation(before.learning, after, readings, seen, estimate, jumped, clock.bridged)
        learning, modelled = self.learner.observe(before.learning, shown, horizon, around), None
        if estimator.uses_cloth_model:
            modelled = estimator.forecast(after.belief.mean, after.time, learning.horizon, self.forecast_steps).T
        learning = self.learner.issue(learning, modelled, after.report.status == Status.TRACKING, around)
        share = learning.model_share * estimator.uses_cloth_model
        return after._replace(learning=learning, report=after.report._replace(fallback=1 - share))


class _Filtered(NamedTuple):
    state: TrackerState
    sightings: Sightings
    """Without the faulty markers."""
    jumped: Bool[Array, ""]


class _Clock(NamedTuple):
    dt: Float[Array, ""]
    blind_for: Float[Array, ""]
    stale: Bool[Array, ""]
    """The pause since the last marker is too long for the model to bridge."""

    @classmethod
    def of(cls, state: TrackerState, dt: Float[Array, ""], max_step: float) -> "_Clock":
        # A step that runs backwards or is NaN counts as a long pause.
        blind_for = state.blind_for + jnp.where(dt >= 0, dt, jnp.inf)
        return cls(dt=dt, blind_for=blind_for, stale=blind_for > MAX_BLIND_STEPS * max_step)

    @property
    def bridged(self) -> Float[Array, ""]:
        return jnp.where(self.stale, 0, self.dt)


def _stages(estimator: Estimator, gate: Gate | None, state: TrackerState, points: Cloud, clock: _Clock) -> _Filtered:
    prediction = _predict(estimator, state, clock)
    association, sightings = _associate(estimator, state, prediction, points, clock)
    faults, sightings = _inspect(estimator, state, sightings, clock)
    verdict = _gate(gate, state, sightings, clock)
    update = _update(estimator, prediction, sightings, verdict, clock)
    after = _recover(
        estimator, state._replace(faults=faults), prediction, association, sightings, verdict, update, clock
    )
    return _Filtered(after, sightings, verdict.jumped)


def _predict(estimator: Estimator, state: TrackerState, clock: _Clock) -> Prediction:
    return estimator.predict(state.belief, state.time, clock.bridged, state.noise.extra_noise())


def _associate(
    estimator: Estimator, state: TrackerState, prediction: Prediction, points: Cloud, clock: _Clock
) -> tuple[Association, Sightings]:
    dynamics, mean, sensor = estimator.dynamics, prediction.belief.mean, estimator.dynamics.sensor
    expected = sensor.read(dynamics.unpack(mean, state.time + clock.bridged)[0].positions.T)
    spread = dynamics.on_all_nodes(prediction.spread, 0.0)
    memory = state.association
    if sensor.is_labelled and state.faults is not None:
        spacing = jnp.where(clock.stale, jnp.inf, link_lengths(dynamics.cloth).min(axis=0))
        memory = memory._replace(columns=unswapped(memory.columns, points.T, expected, spacing))
        points = points[memory.columns]
    association = sensor.associate(dynamics.cloth, memory, expected, spread, points, clock.bridged, clock.stale)
    if sensor.is_labelled:
        association = association._replace(matches=jnp.where(matched(association.matches), memory.columns, UNMATCHED))
    readings = dynamics.tracked((points if sensor.is_labelled else gather(points, association.matches)).T)
    seen = jnp.isfinite(readings).all(axis=0)
    readings = jnp.where(seen, readings, 0)
    residuals = jnp.where(seen, readings - sensor.read(dynamics.positions(mean)), 0)
    return association, Sightings(
        readings=readings,
        residuals=residuals,
        squares=squared_distances(residuals, prediction.spread),
        seen=seen,
        positions=sensor.locate(readings, dynamics.positions(state.belief.mean)),
    )


def _inspect(
    estimator: Estimator, state: TrackerState, sightings: Sightings, clock: _Clock
) -> tuple[FaultMemory | None, Sightings]:
    """A faulty marker counts as hidden from here on."""
    if state.faults is None:
        return None, sightings
    dynamics, rest = estimator.dynamics, estimator.dynamics.cloth.rest_positions.T
    readings, expected = (
        dynamics.on_all_nodes(part, rest) for part in (sightings.positions, dynamics.positions(state.belief.mean))
    )
    seen, neighbours = dynamics.on_all_nodes(sightings.seen, False), dynamics.cloth.mesh.neighbours
    faults = state.faults.after(readings, seen, expected, rest, neighbours, clock.bridged)
    sound = ~dynamics.tracked(faults.faulty)
    return faults, jax.tree.map(lambda part: part * sound, sightings)


def _gate(gate: Gate | None, state: TrackerState, sightings: Sightings, clock: _Clock) -> Verdict:
    if gate is None:
        return Verdict(doubt=jnp.zeros_like(sightings.squares), jumped=jnp.zeros((), bool), memory=state.gate)
    return gate.judge(state.gate, sightings.squares, typical_value(sightings.squares, sightings.seen), clock.dt)


def _update(
    estimator: Estimator, prediction: Prediction, sightings: Sightings, verdict: Verdict, clock: _Clock
) -> Update:
    """When all markers jump, the positions follow them and the velocities stay."""
    mean = prediction.belief.mean
    moved = mean.at[: sightings.positions.size].set(completed(estimator.dynamics, mean, sightings).ravel())
    belief = prediction.belief._replace(mean=jnp.where(verdict.jumped, moved, mean))
    return estimator.update(prediction._replace(belief=belief), sightings, verdict.doubt, clock.dt)


def _recover(
    estimator: Estimator,
    state: TrackerState,
    prediction: Prediction,
    association: Association,
    sightings: Sightings,
    verdict: Verdict,
    update: Update,
    clock: _Clock,
) -> TrackerState:
    """The state after the frame: the update, or a new start where that failed or the pause was too long."""
    dynamics, seen = estimator.dynamics, sightings.seen
    diverged = association.relabelled | has_diverged(estimator, prediction, sightings, update.belief)
    status, restart = status_of(clock.stale, diverged, seen.any()), clock.stale | diverged
    left_out = state.faults is not None and state.faults.faulty & matched(association.matches)
    report = Report(
        status=status,
        outliers=dynamics.on_all_nodes(verdict.outliers & seen & ~restart, False) | left_out,
        surprise=jnp.where(restart, 0, update.squared_distance / jnp.maximum(len(sightings.readings) * seen.sum(), 1)),
        log_likelihood=jnp.where(restart, 0, update.log_likelihood),
        matches=association.matches,
        fallback=state.report.fallback,
    )
    fresh = estimator.start(completed(dynamics, state.belief.mean, sightings), seen)
    noise = state.noise.after(sightings.residuals, sightings.squares, clock.dt)
    gain, ordinary = update.gain, (status == Status.TRACKING) & ~verdict.outliers.any()
    return state._replace(
        belief=choose(restart, fresh, update.belief),
        time=state.time + jnp.where(clock.dt >= 0, clock.dt, 0),
        blind_for=jnp.where(seen.any(), 0, clock.blind_for),
        gate=choose(restart, GateMemory.blank(len(seen)), verdict.memory),
        noise=choose(restart, NoiseAdaptation.calm(*sightings.residuals.shape), noise),
        association=association.memory,
        report=report,
        gain=gain and gain._replace(age=jnp.where(ordinary, gain.age, jnp.inf)),
    )


def _complete(
    estimator: Estimator, before: TrackerState, after: TrackerState, sightings: Sightings, clock: _Clock
) -> TrackerState:
    """Neighbours place the faulty markers, and the hidden ones too if no cloth model does."""
    if after.shape is None:
        return after
    dynamics, mean, neighbours = estimator.dynamics, after.belief.mean, estimator.dynamics.cloth.mesh.neighbours
    positions, velocities = (part.T for part in dynamics.unpack(mean, after.time)[0][:2])
    seen = dynamics.on_all_nodes(sightings.seen, True)
    faulty, was_faulty = (seen & False if at.faults is None else at.faults.faulty for at in (after, before))
    wanted = _PULL_BESIDE_A_MODEL * faulty if estimator.uses_cloth_model else 1.0 * ~seen
    at_once = (faulty & ~was_faulty) | (after.report.status == Status.STARTED)
    shape = after.shape.after(
        positions, seen & ~after.report.outliers, (faulty & ~was_faulty).any(), neighbours, clock.bridged
    )
    shape, *parts = jax.lax.cond(
        wanted.any() & seen.any(),
        lambda: shape.completed(positions, velocities, seen, wanted, at_once, neighbours, clock.bridged),
        lambda: (shape, positions, velocities),
    )
    # The unknown force on a marker that has just been found faulty is that of its fall.
    forces = mean.reshape(dynamics.parts, 3, -1)[2:] * ~dynamics.tracked(faulty & ~was_faulty)
    mean = jnp.concatenate([dynamics.tracked(jnp.stack(parts)), forces]).ravel()
    return after._replace(shape=shape, belief=after.belief._replace(mean=mean))
