"""A fine mesh under sparse markers, simulated with nothing but the held markers to drive it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.meshes.mesh import Mesh, turning_up
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.cloth.pins import Keyframes
from jaxsar.cloth.simulation import simulate
from jaxsar.cloth.surface import Surface, sheet_uv
from jaxsar.core.backend import compiler_options
from jaxsar.core.batches import spread, stacked
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, full_precision
from jaxsar.core.origins import ZERO, Origin, local_origin, to_world
from jaxsar.takes.take import Take

MAX_SIDE = 65
# Takes of any length share one compiled program for this many frames.
_CHUNK = 120


class Drive(NamedTuple):
    """What a simulator is told about a take."""

    positions: Float[np.ndarray, "nodes 3"]
    velocities: Float[np.ndarray, "nodes 3"]
    dt: float
    pins: Float[np.ndarray, "steps pins 3"]
    """At the start, and after each step."""
    steps: Int[np.ndarray, " frames"]
    """The number of steps up to each frame of the take."""
    origin: Origin = ZERO
    """The positions and the pins count from here."""


@dataclass(frozen=True, eq=False)
class FineMesh:
    """A grid over the rectangle that bounds the markers on the flat cloth."""

    surface: Surface
    flat: Float[np.ndarray, "nodes 2"]
    at_markers: Float[np.ndarray, "markers nodes"]
    held: list[int]
    """The markers that drive it."""
    pinned: list[int]
    at_pins: Float[np.ndarray, "pins held"]
    up: str
    origin: Origin = ZERO

    @classmethod
    def under(cls, markers: Cloth, shape: tuple[int, int]) -> Self:
        """`markers` is a cloth with a node at each marker, as a `Layout` builds it."""
        if not 3 <= min(shape) <= max(shape) <= MAX_SIDE:
            raise InputError(f"the fine mesh needs from 3 to {MAX_SIDE} nodes on each side, not {shape[0]}x{shape[1]}")
        surface, held = Surface.of(markers, shape=shape), list(markers.pinned)
        places, spacing = surface.marker_uv * surface.size, np.divide(surface.size, (shape[1] - 1, shape[0] - 1))
        flat, pinned, at_pins = _gripped(sheet_uv(shape) * surface.size, places[held], spacing.min())
        at_markers = _barycentric(places, flat, Mesh.grid(*shape).triangles)
        return cls(surface, flat, at_markers, held, pinned, at_pins, markers.up, markers.origin)

    @property
    def rest_positions(self) -> Float[np.ndarray, "nodes 3"]:
        return np.c_[self.flat * [1, -1], np.zeros(len(self.flat))] @ turning_up("y", self.up).T

    def cloth(self, **options: Any) -> Cloth:
        """Options are those of `Cloth.from_mesh`."""
        return Cloth.grid(self.rest_positions, self.surface.shape, pinned=self.pinned, up=self.up, **options)

    def drive(self, take: Take) -> Drive:
        """The free markers are read at the start alone, for the first pose and its velocity."""
        take = take.about(origin := local_origin(take.positions, self.origin))
        (paths, velocities), dt, times = take.smoothed(), take.usual_interval(), take.times - take.times[0]
        steps = np.rint(times / dt).astype(int)
        even = dt * np.arange(steps[-1] + 1)
        held = np.array([np.interp(even, times, axis) for axis in paths[:, self.held].reshape(len(take), -1).T])
        pins = self.at_pins @ held.T.reshape(len(even), len(self.held), 3)
        positions, velocities = (self.surface(each[0]).reshape(-1, 3) for each in (paths, velocities))
        positions[self.pinned] = pins[0]
        return Drive(self._unstretched(positions), velocities, dt, pins, steps, origin)

    def run(self, cloth: Cloth, drive: Drive) -> Float[np.ndarray, "frames markers 3"]:
        """Where the markers go. From a step that failed, they are not numbers."""
        return self.run_batch([cloth], drive, 1)[0]

    def run_batch(self, cloths: list[Cloth], drive: Drive, block: int) -> Float[np.ndarray, "batch frames markers 3"]:
        """`run` for cloths that differ in their arrays alone. Batches of any size share the program for one block."""
        padded = cloths + cloths[-1:] * (-len(cloths) % block)
        found = [self._run_block(padded[first : first + block], drive) for first in range(0, len(padded), block)]
        return np.concatenate(found)[: len(cloths)]

    def _run_block(self, cloths: list[Cloth], drive: Drive) -> Float[np.ndarray, "batch frames markers 3"]:
        def for_each(values: Any) -> np.ndarray:
            return np.broadcast_to(values, (len(cloths), *np.shape(values)))

        states = ClothState(*(as_floats(for_each(each)) for each in (drive.positions, drive.velocities, 0)))
        arrays, rest = stacked(cloths), eqx.filter(cloths[0], eqx.is_array, inverse=True)
        offsets, chunks = drive.pins - self.rest_positions[self.pinned], []
        for first in range(0, len(offsets) - 1, _CHUNK):
            keys = np.arange(first - 1, first + _CHUNK + 2)
            path = drive.dt * keys, offsets[keys.clip(0, len(offsets) - 1)]
            states, *chunk = _advance_all((rest, *path, drive.dt, self.at_markers), (arrays, states))
            chunks.append(chunk)
        markers, ok = (np.concatenate(parts, axis=1) for parts in zip(*chunks, strict=True))
        # A spline through the markers may start inside an obstacle, and the first step lifts it out.
        ok[:, 0] = True
        markers = np.where(np.logical_and.accumulate(ok, axis=1)[..., None, None], markers, np.nan)
        whole = np.concatenate([for_each(self.at_markers @ drive.positions)[:, None], markers], axis=1)
        return to_world(whole[:, drive.steps], drive.origin)

    def misses(self, found: Float[np.ndarray, "frames markers 3"], take: Take) -> Float[np.ndarray, "frames free 3"]:
        """Zero where a marker was not seen, and scaled so that their mean square is that of the distances seen."""
        seen, misses = (np.delete(each, self.held, axis=1) for each in (take.seen(), found - take.positions))
        return np.where(seen[..., None], misses, 0) * (3 / seen.mean()) ** 0.5

    def _unstretched(self, positions: Float[np.ndarray, "nodes 3"]) -> Float[np.ndarray, "nodes 3"]:
        """A spline is too long in places, and a stiff cloth would start with a jolt."""
        first, second = Mesh.grid(*self.surface.shape).edges.T
        rest = np.linalg.norm(self.flat[second] - self.flat[first], axis=1, keepdims=True)
        share = 0.25 * ~np.isin(np.arange(len(positions)), self.pinned)[:, None]
        for _ in range(300):
            sides, moves = positions[second] - positions[first], np.zeros_like(positions)
            excess = sides * (1 - rest / np.maximum(np.linalg.norm(sides, axis=1, keepdims=True), rest))
            np.add.at(moves, first, excess)
            np.add.at(moves, second, -excess)
            positions = positions + share * moves
        return positions


@full_precision
def _advance(
    shared: tuple[Cloth, np.ndarray, np.ndarray, float, np.ndarray], member: tuple[Cloth, ClothState]
) -> tuple[ClothState, Float[Array, "chunk markers 3"], Bool[Array, " chunk"]]:
    (rest, times, offsets, dt, at_markers), (arrays, state) = shared, member
    cloth = eqx.combine(arrays, rest)
    driven = replace(cloth, pin_motion=Keyframes(times, offsets)) if cloth.pinned else cloth
    path = simulate(driven, _CHUNK, dt, start=state)
    last = ClothState(path.positions[-1], path.velocities[-1], path.times[-1])
    return last, jnp.asarray(at_markers) @ path.positions, path.ok


_advance_all = spread(_advance, options=compiler_options)


def _gripped(
    flat: Float[np.ndarray, "nodes 2"], held: Float[np.ndarray, "held 2"], spacing: float
) -> tuple[Float[np.ndarray, "nodes 2"], list[int], Float[np.ndarray, "pins held"]]:
    """The grid, bent a little so that nodes lie on the held markers, those nodes, and how they follow the markers."""
    if len(held) == 0:
        return flat, [], np.zeros((0, 0))
    centre = held.mean(axis=0)
    along, across = np.linalg.svd(held - centre)[2]
    if len(held) >= 3 and np.abs((held - centre) @ across).max() < spacing / 4:
        # Markers in a line are on a bar, which holds the cloth between them too.
        knots, (places, offsets) = (held - centre) @ along, ((flat - centre) @ each for each in (along, across))
        near = np.abs(offsets) < np.abs(offsets).min() + spacing / 2
        nodes = np.flatnonzero(near & (np.abs(places - places.clip(knots.min(), knots.max())) < spacing / 2))
        order = np.argsort(knots)
        weights = np.stack([np.interp(places[nodes], knots[order], unit[order]) for unit in np.eye(len(held))], axis=1)
    else:
        nodes = np.linalg.norm(flat[:, None] - held, axis=-1).argmin(axis=0)
        if len(set(nodes.tolist())) < len(held):
            raise InputError("two held markers fall on one node of the fine mesh; choose a finer mesh")
        weights = np.eye(len(held))
    nearness = 1 / (((flat[:, None] - flat[nodes]) ** 2).sum(axis=-1) + 1e-14)
    return (
        flat + nearness / nearness.sum(axis=1, keepdims=True) @ (weights @ held - flat[nodes]),
        nodes.tolist(),
        weights,
    )


def _barycentric(
    places: Float[np.ndarray, "markers 2"], flat: Float[np.ndarray, "nodes 2"], triangles: Int[np.ndarray, "count 3"]
) -> Float[np.ndarray, "markers nodes"]:
    """In the triangle that holds each place or, just outside the mesh, in the one that comes nearest to it."""
    inverses = np.linalg.inv(np.concatenate([flat[triangles], np.ones((len(triangles), 3, 1))], axis=2))
    weights = np.zeros((len(places), len(flat)))
    for row, place in zip(weights, places, strict=True):
        shares = np.r_[place, 1] @ inverses
        best = shares.min(axis=1).argmax()
        row[triangles[best]] = shares[best]
    return weights
