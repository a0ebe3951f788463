"""The one path that every frame takes: a list of stages, each from the pipeline and the frame's data to new data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, as_floats, choose, full_precision, norm3
from jaxsar.filters.gaussian import Gaussian, Vector, diagonal
from jaxsar.filters.interface import Filter
from jaxsar.filters.status import Status
from jaxsar.filters.update import Innovation, corrected, leading_gain
from jaxsar.takes.take import Frame
from jaxsar.tracking.association import matching
from jaxsar.tracking.association.assignment import UNMATCHED, gather, matched
from jaxsar.tracking.association.matching import Association, AssociationMemory
from jaxsar.tracking.association.swaps import by_labels
from jaxsar.tracking.completion import Anchors, ShapeMemory
from jaxsar.tracking.forecasting import forecast_from, observation
from jaxsar.tracking.learning.learner import Learner, Surroundings
from jaxsar.tracking.models.dynamics import ClothDynamics
from jaxsar.tracking.models.markers import Blocks, MarkerModel, Points, Sightings
from jaxsar.tracking.models.noise_adaptation import NoiseAdaptation
from jaxsar.tracking.results import Forecast, Report, TrackerState
from jaxsar.tracking.shared_gain import SharedGain
from jaxsar.tracking.trust.faults import FaultMemory
from jaxsar.tracking.trust.gate import Gate, GateMemory, squared_distances
from jaxsar.tracking.trust.verdict import TrustMemory, Verdict, judge

MAX_BLIND_STEPS = 50  # a longer pause is not bridged by the model
_MAX_SPEED = 50.0  # m/s; only a filter that has blown up goes faster
_MAX_SHARED_DOUBT = 0.5  # past this a marker is near the gate, and the next frame needs a gain of its own
_PULL_BESIDE_A_MODEL = 0.1  # how strongly neighbours place a faulty marker that the cloth model places too


class Pipeline(eqx.Module):
    """A tracker's parts, worked out once, outside the loop over frames."""

    model: MarkerModel
    filter: Filter
    gate: Gate | None
    learner: Learner | None
    max_step: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    forecast_steps: int = eqx.field(static=True)
    gain_lifetime: float = eqx.field(static=True)
    unlabelled: bool = eqx.field(static=True)

    @property
    def has_cloth_model(self) -> bool:
        return isinstance(self.model, ClothDynamics)

    def init(self) -> TrackerState:
        """The state before the first frame."""
        cloth, zero = self.model.cloth, jnp.zeros(())
        rest, tracked, markers = cloth.rest_positions.T, len(self.model.nodes), cloth.mesh.node_count
        belief = self.model.start(self.model.tracked(rest), jnp.zeros(tracked, bool))
        # A tracker that trusts every reading has no faults to look for, and the cloth model places its hidden markers.
        inspects = self.gate is not None and self.learner is not None
        report = Report(
            status=jnp.int8(Status.WAITING),
            outliers=jnp.zeros(markers, bool),
            surprise=zero,
            log_likelihood=zero,
            matches=jnp.full(markers, UNMATCHED, jnp.int32),
            model_share=zero + self.has_cloth_model,
        )
        return TrackerState(
            belief=belief,
            time=zero,
            blind_for=zero + jnp.inf,
            trust=TrustMemory(GateMemory.blank(tracked), FaultMemory.of(cloth) if inspects else None),
            noise=NoiseAdaptation.calm(tracked),
            association=AssociationMemory.blank(markers),
            report=report,
            gain=SharedGain.blank(tracked, len(belief.mean)) if self.gain_lifetime else None,
            shape=ShapeMemory.of(rest, Anchors.of(cloth).markers) if inspects or not self.has_cloth_model else None,
            learning=self.learner and self.learner.init(markers),
        )

    @full_precision
    def absorb(self, state: TrackerState, frame: Frame, horizon: Scalar) -> TrackerState:
        """Take in a frame. The learner works towards the `horizon`."""
        points, dt = map(as_floats, frame)
        # A step that runs backwards or is NaN counts as a long pause.
        blind_for = state.blind_for + jnp.where(dt >= 0, dt, jnp.inf)
        stale = blind_for > MAX_BLIND_STEPS * self.max_step
        clocks = {"blind_for": blind_for, "time": state.time + jnp.where(dt >= 0, dt, 0)}
        data = Data(state, state._replace(**clocks), points, jnp.where(stale, 0, dt), stale, horizon)
        for stage in STAGES:
            with jax.named_scope(stage.__name__):
                data = stage(self, data)
        return data.state

    @full_precision
    @jax.named_scope("forecast")
    def forecast(self, state: TrackerState, horizon: Scalar, uncertainty: bool = False) -> Forecast:
        return forecast_from(self.model, self.filter, state, horizon, self.forecast_steps, uncertainty)

    def step(
        self, state: TrackerState, frame: Frame, horizon: Scalar, uncertainty: bool = False
    ) -> tuple[TrackerState, Forecast]:
        state = self.absorb(state, frame, horizon)
        return state, self.forecast(state, horizon, uncertainty)


_UNSET: Any = None


class Data(NamedTuple):
    """What the stages hand on. Each fills in its own fields, and its own part of `state`."""

    before: TrackerState
    state: TrackerState
    points: Float[Array, "points 3"]
    dt: Float[Array, ""]
    """Zero after a pause that is `stale`, which is too long for the model to bridge."""
    stale: Bool[Array, ""]
    horizon: Scalar
    spread: Blocks = _UNSET
    reuses_gain: Bool[Array, ""] | None = None
    association: Association = _UNSET
    sightings: Sightings = _UNSET
    verdict: Verdict = _UNSET
    innovation: Innovation = _UNSET

    def with_state(self, **parts: Any) -> "Data":
        return self._replace(state=self.state._replace(**parts))


def predict(pipeline: Pipeline, data: Data) -> Data:
    """Carry the belief to the frame's time. A frame that reuses a gain moves only the mean."""
    model, before = pipeline.model, data.before

    def in_full() -> tuple[Gaussian, Blocks]:
        belief = _predicted(pipeline, before, data.dt)
        return belief, model.spread(belief)

    if before.gain is None or pipeline.unlabelled or not isinstance(model, ClothDynamics):
        belief, spread = in_full()
        return data._replace(spread=spread).with_state(belief=belief)
    seen = jnp.isfinite(data.points).all(axis=1)[before.association.columns] & (before.trust.faulty == 0)
    reuses = before.gain.suits(model.tracked(seen), data.dt, pipeline.gain_lifetime)
    reuses &= data.dt <= pipeline.substeps * pipeline.max_step
    coasted = before.belief._replace(mean=model.integrate(before.belief.mean, before.time, data.dt, pipeline.substeps))
    belief, spread = rarely(~reuses, in_full, (coasted, before.gain.spread))
    return data._replace(spread=spread, reuses_gain=reuses).with_state(belief=belief)


def associate(pipeline: Pipeline, data: Data) -> Data:
    """Tell which point is which marker."""
    model, mean, memory = pipeline.model, data.state.belief.mean, data.before.association
    expected = model.unpack(mean, data.before.time + data.dt)[0].positions
    if pipeline.unlabelled:
        spread = model.on_all_nodes(data.spread, 0.0)
        association = matching.associate(model.cloth, memory, expected, spread, data.points, data.dt, data.stale)
    else:
        may_swap = data.before.trust.faults is not None
        association = by_labels(model.cloth, memory, expected, data.points, data.stale, may_swap)
    readings = model.tracked(gather(data.points, association.matches).T)
    seen = jnp.isfinite(readings).all(axis=0)
    readings = jnp.where(seen, readings, 0)
    residuals = jnp.where(seen, readings - model.positions(mean), 0)
    sightings = Sightings(readings, residuals, squared_distances(residuals, data.spread), seen)
    return data._replace(association=association, sightings=sightings).with_state(association=association.memory)


def trust(pipeline: Pipeline, data: Data) -> Data:
    """Decide how far each reading is trusted."""
    model, before, kicks = pipeline.model, data.before, jnp.zeros_like(data.sightings.squares)
    if before.learning is not None:
        coasted = model.tracked(before.learning.coasted(data.dt))
        kicks = norm3(data.sightings.readings - coasted) / jnp.maximum(data.dt, 1e-4)
    last = model.positions(before.belief.mean)
    memory, verdict = judge(pipeline.gate, model, before.trust, data.sightings, last, kicks, data.dt)
    return data._replace(sightings=verdict.sightings, verdict=verdict).with_state(trust=memory)


def update(pipeline: Pipeline, data: Data) -> Data:
    """Condition the belief on the readings. When all markers jump, the positions follow and the velocities stay."""
    model, belief, sightings, verdict = pipeline.model, data.state.belief, data.sightings, data.verdict
    moved = belief.mean.at[: sightings.readings.size].set(_filled(model, belief.mean, sightings).ravel())
    belief = belief._replace(mean=jnp.where(verdict.jumped, moved, belief.mean))

    def noise() -> Array:
        return model.reading_noise(belief, verdict.doubt * data.spread)

    shared, reuses = data.before.gain, data.reuses_gain
    if shared is None or reuses is None:
        measurement = jnp.where(sightings.seen, sightings.readings, jnp.nan).ravel()
        belief, innovation = pipeline.filter.update(model, belief, measurement, noise())
        shared = shared and shared._replace(age=shared.age + jnp.inf)
    else:
        seen = jnp.tile(sightings.seen, 3)
        gain, covariance = rarely(
            ~reuses, lambda: leading_gain(belief.covariance, noise(), seen), (shared.gain, belief.covariance)
        )
        # A gain that is reused knows nothing of this frame's doubts, so they shrink the residuals instead.
        residuals = sightings.residuals * ~verdict.jumped / (1 + reuses * verdict.doubt)
        mean, innovation = corrected(belief.mean, gain, residuals.ravel())
        ordinary = (verdict.doubt < _MAX_SHARED_DOUBT).all() & ~verdict.jumped
        age = jnp.where(ordinary, reuses * data.dt + jnp.where(reuses, shared.age, 0), jnp.inf)
        belief, shared = (
            Gaussian(mean, covariance),
            SharedGain(gain, data.spread, jnp.where(reuses, shared.dt, data.dt), age),
        )
    return data._replace(innovation=innovation).with_state(belief=belief, gain=shared)


def adapt(pipeline: Pipeline, data: Data) -> Data:
    """Learn how noisy the markers and their motion are."""
    state, sightings = data.state, data.sightings
    belief = pipeline.model.adapted(state.belief, sightings, data.dt)
    return data.with_state(belief=belief, noise=state.noise.after(sightings.residuals, sightings.squares, data.dt))


def recover(pipeline: Pipeline, data: Data) -> Data:
    """Begin again from the frame's markers after a failure or a long pause, and report what happened."""
    model, state, sightings, matches = pipeline.model, data.state, data.sightings, data.association.matches
    anything, tracked = sightings.seen.any(), len(sightings.seen)
    diverged = data.association.relabelled | data.verdict.lost | _has_blown_up(model, state.belief)
    restart = data.stale | diverged
    status = jnp.select(
        [data.stale & ~anything, data.stale, diverged, ~anything],
        [Status.WAITING, Status.STARTED, Status.DIVERGED, Status.COASTING],
        Status.TRACKING,
    )
    left_out = state.trust.faulty & matched(matches)
    report = state.report._replace(
        status=status.astype(jnp.int8),
        outliers=model.on_all_nodes(data.verdict.outliers & ~restart, False) | left_out,
        surprise=jnp.where(restart, 0, data.innovation.squared_distance / jnp.maximum(3 * sightings.seen.sum(), 1)),
        log_likelihood=jnp.where(restart, 0, data.innovation.log_likelihood),
        matches=matches,
    )
    start = model.start(_filled(model, data.before.belief.mean, sightings), sightings.seen)
    fresh = start, GateMemory.blank(tracked), NoiseAdaptation.calm(tracked)
    belief, gate, noise = choose(restart, fresh, (state.belief, state.trust.gate, state.noise))
    return data.with_state(
        belief=belief,
        blind_for=jnp.where(anything, 0, state.blind_for),
        trust=state.trust._replace(gate=gate),
        noise=noise,
        report=report,
        gain=state.gain and state.gain._replace(age=jnp.where(status == Status.TRACKING, state.gain.age, jnp.inf)),
    )


def complete(pipeline: Pipeline, data: Data) -> Data:
    """Let neighbours place the faulty markers, and the hidden ones too if no cloth model does."""
    model, state, anchors = pipeline.model, data.state, Anchors.of(pipeline.model.cloth)
    if state.shape is None:
        return data
    positions, velocities = (part.T for part in model.unpack(state.belief.mean, state.time)[0][:2])
    seen = model.on_all_nodes(data.sightings.seen, True)
    faulty = jnp.broadcast_to(state.trust.faulty, seen.shape)
    just_found = faulty & (data.before.trust.faulty == 0)
    wanted = _PULL_BESIDE_A_MODEL * faulty if pipeline.has_cloth_model else 1.0 * ~seen
    at_once = just_found | (state.report.status == Status.STARTED)
    learnt = state.shape.after(positions, seen & ~state.report.outliers, just_found.any(), anchors.markers, data.dt)
    shape, *parts = rarely(
        wanted.any() & seen.any(),
        lambda: learnt.completed(positions, velocities, seen, wanted, at_once, anchors, data.dt),
        (learnt, positions, velocities),
    )
    # The unknown force on a marker that has just been found faulty is that of its fall.
    forces = state.belief.mean.reshape(model.parts, 3, -1)[2:] * ~model.tracked(just_found)
    mean = jnp.concatenate([model.tracked(jnp.stack(parts)), forces]).ravel()
    return data.with_state(shape=shape, belief=state.belief._replace(mean=mean))


def learn(pipeline: Pipeline, data: Data) -> Data:
    """Score the forecast that has fallen due, and make the next one."""
    model, learner, state, cloth = pipeline.model, pipeline.learner, data.state, pipeline.model.cloth
    if learner is None or state.learning is None:
        return data
    around = Surroundings(cloth.mesh.neighbours, cloth.upwards, cloth.is_free)
    shown = observation(model, state.learning, state, data.verdict, data.dt)
    learning, modelled = learner.observe(state.learning, shown, data.horizon, around), None
    if pipeline.has_cloth_model:
        modelled = model.forecast(state.belief.mean, state.time, learning.horizon, pipeline.forecast_steps).T
    learning = learner.issue(learning, modelled, state.report.status == Status.TRACKING, around)
    report = state.report._replace(model_share=learning.model_share * pipeline.has_cloth_model)
    return data.with_state(learning=learning, report=report)


STAGES = (predict, associate, trust, update, adapt, recover, complete, learn)


def _predicted(pipeline: Pipeline, state: TrackerState, dt: Scalar) -> Gaussian:
    """A cloth model takes equal steps: its substeps, or more where those would be too long."""
    model, filter = pipeline.model.with_extra_noise(state.noise.extra_noise()), pipeline.filter
    if not pipeline.has_cloth_model:
        return filter.predict(model, state.belief, dt, state.time)
    steps = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(dt) / pipeline.max_step - 1e-3), pipeline.substeps)
    extra, step = (steps - pipeline.substeps).astype(int), dt / steps

    # A loop of unknown length has no reverse derivative, so gradients pass over the extra steps unchanged.
    frozen, before, start, length = jax.lax.stop_gradient((model, state.belief, state.time, step))
    after = jax.lax.fori_loop(
        0, extra, lambda done, at: filter.predict(frozen, at, length, start + done * length), before
    )
    belief = jax.tree.map(lambda value, old, new: (value - old) + new, state.belief, before, after)

    def substep(at: Gaussian, done: Array) -> tuple[Gaussian, None]:
        return filter.predict(model, at, step, state.time + done * step), None

    return jax.lax.scan(substep, belief, extra + jnp.arange(pipeline.substeps))[0]


def _has_blown_up(model: MarkerModel, belief: Gaussian) -> Bool[Array, ""]:
    variances = diagonal(belief.covariance) if belief.covariance.ndim == 2 else belief.covariance
    speed = jnp.abs(belief.mean.reshape(model.parts, -1)[1]).max()
    return ~(jnp.isfinite(belief.mean).all() & jnp.isfinite(variances).all()) | (speed > _MAX_SPEED)


def _filled(model: MarkerModel, last: Vector, sightings: Sightings) -> Points:
    """The markers, with the hidden ones where they were in the `last` state, moved along with the others."""
    before, seen = model.positions(last), sightings.seen
    before = jnp.where(jnp.isfinite(before).all(), before, model.tracked(model.cloth.rest_positions.T))
    shift = jnp.where(seen, sightings.readings - before, 0).sum(axis=1, keepdims=True) / jnp.maximum(seen.sum(), 1)
    return jnp.where(seen, sightings.readings, before + shift)
