"""Make examples for the network that finds a card's edges, and train it. cards.py runs this."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from card_stills import Still, is_card

from jaxsar.objects.cards.quads import area, overlap
from jaxsar.objects.cards.search.borders import OFFSETS, TILT_UNIT, network, strips
from jaxsar.objects.cards.search.proposals import seeds
from jaxsar.objects.cards.search.rectifier import Rectifier
from jaxsar.vision.opencv import cv2

STEPS, BATCH, RATE, DECAY = 12_000, 48, 2e-3, 0.03
SHAPES = {
    "first": (3, 3, 6, 16),
    "fine": (3, 3, 16, 32),
    "coarse": (3, 3, 32, 48),
    "rows": (3, 192, 64),
    "halved": (3, 64, 64),
    "side": (512, 128),
    "heard": (512, 128),
    "telling": (128, 1024),
    "told": (3, 64, 64),
    "finer": (64, 64),
    "detail": (256, 32),
    "last": (3, 32, 32),
    "edge": (32, 4),
    "whole": (256, 64),
    "verdict": (64, 2),
}
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
OUTWARDS = np.array([[0.0, -1], [1, 0], [0, 1], [-1, 0]])


def edges_of(view: Rectifier, corners: np.ndarray, card: np.ndarray) -> np.ndarray | None:
    """The offset and the tilt of the card's edge at each side, or None if the quadrilateral is not on that card."""
    shared = overlap(corners, card) * area(corners)
    if shared < 0.55 * area(corners) or shared < 0.15 * area(card):
        return None
    flat = cv2.perspectiveTransform(card[None], np.linalg.inv(view.homography(corners)))[0]
    spans = np.roll(flat, -1, axis=0) - flat
    starts = np.roll(flat, -np.argmax(spans[:, 0] / np.linalg.norm(spans, axis=1)), axis=0)
    axes = np.stack([np.roll(OUTWARDS, -1, axis=0), OUTWARDS])
    (start, first), (end, last) = (((each - SQUARE) * axes).sum(axis=-1) for each in (starts, np.roll(starts, -1, 0)))
    tilts = (last - first) / np.maximum(end - start, 1e-3)
    return np.stack([first + tilts * (0.5 - start), tilts], axis=1) if np.abs(tilts).max() < 0.3 else None


def disturbed(random: np.random.Generator, view: Rectifier, card: np.ndarray) -> np.ndarray:
    """The card's outline with its sides moved, some of them far inwards."""
    scale = np.exp(random.uniform(np.log(0.004), np.log(0.06)))
    moves = random.normal(0, scale, 4) - (random.random(4) < 0.12) * random.uniform(0, 0.35, 4)
    places = SQUARE + moves[:, None] * OUTWARDS + np.roll(moves[:, None] * OUTWARDS, 1, axis=0)
    return view.pixels(view.homography(card), *(places + random.normal(0, scale / 3, (4, 2))).T)


def examples(still: Still, random: np.random.Generator) -> dict[str, np.ndarray]:
    """The search is slow, so half of the stills with cards give disturbed outlines alone."""
    view, quads = Rectifier(still.picture, still.lens), []

    def edges(corners: np.ndarray) -> np.ndarray | None:
        return next((found for card in still.cards if (found := edges_of(view, corners, card)) is not None), None)

    if not still.cards or random.random() < 0.5:
        found = seeds(view, [still.size[0] / still.size[1]])
        on, off = ([each for each in found if (edges(each) is None) == none] for none in (False, True))
        quads = [*on[:8], *random.permutation(on[8:])[:16], *off[:6], *random.permutation(off[6:])[:6]]
    quads += [disturbed(random, view, random.choice(still.cards)) for _ in range(14 * bool(still.cards))]
    found = [edges(each) for each in quads]
    right = [any(is_card(np.roll(each, turn, 0), card) for card in still.cards for turn in (0, 1)) for each in quads]
    return {
        "strips": np.array([strips(view, each) for each in quads], np.uint8).reshape(-1, 4, 64, 32, 3),
        "edges": np.float32([np.zeros((4, 2)) if each is None else each for each in found]).reshape(-1, 4, 2),
        "truths": np.float32([[each is not None for each in found], right]).T,
    }


def batches(rows: list[tuple[np.ndarray, ...]]) -> Iterator[tuple[np.ndarray, ...]]:
    """Mirrored at random, and in other colours."""
    random = np.random.default_rng(0)
    while True:
        for chosen in random.permutation(len(rows))[: len(rows) // BATCH * BATCH].reshape(-1, BATCH):
            seen, edges, truths = (np.stack(part) for part in zip(*(rows[each] for each in chosen), strict=True))
            if random.random() < 0.5:
                seen, edges = seen[:, ::-1, :, ::-1], edges[:, ::-1] * np.float32([1, -1])
            mixing = random.permuted(np.tile(np.arange(3), (BATCH, 1)), axis=1)
            gains = np.exp(random.normal(0, 0.25, (BATCH, 1, 1)) + random.normal(0, 0.08, (BATCH, 3, 1)))
            yield seen, np.float32(gains * np.eye(3)[mixing]), edges, truths


def losses(weights: dict, seen: jax.Array, mixing: jax.Array, edges: jax.Array, truths: jax.Array) -> jax.Array:
    outputs = network(weights, (seen.reshape(BATCH, -1, 3).astype(float) @ mixing).reshape(seen.shape))
    place = jnp.interp(edges[..., 0], OFFSETS, jnp.arange(len(OFFSETS)))
    wanted = jax.nn.softmax(-jnp.square(jnp.arange(len(OFFSETS)) - place[..., None])) * truths[:, :1, None]
    tilts = optax.huber_loss(outputs.tilts, edges[..., 1:] / TILT_UNIT, delta=0.2)
    verdicts = optax.sigmoid_binary_cross_entropy(outputs.log_odds, truths).mean(axis=0)
    return jnp.r_[jnp.stack([-(wanted * outputs.places).sum(), 4 * (wanted * tilts).sum()]) / (4 * BATCH), verdicts]


def train(rows: list[tuple[np.ndarray, ...]]) -> dict[str, np.ndarray]:
    random, weights = np.random.default_rng(0), {}
    for name, shape in SHAPES.items():
        gain = 0.1 if name in ("telling", "heard", "edge", "verdict") else 1.4
        weights[name] = np.float32(random.normal(0, gain * np.prod(shape[:-1]) ** -0.5, shape))
        weights[f"{name}_bias"] = np.zeros(shape[-1], np.float32)
    rate = optax.warmup_cosine_decay_schedule(0, RATE, 100, STEPS, RATE / 100)
    # Muon takes matrices, and reaches a given loss in fewer steps than Adam.
    optimiser = optax.contrib.muon(rate, weight_decay=DECAY, consistent_rms=0.2)
    flat = {name: part.reshape(-1, part.shape[-1]) if part.ndim > 1 else part for name, part in weights.items()}

    def shaped(flat: dict) -> dict:
        return {name: part.reshape(weights[name].shape) for name, part in flat.items()}

    @jax.jit
    def step(flat: dict, state: optax.OptState, batch: tuple) -> tuple[dict, optax.OptState, jax.Array]:
        slopes, parts = jax.grad(lambda at: ((each := losses(shaped(at), *batch)).sum(), each), has_aux=True)(flat)
        updates, state = optimiser.update(slopes, state, flat)
        return optax.apply_updates(flat, updates), state, parts

    state, recent = optimiser.init(flat), []
    for number, batch in zip(range(1, STEPS + 1), batches(rows), strict=False):
        flat, state, parts = step(flat, state, batch)
        recent.append(np.asarray(parts))
        if number % 250 == 0:
            print(f"step {number}: place, tilt, on a card, outline:", np.mean(recent[-250:], 0).round(3), flush=True)
    return {name: np.float16(part) for name, part in shaped(flat).items()}
