"""Which of a tracker's numbers a fit may change, and on what scale."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxsar.fitting.forecast.starting_values import SpringLengths
from jaxsar.fitting.parameters import Parameters, Rule
from jaxsar.tracking.tracker import ClothTracker

_FIXED = {"rest_positions", "flat_positions", "pattern", "acceleration", "rope_diameter", "patience", "jump_threshold"}
_FIXED_MODULES = {"flows", "pin_motion", "creases", "integrator", "filter"}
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
_MAX_LOG_FALL = 10.0
_MAX_LOG_RISE = 8.0
_LOWER_RISES = {"damping": 4.5, "transverse_damping": 4.5, "slack_damping": 1.6, "compression": 3.0}


def tracker_parameters(
    tracker: ClothTracker, lengths: SpringLengths, still_pins: Bool[np.ndarray, " nodes"]
) -> Parameters:
    """Like springs, and like nodes, share most of a change, so that short takes suffice.

    The arrays in a user's own law or force are fitted too, and keep their signs.
    """

    def rule_for(names: list[str], leaf: Any) -> Rule | None:
        if not eqx.is_inexact_array(leaf) or names[-1] in _FIXED or not _FIXED_MODULES.isdisjoint(names):
            return None
        rule = _rule(names, leaf.shape, tracker, lengths)
        if "unknown_forces" not in names:
            return rule
        # A fit would teach a still pin to brake hard, and it could then never be followed.
        moves = ~still_pins if leaf.ndim == 1 else np.outer(~still_pins, ~still_pins)
        return rule._replace(shared_rate=rule.shared_rate * moves, own_rate=rule.own_rate * moves)

    return Parameters.of(tracker, rule_for)


def _rule(names: list[str], shape: tuple[int, ...], tracker: ClothTracker, lengths: SpringLengths) -> Rule:
    mesh, name, groups = tracker.cloth.mesh, names[-1], np.zeros(shape, int)
    if name in _COUPLING_UNITS:
        return Rule(_COUPLING_UNITS[name] * np.exp(-(mesh.hops**2) / 16), scale="linear")
    shared, own = _RATES.get(name, _USUAL_RATES)
    if {"springs", "law"} & set(names):
        if shape == mesh.kinds.shape:
            groups = mesh.kinds
    elif shape[-1:] == (mesh.node_count,):
        groups = tracker.cloth.is_free + 2 * np.arange(np.prod(shape[:-1], dtype=int)).reshape(*shape[:-1], 1)
    unit = np.minimum(lengths.spread / lengths.median, 0.1) if name == "rest_length" else 1.0
    return Rule(own * unit, shared * unit, groups, bounds=(_MAX_LOG_FALL, _LOWER_RISES.get(name, _MAX_LOG_RISE)))
