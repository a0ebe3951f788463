"""The forecast that learns: a network's terms and the cloth model's forecast, weighted by how they have been doing."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, as_floats, choose, dot3, require_positive, require_shape
from jaxsar.core.weights import shipped_weights
from jaxsar.tracking.learning.calibration import Calibration
from jaxsar.tracking.learning.filter_bank import CHANNELS, FilterBank, Neighbours, Points
from jaxsar.tracking.learning.network import ROUNDS, VECTORS, Graph, MotionNetwork, Scalars, Terms
from jaxsar.tracking.learning.pending import Issued, Pending
from jaxsar.tracking.learning.regression import Features, PerFeature, Regression

PerMarker = Float[Array, " markers"]
Flags = Bool[Array, " markers"]
# The forecasts of the cloth model and of the generalist, the last miss and its mean over the cloth, the network's
# terms, and the filter bank.
_PENALTIES = np.repeat([0.05, 0.5, 1.0, 1.0, 3.0], [1, 1, 2, VECTORS, CHANNELS])
FEATURES = len(_PENALTIES)
MIN_HORIZON = 0.01
_HORIZON_MEMORY = 0.5  # s
_PIN_WEIGHT = 0.2  # of a pinned marker's miss, against a free one's
_WILD_MISS = 4.0  # deviations
_MAX_SAMPLED = 64  # markers that teach the weights in a frame


class Observation(NamedTuple):
    positions: Points
    """As measured where that is `trusted`, and otherwise as estimated."""
    trusted: Flags
    continuous: Flags
    """False where the way from the last position was no motion: a jump, or a return from hiding."""
    dt: Float[Array, ""]
    starting: Bool[Array, ""]


class Surroundings(NamedTuple):
    neighbours: Neighbours
    up: Float[Array, "3"]
    is_free: Bool[np.ndarray, " markers"]


class LearnerState(NamedTuple):
    bank: FilterBank
    positions: Points
    untrusted_for: PerMarker
    """Seconds since each marker's last sound reading."""
    horizon: Float[Array, ""]
    """It follows the horizons that are asked for, and is zero before the first frame."""
    pending: Pending
    regression: Regression
    weights: PerFeature
    calibration: Calibration
    last_miss: Points
    forecast: Points
    deviation: PerMarker

    @property
    def trusted(self) -> Flags:
        return self.untrusted_for == 0

    @property
    def velocities(self) -> Points:
        return self.bank.pace() / jnp.maximum(self.horizon, MIN_HORIZON)

    def coasted(self, dt: Scalar) -> Points:
        return self.positions + dt * self.velocities

    @property
    def model_share(self) -> Float[Array, ""]:
        return self.weights[0].clip(0, 1)

    def covariance(self) -> Float[Array, "markers 3 3"]:
        return jnp.moveaxis(self.deviation**2 * self.calibration.covariance(), -1, 0)


class Learner(eqx.Module):
    """The part of a `ClothTracker` that makes the forecast, and learns from its own misses as it runs.

    A graph network proposes a forecast, and an online ridge regression corrects it, with the cloth model's forecast
    among its inputs. This object holds what is known before the first frame. What is learnt on the way is in the
    `TrackerState`.

    Get one from `Learner.pretrained` or `fit`, and set its `memory` with `dataclasses.replace`. Its other members serve
    the tracker, and may change between releases.
    """

    network: MotionNetwork
    """The graph network that turns the markers' recent motion into a forecast."""
    weights: PerFeature = eqx.field(converter=as_floats)
    """The weights that the regression starts from and returns to without evidence, of shape `(features,)`."""
    memory: Scalar = eqx.field(converter=as_floats, default=6.0)
    """The time in which the weight of an old miss fades by a factor of e, in seconds."""
    traits: Scalars | None = None
    """What a fit has learnt about each marker, of shape `(markers, 64)`, or None before a fit."""
    generalist: MotionNetwork | None = None
    """The network as it was before a fit, if it was kept. The regression turns to it on unrehearsed motion."""

    def __check_init__(self) -> None:
        require_shape("the learner's weights", self.weights, FEATURES)
        require_positive("the learner's memory", self.memory)

    @classmethod
    def pretrained(cls, *, garment: bool = False) -> Self:
        """Return a learner that comes with jaxsar, whose network was trained on simulated cloths and ropes.

        Args:
            garment: Whether to take the deeper network that was trained on simulated costumes.
        """
        structure, leaves = _shipped_network(garment)
        return cls(jax.tree.unflatten(structure, map(as_floats, leaves)), np.zeros(FEATURES))

    def __repr__(self) -> str:
        return f"Learner({'pretrained' if self.traits is None else 'fitted'})"

    def init(self, markers: int) -> LearnerState:
        points = jnp.zeros((3, markers))
        return LearnerState(
            bank=FilterBank.blank(markers),
            positions=points,
            untrusted_for=jnp.ones(markers),
            horizon=jnp.zeros(()),
            pending=Pending.blank(markers, len(_sample(markers)), FEATURES),
            regression=Regression.blank(FEATURES),
            weights=self.weights,
            calibration=Calibration.blank(markers),
            last_miss=points,
            forecast=points,
            deviation=jnp.zeros(markers),
        )

    def observe(self, state: LearnerState, seen: Observation, horizon: Scalar, around: Surroundings) -> LearnerState:
        """Take in a frame, and learn from the forecast that has fallen due."""
        horizon, dt = jnp.maximum(horizon, MIN_HORIZON), seen.dt
        horizon += jnp.where(seen.starting, 0, jnp.exp(-dt / _HORIZON_MEMORY) * (state.horizon - horizon))
        # An estimate leaps when its marker is found faulty, and the marker's last moves were not the cloth's.
        astray = ~(seen.continuous | seen.trusted)
        state = state._replace(bank=state.bank.borrowing(astray, around.neighbours))
        moves = jnp.where(seen.continuous, seen.positions - state.positions, dt * state.velocities)
        bank = choose(seen.starting, FilterBank.blank(len(seen.trusted)), state.bank)
        bank = bank.after(
            seen.positions, moves * ~seen.starting, dt / horizon, around.neighbours, self.network.whitening
        )
        broken = seen.starting | (2 * seen.continuous.sum() < len(seen.trusted))
        pending, due, share = state.pending.after(dt, broken)
        known = seen.trusted & state.trusted & seen.continuous & (due.deviation > 0)
        state = self._learn(state, due, state.positions + share * moves, known, around.is_free)
        return state._replace(
            bank=bank,
            positions=seen.positions,
            untrusted_for=jnp.where(seen.trusted, 0, state.untrusted_for + dt + 1e-6),
            horizon=horizon,
            pending=pending,
            last_miss=jnp.where(broken, 0, state.last_miss),
        )

    def issue(
        self, state: LearnerState, modelled: Points | None, usable: Bool[Array, ""], around: Surroundings
    ) -> LearnerState:
        """Forecast by the state's horizon. `modelled` is the cloth model's forecast, which may not be `usable`."""
        graph = graph_of(state.bank, state.positions, state.horizon, around)
        terms = self.network(graph, self.traits)
        uncorrected = state.positions + terms.moves.sum(axis=-1)
        rivals = (
            uncorrected if modelled is None else jnp.where(usable, modelled, uncorrected),
            uncorrected if self.generalist is None else state.positions + self.generalist(graph).moves.sum(axis=-1),
        )
        features = _features(state, terms, [rival - uncorrected for rival in rivals])
        forecast = uncorrected + features @ state.weights
        deviation, covariance = terms.deviation * state.trusted, state.calibration.covariance()
        issued = Issued(
            features[:, _sample(len(deviation))], uncorrected, forecast, deviation, covariance, state.horizon
        )
        pending = state.pending.adding(issued, state.horizon)
        return state._replace(pending=pending, forecast=forecast, deviation=terms.deviation)

    def _learn(
        self, state: LearnerState, due: Issued, actual: Points, known: Flags, is_free: np.ndarray
    ) -> LearnerState:
        def learnt() -> tuple[Regression, PerFeature, Calibration, Points]:
            deviation = jnp.where(known, due.deviation, 1)
            misses, shares = known * (actual - due.forecast) / deviation, known * np.where(is_free, 1, _PIN_WEIGHT)
            usual = jnp.trace(due.covariance).mean() * _WILD_MISS**2
            # A wild miss, such as a glitch causes, counts by its size and not by its square.
            weights = shares / deviation**2 / jnp.sqrt(1 + dot3(misses, misses) / usual)
            kept, targets = jnp.exp(-due.span / self.memory), known * (actual - due.uncorrected)
            sample = _sample(len(known))
            weights = due.span * weights[sample] / jnp.maximum(shares[sample].sum(), _PIN_WEIGHT)
            regression = state.regression.after(due.features, targets[:, sample], weights, kept)
            calibration = state.calibration.after(misses, due.covariance, known, known & is_free, due.span)
            return regression, regression.solve(self.weights, as_floats(_PENALTIES)), calibration, targets

        before = state.regression, state.weights, state.calibration, state.last_miss
        regression, weights, calibration, last_miss = rarely(known.any() & (due.span > 0), learnt, before)
        sound = jnp.isfinite(weights).all()
        regression, weights = choose(sound, (regression, weights), (Regression.blank(FEATURES), self.weights))
        return state._replace(regression=regression, weights=weights, calibration=calibration, last_miss=last_miss)


def graph_of(bank: FilterBank, positions: Points, horizon: Scalar, around: Surroundings) -> Graph:
    each = jnp.ones_like(bank.age)
    return Graph(bank, positions, around.neighbours, around.up[:, None] * each, horizon * each, each[None])


def _sample(markers: int) -> Int[np.ndarray, " sampled"]:
    """The markers that the regression learns from. More would cost time, and say the same as their neighbours."""
    return np.sort(np.random.default_rng(0).permutation(markers)[:_MAX_SAMPLED])


def _features(state: LearnerState, terms: Terms, rivals: list[Points]) -> Features:
    everywhere = jnp.broadcast_to(state.last_miss.mean(axis=1, keepdims=True), state.last_miss.shape)
    singles = jnp.stack([*rivals, state.last_miss, everywhere], axis=-1)
    return jnp.concatenate([singles, terms.moves[..., 1:], terms.channels], axis=-1)


@functools.cache
def _shipped_network(garment: bool) -> tuple[Any, list[np.ndarray]]:
    name, rounds = ("garment", 2 * ROUNDS) if garment else ("motion", ROUNDS)
    blank = jax.eval_shape(lambda: MotionNetwork.drawn(0, jnp.eye(CHANNELS), jnp.zeros(CHANNELS), rounds))
    return jax.tree.structure(blank), list(shipped_weights(name).values())
