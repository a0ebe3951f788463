"""Which of a tracker's numbers a fit may change, and on what scale."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsar.fitting.starting_values import SpringLengths
from jaxsar.tracking.tracker import ClothTracker

Changes = list[tuple[Float[Array, " groups"], Float[Array, "..."]]]
"""For each parameter, a change that groups of its entries share, and one for each entry."""

_FIXED = {"rest_positions", "flat_positions", "acceleration", "rope_diameter", "patience", "jump_threshold"}
_FIXED_MODULES = {"flows", "pin_motion", "integrator", "filter"}
# How far a step of the optimiser moves a group and a single entry, on a logarithmic scale.
_USUAL_RATES = (1.0, 0.7)
_RATES = {
    "node_mass": (0.0, 0.3),
    "rest_length": (0.3, 0.6),
    "reach": (0.0, 0.5),
    "axes": (0.0, 0.4),
    "threshold": (0.0, 0.5),
}
# These start at zero and have a sign, so their changes add, in these units.
_COUPLING_UNITS = {"force_coupling": 0.6, "velocity_coupling": 4.0}
# Where the cost is flat a parameter drifts, and a damper far past critical makes the midpoint rule ring.
_MAX_LOG_FALL, _MAX_LOG_RISE = 10.0, 8.0
_SHARED_DECAY, _OWN_DECAY = 0.001, 0.008
_LOWER_RISES = {"damping": 4.5, "transverse_damping": 4.5, "slack_damping": 1.6, "compression": 3.0}


class _Parameter(NamedTuple):
    leaf: int
    groups: np.ndarray
    shared_rate: float | np.ndarray
    own_rate: float | np.ndarray
    adds: bool = False
    max_rise: float = _MAX_LOG_RISE


class Parameterisation:
    """Maps unconstrained changes, all of order one, to a tracker whose positive numbers stay positive.

    Like springs, and like nodes, share most of a change, so that short takes suffice. The arrays in a user's own law
    or force are fitted too, and keep their signs.
    """

    def __init__(self, tracker: ClothTracker, lengths: SpringLengths, still_pins: Bool[np.ndarray, " nodes"]) -> None:
        self._parameters: list[_Parameter] = []
        for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(tracker)):
            names = [getattr(key, "name", "") for key in path]
            if eqx.is_inexact_array(leaf) and names[-1] not in _FIXED and _FIXED_MODULES.isdisjoint(names):
                item = _parameter(index, names, leaf.shape, tracker, lengths)
                if "unknown_forces" in names:
                    # A fit would teach a still pin to brake hard, and it could then never be followed.
                    moves = ~still_pins if leaf.ndim == 1 else np.outer(~still_pins, ~still_pins)
                    item = item._replace(shared_rate=item.shared_rate * moves, own_rate=item.own_rate * moves)
                self._parameters.append(item)

    def no_change(self) -> Changes:
        return [(jnp.zeros(item.groups.max() + 1), jnp.zeros(item.groups.shape)) for item in self._parameters]

    def decay_rates(self) -> Changes:
        """How strongly each change is drawn back to zero. Single entries have the least evidence behind them."""
        return [(shared + _SHARED_DECAY, own + _OWN_DECAY) for shared, own in self.no_change()]

    def apply(self, changes: Changes, tracker: ClothTracker) -> ClothTracker:
        leaves: list[Any]
        leaves, structure = jax.tree.flatten(tracker)
        for item, (shared, own) in zip(self._parameters, changes, strict=True):
            change, value = item.shared_rate * shared[item.groups] + item.own_rate * own, leaves[item.leaf]
            bound = jnp.where(change > 0, item.max_rise, _MAX_LOG_FALL)
            leaves[item.leaf] = value + change if item.adds else value * jnp.exp(bound * jnp.tanh(change / bound))
        return jax.tree.unflatten(structure, leaves)


def _parameter(
    leaf: int, names: list[str], shape: tuple[int, ...], tracker: ClothTracker, lengths: SpringLengths
) -> _Parameter:
    mesh, name, groups = tracker.cloth.mesh, names[-1], np.zeros(shape, int)
    if name in _COUPLING_UNITS:
        return _Parameter(leaf, groups, 0.0, _COUPLING_UNITS[name] * np.exp(-(mesh.hops**2) / 16), adds=True)
    shared, own = _RATES.get(name, _USUAL_RATES)
    if {"springs", "law"} & set(names):
        if shape == mesh.kinds.shape:
            groups = mesh.kinds
    elif shape[-1:] == (mesh.node_count,):
        groups = tracker.cloth.is_free + 2 * np.arange(np.prod(shape[:-1], dtype=int)).reshape(*shape[:-1], 1)
    if name == "rest_length":
        strain = np.minimum(lengths.spread / lengths.median, 0.1)
        return _Parameter(leaf, groups, shared * strain, own * strain)
    return _Parameter(leaf, groups, shared, own, max_rise=_LOWER_RISES.get(name, _MAX_LOG_RISE))
