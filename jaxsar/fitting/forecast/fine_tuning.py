"""Carry the pretrained network on to the takes of one cloth."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats
from jaxsar.filters.local import LocalKalman
from jaxsar.fitting.forecast.windows import Loop
from jaxsar.fitting.parameters import Changes, Parameters, Rule
from jaxsar.fitting.progress import FitProgress
from jaxsar.fitting.searches.adam import Adam, Tuning
from jaxsar.takes.take import Frame
from jaxsar.tracking.checks import LOCAL_ABOVE
from jaxsar.tracking.learning.filter_bank import FilterBank
from jaxsar.tracking.learning.learner import MIN_HORIZON, Learner, Surroundings, graph_of
from jaxsar.tracking.learning.network import SCALARS, MotionNetwork, Scalars
from jaxsar.tracking.results import TrackerState
from jaxsar.tracking.tracker import ClothTracker, pipeline_of

_BATCH_MARKERS = 320
_MAX_SAMPLES = 400_000  # frames times markers, to bound the memory
_FRAMES_PER_PIECE = 256
_PIN_WEIGHT = 0.2  # as in the fit's own cost
_PASSES = 6
_ENOUGH_SECONDS = 18.0  # less of a garment's motion gets fewer passes, or its network would learn it by heart
_MIN_STEPS = 60
_MAX_STEPS = 400
_RATE = 1e-3
_TRAIT_RATE = 10.0  # traits start at zero, and have far to go
_LINEAR_RATE = 0.1
# Going only part of the way keeps what pretraining taught about other motions.
_SHARE_KEPT = 0.75
_TUNING = Tuning(memory=0.99, max_norm=1.0)

Trained = tuple[MotionNetwork, Scalars]


class Examples(NamedTuple):
    banks: FilterBank
    positions: Float[np.ndarray, "frames 3 markers"]
    moves: Float[np.ndarray, "frames 3 markers"]
    """Over the horizon. NaN is not scored."""


def usual_steps(frames: int, cloth: Cloth, interval: float) -> int:
    markers = cloth.mesh.node_count
    passes = _PASSES * (1 if cloth.garment is None else min(frames * interval / _ENOUGH_SECONDS, 1))
    most = _MAX_STEPS * max(markers / 100, 1) ** 0.5
    return int(np.clip(passes * frames * markers / _BATCH_MARKERS, _MIN_STEPS, most))


def fine_tune(
    tracker: ClothTracker, loop: Loop, steps: int, progress: Callable[[FitProgress], object] | None = None
) -> tuple[Learner, Float[np.ndarray, " steps"]]:
    """The tracker's learner after so many steps, and the training error at each."""
    assert tracker.learner is not None
    cloth, learner, random = tracker.cloth, tracker.learner, np.random.default_rng(0)
    examples, count = _examples(tracker, loop), cloth.mesh.node_count
    if not len(examples.moves):
        return learner, np.full(steps, np.nan)
    start = learner.network, as_floats(np.zeros((count, SCALARS))) if learner.traits is None else learner.traits
    around, horizon = (
        Surroundings(cloth.mesh.neighbours, cloth.upwards, cloth.is_free),
        max(tracker.horizon, MIN_HORIZON),
    )
    parameters, errors, usual = Parameters.of(start, _rule), np.zeros(steps), 0.005
    adam = Adam(parameters.no_change(), lambda step: _RATE * min((step + 1) / 10, 1) * (1 - step / steps), _TUNING)
    for step in range(steps):
        rows = random.integers(len(examples.moves), size=max(_BATCH_MARKERS // count, 1))
        batch = jax.tree.map(lambda part, rows=rows: part[rows], examples)
        scales = np.array([horizon, usual], adam.changes.dtype)
        slope, errors[step] = _gradient(parameters, adam.changes, start, batch, around, scales)
        adam.step(slope)
        usual = max(float(errors[max(step - 50, 0) : step + 1].mean()), 1e-4)
        if progress:
            progress(FitProgress(step + 1, steps, usual))
    network, traits = jax.jit(Parameters.apply)(parameters, _SHARE_KEPT * adam.changes, start)
    return replace(learner, network=network, traits=traits, generalist=_generalist(learner, count)), errors


def _generalist(learner: Learner, markers: int) -> MotionNetwork | None:
    """A second network would nearly double the time of a large cloth's frame, whose many markers overfit less."""
    return learner.generalist or (learner.network if markers <= LOCAL_ABOVE else None)


def _examples(tracker: ClothTracker, loop: Loop) -> Examples:
    follower, stride = (
        replace(tracker, filter=LocalKalman()),
        1 + len(loop) * tracker.cloth.mesh.node_count // _MAX_SAMPLES,
    )
    state, pieces = follower.init(), []
    for first in range(0, len(loop), _FRAMES_PER_PIECE):
        window = loop.window(first, _FRAMES_PER_PIECE, fresh=False)
        state, shown = _shown(follower, state, window.frames)
        banks, positions, trusted = jax.device_get(shown)
        moves = np.where(trusted[:, None], window.targets.mT - positions, np.nan)
        rows = np.arange(0, min(len(loop) - first, _FRAMES_PER_PIECE), stride)
        rows = rows[np.isfinite(moves[rows]).any(axis=(1, 2))]
        pieces.append(jax.tree.map(lambda part, rows=rows: part[rows], Examples(banks, positions, moves)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


@tuned_jit
def _shown(tracker: ClothTracker, state: TrackerState, frames: Frame) -> tuple[TrackerState, tuple]:
    """What the network is shown. Its own output plays no part in that and is dropped, so XLA does not compute it."""
    pipeline = pipeline_of(tracker)

    def advance(before: TrackerState, frame: Frame) -> tuple[TrackerState, tuple]:
        after = pipeline.absorb(before, frame, tracker.horizon)
        assert before.learning is not None and after.learning is not None
        inputs = {name: getattr(after.learning, name) for name in ("bank", "positions", "untrusted_for", "horizon")}
        learning = before.learning._replace(**inputs)
        shown = learning.bank, learning.positions, learning.trusted
        return after._replace(learning=learning, report=before.report), shown

    return jax.lax.scan(advance, state, frames)


def _rule(names: list[str], _: object) -> Rule:
    return Rule(_TRAIT_RATE if names == ["1"] else _LINEAR_RATE if names == ["0", "linear"] else 1.0, scale="linear")


@tuned_jit
def _gradient(
    parameters: Parameters,
    changes: Changes,
    start: Trained,
    batch: Examples,
    around: Surroundings,
    scales: Float[np.ndarray, "2"],
) -> tuple[Changes, Float[Array, ""]]:
    """And the batch's RMS error. `scales` are the horizon and the usual error."""
    horizon, usual = scales

    def cost(changes: Changes) -> tuple[Array, Array]:
        network, traits = parameters.apply(changes, start)
        forecast = jax.vmap(lambda bank, positions: network(graph_of(bank, positions, horizon, around), traits))
        terms = forecast(batch.banks, batch.positions)
        weights = jnp.isfinite(batch.moves).all(axis=1) * jnp.where(around.is_free, 1, _PIN_WEIGHT)
        weights /= weights.sum()
        squares = jnp.square(terms.moves.sum(axis=-1) - jnp.nan_to_num(batch.moves)).sum(axis=1)
        # Wild misses count by their size, and a little likelihood trains the deviation.
        surprise = 4 * jnp.log1p(jax.lax.stop_gradient(squares) / terms.deviation**2 / 5) + 3 * jnp.log(terms.deviation)
        costs = 8 * jnp.sqrt(1 + squares / usual**2 / 4) + 0.02 * surprise
        return (weights * costs).sum(), jnp.sqrt((weights * squares).sum())

    slope, error = jax.grad(cost, has_aux=True)(changes)
    return jnp.nan_to_num(slope), error
