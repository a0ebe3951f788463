"""A small graph network that forecasts each marker's move from its own past and its neighbours'.

Vectors are only mixed linearly and scaled by gates, and the gates see only dot products. So the forecast turns with the
cloth, and the network needs no frame of reference, no pins and no fixed number of markers.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.numerics import as_floats, full_precision
from jaxsar.tracking.learning.filter_bank import CHANNELS, FilterBank, Neighbours, Points, links

Vectors = Float[Array, "3 markers vectors"]
Scalars = Float[Array, "markers scalars"]
Weights = Float[Array, "inputs outputs"]
VECTORS, SCALARS = 32, 64
_PROBES = 24  # pairs of vectors whose products become a marker's scalars
_MESSAGES = 16  # vectors along a link
_LINK_SCALARS = 32
ROUNDS = 2  # of message passing
_MARKER_FACTS, _LINK_FACTS = CHANNELS + 5, 8
_STILL = 1e-6  # metres


class Graph(NamedTuple):
    """What the network sees. Several cloths may stand side by side in one graph."""

    bank: FilterBank
    positions: Points
    neighbours: Neighbours
    up: Float[Array, "3 markers"]
    """Zero if it is not known."""
    horizon: Float[Array, " markers"]
    members: Float[Array, "cloths markers"]
    """One where a marker belongs to a cloth, and otherwise zero."""


class Terms(NamedTuple):
    moves: Vectors
    """Their sum is the move over the horizon."""
    deviation: Float[Array, " markers"]
    """The size of miss to expect, in metres for each axis."""
    channels: Vectors
    """The filter bank's, whitened."""


def _dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _squashed(values: Array) -> Array:
    """Linear near zero, and like a square root far from it."""
    return values * jax.lax.rsqrt(1 + jnp.abs(values))


def _bounded(values: Array) -> Array:
    """Shaped like tanh, which XLA's CPU code does not vectorise."""
    return values / (1 + jnp.abs(values))


def _drawn(random: np.random.Generator, inputs: int, outputs: int, size: float = 1.0) -> Weights:
    return as_floats(random.normal(0, size / inputs**0.5, (inputs, outputs)))


class MarkerLayer(eqx.Module):
    """Each marker looks at its own vectors, and gates a mixture of them."""

    mixing: Weights = eqx.field(converter=as_floats)
    hidden: Weights = eqx.field(converter=as_floats)
    bias: Float[Array, " scalars"] = eqx.field(converter=as_floats)
    output: Weights = eqx.field(converter=as_floats)

    @classmethod
    def drawn(cls, random: np.random.Generator) -> Self:
        return cls(
            _drawn(random, VECTORS, 2 * _PROBES + VECTORS),
            _drawn(random, SCALARS + 2 * _PROBES, SCALARS),
            np.zeros(SCALARS),
            _drawn(random, SCALARS, SCALARS + VECTORS, 0.3),
        )

    def __call__(self, vectors: Vectors, scalars: Scalars) -> tuple[Vectors, Scalars]:
        first, second, mixed = jnp.split(vectors @ self.mixing, [_PROBES, 2 * _PROBES], axis=-1)
        seen = jnp.concatenate([scalars, _squashed(_dot(first, second)), _squashed(_dot(first, first)) - 1], axis=-1)
        hidden = seen @ self.hidden + self.bias
        change, gates = jnp.split((hidden * (1 + _bounded(hidden)) / 2) @ self.output, [SCALARS], axis=-1)
        return 1.5 * mixed * _bounded(gates), scalars + change


class LinkLayer(eqx.Module):
    """Each marker hears how its neighbours move beside it, as a whole and along the link, and how the cloth moves."""

    sending: Weights = eqx.field(converter=as_floats)
    from_markers: Weights = eqx.field(converter=as_floats)
    from_links: Weights = eqx.field(converter=as_floats)
    gating: Weights = eqx.field(converter=as_floats)
    into_vectors: Weights = eqx.field(converter=as_floats)
    into_scalars: Weights = eqx.field(converter=as_floats)

    @classmethod
    def drawn(cls, random: np.random.Generator) -> Self:
        return cls(
            _drawn(random, VECTORS, 2 * _MESSAGES),
            _drawn(random, SCALARS, 3 * _LINK_SCALARS, 0.6),
            _drawn(random, _MESSAGES + _LINK_FACTS, _LINK_SCALARS),
            _drawn(random, _LINK_SCALARS, 2 * _MESSAGES),
            _drawn(random, 2 * _MESSAGES, VECTORS, 0.3),
            _drawn(random, 2 * _LINK_SCALARS, SCALARS, 0.3),
        )

    def __call__(
        self,
        vectors: Vectors,
        scalars: Scalars,
        scale: Float[Array, "markers 1"],
        directions: Float[Array, "3 neighbours markers 1"],
        facts: Float[Array, "neighbours markers facts"],
        graph: Graph,
    ) -> tuple[Vectors, Scalars]:
        sent, shared = jnp.split(scale * (vectors @ self.sending), 2, axis=-1)
        own, told, told_to_all = jnp.split(scalars @ self.from_markers, 3, axis=-1)
        relative = (sent[:, graph.neighbours] - sent[:, None]) / scale
        along = _dot(directions, relative)
        by_motion, by_facts = jnp.split(self.from_links, [_MESSAGES])
        hidden = jax.nn.relu(_squashed(along) @ by_motion + facts @ by_facts + own + told[graph.neighbours])
        whole, lengthwise = jnp.split((hidden @ self.gating).clip(-1.5, 1.5), 2, axis=-1)
        heard = (whole * relative + directions * (lengthwise * along)).mean(axis=1)
        means = graph.members / (graph.members.sum(axis=1, keepdims=True) + 1e-6)
        everywhere = graph.members.T @ (means @ shared) / scale
        context = jnp.concatenate([hidden.mean(axis=0), graph.members.T @ (means @ told_to_all)], axis=-1)
        return (
            vectors + jnp.concatenate([heard, everywhere], axis=-1) @ self.into_vectors,
            scalars + context @ self.into_scalars,
        )


class MotionNetwork(eqx.Module):
    whitening: Weights = eqx.field(converter=as_floats)
    """It decorrelates the filter bank's channels, and is not trained."""
    into_vectors: Weights = eqx.field(converter=as_floats)
    into_scalars: Weights = eqx.field(converter=as_floats)
    link_layers: tuple[LinkLayer, ...]
    marker_layers: tuple[MarkerLayer, ...]
    linear: Float[Array, " channels"] = eqx.field(converter=as_floats)
    """A forecast that is linear in the whitened channels. The rest of the network corrects it."""
    spread: Float[Array, " scalars"] = eqx.field(converter=as_floats)

    @classmethod
    def drawn(cls, seed: int, whitening: Weights, linear: Float[Array, " channels"], rounds: int = ROUNDS) -> Self:
        random = np.random.default_rng(seed)
        return cls(
            whitening,
            _drawn(random, CHANNELS + 1, VECTORS),
            _drawn(random, _MARKER_FACTS, SCALARS, 0.5),
            tuple(LinkLayer.drawn(random) for _ in range(rounds)),
            tuple(MarkerLayer.drawn(random) for _ in range(rounds + 1)),
            linear,
            np.zeros(SCALARS),
        )

    @full_precision
    def __call__(self, graph: Graph, traits: Scalars | None = None) -> Terms:
        """`traits` are what a fit has learnt about each marker."""
        bank = graph.bank
        whitened = bank.responses @ jax.lax.stop_gradient(self.whitening)
        power = _dot(whitened, whitened).mean(axis=-1) + 0.3 * bank.power.mean(axis=-1) + _STILL**2
        everywhere = (graph.members @ power / (graph.members.sum(axis=1) + 1e-6)) @ graph.members
        # Inside, each marker's vectors are in units of how lively it and its surroundings are.
        scale = jnp.sqrt((power + power[graph.neighbours].mean(axis=0) + 0.2 * everywhere) / 6)[:, None]
        directions, facts = _link_facts(graph, power, scale[:, 0])
        vectors = jnp.concatenate([whitened / scale, graph.up[..., None]], axis=-1) @ self.into_vectors
        scalars = _marker_facts(graph, scale) @ self.into_scalars + (0 if traits is None else traits)
        for link_layer, marker_layer in zip(self.link_layers, self.marker_layers[:-1], strict=True):
            change, scalars = marker_layer(vectors, scalars)
            vectors, scalars = link_layer(vectors + change, scalars, scale, directions, facts, graph)
        terms, scalars = self.marker_layers[-1](vectors, scalars)
        moves = jnp.concatenate([(whitened @ self.linear)[..., None], 0.05 * scale * terms], axis=-1)
        return Terms(moves, 0.2 * scale[:, 0] * jnp.exp(4 * _bounded(scalars @ self.spread / 4)), 0.05 * whitened)


def _marker_facts(graph: Graph, scale: Float[Array, "markers 1"]) -> Float[Array, "markers facts"]:
    bank = graph.bank
    facts = [
        jnp.ones_like(bank.age),
        jnp.log(scale[:, 0] / 0.005).clip(-6, 4) / 2,
        jnp.log(graph.horizon / 0.075).clip(-1.3, 1.7),
        jnp.log(8 * bank.interval + 1e-3).clip(-1.5, 2.2),
        2 * jnp.exp(-bank.age / 6),
    ]
    return jnp.concatenate([jnp.log(bank.power / scale**2 + 1e-4) / 3, jnp.stack(facts, axis=-1)], axis=-1)


def _link_facts(
    graph: Graph, power: Float[Array, " markers"], scale: Float[Array, " markers"]
) -> tuple[Float[Array, "3 neighbours markers 1"], Float[Array, "neighbours markers facts"]]:
    bank, offsets = graph.bank, links(graph.positions, graph.neighbours)
    lengths = jnp.sqrt(_dot(offsets, offsets) + 1e-8)
    directions, wobble = offsets / lengths, jnp.sqrt(bank.link_variance + 1e-10)
    rise = _dot(directions, graph.up[:, None])
    facts = [
        jnp.ones_like(lengths),
        2 * rise,
        2 * rise**2,
        jnp.log(lengths / 0.15).clip(-2.5, 2),
        jnp.log(lengths / lengths.mean(axis=0)).clip(-2, 2) * 2,
        _squashed((lengths - bank.link_mean) / wobble).clip(-3, 3),
        jnp.log(wobble / scale).clip(-6, 4) / 2,
        jnp.log(power[graph.neighbours] / power).clip(-6, 6) / 2,
    ]
    return directions[..., None], jnp.stack(facts, axis=-1)
