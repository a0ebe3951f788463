"""Train the networks that jaxsar ships, on simulations alone.

    .venv/bin/python scripts/pretraining/train.py [--garments] [--out FILE.npz]

The network for sheets and ropes learns from many quick scenes. That for garments starts from the shipped one, is twice
as deep, and learns from costumes. Each takes one or two hours and up to 12 GB on one core. The seeds are fixed, but
rounding differs between processors.
"""

import argparse
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from costumes import simulate_costume
from recordings import Recording, on_grid, on_mesh, record
from scenes import simulate_scenes

from jaxsar.core.backend import tuned_jit
from jaxsar.tracking.learning.filter_bank import CHANNELS, FilterBank
from jaxsar.tracking.learning.learner import Learner
from jaxsar.tracking.learning.network import Graph, MotionNetwork

BATCH_MARKERS, BATCH_CLOTHS, MARKERS_FOR_EACH_RECORDING = 640, 48, 2400
# The axis of each of the bank's fields that runs over the markers.
MARKER_AXES = FilterBank(1, 0, 1, 1, 0, 0)


class Examples(NamedTuple):
    """Some frames of one recording."""

    banks: FilterBank
    positions: np.ndarray
    moves: np.ndarray
    recording: Recording
    usual_miss: float
    """Misses count in units of this, so that calm scenes matter as much as lively ones."""


def quick_recordings(random: np.random.Generator, seeds: Iterable[int]) -> Iterator[Recording]:
    for seed in seeds:
        for scene in simulate_scenes(seed, *((24, 1) if seed % 7 == 6 else (17, 13))):
            yield from (record(random, on_grid(random, scene)) for _ in range(3))


def costume_recordings(random: np.random.Generator, seeds: Iterable[int]) -> Iterator[Recording]:
    """A costume is dear to simulate, so each is recorded in many ways."""
    for mesh, scene in filter(None, map(simulate_costume, seeds)):
        yield from (record(random, on_mesh(random, mesh, scene)) for _ in range(10 if mesh.grid_nodes is None else 4))


@tuned_jit
def banks_of(positions: jax.Array, steps: jax.Array, neighbours: jax.Array, whitening: jax.Array) -> FilterBank:
    def frame(bank: FilterBank, row: tuple) -> tuple[FilterBank, FilterBank]:
        return (bank.after(*row, neighbours, whitening),) * 2

    moves = jnp.diff(positions, axis=0)
    return jax.lax.scan(frame, FilterBank.blank(positions.shape[-1]), (positions[1:], moves, steps[1:]))[1]


def examples_of(random: np.random.Generator, recording: Recording, whitening: np.ndarray) -> Examples:
    positions = recording.positions.mT.astype(np.float32)
    banks = jax.device_get(banks_of(positions, recording.steps.astype(np.float32), recording.neighbours, whitening))
    moves = (recording.later.mT - positions)[1:].astype(np.float32)
    known = np.flatnonzero(np.isfinite(moves).all(axis=(1, 2)))
    # The miss of a linear forecast that is fitted to this very recording is the measure of its difficulty.
    some = known[len(known) // 8 :: 1 + positions.shape[-1] // 10]
    squares = np.linalg.lstsq(banks.responses[some].reshape(-1, CHANNELS).astype(float), moves[some].ravel())[1]
    count = min(max(MARKERS_FOR_EACH_RECORDING // positions.shape[-1], 20), 160, len(known))
    kept = random.choice(known, count, replace=False)
    usual_miss = np.sqrt(squares.sum() / moves[some, 0].size) + 4e-4
    slim = recording._replace(positions=None, later=None)
    return Examples(jax.tree.map(lambda part: part[kept], banks), positions[1:][kept], moves[kept], slim, usual_miss)


def whitening_and_line(examples: list[Examples]) -> tuple[np.ndarray, np.ndarray]:
    """What decorrelates the channels, and the linear forecast that is best over all recordings."""
    inputs = np.concatenate([each.banks.responses.reshape(-1, CHANNELS) / each.usual_miss for each in examples])
    outputs = np.concatenate([each.moves.ravel() / each.usual_miss for each in examples])
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(inputs.T))).T
    # The whitened channels are then about as large as a miss.
    whitening *= np.sqrt(np.mean((outputs - inputs @ np.linalg.lstsq(inputs, outputs)[0]) ** 2)) * 3
    return whitening.astype(np.float32), np.linalg.lstsq(inputs @ whitening, outputs)[0]


def batch_of(
    random: np.random.Generator, examples: list[Examples], odds: np.ndarray
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Frames side by side. The last one is cut off where the batch is full, and does not count."""
    parts, weights, members, filled = [], [], np.zeros((BATCH_CLOTHS, BATCH_MARKERS), np.float32), 0
    for place, index in enumerate(np.searchsorted(odds, random.random(4 * BATCH_CLOTHS))):
        each = examples[index]
        count, frame = each.positions.shape[-1], random.integers(len(each.positions))
        if filled + count > BATCH_MARKERS + 10 and place < 3 * BATCH_CLOTHS:
            continue
        ones, recording = np.ones(count, np.float32), each.recording
        graph = (
            each.positions[frame],
            recording.neighbours + filled,
            np.outer(recording.up, ones),
            recording.horizon * ones,
        )
        counts = filled + count <= BATCH_MARKERS and len(parts) < BATCH_CLOTHS
        members[min(len(parts), BATCH_CLOTHS - 1), filled : filled + count] = counts
        parts.append(
            (*(part[frame] for part in each.banks), *graph, each.moves[frame], counts * ones / each.usual_miss)
        )
        if (filled := filled + count) >= BATCH_MARKERS:
            break
    joined = [
        np.concatenate(columns, axis).take(np.arange(BATCH_MARKERS), axis, mode="clip")
        for columns, axis in zip(zip(*parts, strict=True), (*MARKER_AXES, 1, 1, 1, 0, 1, 0), strict=True)
    ]
    positions, neighbours, up, horizon, moves, weights = joined[len(MARKER_AXES) :]
    bank, neighbours = FilterBank(*joined[: len(MARKER_AXES)]), np.minimum(neighbours, BATCH_MARKERS - 1)
    return (
        Graph(bank, positions, neighbours, up.astype(np.float32), horizon, members),
        moves,
        weights.astype(np.float32),
    )


def cost(network: MotionNetwork, graph: Graph, moves: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared miss, softened past twice the usual one, and a little likelihood for the deviation."""
    terms = network(graph)
    squares = jnp.square(terms.moves.sum(axis=-1) - moves).sum(axis=0)
    misses = (8 * jnp.sqrt(1 + squares * weights**2 / 4) - 8).sum() / (weights > 0).sum()
    surprise = 4 * jnp.log1p(jax.lax.stop_gradient(squares) / terms.deviation**2 / 5) + 3 * jnp.log(terms.deviation)
    return misses + 0.01 * (surprise * (weights > 0)).mean(), misses


def prepare(random: np.random.Generator, recordings: list[Recording]) -> tuple[MotionNetwork, list[Examples]]:
    identity = np.eye(CHANNELS, dtype=np.float32)
    whitening, line = whitening_and_line([examples_of(random, each, identity) for each in recordings[::12]])
    return MotionNetwork.drawn(0, whitening, line), [examples_of(random, each, whitening) for each in recordings]


def train(network: MotionNetwork, examples: list[Examples], steps: int, rate: float = 2e-3) -> Iterator[MotionNetwork]:
    """The network after each thousand steps."""
    schedule = optax.warmup_cosine_decay_schedule(0, rate, 200, steps, rate / 100)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.contrib.muon(schedule, consistent_rms=0.2, weight_decay=0.02)
    )
    whitening, state, random = network.whitening, optimiser.init(network), np.random.default_rng(steps)
    odds = np.cumsum([each.positions.shape[-1] ** -0.7 for each in examples])

    # Compiled as one, the two run several times slower. The tracker's own compiler options slow them too.
    gradient = jax.jit(jax.grad(cost, has_aux=True))

    @jax.jit
    def descend(network: MotionNetwork, state: optax.OptState, slopes: MotionNetwork) -> tuple:
        changes, state = optimiser.update(slopes, state, network)
        return eqx.tree_at(lambda at: at.whitening, eqx.apply_updates(network, changes), whitening), state

    began, recent = time.perf_counter(), []
    for done in range(1, steps + 1):
        slopes, misses = gradient(network, *batch_of(random, examples, odds / odds[-1]))
        network, state = descend(network, state, slopes)
        recent.append(float(misses))
        if done % 1000 == 0 or done == steps:
            print(f"{done} steps, {time.perf_counter() - began:.0f} s: cost {np.mean(recent):.3f}", flush=True)
            recent.clear()
            yield network


def deepened(network: MotionNetwork) -> MotionNetwork:
    """With twice the rounds. The new ones change almost nothing at first."""
    new = MotionNetwork.drawn(1, network.whitening, network.linear)
    links = [
        replace(each, into_vectors=each.into_vectors / 20, into_scalars=each.into_scalars / 20)
        for each in new.link_layers
    ]
    markers = [replace(each, output=each.output / 20) for each in new.marker_layers[:-1]]
    *first, last = network.marker_layers
    return replace(network, link_layers=(*network.link_layers, *links), marker_layers=(*first, *markers, last))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--garments", action="store_true")
    parser.add_argument("--out", type=Path)
    given, random = parser.parse_args(), np.random.default_rng(0)
    if given.garments:
        start = deepened(Learner.pretrained().network)
        recordings = itertools.chain(quick_recordings(random, range(64, 76)), costume_recordings(random, range(335)))
        *_, network = train(start, [examples_of(random, each, start.whitening) for each in recordings], 60_000, 1e-3)
    else:
        *_, network = train(*prepare(random, list(quick_recordings(random, range(64)))), 80_000)
    name = "garment" if given.garments else "motion"
    np.savez(given.out or Path(__file__).parents[2] / f"jaxsar/weights/{name}.npz", *jax.tree.leaves(network))


if __name__ == "__main__":
    main()
