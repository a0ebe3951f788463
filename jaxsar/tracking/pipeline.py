"""The one path that every frame takes: predict, associate, gate, update, recover and forecast."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.filters.status import Status
from jaxsar.numerics import Scalar, as_floats, choose, full_precision
from jaxsar.takes.take import Frame
from jaxsar.tracking.association.assignment import UNMATCHED, gather
from jaxsar.tracking.association.matching import Association, AssociationMemory
from jaxsar.tracking.dense import DenseEstimator
from jaxsar.tracking.estimator import Estimator, Prediction, Sightings, Update
from jaxsar.tracking.fallback import Fallback
from jaxsar.tracking.forecasting import forecast_from
from jaxsar.tracking.gate import Gate, GateMemory, Verdict, squared_distances, typical_value
from jaxsar.tracking.noise_adaptation import NoiseAdaptation
from jaxsar.tracking.recovery import MAX_BLIND_STEPS, completed, has_diverged, status_of
from jaxsar.tracking.results import Forecast, Report, TrackerState
from jaxsar.tracking.shared_gain import SharedGainEstimator, no_gain

Cloud = Float[Array, "points channels"]


class Pipeline(eqx.Module):
    """A tracker's parts, worked out once, outside the loop over frames."""

    estimator: DenseEstimator
    gate: Gate | None
    forecast_steps: int = eqx.field(static=True)

    def init(self) -> TrackerState:
        """The state before the first frame."""
        dynamics = self.estimator.dynamics
        zero, tracked, markers = jnp.zeros(()), len(dynamics.nodes), dynamics.cloth.mesh.node_count
        belief = self.estimator.start(dynamics.cloth.rest_positions[dynamics.nodes].T, jnp.zeros(tracked, bool))
        report = Report(
            status=jnp.int8(Status.WAITING),
            outliers=jnp.zeros(markers, bool),
            surprise=zero,
            log_likelihood=zero,
            matches=jnp.full(markers, UNMATCHED, jnp.int32),
            fallback=zero,
        )
        return TrackerState(
            belief=belief,
            time=zero,
            blind_for=zero + jnp.inf,
            gate=GateMemory.blank(tracked),
            noise=NoiseAdaptation.calm(len(dynamics.observe(belief.mean)) // tracked, tracked),
            association=AssociationMemory.blank(markers),
            fallback=Fallback.blank(markers),
            report=report,
            gain=no_gain(tracked, len(belief.mean)) if self.estimator.gain_lifetime else None,
        )

    @full_precision
    def absorb(self, state: TrackerState, frame: Frame) -> TrackerState:
        """All stages but the forecast, with the last gain where that is allowed and suits the frame."""
        points, dt = map(as_floats, frame)
        clock = _Clock.of(state, dt, self.estimator.max_step)
        if state.gain is None or not self.estimator.dynamics.sensor.is_labelled:
            return _stages(self.estimator, self.gate, state, points, clock)
        shared = SharedGainEstimator.of(self.estimator, state.gain, state.belief.mean, state.time, dt)
        _, sightings = _associate(shared, state, _predict(shared, state, clock), points, clock)
        return jax.lax.cond(
            shared.suits(sightings, self.gate, dt),
            lambda: _stages(shared, self.gate, state, points, clock),
            lambda: _stages(self.estimator, self.gate, state, points, clock),
        )

    def forecast(self, state: TrackerState, horizon: Scalar, uncertainty: bool = False) -> Forecast:
        return forecast_from(self.estimator.dynamics, state, horizon, self.forecast_steps, uncertainty)

    def step(
        self, state: TrackerState, frame: Frame, horizon: Scalar, uncertainty: bool = False
    ) -> tuple[TrackerState, Forecast]:
        state = self.absorb(state, frame)
        return state, self.forecast(state, horizon, uncertainty)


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


def _stages(estimator: Estimator, gate: Gate | None, state: TrackerState, points: Cloud, clock: _Clock) -> TrackerState:
    prediction = _predict(estimator, state, clock)
    association, sightings = _associate(estimator, state, prediction, points, clock)
    verdict = _gate(gate, state, sightings, clock)
    update = _update(estimator, prediction, sightings, verdict, clock)
    after = _recover(estimator, state, prediction, association, sightings, verdict, update, clock)
    return after if gate is None else _fall_back(estimator, state, after, sightings, clock)


def _predict(estimator: Estimator, state: TrackerState, clock: _Clock) -> Prediction:
    return estimator.predict(state.belief, state.time, clock.bridged, state.noise.extra_noise())


def _associate(
    estimator: Estimator, state: TrackerState, prediction: Prediction, points: Cloud, clock: _Clock
) -> tuple[Association, Sightings]:
    dynamics, mean, sensor = estimator.dynamics, prediction.belief.mean, estimator.dynamics.sensor
    expected = sensor.read(dynamics.unpack(mean, state.time + clock.bridged)[0].positions.T)
    spread = dynamics.on_all_nodes(prediction.spread, 0.0)
    association = sensor.associate(
        dynamics.cloth, state.association, expected, spread, points, clock.bridged, clock.stale
    )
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
    diverged = association.relabelled | has_diverged(dynamics, prediction, sightings, update.belief)
    status, restart = status_of(clock.stale, diverged, seen.any()), clock.stale | diverged
    report = Report(
        status=status,
        outliers=dynamics.on_all_nodes(verdict.outliers & seen & ~restart, False),
        surprise=jnp.where(restart, 0, update.squared_distance / jnp.maximum(len(sightings.readings) * seen.sum(), 1)),
        log_likelihood=jnp.where(restart, 0, update.log_likelihood),
        matches=association.matches,
        fallback=state.report.fallback,
    )
    fresh = estimator.start(completed(dynamics, state.belief.mean, sightings), seen)
    noise = state.noise.after(sightings.residuals, sightings.squares, clock.dt)
    gain, ordinary = update.gain, (status == Status.TRACKING) & ~verdict.outliers.any()
    return TrackerState(
        belief=choose(restart, fresh, update.belief),
        time=state.time + jnp.where(clock.dt >= 0, clock.dt, 0),
        blind_for=jnp.where(seen.any(), 0, clock.blind_for),
        gate=choose(restart, GateMemory.blank(len(seen)), verdict.memory),
        noise=choose(restart, NoiseAdaptation.calm(*sightings.residuals.shape), noise),
        association=association.memory,
        fallback=state.fallback,
        report=report,
        gain=gain and gain._replace(age=jnp.where(ordinary, gain.age, jnp.inf)),
    )


def _fall_back(
    estimator: Estimator, before: TrackerState, after: TrackerState, sightings: Sightings, clock: _Clock
) -> TrackerState:
    dynamics, report = estimator.dynamics, after.report
    points = dynamics.on_all_nodes(jnp.where(sightings.seen, sightings.positions, jnp.nan), jnp.nan).T
    running = (report.status != Status.STARTED) & (report.status != Status.WAITING)
    model = dynamics.unpack(before.belief.mean, before.time)[0]
    fallback = before.fallback.after(model, points, clock.dt, report.surprise, running)
    return after._replace(fallback=fallback, report=report._replace(fallback=fallback.share))
