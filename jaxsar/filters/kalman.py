"""The Kalman filters. They differ only in how they carry a Gaussian through a function."""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.backend import joined
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, full_precision, require_positive, require_shape
from jaxsar.filters.gaussian import Gaussian, Linearisation, Matrix, Vector, factorise, gram, guarded
from jaxsar.filters.interface import Filter
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.update import Innovation, condition, condition_leading
from jaxsar.filters.wrapping import nearest, unwrapped

Function = Callable[[Vector], Float[Array, " output"]]


class GaussianFilter(Filter):
    """A filter whose belief is a mean and a covariance."""

    @abc.abstractmethod
    def linearise(self, function: Function, mean: Vector, factor: Matrix, linear: int = 0) -> Linearisation:
        """Approximate a function over the Gaussian whose covariance is `factor factor'`.

        The factor is lower triangular, and the function affine in the last `linear` states.
        """

    def propagate(self, model: StateSpaceModel, belief: Gaussian, time: Scalar, dt: Scalar) -> Gaussian:
        """The prediction before process noise."""
        transition = unwrapped(model.transition_near(belief.mean, time, dt), belief.mean, model.state_periods)
        moved = self.linearise(transition, belief.mean, factorise(belief.covariance), model.linear_states)
        return Gaussian(moved.mean, guarded(gram(moved.slope, moved.residual)))

    @full_precision
    def predict(self, model: StateSpaceModel, belief: Gaussian, dt: Scalar, time: Scalar = 0.0) -> Gaussian:
        size = len(belief.mean)
        require_shape("the belief's covariance", belief.covariance, size, size)
        noise = model.process_noise(belief.mean, dt)
        require_shape("the model's process noise", noise, size, size)
        mean, covariance = self.propagate(model, belief, time, dt)
        require_shape("the result of the model's transition", mean, size)
        return Gaussian(nearest(mean, 0, model.state_periods), covariance + noise)

    @full_precision
    def update(
        self, model: StateSpaceModel, belief: Gaussian, measurement: Measurement, noise: MeasurementMatrix | None = None
    ) -> tuple[Gaussian, Innovation]:
        noise = model.measurement_noise() if noise is None else noise
        count = jax.eval_shape(lambda state: model.observe(state), belief.mean).size
        require_shape("a measurement", measurement, count)
        require_shape("the measurement noise", noise, count, count)
        periods = model.measurement_periods
        if model.observes_leading_states:
            belief, innovation = condition_leading(belief, nearest(measurement, belief.mean[:count], periods), noise)
        else:
            factor = factorise(belief.covariance)
            observed = self.linearise(unwrapped(model.observe, belief.mean, periods), belief.mean, factor)
            belief, innovation = condition(
                belief, factor, observed, nearest(measurement, observed.mean, periods), noise
            )
        return belief._replace(mean=nearest(belief.mean, 0, model.state_periods)), innovation


class ExtendedKalman(GaussianFilter):
    """The extended Kalman filter (EKF), which linearises the model at the mean.

    The Jacobians come from automatic differentiation of the model's `transition` and `observe`, unless the model
    supplies its own `transition_with_jacobian`.
    """

    def linearise(self, function: Function, mean: Vector, factor: Matrix, linear: int = 0) -> Linearisation:
        value, derivative = jax.linearize(function, mean)
        slope = jax.vmap(derivative, in_axes=1, out_axes=1)(factor)
        return Linearisation(value, slope, slope[:, :0])

    def propagate(self, model: StateSpaceModel, belief: Gaussian, time: Scalar, dt: Scalar) -> Gaussian:
        mean, jacobian = model.transition_with_jacobian(belief.mean, time, dt)
        return Gaussian(mean, model.transform_covariance(jacobian, belief.covariance, dt))


class Kalman(ExtendedKalman):
    """The Kalman filter, which is exact for a linear model.

    Its prediction raises `InputError` unless the model's `is_linear` is true, as it is for a `LinearModel`.
    """

    def propagate(self, model: StateSpaceModel, belief: Gaussian, time: Scalar, dt: Scalar) -> Gaussian:
        if not model.is_linear:
            raise InputError(f"the Kalman filter needs a linear model, and {type(model).__name__} is not; use the EKF")
        return super().propagate(model, belief, time, dt)


class UnscentedKalman(GaussianFilter):
    """The unscented Kalman filter (UKF), which carries scaled sigma points through the model.

    The moments are arranged as sums of squares, so a negative weight on the centre does no harm. With `n` states,
    `n + kappa` must be positive, and `beta + alpha² kappa / n` must not be negative.
    """

    alpha: float = eqx.field(static=True, default=1.0)
    """The spread of the sigma points, which lie `alpha sqrt(n + kappa)` standard deviations from the mean."""
    beta: float = eqx.field(static=True, default=2.0)
    """The extra weight of the centre point in the covariance. The value 2 suits a Gaussian."""
    kappa: float = eqx.field(static=True, default=0.0)
    """The number that is added to the count of states in the spread of the sigma points."""

    def __check_init__(self) -> None:
        require_positive("alpha", self.alpha)

    def linearise(self, function: Function, mean: Vector, factor: Matrix, linear: int = 0) -> Linearisation:
        size = len(mean)
        shift_weight = self.beta + self.alpha**2 * self.kappa / size
        if size + self.kappa <= 0 or shift_weight < 0:
            raise InputError(f"with {size} states, this kappa and beta allow negative variances; raise one of them")
        reach = self.alpha * (size + self.kappa) ** 0.5
        centre, offset, slope, residual = _probe(function, mean, factor, reach, linear)
        shift = size / reach**2 * offset
        return Linearisation(centre + shift, slope, jnp.column_stack([residual, shift_weight**0.5 * shift]))


class CubatureKalman(GaussianFilter):
    """The cubature Kalman filter (CKF), a sigma-point filter that has no settings.

    With `n` states it uses `2 n` equally weighted points, which lie `sqrt(n)` standard deviations to each side of the
    mean.
    """

    def linearise(self, function: Function, mean: Vector, factor: Matrix, linear: int = 0) -> Linearisation:
        centre, offset, slope, residual = _probe(function, mean, factor, len(mean) ** 0.5, linear)
        return Linearisation(centre + offset, slope, residual)


class _Probe(NamedTuple):
    centre: Float[Array, " output"]
    offset: Float[Array, " output"]
    """The average over the outer points, less the centre."""
    slope: Float[Array, "output state"]
    """Between the two points of each opposite pair."""
    residual: Float[Array, "output columns"]
    """A factor of the spread of the pairs' middles."""


def _probe(function: Function, mean: Vector, factor: Matrix, reach: float, linear: int) -> _Probe:
    """Evaluate the sigma points. Where the function is affine, one point of a pair tells of the other."""
    size, curved = len(mean), len(mean) - linear
    offsets = reach * factor.T
    values = jax.vmap(function)(mean + joined([offsets, -offsets[:curved], 0 * offsets[:1]]))
    centre = values[-1]
    ahead, straight, behind = jnp.split(values[:-1] - centre, [curved, size])
    middles = (ahead + behind) / 2
    offset = middles.sum(axis=0) / size
    slope = joined([(ahead - behind) / (2 * reach), straight / reach])
    # The middles of the affine pairs all lie at the centre, so one column stands for them.
    residual = joined([(middles - offset) / reach, linear**0.5 / reach * offset[None]])
    return _Probe(centre, offset, slope.T, residual.T)


FilterName = Literal["ekf", "ckf", "ukf"]
FILTERS: dict[str, type[GaussianFilter]] = {"ekf": ExtendedKalman, "ckf": CubatureKalman, "ukf": UnscentedKalman}
"""The filters for nonlinear models, by the names that flags and configs use."""
