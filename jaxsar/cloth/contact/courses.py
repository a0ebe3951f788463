"""Where obstacles and grippers are during a short span."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.geometry import Points
from jaxsar.cloth.contact.obstacles import Obstacle, Point, turned
from jaxsar.cloth.pins import PinMotion
from jaxsar.core.numerics import Scalar, as_floats, cross3, total

_Thing = TypeVar("_Thing")


class Moment(NamedTuple):
    """A time within a straight stretch of motion, in seconds from the start of the span."""

    now: Scalar
    middle: Scalar
    """Of the stretch."""
    end: Scalar


class Course(NamedTuple):
    """A parabola through three places of a path. Differences over a single step would drown in a float32 clock."""

    start: Array
    velocity: Array
    acceleration: Array

    @classmethod
    def of(cls, path: Callable[[Array], Array], time: Scalar, span: Scalar) -> "Course":
        first, middle, last = jax.vmap(path)(time + span * as_floats([0, 0.5, 1]))
        span, early, late = jnp.maximum(span, 1e-9), middle - first, last - middle
        return cls(first, (3 * early - late) / span, 4 * (late - early) / span**2)

    def at(self, moment: Moment) -> tuple[Array, Array]:
        """The place and the velocity on the chord, so that what is checked is what happens."""
        velocity = self.velocity + moment.middle * self.acceleration
        end = self.start + moment.end * (self.velocity + moment.end / 2 * self.acceleration)
        return end - (moment.end - moment.now) * velocity, velocity


class Pose(NamedTuple):
    position: Point
    axes: Float[Array, "3 3"] | None
    """Its own axes as columns, if it is turned."""
    velocity: Point
    spin: Point | None

    @classmethod
    def of(cls, obstacle: Obstacle, time: Scalar) -> "Pose":
        """At rest."""
        axes = _axes(obstacle, _rotation(obstacle, time), time)
        return cls(obstacle.position + offset_at(obstacle.motion, time), axes, jnp.zeros(3), None)

    def local(self, points: Points) -> Points:
        points = points - self.position[:, None]
        return points if self.axes is None else _times(self.axes.T, points)

    def outwards(self, directions: Points) -> Points:
        return directions if self.axes is None else _times(self.axes, directions)

    def placed(self, points: Points) -> Points:
        return self.outwards(points) + self.position[:, None]

    def relative(self, positions: Points, velocities: Points) -> Points:
        """Velocities as the obstacle sees them."""
        relative = velocities - self.velocity[:, None]
        return (
            relative if self.spin is None else relative - cross3(self.spin[:, None], positions - self.position[:, None])
        )


class RigidCourse(NamedTuple):
    time: Scalar
    offset: Course | None
    rotation: Course | None

    @classmethod
    def of(cls, obstacle: Obstacle, time: Scalar, span: Scalar) -> "RigidCourse":
        def course(path: Any) -> Course | None:
            return Course.of(lambda at: offset_at(path, at), time, span) if isinstance(path, PinMotion) else None

        return cls(time, course(obstacle.motion), course(obstacle.rotation))

    def at(self, obstacle: Obstacle, moment: Moment) -> Pose:
        offset, velocity = self.offset.at(moment) if self.offset else (0, jnp.zeros(3))
        time, spin = self.time + moment.now, obstacle.spin
        if self.rotation is None:
            return Pose(obstacle.position + offset, _axes(obstacle, _rotation(obstacle, time), time), velocity, spin)
        rotation, rate = self.rotation.at(moment)
        axes, change = jax.jvp(lambda rotation: _axes(obstacle, rotation, time), (rotation,), (rate,))
        turning = cross3(axes, change).sum(axis=1) / 2
        return Pose(obstacle.position + offset, axes, velocity, turning if spin is None else turning + spin)


def offset_at(path: PinMotion | None, time: Scalar) -> Point:
    return jnp.zeros(3) if path is None else path.offset(as_floats(time)).reshape(3)


def alike(things: Sequence[_Thing], numbers: Sequence[int]) -> list[tuple[Int[np.ndarray, " members"], _Thing]]:
    """The numbered things, with those of one form stacked, so that a program does not grow with their number."""
    forms: dict[Any, list[int]] = {}
    for number in numbers:
        leaves, structure = jax.tree.flatten(things[number])
        form = tuple(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
        forms.setdefault((structure, form), []).append(number)

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [(np.array(members), jax.tree.map(stack, *(things[each] for each in members))) for members in forms.values()]


def _rotation(obstacle: Obstacle, time: Scalar) -> Point | None:
    return offset_at(obstacle.rotation, time) if isinstance(obstacle.rotation, PinMotion) else obstacle.rotation


def _axes(obstacle: Obstacle, rotation: Point | None, time: Scalar) -> Any:
    if rotation is None and obstacle.spin is None:
        return None
    return turned(turned(as_floats(np.eye(3)), rotation), None if obstacle.spin is None else time * obstacle.spin)


def _times(matrix: Float[Array, "3 3"], vectors: Points) -> Points:
    return total(matrix[:, axis, None] * vectors[axis] for axis in range(3))
