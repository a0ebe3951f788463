"""A moving cloth and its obstacles, as triangles that any renderer can draw. Here y is up."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from matplotlib import colormaps

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.courses import Pose
from jaxsar.cloth.contact.obstacles import Obstacle
from jaxsar.cloth.meshes.mesh import turning_up
from jaxsar.cloth.meshes.pattern import in_space
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import tuned_jit
from jaxsar.core.numerics import as_floats

Triangles = Int[np.ndarray, "triangles 3"]
Positions = Float[np.ndarray, "frames nodes 3"]
TURN = 0.6  # rad; where the spectator stands at first
TILT = 0.35
DISTANCE = 4.0  # radii of the scene
ZOOM = 3.7  # the focal length, in halves of the picture's shorter side
LIFT = 0.004  # radii; the cloth is drawn this much nearer, so that it hides what it lies on
LIGHT = (-0.36, 0.48, 0.8)  # on the spectator's axes
AMBIENT = 0.3
CLOTH_COLOUR = (0.93, 0.62, 0.42)
SOLID_COLOUR = (0.72, 0.75, 0.8)
STRAIN_COLOURS = colormaps["viridis"](np.linspace(0.15, 1, 256))[:, :3]
_LEAST_STRAIN = 0.001  # a finer scale would show rounding
_ROPE_RADIUS = 0.008  # of the scene's
_CELLS = 56


class Solid(NamedTuple):
    vertices: Float[np.ndarray, "#frames vertices 3"]
    triangles: Triangles
    poses: Float[np.ndarray, "frames 4 3"]
    """Where its three axes point, and where it is."""

    def at(self, frame: int) -> Float[np.ndarray, "vertices 3"]:
        return self.vertices[frame % len(self.vertices)] @ self.poses[frame, :3] + self.poses[frame, 3]

    @property
    def moves(self) -> bool:
        return len(self.vertices) > 1 or bool(np.ptp(self.poses, axis=0).any())


class Scene(NamedTuple):
    """The cloth stays within a distance of one from zero."""

    times: Float[np.ndarray, " frames"]
    positions: Positions
    triangles: Triangles
    strains: Int[np.ndarray, "frames nodes"]
    """As indices into `STRAIN_COLOURS`."""
    most_strain: float
    solids: list[Solid]

    @classmethod
    def of(cls, cloth: Cloth, times: Float[np.ndarray, " frames"], positions: Positions) -> Self:
        strains = np.array([node_strains(cloth, frame) for frame in positions])
        most = float(f"{max(np.percentile(strains, 99), _LEAST_STRAIN):.2g}")
        strains = np.rint(255 * (strains / most).clip(0, 1)).astype(np.uint8)
        centre = (positions.min(axis=(0, 1)) + positions.max(axis=(0, 1))) / 2
        radius = max(np.linalg.norm(positions - centre, axis=-1).max(), 1e-6)
        view, solids = turning_up(cloth.up, "y").T / radius, []
        for obstacle in cloth.obstacles:
            poses = np.array(_poses(obstacle, as_floats(times)), float)
            seen = np.einsum("fx,fax->fa", centre - poses[:, 3], poses[:, :3])
            if isinstance(obstacle, MeshObstacle):
                shown = as_floats(times if len(obstacle.vertices) > 1 else times[:1])
                vertices, triangles = np.asarray(jax.vmap(obstacle._shape)(shown)), obstacle.triangles.corners
            else:
                still, triangles = _surface(obstacle, seen.min(axis=0) - 1.3 * radius, seen.max(axis=0) + 1.3 * radius)
                vertices = still[None]
            poses[:, 3] -= centre
            solids += [Solid(vertices, triangles, poses @ view)] * (len(triangles) > 0)
        positions, triangles = (positions - centre) @ view, cloth.mesh.triangles
        if not len(triangles):
            positions, triangles = _tubes(positions, cloth.mesh.edges)
            strains = np.repeat(strains[:, cloth.mesh.edges.ravel()], 4, axis=1)
        return cls(times, positions, triangles, strains, most, solids)


def node_strains(cloth: Cloth, positions: Float[np.ndarray, "nodes 3"]) -> Float[np.ndarray, " nodes"]:
    """The mean, over each node's triangles or segments, of their lengthening in the direction where it is largest."""
    elements = cloth.mesh.triangles if len(cloth.mesh.triangles) else cloth.mesh.edges
    rest = np.asarray(cloth.rest_positions)[elements] if cloth.pattern is None else np.asarray(in_space(cloth.pattern))
    sides = ((each[:, 1:] - each[:, :1]).astype(float) for each in (rest, positions[elements]))
    before, after = (each @ each.swapaxes(1, 2) for each in sides)
    squares = np.linalg.solve(before + 1e-20 * np.eye(len(before[0])), after)
    mean, determinant = np.trace(squares, axis1=1, axis2=2) / len(before[0]), np.linalg.det(squares)
    spread = np.sqrt(np.maximum(mean**2 - determinant, 0)) * (len(before[0]) == 2)
    return at_nodes(elements, np.sqrt(mean + spread) - 1, len(positions))


def at_nodes(elements: Int[np.ndarray, "count corners"], values: Float[np.ndarray, " count"], count: int) -> np.ndarray:
    sums = np.bincount(elements.ravel(), np.repeat(values, elements.shape[1]), count)
    return sums / np.maximum(np.bincount(elements.ravel(), minlength=count), 1)


@tuned_jit
def _poses(obstacle: Obstacle, times: Float[Array, " frames"]) -> Float[Array, "frames 4 3"]:
    def pose(time: Array) -> Array:
        placed = Pose.of(obstacle, time)
        return jnp.concatenate([placed.outwards(as_floats(np.eye(3))).T, placed.position[None]])

    return jax.vmap(pose)(times)


@tuned_jit
def _nearest(obstacle: Obstacle, points: Float[Array, "3 count"]) -> tuple[Array, Array]:
    distances, normals = obstacle.surface(points)
    return distances - obstacle.margin, points - (distances - obstacle.margin) * normals


def _surface(obstacle: Obstacle, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, Triangles]:
    """Within a box. The faces of the cells that touch the shape are drawn onto it, so even a thin bar shows."""
    cell = (high - low) / _CELLS
    corners = low[:, None] + cell[:, None] * np.indices((_CELLS + 1,) * 3).reshape(3, -1)
    distances = np.asarray(_nearest(obstacle, as_floats(corners + cell[:, None] / 2))[0])
    inside = distances.reshape((_CELLS + 1,) * 3)[:-1, :-1, :-1] < np.linalg.norm(cell) / 2
    strides, quads = (_CELLS + 1) ** np.arange(2, -1, -1), []
    for axis in range(3):
        own, first, second = np.roll(strides, -axis)
        starts = np.argwhere(np.diff(inside, axis=axis)) @ strides + own
        quads.append(starts[:, None] + np.array([0, first, first + second, 0, first + second, second]))
    used, triangles = np.unique(np.concatenate(quads), return_inverse=True)
    return np.asarray(_nearest(obstacle, as_floats(corners))[1]).T[used], triangles.reshape(-1, 3)


def _tubes(positions: Positions, segments: Int[np.ndarray, "segments 2"]) -> tuple[Positions, Triangles]:
    """A square rod round each segment of a rope."""
    ends = positions[:, segments]
    along = ends[:, :, 1:] - ends[:, :, :1]
    across = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=-1)])
    spokes = np.stack([across, np.cross(along, across)], axis=-2)
    spokes *= _ROPE_RADIUS / (np.linalg.norm(spokes, axis=-1, keepdims=True) + 1e-30)
    rings = ends[..., None, :] + np.concatenate([spokes, -spokes], axis=-2)
    side, following = np.arange(4), (np.arange(4) + 1) % 4
    walls = np.r_[np.c_[side, following, side + 4], np.c_[following, following + 4, side + 4]]
    return rings.reshape(len(ends), -1, 3), (8 * np.arange(len(segments))[:, None, None] + walls).reshape(-1, 3)
