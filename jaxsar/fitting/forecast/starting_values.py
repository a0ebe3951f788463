"""Starting values for a fit, read off the takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import nnls

from jaxsar.cloth.forces import AirDrag, Force, Gravity
from jaxsar.cloth.materials.springs import Fabric, Springs
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.takes.take import Take
from jaxsar.tracking.models.noise import ClothNoise
from jaxsar.tracking.tracker import ClothTracker

PerSpring = Float[np.ndarray, " springs"]
# A spring that stretches at about this speed (m/s) turns back within the spread of its measured lengths.
_TYPICAL_STRETCH_RATE = 0.07
_MAX_FREQUENCY = 100.0  # rad/s
_MIN_SPREAD, _MIN_MARKER_NOISE = 5e-4, 2e-5
_MAX_SAMPLES, _MAX_LENGTHS = 5000, 1_000_000
# Past these, a take is surely in other units.
_MAX_SPACING, _MAX_INTERVAL = 5.0, 0.9


class SpringLengths(NamedTuple):
    median: PerSpring
    spread: PerSpring
    directions: Float[np.ndarray, "samples springs 3"]


def usual_interval(takes: Sequence[Take]) -> float:
    interval = float(np.median(np.concatenate([np.diff(take.times) for take in takes])))
    if interval > _MAX_INTERVAL:
        apart = f"frames are {interval:g} s apart, and the limit is {_MAX_INTERVAL:g}"
        raise InputError(f"{takes[0].source}: {apart}; give its time in seconds")
    return interval


def still_pins(cloth: Cloth, takes: Sequence[Take]) -> Bool[np.ndarray, " nodes"]:
    """The pins that move hardly at all beside the cloth."""
    variances = [np.ma.masked_invalid(take.positions).var(axis=0).sum(axis=-1).filled(0) for take in takes]
    motion = np.sqrt(np.max(variances, axis=0))
    return ~cloth.is_free & (motion < 0.05 * motion.max())


def spring_lengths(cloth: Cloth, takes: Sequence[Take]) -> SpringLengths:
    stride = 1 + sum(map(len, takes)) // min(_MAX_SAMPLES, _MAX_LENGTHS // len(cloth.mesh.springs))
    # The rest pose stands in for a pair of markers that is never seen together.
    positions = np.concatenate([*(take.positions[::stride] for take in takes), np.asarray(cloth.rest_positions)[None]])
    offsets = positions[:, cloth.mesh.springs[:, 1]] - positions[:, cloth.mesh.springs[:, 0]]
    lengths = np.linalg.norm(offsets, axis=-1)
    low, median, high = np.nanpercentile(lengths, [16, 50, 84], axis=0)
    if median.min() < 1e-4:
        first, second = (takes[0].names[node] for node in cloth.mesh.springs[np.argmin(median)])
        raise InputError(f"{takes[0].source}: markers {first} and {second} are in one place; remove one of them")
    if np.median(median) > _MAX_SPACING:
        apart = f"neighbouring markers are {np.median(median):.0f} m apart, and the limit is {_MAX_SPACING:g}"
        raise InputError(f"{takes[0].source}: {apart}; convert it to metres")
    return SpringLengths(median, np.maximum((high - low) / 2, _MIN_SPREAD), offsets / (lengths[..., None] + 1e-12))


def guess_from_takes(tracker: ClothTracker, takes: Sequence[Take], lengths: SpringLengths) -> ClothTracker:
    """Replace the springs, the drag and the noise. The masses stay, since only ratios to them can be known."""
    cloth, interval = tracker.cloth, usual_interval(takes)
    mass = float(np.mean(cloth.node_mass))
    stiffness = mass * np.minimum(_TYPICAL_STRETCH_RATE / lengths.spread, _MAX_FREQUENCY) ** 2
    tension = _bearing_tensions(cloth, lengths, stiffness)
    stiffness = np.maximum(stiffness, 5 * tension / lengths.median)
    each = np.ones_like(stiffness)
    springs = Springs(
        lengths.median - tension / stiffness, stiffness, 0.5 * np.sqrt(stiffness * mass), 0.2 * mass * each
    )
    knee = lengths.spread / lengths.median
    law = Fabric(0.05 * each, knee, 0.2 * each, knee) if type(cloth.law) is Fabric else cloth.law
    cloth = replace(cloth, springs=springs, law=law, forces=[_scaled_drag(force, cloth) for force in cloth.forces])
    if not isinstance(tracker.noise, ClothNoise):
        return replace(tracker, cloth=cloth)
    # Slow cameras see slow motion, which longer steps can follow.
    max_step = max(tracker.max_step, round(0.6 * interval, 3))
    substeps = max(tracker.substeps, int(np.ceil(interval / max_step - 0.05)))
    noise = _noise(cloth, takes, interval, tracker.horizon)
    return replace(tracker, cloth=cloth, noise=noise, max_step=max_step, substeps=substeps)


def _bearing_tensions(cloth: Cloth, lengths: SpringLengths, stiffness: PerSpring) -> PerSpring:
    """Steady tensions that best carry the weight, with the stiff springs taking the most."""
    gravity = sum((np.asarray(force.acceleration) for force in cloth.forces if isinstance(force, Gravity)), np.zeros(3))
    whole = lengths.directions[np.isfinite(lengths.directions).all(axis=(1, 2))]
    poses = whole[:: 1 + whole.size // 20_000]
    pulls = np.einsum("sn,psa->pnas", cloth.mesh.incidence()[:, cloth.is_free], poses).reshape(-1, len(stiffness))
    weights = np.tile(np.outer(np.asarray(cloth.node_mass)[cloth.is_free], gravity).ravel(), len(poses))
    reluctance = np.diag(0.1 * np.sqrt(len(poses) * stiffness.max() / stiffness))
    return nnls(np.vstack([pulls, reluctance]), np.concatenate([weights, 0 * stiffness]))[0]


def _scaled_drag(force: Force, cloth: Cloth) -> Force:
    """Drag in proportion to the mass, as on a towel or a cable, with its own value at each node."""
    if not isinstance(force, AirDrag):
        return force
    density = np.asarray(cloth.node_mass) / np.asarray(force.areas(cloth) + 1e-9)
    share = 1.0 if len(cloth.mesh.triangles) else 0.05
    return replace(force, coefficient=1.5 * share * density, friction=0.1 * density)


def _noise(cloth: Cloth, takes: Sequence[Take], interval: float, horizon: float) -> ClothNoise:
    """Third differences show the markers' noise between neighbouring frames, and the motion's over the horizon."""

    def third_differences(stride: int) -> np.ma.MaskedArray:
        return np.ma.masked_invalid(np.concatenate([np.diff(take.positions[::stride], 3, axis=0) for take in takes]))

    close = third_differences(1).compressed()
    # For white noise the variance of a third difference is 20 times its own.
    marker = max(float(np.median(np.abs(close))) / 0.6745 / 20**0.5, _MIN_MARKER_NOISE) if close.size else 1e-3
    stride = max(round(horizon / interval), round(0.05 / interval), 1)
    far = third_differences(stride)

    def agility(nodes: np.ndarray) -> float:
        squares = far[:, nodes].compressed() ** 2
        return (max(squares.mean() - 20 * marker**2, 0) / (stride * interval) ** 5) ** 0.5 if squares.size else 0.0

    free = max(agility(cloth.is_free), 0.1)
    return ClothNoise.guess(cloth, marker, free, max(agility(~cloth.is_free), 0.03 * free))
