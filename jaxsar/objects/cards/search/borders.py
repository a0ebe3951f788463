"""Tell, from a rough quadrilateral on a card, where the card's own edges are.

A small convolutional network looks at a strip across each side, and gives the probability of each place for the edge.
So it leads from a printed frame, a text box or a part of a card to its outline.
`scripts/pretraining/cards.py` trains it.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real, UInt8

from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import full_precision
from jaxsar.core.weights import shipped_weights
from jaxsar.objects.cards.edges import Corners
from jaxsar.objects.cards.quads import area
from jaxsar.objects.cards.search.rectifier import Rectifier

OFFSETS = (0.126 * np.sinh(np.arange(-28, 36) / 14)).astype(np.float32)
"""The places across a side, outwards, as shares of the quadrilateral's depth. They are densest at the side itself."""
TILT_UNIT, EVIDENCE = 0.05, 6
_ALONG = np.linspace(-0.25, 1.25, 64, dtype=np.float32)
_PITCH = 0.012  # between samples across an edge, as a share of the card's size
_BATCH = 8  # outlines in one call of the network
_NEAR_SIDE = 0.025  # share of the size within which an edge confirms a side
Strips = UInt8[Any, "*quads 4 64 32 3"]
Weights = Mapping[str, Any]


class Outputs(NamedTuple):
    places: Float[Array, "quads 4 offsets"]
    """The log of the probability that the card's edge passes the side's middle at each offset."""
    tilts: Float[Array, "quads 4 offsets"]
    """How much such an edge's offset grows along the side, in `TILT_UNIT`."""
    log_odds: Float[Array, "quads 2"]
    """That the quadrilateral is on a card, and that it is the card's outline."""


class Border(NamedTuple):
    corners: Corners
    """Of the card that the quadrilateral seems to be on."""
    on_card: float
    """The log of the odds that there is such a card."""
    evidence: Float[np.ndarray, "6"]
    """For the quadrilateral being the outline already: both odds, and each side's probability, all as logs."""


def borders(view: Rectifier, quads: Any) -> list[Border]:
    """One for each set of corners."""
    found = []
    for start in range(0, len(quads), _BATCH):
        batch = quads[start : start + _BATCH]
        seen = np.zeros((_BATCH, 4, len(OFFSETS), len(_ALONG) // 2, 3), np.uint8)
        seen[: len(batch)] = [strips(view, corners) for corners in batch]
        outputs = jax.device_get(_compiled(_weights(), seen))
        found += [_border(view, corners, *parts) for corners, *parts in zip(batch, *outputs, strict=False)]
    return found


def strips(view: Rectifier, corners: Corners) -> Strips:
    """The rows of each run from inside out, and the columns from its corner onwards."""
    pixels = view.pixels(view.homography(corners), *_grid())
    colours = view.colours(pixels, _PITCH * abs(area(corners)) ** 0.5)
    return ((colours[:, ::2] + colours[:, 1::2] + 1) / 2).astype(np.uint8).reshape(4, len(OFFSETS), -1, 3)


@functools.cache
def _grid() -> list[np.ndarray]:
    out, along = np.broadcast_arrays(OFFSETS[:, None], _ALONG)
    return [np.vstack([along, 1 + out, 1 - along, -out]), np.vstack([-out, along, 1 + out, 1 - along])]


def _border(view: Rectifier, corners: Corners, places: np.ndarray, tilts: np.ndarray, log_odds: np.ndarray) -> Border:
    shares = np.exp(places)
    near = shares * (np.abs(np.arange(len(OFFSETS)) - shares.argmax(axis=1)[:, None]) <= 2)
    near /= near.sum(axis=1, keepdims=True)
    offsets, slopes = near @ OFFSETS, TILT_UNIT * (near * tilts).sum(axis=1)
    # Each corner, on the axes of the side that starts at it, is where that side's line meets the one before.
    before, earlier = np.roll(offsets, 1), np.roll(slopes, 1)
    out = (offsets - slopes * (0.5 + before + earlier / 2)) / (1 + slopes * earlier)
    along = -before - earlier * (0.5 + out)
    x, y = np.array([[along[0], 1 + out[1], 1 - along[2], -out[3]], [-out[0], along[1], 1 + out[2], 1 - along[3]]])
    sides = np.log(np.sort(shares @ (np.abs(OFFSETS) < _NEAR_SIDE)) + 1e-3)
    return Border(view.pixels(view.homography(corners), x, y), float(log_odds[0]), np.r_[log_odds, sides])


@full_precision
def network(weights: Weights, seen: Real[Any, "quads 4 64 32 3"]) -> Outputs:
    """All sides share the weights. They hear of each other at the coarsest level."""

    def dense(name: str, values: Array) -> Array:
        return values @ weights[name] + weights[f"{name}_bias"]

    def convolved(name: str, values: Array, *strides: int) -> Array:
        axes = ("NHWC", "HWIO", "NHWC") if len(strides) == 2 else ("NHC", "HIO", "NHC")
        summed = jax.lax.conv_general_dilated(values, weights[name], strides, "SAME", dimension_numbers=axes)
        return jax.nn.relu(summed + weights[f"{name}_bias"])

    count, colours = len(seen), seen.astype(jnp.float32)
    colours = (colours - colours.mean(axis=(1, 2, 3), keepdims=True)).reshape(-1, *seen.shape[2:])
    padded = jnp.pad(colours, ((0, 0), (1, 1), (0, 0), (0, 0)), "edge")
    steps = padded[:, 2:] - padded[:, :-2]
    # The root lifts faint steps, which are all that a dark border on a dark table shows.
    pictures = jnp.concatenate([colours / 64, steps * jax.lax.rsqrt(jnp.abs(steps) + 2) / 3], axis=-1)
    fine = convolved("fine", convolved("first", pictures, 1, 2), 2, 2)
    rows = convolved("rows", convolved("coarse", fine, 2, 2).reshape(4 * count, 16, -1), 1)
    sides = jax.nn.relu(dense("side", convolved("halved", rows, 2).reshape(count, 4, -1)))
    heard = jnp.concatenate([jnp.roll(sides, turn, axis=1) for turn in range(4)], axis=-1)
    sides += jax.nn.relu(dense("heard", heard))
    rows = convolved("told", rows + dense("telling", sides).reshape(rows.shape), 1)
    finer = dense("finer", rows).reshape(4 * count, 32, -1) + dense("detail", fine.reshape(4 * count, 32, -1))
    places, tilts = jnp.moveaxis(
        dense("edge", convolved("last", jax.nn.relu(finer), 1)).reshape(count, 4, -1, 2), -1, 0
    )
    whole = jax.nn.relu(dense("whole", jnp.concatenate([sides.mean(axis=1), sides.max(axis=1)], axis=-1)))
    return Outputs(jax.nn.log_softmax(places), tilts, dense("verdict", whole))


_compiled = tuned_jit(network)


@functools.cache
def _weights() -> dict[str, Array]:
    return {name: jnp.asarray(part, jnp.float32) for name, part in shipped_weights("card_borders").items()}
