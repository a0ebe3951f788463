"""A falling object and an oscillator as state-space models, with what is to be measured in their states."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats, full_precision, runge_kutta4
from jaxsar.filters.gaussian import Matrix, Vector
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.polynomial import polynomial_motion, polynomial_noise


class _MeasuredPosition(StateSpaceModel):
    process: Scalar = eqx.field(converter=as_floats)
    measurement: Scalar = eqx.field(converter=as_floats)
    """The variance of a position."""

    def observe(self, state: Vector) -> Measurement:
        return state[:1]

    def measurement_noise(self) -> MeasurementMatrix:
        return self.measurement * jnp.eye(1)


class Flight(_MeasuredPosition):
    """Position, velocity and acceleration on one axis. `process` is the variance that a second adds to the last."""

    @property
    def is_linear(self) -> bool:
        return True

    @full_precision
    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        return polynomial_motion(3, dt) @ state

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return self.process * polynomial_noise(3, dt, 2)


class Oscillator(_MeasuredPosition):
    """Position, velocity, natural frequency in rad/s, damping ratio and the position of rest.

    `process` is the variance that a second adds to the velocity. A step is one of RK4.
    """

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        return runge_kutta4(oscillator_slope, state, dt)

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return jnp.pad(self.process * polynomial_noise(2, dt, 1), (0, 3))


def oscillator_slope(state: Float[Array, "5"]) -> Float[Array, "5"]:
    position, velocity, frequency, damping, rest = state
    return jnp.pad(jnp.stack([velocity, -frequency * (2 * damping * velocity + frequency * (position - rest))]), (0, 3))
