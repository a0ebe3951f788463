"""What a filter needs to know about a system."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, require_shape
from jaxsar.filters.gaussian import Matrix, Vector, diagonal, guarded
from jaxsar.filters.wrapping import Periods

Measurement = Float[Array, " measured"]
MeasurementMatrix = Float[Array, "measured measured"]
_MATRICES = (
    "transition_matrix",
    "process_covariance",
    "observation_matrix",
    "measurement_covariance",
    "control_matrix",
)


class StateSpaceModel(eqx.Module):
    """The base class of the systems that a `Filter` can estimate.

    Subclass it and write `transition`, `process_noise`, `observe` and `measurement_noise` in JAX. The other members are
    optional. They declare angles, or offer short cuts that make the filters faster. The state and the measurement are
    flat vectors in units of your choice.
    """

    @abc.abstractmethod
    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        """Return the state one time step later, without noise.

        Args:
            state: The state at `time`, of shape `(state,)`.
            time: The time at the start of the step, in seconds.
            dt: The length of the step, in seconds.
        """

    @abc.abstractmethod
    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        """Return the covariance Q that one time step adds to the state, of shape `(state, state)`.

        Args:
            state: The mean state at the start of the step, of shape `(state,)`.
            dt: The length of the step, in seconds.
        """

    @abc.abstractmethod
    def observe(self, state: Vector) -> Measurement:
        """Return the measurement that a state would give without noise, of shape `(measured,)`.

        Args:
            state: The state, of shape `(state,)`.
        """

    @abc.abstractmethod
    def measurement_noise(self) -> MeasurementMatrix:
        """Return the covariance R of a measurement's noise, of shape `(measured, measured)`."""

    @property
    def is_linear(self) -> bool:
        """Whether `transition` and `observe` are both affine in the state."""
        return False

    @property
    def state_periods(self) -> Periods:
        """The period of each state, such as 2π for an angle, or 0 if it does not wrap. None means that none wraps."""
        return None

    @property
    def measurement_periods(self) -> Periods:
        """The period of each entry of a measurement, in the same form as `state_periods`."""
        return None

    @property
    def has_fixed_step(self) -> bool:
        """Whether `transition` ignores `dt`. If so, `run_filter` and `smooth` refuse substeps and uneven steps."""
        return False

    def stacked_fields(self) -> dict[str, Array]:
        """Return those of the model's fields that hold a value for each frame, by their names."""
        return {}

    @property
    def observes_leading_states(self) -> bool:
        """Whether `observe` returns the first entries of the state. Updates then need no sigma points or Jacobian."""
        return False

    @property
    def linear_states(self) -> int:
        """How many of the last states `transition` is affine in, given the others. They need half the sigma points."""
        return 0

    def transition_with_jacobian(self, state: Vector, time: Scalar, dt: Scalar) -> tuple[Vector, Matrix]:
        """Return the result of `transition`, and its Jacobian with respect to the state, for the EKF.

        Args:
            state: The state at `time`, of shape `(state,)`.
            time: The time at the start of the step, in seconds.
            dt: The length of the step, in seconds.
        """
        jacobian, moved = jax.jacfwd(lambda at: (self.transition(at, time, dt),) * 2, has_aux=True)(state)
        return moved, jacobian

    def transform_covariance(self, jacobian: Matrix, covariance: Matrix, dt: Scalar) -> Matrix:
        """Return `F P F'`, made symmetric and padded against rounding, for the EKF.

        Args:
            jacobian: The Jacobian F of the step, of shape `(state, state)`.
            covariance: The covariance P before the step, of the same shape.
            dt: The length of the step, in seconds.
        """
        return guarded(jacobian @ covariance @ jacobian.T, jnp.square(jacobian) @ diagonal(covariance))

    def transition_near(self, centre: Vector, time: Scalar, dt: Scalar) -> Callable[[Vector], Vector]:
        """Return `transition` as a function of the state alone, for sigma points or particles.

        A subclass can do here, once, the work that nearby states share.

        Args:
            centre: The state near which the function will be called, of shape `(state,)`.
            time: The time at the start of the step, in seconds.
            dt: The length of the step, in seconds.
        """
        return lambda state: self.transition(state, time, dt)


def _floats_if_any(values: Any) -> Array | None:
    return None if values is None else as_floats(values)


class LinearModel(StateSpaceModel):
    """A linear system with Gaussian noise, given by its matrices for a time step of one size.

    The next state is `F x + B u + N(0, Q)`, and the measurement is `H x + N(0, R)`. For `run_filter` and `smooth`, any
    field may have an extra first axis with a value for each frame. The steps may be uneven only if F has such an axis,
    and they are never divided into substeps.
    """

    transition_matrix: Matrix = eqx.field(converter=as_floats)
    """The matrix F that advances the state by one step, of shape `(state, state)`."""
    process_covariance: Matrix = eqx.field(converter=as_floats)
    """The covariance Q that one step adds, of shape `(state, state)`."""
    observation_matrix: Float[Array, "measured state"] = eqx.field(converter=as_floats)
    """The matrix H that turns a state into a measurement."""
    measurement_covariance: MeasurementMatrix = eqx.field(converter=as_floats)
    """The covariance R of a measurement's noise, of shape `(measured, measured)`."""
    control_matrix: Float[Array, "state controls"] | None = eqx.field(
        converter=_floats_if_any, default=None, kw_only=True
    )
    """The matrix B through which the control acts. Give it together with `control`, or give neither."""
    control: Float[Array, " controls"] | None = eqx.field(converter=_floats_if_any, default=None, kw_only=True)
    """The control vector u."""

    def __check_init__(self) -> None:
        if self.has_fixed_step and (self.control_matrix is None) != (self.control is None):
            raise InputError("control_matrix and control go together; give both")

    @property
    def has_fixed_step(self) -> bool:
        return type(self).transition is LinearModel.transition

    def stacked_fields(self) -> dict[str, Array]:
        # A subclass with methods of its own may index such fields itself.
        if any(
            getattr(type(self), name) is not getattr(LinearModel, name) for name in StateSpaceModel.__abstractmethods__
        ):
            return {}
        ranks = dict.fromkeys(_MATRICES, 2) | {"control": 1}
        return {name: value for name, rank in ranks.items() if getattr(value := getattr(self, name), "ndim", 0) > rank}

    @property
    def is_linear(self) -> bool:
        return True

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        if self.control_matrix is None or self.control is None:
            return self.transition_matrix @ state
        require_shape("the control matrix", self.control_matrix, len(state), self.control.size)
        return self.transition_matrix @ state + self.control_matrix @ self.control

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return self.process_covariance

    def observe(self, state: Vector) -> Measurement:
        return self.observation_matrix @ state

    def measurement_noise(self) -> MeasurementMatrix:
        return self.measurement_covariance
