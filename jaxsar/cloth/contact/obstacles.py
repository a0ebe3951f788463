"""Solid things that a cloth cannot pass through."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.contact.geometry import Points, Values, share_along
from jaxsar.cloth.pins import PinMotion
from jaxsar.core.backend import barrier
from jaxsar.core.numerics import (
    Scalar,
    as_floats,
    as_floats_or_none,
    choose,
    cross3,
    dot3,
    norm3,
    reciprocal,
    require_positive,
    require_shape,
    total,
)
from jaxsar.core.origins import as_place

Point = Float[Array, "3"]

MAX_DEPTH = 1e-3  # m; the deepest that cloth is ever pressed into a shape
_ROUNDING = 5e-4  # m; the same for a box, and the radius of its edges
_LEAST_DEPTH = 5e-5  # m; the same for a shape whose thickness is not known


def _as_rotation(value: Any) -> Point | PinMotion | None:
    return value if isinstance(value, PinMotion) else as_floats_or_none(value)


class Obstacle(eqx.Module):
    """The base class of the solid things that a cloth cannot pass through.

    To define a shape of your own, subclass it, give it a `position` field and write `distance`. The shape is described
    about the origin. It is then turned by `rotation`, and put at `position`. Every obstacle takes `friction`, `margin`,
    `rotation`, `motion` and `spin` as keyword arguments.
    """

    flat: ClassVar[bool] = False
    """True for a shape, such as a plane, that an edge or a triangle is clear of whenever its corners are."""
    convex: ClassVar[bool] = False
    """True for a shape that has no hollows. Cloth then slides over it in longer steps."""
    position: eqx.AbstractVar[Point]
    """Where the shape's own origin is put, in metres, of shape `(3,)`."""
    friction: Scalar = eqx.field(converter=as_floats, default=0.3, kw_only=True)
    """Coulomb's coefficient of friction, for both sticking and sliding."""
    margin: Scalar = eqx.field(converter=as_floats, default=0.0, kw_only=True)
    """How much further out the surface lies than the shape says, in metres."""
    rotation: Point | PinMotion | None = eqx.field(converter=_as_rotation, default=None, kw_only=True)
    """A vector of shape `(3,)` along the axis, as long as the angle in radians, or `Keyframes` of such vectors."""
    motion: PinMotion | None = eqx.field(default=None, kw_only=True)
    """A path, such as `Keyframes`, that gives the offset from `position` at each time."""
    spin: Point | None = eqx.field(converter=as_floats_or_none, default=None, kw_only=True)
    """A constant angular velocity about its position, in rad/s, of shape `(3,)`."""

    def __check_init__(self) -> None:
        require_positive("an obstacle's friction", self.friction, or_zero=True)
        for name in ("position", "rotation", "spin"):
            if (vector := getattr(self, name)) is not None and not isinstance(vector, PinMotion):
                require_shape(f"an obstacle's {name}", vector, 3)
                require_positive(f"the size of an obstacle's {name}", jnp.abs(vector), or_zero=True)

    @abc.abstractmethod
    def distance(self, point: Point) -> Scalar:
        """Return the distance from a point to the surface, in metres. It is negative inside.

        Args:
            point: The point on the shape's own axes, in metres, of shape `(3,)`.
        """

    def surface(self, points: Points) -> tuple[Values, Points]:
        """Return the signed distance of each point in metres, and the outward unit normal there.

        Args:
            points: The points on the shape's own axes, in metres, of shape `(3, count)`.
        """
        distances, slopes = jax.vmap(jax.value_and_grad(self.distance), 1, (0, 1))(points)
        slopes = jnp.nan_to_num(slopes)
        return distances, slopes / norm3(slopes)

    @property
    def _moves(self) -> bool:
        return self.motion is not None or self.spin is not None or isinstance(self.rotation, PinMotion)

    def _depth(self) -> Scalar:
        """How far cloth may be pressed in. It stays well short of the middle, past which it would leave behind."""
        return jnp.clip((self._half_thickness() + self.margin) / 2, _LEAST_DEPTH, MAX_DEPTH)

    def _start_depth(self) -> Scalar:
        """How far in a cloth may start. Nearer to the middle, it would be on neither side."""
        half = self._half_thickness()
        return jnp.where(half > 0, jnp.clip(0.8 * (half + self.margin), _LEAST_DEPTH, MAX_DEPTH), MAX_DEPTH)

    def _half_thickness(self) -> Scalar:
        """Zero if it is not known."""
        return 0.0

    def _rounded(self) -> Self:
        """The shape that contact sees."""
        return self

    def _nearest_on_edges(self, starts: Points, edges: Points) -> Values:
        """The share along each edge at which it comes nearest. It is exact across a crease, and close on a curve."""

        def probe(share: Values) -> Float[Array, "3 count"]:
            distance, normal = self.surface(starts + share * edges)
            return jnp.stack([share, distance, dot3(normal, edges)])

        def crossing(low: Array, high: Array) -> Values:
            """Of the two tangents."""
            rise = high[1] - low[1] + low[2] * low[0] - high[2] * high[0]
            return jnp.clip(rise / jnp.minimum(low[2] - high[2], -1e-9), low[0], high[0])

        low, high = probe(jnp.zeros_like(starts[0])), probe(jnp.ones_like(starts[0]))
        dips, end = (low[2] < 0) & (high[2] > 0), high[1] < low[1]
        for _ in range(2):
            middle = probe(crossing(low, high))
            low, high = jnp.where(middle[2] < 0, middle, low), jnp.where(middle[2] < 0, high, middle)
        return jnp.where(dips, crossing(low, high), end)

    def _tips(self, middles: Points, normals: Points) -> Points:
        """The point that could poke through each triangle, of which these are the middles and the unit normals."""
        for _ in range(2):
            distances, outwards = self.surface(middles)
            middles -= distances * (outwards - dot3(outwards, normals) * normals)
        return middles


class Plane(Obstacle):
    """An endless flat obstacle, such as a floor or a wall. The default is a floor at y = 0."""

    flat: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    position: Point = eqx.field(converter=as_place, default=(0.0, 0.0, 0.0))
    """Any point on the plane, in metres, of shape `(3,)`."""
    normal: Point = eqx.field(converter=as_floats, default=(0.0, 1.0, 0.0))
    """A vector of any length that points out of the solid side, of shape `(3,)`."""

    def __check_init__(self) -> None:
        require_shape("a plane's normal", self.normal, 3)
        require_positive("the length of a plane's normal", jnp.linalg.norm(self.normal))

    def distance(self, point: Point) -> Scalar:
        return dot3(point, self.normal / norm3(self.normal))

    def _half_thickness(self) -> Scalar:
        return jnp.inf


class Sphere(Obstacle):
    """An obstacle in the shape of a ball."""

    convex: ClassVar[bool] = True
    position: Point = eqx.field(converter=as_place)
    """The centre, in metres, of shape `(3,)`."""
    radius: Scalar = eqx.field(converter=as_floats)
    """The radius, in metres."""

    def __check_init__(self) -> None:
        require_positive("a sphere's radius", self.radius)

    def distance(self, point: Point) -> Scalar:
        return norm3(point) - self.radius

    def surface(self, points: Points) -> tuple[Values, Points]:
        return _around(points, self.radius)

    def _nearest_on_edges(self, starts: Points, edges: Points) -> Values:
        return _nearest_to_origin(starts, edges)

    def _tips(self, middles: Points, normals: Points) -> Points:
        return jnp.zeros_like(middles)

    def _half_thickness(self) -> Scalar:
        return self.radius


class Capsule(Obstacle):
    """An obstacle in the shape of a round bar with a hemisphere at each end."""

    convex: ClassVar[bool] = True
    position: Point = eqx.field(converter=as_place)
    """The middle of the bar, in metres, of shape `(3,)`."""
    axis: Point = eqx.field(converter=as_floats)
    """The vector from the centre of one hemisphere to the centre of the other, in metres, of shape `(3,)`."""
    radius: Scalar = eqx.field(converter=as_floats)
    """The radius of the bar and of its ends, in metres."""

    def __check_init__(self) -> None:
        require_shape("a capsule's axis", self.axis, 3)
        require_positive("the length of a capsule's axis", jnp.linalg.norm(self.axis))
        require_positive("a capsule's radius", self.radius)

    def distance(self, point: Point) -> Scalar:
        return self.surface(point[:, None])[0][0]

    def surface(self, points: Points) -> tuple[Values, Points]:
        return _around(points - self._on_axis(points), self.radius)

    def _nearest_on_edges(self, starts: Points, edges: Points) -> Values:
        axis = self.axis[:, None] / norm3(self.axis)
        endless = _nearest_to_origin(*(each - dot3(each, axis) * axis for each in (starts, edges)))
        return _nearest_to_origin(starts - self._on_axis(starts + jnp.clip(endless, 0, 1) * edges), edges)

    def _tips(self, middles: Points, normals: Points) -> Points:
        return jnp.where(dot3(self.axis, _towards(middles, normals)) > 0, 0.5, -0.5) * self.axis[:, None]

    def _half_thickness(self) -> Scalar:
        return self.radius

    def _on_axis(self, points: Points) -> Points:
        return jnp.clip(dot3(self.axis, points) / dot3(self.axis, self.axis), -0.5, 0.5) * self.axis[:, None]


class Box(Obstacle):
    """An obstacle in the shape of a rectangular box."""

    convex: ClassVar[bool] = True
    position: Point = eqx.field(converter=as_place)
    """The centre, in metres, of shape `(3,)`."""
    size: Point = eqx.field(converter=as_floats)
    """The whole lengths along x, y and z before any rotation, in metres, of shape `(3,)`."""

    def __check_init__(self) -> None:
        require_shape("a box's size", self.size, 3)
        require_positive("a box's size", self.size)

    def distance(self, point: Point) -> Scalar:
        return self.surface(point[:, None])[0][0]

    def surface(self, points: Points) -> tuple[Values, Points]:
        beyond = jnp.abs(points) - self.size[:, None] / 2
        # The derivative of `max` is NaN if the compiler rounds two copies of its argument differently.
        most, outside = functools.reduce(jnp.maximum, beyond), jnp.maximum(beyond, 0)
        away = jnp.where(most > 1e-6, outside, beyond >= most) * jnp.where(points < 0, -1, 1)
        return jnp.where(most > 1e-6, norm3(outside), most), away / norm3(away)

    def _tips(self, middles: Points, normals: Points) -> Points:
        return jnp.where(_towards(middles, normals) < 0, -0.5, 0.5) * self.size[:, None]

    def _nearest_on_edges(self, starts: Points, edges: Points) -> Values:
        """The squared distance has a slope that is linear between the planes of the sides."""
        half = self.size[:, None] / 2
        inverse = reciprocal(jnp.where(jnp.abs(edges) < 1e-7, 1e-7, edges))
        shares = jnp.concatenate(
            [(half - starts) * inverse, (-half - starts) * inverse, 0 * edges[:1], 0 * edges[:1] + 1]
        )
        shares = barrier(shares.clip(0, 1))
        points = (starts[axis] + shares * edges[axis] for axis in range(3))
        slopes = barrier(
            total((at - at.clip(-side, side)) * edge for at, side, edge in zip(points, half, edges, strict=True))
        )
        low, fall, high, rise = shares[6], slopes[6], shares[7], slopes[7]
        for share, slope in zip(shares[:6], slopes[:6], strict=True):
            low, fall = choose((slope < 0) & (share > low), (share, slope), (low, fall))
            high, rise = choose((slope > 0) & (share < high), (share, slope), (high, rise))
        return jnp.where(
            rise <= 0,
            1,
            jnp.where(fall >= 0, 0, low - fall * (high - low) * reciprocal(jnp.maximum(rise - fall, 1e-14))),
        )

    def _rounded(self) -> Self:
        """Cloth never reaches the smaller box, so even a corner that it is pressed onto has one direction."""
        radius = jnp.maximum(self.margin, self._depth())
        size = jnp.maximum(self.size + 2 * (self.margin - radius), 0)
        return eqx.tree_at(lambda box: (box.size, box.margin), self, (size, radius))

    def _depth(self) -> Scalar:
        return jnp.minimum(super()._depth(), _ROUNDING)

    def _half_thickness(self) -> Scalar:
        return self.size.min() / 2


class SignedDistance(Obstacle):
    """An obstacle of any shape, which is described by its signed distance function."""

    function: Callable[[Point], Scalar]
    """A JAX function from one point of shape `(3,)` to its distance from the surface in metres, negative inside."""
    position: Point = eqx.field(converter=as_place, default=(0.0, 0.0, 0.0))
    """Where the function's origin is put, in metres, of shape `(3,)`."""

    def distance(self, point: Point) -> Scalar:
        return self.function(point)


def turned(vectors: Points, rotation: Point | None) -> Points:
    """Rodrigues' formula."""
    if rotation is None:
        return vectors
    angle, axis = norm3(rotation), rotation[:, None]
    sideways = cross3(axis, vectors)
    return vectors + jnp.sin(angle) / angle * sideways + 2 * (jnp.sin(angle / 2) / angle) ** 2 * cross3(axis, sideways)


def _towards(middles: Points, normals: Points) -> Points:
    """From the origin to each triangle's plane. The rest of the way to its middle decides between level tips."""
    return dot3(middles, normals) * normals + 1e-5 * middles


def _around(offsets: Points, radius: Scalar) -> tuple[Values, Points]:
    lengths = norm3(offsets)
    return lengths - radius, offsets / lengths


def _nearest_to_origin(starts: Points, edges: Points) -> Values:
    return -share_along(starts, edges)
