"""The one place that decides how far each reading is trusted.

A reading faces three tests. The innovation test in `gate.py` sets it against the filter's prediction. The strain test
and the repeat test in `faults.py` set it against its neighbours and its own past.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsar.core.numerics import Scalar, dot3
from jaxsar.tracking.models.markers import Flags, MarkerModel, PerMarker, Points, Sightings
from jaxsar.tracking.trust.faults import FaultMemory
from jaxsar.tracking.trust.gate import Gate, GateMemory, typical_value

_LOST_DEVIATIONS = 30.0  # standard deviations; no noise or model error puts the typical marker so far off
IMPOSSIBLE_KICK = 1.5  # m/s gained in one frame; a marker that strikes something gains less


class TrustMemory(NamedTuple):
    gate: GateMemory
    faults: FaultMemory | None
    """None if the tracker does not look for markers that have fallen off or stuck."""

    @property
    def faulty(self) -> Flags | bool:
        return False if self.faults is None else self.faults.faulty


class Verdict(NamedTuple):
    sightings: Sightings
    """A faulty marker counts as hidden."""
    doubt: PerMarker
    """The multiple of its own innovation covariance that each marker's noise is raised by."""
    impossible: Flags
    """Outliers that no motion could explain. The learner does its own smoothing, and is spared only these."""
    jumped: Bool[Array, ""]
    """All markers moved at once, as when frames were lost without a trace in the clock."""
    lost: Bool[Array, ""]
    """The filter no longer follows the cloth."""

    @property
    def outliers(self) -> Flags:
        return ((self.doubt > 1) | self.jumped) & self.sightings.seen


def judge(
    gate: Gate | None,
    model: MarkerModel,
    memory: TrustMemory,
    sightings: Sightings,
    last: Points,
    kicks: PerMarker,
    dt: Scalar,
) -> tuple[TrustMemory, Verdict]:
    """`last` is the estimate of the frame before, and `kicks` the changes of velocity that the readings imply."""
    faults, rest = memory.faults, model.cloth.rest_positions.T
    if faults is not None:
        readings, last = (model.on_all_nodes(part, rest) for part in (sightings.readings, last))
        seen = model.on_all_nodes(sightings.seen, False)
        faults = faults.after(readings, seen, last, rest, model.cloth.mesh.neighbours, dt)
        sound = ~model.tracked(faults.faulty)
        sightings = jax.tree.map(lambda part: part * sound, sightings)
    typical = typical_value(sightings.squares, sightings.seen)
    doubt, jumped, doubted = jnp.zeros_like(sightings.squares), jnp.zeros((), bool), memory.gate
    if gate is not None:
        doubt, jumped, doubted = gate._judge(memory.gate, sightings.squares, typical, dt)
    # A filter that is very sure of itself is many deviations off at a small miss, so the miss must be large too.
    far = dot3(sightings.residuals, sightings.residuals) > model.cloth.springs.rest_length.mean() ** 2
    lost = (typical > _LOST_DEVIATIONS**2) & (2 * far.sum() > sightings.seen.sum())
    impossible = (doubt > 1) & (kicks > IMPOSSIBLE_KICK) & ~jumped
    return TrustMemory(doubted, faults), Verdict(sightings, doubt, impossible, jumped, lost)
