"""Moving air: a velocity for any place and time."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats, dot3, norm3, require_positive, require_shape
from jaxsar.core.origins import as_place


class Airflow(eqx.Module):
    """The base class of moving air, which acts on a cloth through `AirDrag`.

    To define a flow of your own, subclass it and write `velocity`.
    """

    @abc.abstractmethod
    def velocity(self, positions: Float[Array, "nodes 3"], time: Scalar) -> Float[Array, "nodes 3"]:
        """Return the air's velocity at each node, in m/s.

        Args:
            positions: The positions of the nodes, in metres.
            time: The time of the simulation, in seconds.
        """


class Wind(Airflow):
    """A steady wind that has the same velocity everywhere."""

    vector: Float[Array, "3"] = eqx.field(converter=as_floats)
    """The air's velocity, in m/s."""

    def __check_init__(self) -> None:
        require_shape("the wind's vector", self.vector, 3)

    def velocity(self, positions: Float[Array, "nodes 3"], time: Scalar) -> Float[Array, "nodes 3"]:
        return jnp.broadcast_to(self.vector, positions.shape)


class Fan(Airflow):
    """A gusty jet of air that swings from side to side, and weakens away from its axis.

    The jet does not weaken with the distance along its axis. Its gusts are a fixed function of time, so every run is
    the same.
    """

    position: Float[Array, "3"] = eqx.field(converter=as_place)
    """Where the fan stands, in metres."""
    direction: Float[Array, "3"] = eqx.field(converter=as_floats)
    """The direction in which it blows in the middle of its sweep. The vector's length does not matter."""
    speed: Scalar = eqx.field(converter=as_floats, default=3.0)
    """The air's mean speed on the axis of the jet, in m/s."""
    radius: Scalar = eqx.field(converter=as_floats, default=0.3)
    """The standard deviation of the jet's bell-shaped profile, in metres."""
    sweep_axis: Float[Array, "3"] = eqx.field(converter=as_floats, default=(0.0, 1.0, 0.0))
    """The axis about which the fan swings. The vector's length does not matter."""
    sweep_angle: Scalar = eqx.field(converter=as_floats, default=0.5)
    """How far the fan swings to each side, in radians."""
    sweep_period: Scalar = eqx.field(converter=as_floats, default=6.0)
    """The duration of one whole swing, there and back, in seconds."""
    gustiness: Scalar = eqx.field(converter=as_floats, default=0.2)
    """The RMS variation of the speed, as a fraction of `speed`."""

    def __check_init__(self) -> None:
        for name in ("position", "direction", "sweep_axis"):
            require_shape(f"the fan's {name}", getattr(self, name), 3)
        for name in ("direction", "sweep_axis"):
            require_positive(f"the length of the fan's {name}", jnp.linalg.norm(getattr(self, name)))
        for name in ("radius", "sweep_period"):
            require_positive(f"the fan's {name}", getattr(self, name))

    def velocity(self, positions: Float[Array, "nodes 3"], time: Scalar) -> Float[Array, "nodes 3"]:
        angle = self.sweep_angle * jnp.sin(2 * jnp.pi * time / self.sweep_period)
        axis, rest = self.sweep_axis / norm3(self.sweep_axis), self.direction / norm3(self.direction)
        fixed = axis * dot3(axis, rest)
        aim = fixed + (rest - fixed) * jnp.cos(angle) + jnp.cross(axis, rest) * jnp.sin(angle)
        offset = (positions - self.position).T
        ahead = dot3(aim, offset)
        profile = jnp.exp((ahead**2 - dot3(offset, offset)) / (2 * self.radius**2))
        in_front = jax.nn.sigmoid(10 * ahead / self.radius)
        # Unrelated frequencies make gusts that never repeat, and need no random key.
        gust = jnp.sin(as_floats([1.93, 4.61, 9.07, 15.83]) * time).sum() / 2**0.5
        return (self.speed * (1 + self.gustiness * gust) * profile * in_front)[:, None] * aim
