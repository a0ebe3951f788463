"""What a filter needs to know about a system."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.filters.gaussian import Matrix, Vector, diagonal, guarded
from jaxsar.numerics import Scalar, as_floats

Measurement = Float[Array, " measured"]
MeasurementMatrix = Float[Array, "measured measured"]


class StateSpaceModel(eqx.Module):
    """Subclass this and write the four abstract methods. The others are places for a model's own short cuts."""

    @abc.abstractmethod
    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        """The state at `time + dt`, without noise."""

    @abc.abstractmethod
    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        """Q: the covariance that a step of `dt` from this state adds."""

    @abc.abstractmethod
    def observe(self, state: Vector) -> Measurement:
        """The measurement, without noise."""

    @abc.abstractmethod
    def measurement_noise(self) -> MeasurementMatrix:
        """R: the covariance of a measurement."""

    @property
    def is_linear(self) -> bool:
        """Whether `transition` and `observe` are both affine in the state."""
        return False

    @property
    def observes_leading_states(self) -> bool:
        """Whether `observe` returns the first entries of the state. Updates then need no sigma points or Jacobian."""
        return False

    @property
    def linear_states(self) -> int:
        """How many of the last states `transition` is affine in, given the others. They need half the sigma points."""
        return 0

    def transition_with_jacobian(self, state: Vector, time: Scalar, dt: Scalar) -> tuple[Vector, Matrix]:
        """`transition`, and its derivative by the state."""
        jacobian, moved = jax.jacfwd(lambda at: (self.transition(at, time, dt),) * 2, has_aux=True)(state)
        return moved, jacobian

    def transform_covariance(self, jacobian: Matrix, covariance: Matrix, dt: Scalar) -> Matrix:
        """`F P F'` for the Jacobian of a step of `dt`, symmetric and padded against rounding."""
        return guarded(jacobian @ covariance @ jacobian.T, jnp.square(jacobian) @ diagonal(covariance))

    def transition_near(self, centre: Vector, time: Scalar, dt: Scalar) -> Callable[[Vector], Vector]:
        """`transition` for many states near `centre`, which may share work done once at the centre."""
        return lambda state: self.transition(state, time, dt)


class LinearModel(StateSpaceModel):
    """Constant matrices, for steps of one size: `x' = F x + N(0, Q)` and `y = H x + N(0, R)`."""

    transition_matrix: Matrix = eqx.field(converter=as_floats)
    process_covariance: Matrix = eqx.field(converter=as_floats)
    observation_matrix: Float[Array, "measured state"] = eqx.field(converter=as_floats)
    measurement_covariance: MeasurementMatrix = eqx.field(converter=as_floats)

    @property
    def is_linear(self) -> bool:
        return True

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        return self.transition_matrix @ state

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return self.process_covariance

    def observe(self, state: Vector) -> Measurement:
        return self.observation_matrix @ state

    def measurement_noise(self) -> MeasurementMatrix:
        return self.measurement_covariance
