"""How a simulated cloth is tied to a take: where it starts, what holds it, and where its markers sit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.checks import place
from jaxsar.cloth.meshes.mesh import Mesh, turning_up
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats
from jaxsar.core.origins import ZERO, Origin, local_origin
from jaxsar.fitting.identification.free_run import Drive, nearest_places
from jaxsar.takes.take import Take

MAX_SIDE = 65
MAX_POINTS = 256  # of a cloud, in each frame
_FARTHEST = 0.1  # of the cloth's size; a marker further from its starting pose is not on it
_HELD = 0.9  # the share of a marker's weight that pins must carry for it to drive them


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
        return Cloth.grid(
            self.rest_positions,
            (self.surface.shape[0], self.surface.shape[1]),
            pinned=self.pinned,
            up=self.up,
            **options,
        )

    def drive(self, take: Take) -> Drive:
        """The free markers are read at the start alone, for the first pose and its velocity."""
        if take.marker_count != len(self.at_markers):
            raise InputError(f"{take.source} has {take.marker_count} markers, but the cloth has {len(self.at_markers)}")
        take = take.about(origin := local_origin(take.positions, self.origin))
        paths, velocities = take.smoothed()
        pins = self.at_pins @ _evenly(take, paths[:, self.held])
        positions, velocities = (self.surface(each[0]).reshape(-1, 3) for each in (paths, velocities))
        positions[self.pinned] = pins[0]
        start, offsets = (self._unstretched(positions), velocities), pins - self.rest_positions[self.pinned]
        return Drive(take, *start, offsets if self.pinned else None, self.at_markers, self.held, origin)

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


@dataclass(frozen=True, eq=False)
class OwnMesh:
    """A user's cloth, which rests as it was built at the first frame of each take."""

    cloth: Cloth
    unlabelled: bool

    def drive(self, take: Take) -> Drive:
        cloth, take = self.cloth, take.about(self.cloth.origin)
        positions, velocities = (np.asarray(each, float) for each in cloth.at_rest()[:2])
        take = _thinned(take) if self.unlabelled else take
        paths = take.positions if self.unlabelled else take.smoothed()[0]
        first = paths[0, np.isfinite(paths[0]).all(axis=1)]
        nodes, weights = map(np.asarray, nearest_places(cloth.mesh, as_floats(positions), as_floats(first)))
        gaps = np.linalg.norm((weights[..., None] * positions[nodes]).sum(axis=1) - first, axis=1)
        if not len(gaps):
            raise InputError(f"{take.source} has no point in its first frame; cut it to begin where the cloth is seen")
        if (gap := np.median(gaps) if self.unlabelled else gaps.max()) > _FARTHEST * np.ptp(positions, axis=0).max():
            raise InputError(
                f"{take.source} begins {gap:.2f} m from the cloth, as at {place(first[gaps.argmax()])}; "
                "build the cloth as it lies in the first frame"
            )
        if self.unlabelled:
            return Drive(take, positions, velocities, None, None, [], cloth.origin)
        at_markers = np.zeros((len(first), len(positions)))
        np.add.at(at_markers, (np.arange(len(first))[:, None], nodes), weights)
        held, offsets = np.flatnonzero(at_markers @ ~cloth.is_free > _HELD).tolist(), None
        if held and cloth.pin_motion is None:
            nearness = 1 / (((positions[list(cloth.pinned), None] - first[held]) ** 2).sum(axis=-1) + 1e-12)
            offsets = nearness / nearness.sum(axis=1, keepdims=True) @ _evenly(take, paths[:, held] - first[held])
        return Drive(take, positions, velocities, offsets, at_markers, held, cloth.origin)


def _thinned(take: Take) -> Take:
    """With a random choice of the points that each frame has."""
    order = np.argsort(np.random.default_rng(0).random(take.seen().shape) - take.seen(), axis=1)[:, :MAX_POINTS]
    return Take(take.times, np.take_along_axis(take.positions, order[..., None], axis=1), source=take.source)


def _evenly(take: Take, paths: Float[np.ndarray, "frames markers 3"]) -> Float[np.ndarray, "steps markers 3"]:
    """At the start, and after each step."""
    times, dt = take.times - take.times[0], take.usual_interval()
    even = dt * np.arange(round(times[-1] / dt) + 1)
    axes = np.array([np.interp(even, times, axis) for axis in paths.reshape(len(take), -1).T])
    return axes.T.reshape(len(even), *paths.shape[1:])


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
    for row, spot in zip(weights, places, strict=True):
        shares = np.r_[spot, 1] @ inverses
        best = shares.min(axis=1).argmax()
        row[triangles[best]] = shares[best]
    return weights
