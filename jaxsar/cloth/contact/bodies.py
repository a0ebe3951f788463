"""Obstacles that are triangle meshes, and pins that follow an obstacle."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.contact.courses import Pose
from jaxsar.cloth.contact.geometry import Patch, Points
from jaxsar.cloth.contact.obstacles import Obstacle, Point
from jaxsar.cloth.pins import PinMotion, PinVectors
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, cross3, dot3, is_traced, norm3, require_positive, require_shape
from jaxsar.core.origins import as_place


class Triangles:
    """Indices that can be a static field."""

    def __init__(self, corners: Any) -> None:
        corners = np.asarray(corners)
        if corners.ndim != 2 or corners.shape[1] != 3 or not corners.size or corners.dtype.kind not in "iu":
            raise InputError(f"a mesh obstacle needs whole numbers of shape (triangles, 3), not shape {corners.shape}")
        self.corners = corners.astype(np.int32)
        self.edges = np.unique(np.sort(self.corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
        self._key = self.corners.tobytes()

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.corners

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Triangles) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _as_poses(vertices: Any) -> Float[Array, "poses vertices 3"]:
    vertices = as_floats(vertices)
    return vertices[None] if vertices.ndim == 2 else vertices


class MeshObstacle(Obstacle):
    """An obstacle that is a surface of triangles, which may be open, and may change its shape.

    It is a shell, which cloth cannot cross from either side, and which a negative `margin` cannot shrink. `read_body`
    reads one from files.
    """

    vertices: Float[Array, "poses vertices 3"] = eqx.field(converter=_as_poses)
    """In metres, of shape `(vertices, 3)` or `(poses, vertices, 3)`. They move straight from each pose to the next."""
    triangles: Triangles = eqx.field(static=True, converter=Triangles)
    """The vertex indices of each triangle, of shape `(triangles, 3)`."""
    rate: Scalar = eqx.field(converter=as_floats, default=25.0)
    """The poses in a second. The first is at time zero, and the last stays."""
    position: Point = eqx.field(converter=as_place, default=(0.0, 0.0, 0.0))
    """Where the vertices' origin is put, in metres, of shape `(3,)`."""

    def __check_init__(self) -> None:
        if self.vertices.ndim != 3 or self.vertices.shape[2] != 3 or not self.vertices.size:
            raise InputError(
                f"a mesh obstacle's vertices must have shape (poses, vertices, 3), not {self.vertices.shape}"
            )
        if not 0 <= self.triangles.corners.min() <= self.triangles.corners.max() < self.vertices.shape[1]:
            raise InputError(
                f"a mesh obstacle's triangles must count its vertices from 0 to {self.vertices.shape[1] - 1}"
            )
        if not is_traced(self.vertices) and not np.isfinite(self.vertices).all():
            raise InputError("a mesh obstacle's vertices must all be finite")
        require_positive("a mesh obstacle's rate", self.rate)

    def distance(self, point: Point) -> Scalar:
        """Return the distance from a point to the first pose, in metres. A shell has no inside, so it has no sign.

        Args:
            point: The point on the shape's own axes, in metres, of shape `(3,)`.
        """
        return self._distances(point).min()

    def vertices_at(self, time: Scalar) -> Float[Array, "vertices 3"]:
        """Return where the vertices are, with the obstacle's position, motion and rotation, in metres.

        Args:
            time: The time of the simulation, in seconds.
        """
        return Pose.of(self, time).placed(self._shape(time).T).T

    @property
    def _moves(self) -> bool:
        return len(self.vertices) > 1 or super()._moves

    def _shape(self, time: Scalar, chosen: Any = slice(None)) -> Array:
        if (last := len(self.vertices) - 1) == 0:
            return self.vertices[0, chosen]
        along = jnp.clip(time * self.rate, 0, last)
        pose = jnp.minimum(along.astype(int), last - 1)
        before, after = self.vertices[pose, chosen], self.vertices[pose + 1, chosen]
        return before + (along - pose) * (after - before)

    def _distances(self, point: Point) -> Array:
        """To each triangle of the first pose."""
        patch = Patch.of([point[:, None], *self.vertices[0].T[:, self.triangles.corners.T].swapaxes(0, 1)], True)
        return norm3(patch.at(*patch.nearest(True)))


class Attached(PinMotion):
    """A motion in which pins keep their places on an obstacle, as a waistband does on a body.

    On a `MeshObstacle`, each pin follows the triangle that is nearest to it at time zero.
    """

    obstacle: Obstacle
    """What the pins follow. It need not be among the cloth's obstacles."""
    points: Float[Array, "pins 3"] = eqx.field(converter=as_floats)
    """Where the pins are at time zero, in metres, in the order of `Cloth.pinned`."""
    _triangles: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_shape("the attached points", self.points, len(self.points), 3)
        if isinstance(body := self.obstacle, MeshObstacle) and self._triangles is None:
            if is_traced((body, self.points, jnp.negative(0))):
                raise InputError("attach pins to a mesh outside jit, vmap and grad, since that chooses triangles")
            local = Pose.of(body, 0.0).local(self.points.T).T
            self._triangles = tuple(int(body._distances(point).argmin()) for point in local)

    def offset(self, time: Scalar) -> PinVectors:
        local = Pose.of(self.obstacle, 0.0).local(self.points.T)
        if isinstance(body := self.obstacle, MeshObstacle):
            corners = body.triangles.corners[np.array(self._triangles)].T
            (before, *axes), (now, *moved) = (_frames(body._shape(each, corners)) for each in (0.0, time))
            duals = [cross3(axes[axis - 2], axes[axis - 1]) for axis in range(3)]
            shares = (dot3(local - before, dual) / dot3(axes[0], duals[0]) for dual in duals)
            local = sum((share * axis for share, axis in zip(shares, moved, strict=True)), now)
        return Pose.of(self.obstacle, time).placed(local).T - self.points


def _frames(corners: Float[Array, "3 pins 3"]) -> tuple[Points, ...]:
    origin, first, second = corners[0].T, (corners[1] - corners[0]).T, (corners[2] - corners[0]).T
    normal = cross3(first / norm3(first), second / norm3(second))
    return origin, first, second, normal / norm3(normal)
