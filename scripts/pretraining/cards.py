"""Train the networks that find a card's edges and weigh the evidence for it, and write them to jaxsar/weights.

    scripts/pretraining/photos PHOTOS
    .venv/bin/python scripts/pretraining/cards.py PHOTOS CACHE [--only-odds]

It uses neither the photos nor the seeds on which benchmarks/cards.py scores. CACHE keeps the examples, which take
4 GB. Empty it when the search changes. `--only-odds` keeps the network for the edges as it is.
"""

import argparse
import functools
import multiprocessing
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import card_edges
import cv2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from card_prints import random_card, random_crop
from card_stills import Still, photos_in, random_still

from jaxsar.objects.cards.search import odds as card_odds
from jaxsar.objects.cards.search.proposals import search
from jaxsar.objects.cards.search.rectifier import Rectifier

WEIGHTS = Path(__file__).parents[2] / "jaxsar" / "weights"
# The odds depend on how far the edges can be trusted, so they are learnt on other stills.
EDGE_SEEDS, ODDS_SEEDS = range(6000), range(10_000, 13_000)
HIDDEN, STEPS, BATCH, NOISE, DECAY = 192, 4000, 64, 0.4, 0.3
training_photos = functools.cache(functools.partial(photos_in, held_out=False))


def still_for(seed: int, folder: Path) -> Still:
    """Of ten, seven show cards, two are rendered without, and one is a real photo."""
    photos, random = training_photos(folder), np.random.default_rng(seed)
    if seed % 10:
        return random_still(seed, photos, has_card=seed % 10 > 2)
    return Still(random_crop(random, photos, (640, 480)), None, random_card(random)[0])


def outlines(still: Still) -> dict[str, np.ndarray]:
    view, aspect = Rectifier(still.picture, still.lens), still.size[0] / still.size[1]
    found = card_odds.outlines_among(view, search(view, [aspect]), aspect)
    right = np.array([still.which(quad.corners) is not None for quad in found.quads], bool)
    return {"features": np.float32(found.features), "rivals": found.rivals, "right": right}


def gather(seed: int, folder: Path, cache: Path) -> dict[str, np.ndarray]:
    if not (path := cache / f"{seed}.npz").exists():
        cv2.setNumThreads(1)
        still, random = still_for(seed, folder), np.random.default_rng([seed, 1])
        np.savez(path, **(card_edges.examples(still, random) if seed in EDGE_SEEDS else outlines(still)))
    return dict(np.load(path))


def stacked(examples: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Padded to one number of outlines."""
    most = max(len(each["right"]) for each in examples)
    axes = {"features": (1, 0), "rivals": (1, 1), "right": (1,), "real": (1,)}
    examples = [each | {"real": np.ones_like(each["right"])} for each in examples if len(each["right"])]
    return {
        name: np.stack(
            [np.pad(each[name], [(0, pad * (most - len(each["right"]))) for pad in pads]) for each in examples]
        )
        for name, pads in axes.items()
    }


def loss(weights: dict, batch: dict) -> jax.Array:
    odds = jnp.exp(card_odds.network(weights, batch["features"]).clip(-25, 15)) * batch["real"]
    shares = card_odds.probabilities(odds, batch["rivals"]).clip(1e-12, 1 - 1e-6)
    # Two outlines may both be right to within the tolerance. They count as one.
    twins = batch["rivals"] & batch["right"][:, None]
    together = jnp.log(shares + (twins * shares[:, None]).sum(axis=-1)) / (1 + twins.sum(axis=-1))
    return -jnp.where(batch["right"], together, jnp.log1p(-shares)).sum(axis=-1).mean()


def train(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    random, features = np.random.default_rng(0), data["features"][data["real"]]
    scales, count = {"mean": features.mean(axis=0), "deviation": features.std(axis=0) + 1e-3}, features.shape[1]
    weights = {"first": random.normal(0, count**-0.5, (count, HIDDEN)), "second": random.normal(0, 0.05, HIDDEN)}
    weights |= {"first_bias": np.zeros(HIDDEN), "direct": np.zeros(count), "bias": np.array(-4.0)}
    optimiser = optax.adamw(optax.cosine_decay_schedule(4e-3, STEPS), weight_decay=DECAY)

    @jax.jit
    def step(weights: dict, state: optax.OptState, batch: dict, key: jax.Array) -> tuple[dict, optax.OptState]:
        # Noise keeps the network from leaning on fine points of the renderer.
        noise = NOISE * scales["deviation"] * jax.random.normal(key, batch["features"].shape)
        noisy = batch | {"features": batch["features"] + noise}
        updates, state = optimiser.update(jax.grad(lambda at: loss(at | scales, noisy))(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    state = optimiser.init(weights)
    for key in jax.random.split(jax.random.key(0), STEPS):
        rows = random.integers(len(data["right"]), size=BATCH)
        weights, state = step(weights, state, {name: part[rows] for name, part in data.items()}, key)
    return {name: np.float32(part) for name, part in (weights | scales).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--only-odds", action="store_true")
    given = parser.parse_args()
    given.cache.mkdir(parents=True, exist_ok=True)

    def gathered(seeds: range) -> list[dict[str, np.ndarray]]:
        with multiprocessing.get_context("spawn").Pool() as pool:
            return pool.map(functools.partial(gather, folder=given.photos, cache=given.cache), seeds, 10)

    if not given.only_odds:
        rows = [row for each in gathered(EDGE_SEEDS) for row in zip(*each.values(), strict=True)]
        np.savez(WEIGHTS / "card_borders", **card_edges.train(rows))
    data = stacked(gathered(ODDS_SEEDS))
    for name, taken in card_odds.EXPERTS.items():
        np.savez(WEIGHTS / name, **train(data | {"features": data["features"][..., taken]}))


if __name__ == "__main__":
    main()
