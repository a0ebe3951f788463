"""What a filter needs to know about a system."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.errors import InputError
from jaxsar.filters.gaussian import Matrix, Vector, diagonal, guarded
from jaxsar.filters.wrapping import Periods
from jaxsar.numerics import Scalar, as_floats, require_shape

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
    def state_periods(self) -> Periods:
        """For each state, 2 pi if it is an angle or 0 if it does not wrap. None if none does."""
        return None

    @property
    def measurement_periods(self) -> Periods:
        """The same for each entry of a measurement."""
        return None

    @property
    def has_fixed_step(self) -> bool:
        """Whether `transition` ignores `dt`. The filters then refuse substeps and uneven steps."""
        return False

    def stacked_fields(self) -> dict[str, Array]:
        """Those of its own fields that hold a value for each frame."""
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
        """`transition`, and its derivative by the state."""
        jacobian, moved = jax.jacfwd(lambda at: (self.transition(at, time, dt),) * 2, has_aux=True)(state)
        return moved, jacobian

    def transform_covariance(self, jacobian: Matrix, covariance: Matrix, dt: Scalar) -> Matrix:
        """`F P F'` for the Jacobian of a step of `dt`, symmetric and padded against rounding."""
        return guarded(jacobian @ covariance @ jacobian.T, jnp.square(jacobian) @ diagonal(covariance))

    def transition_near(self, centre: Vector, time: Scalar, dt: Scalar) -> Callable[[Vector], Vector]:
        """`transition` for many states near `centre`, which may share work done once at the centre."""
        return lambda state: self.transition(state, time, dt)


def _floats_if_any(values: Any) -> Array | None:
    return None if values is None else as_floats(values)


class LinearModel(StateSpaceModel):
    """`x' = F x + B u + N(0, Q)` and `y = H x + N(0, R)`, for steps of one size.

    For `run_filter`, any of them may be a stack with one for each frame. With a stack of F, steps may differ.
    """

    transition_matrix: Matrix = eqx.field(converter=as_floats)
    process_covariance: Matrix = eqx.field(converter=as_floats)
    observation_matrix: Float[Array, "measured state"] = eqx.field(converter=as_floats)
    measurement_covariance: MeasurementMatrix = eqx.field(converter=as_floats)
    control_matrix: Float[Array, "state controls"] | None = eqx.field(
        converter=_floats_if_any, default=None, kw_only=True
    )
    control: Float[Array, " controls"] | None = eqx.field(converter=_floats_if_any, default=None, kw_only=True)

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
