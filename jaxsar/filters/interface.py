"""What every filter does."""

import abc
from typing import Any

import equinox as eqx

from jaxsar.core.numerics import Scalar
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.model import Measurement, MeasurementMatrix
from jaxsar.filters.update import Innovation


class Filter(eqx.Module):
    """The base class of the filters, which estimate the state of a `StateSpaceModel` from measurements.

    Call `begin`, and then `predict` and `update` in any order, or let `run_filter` do it. A filter holds only settings.
    Its belief is passed in and returned.
    """

    def begin(self, start: Gaussian) -> Any:
        """Return a first belief in the filter's own form. For a Kalman filter that is the Gaussian itself.

        Args:
            start: The mean and the covariance of the state at the start.
        """
        return start

    def moments(self, belief: Any) -> Gaussian:
        """Return the mean and the covariance of a belief.

        Args:
            belief: A belief from `begin`, `predict` or `update`.
        """
        return belief

    @abc.abstractmethod
    def predict(self, model: Any, belief: Any, dt: Scalar, time: Scalar = 0.0) -> Any:
        """Return the belief one time step later.

        Args:
            model: The `StateSpaceModel` whose state is estimated.
            belief: The belief at `time`, from `begin`, `predict` or `update`.
            dt: The length of the step, in seconds.
            time: The time at the start of the step, in seconds.
        """

    @abc.abstractmethod
    def update(
        self, model: Any, belief: Any, measurement: Measurement, noise: MeasurementMatrix | None = None
    ) -> tuple[Any, Innovation]:
        """Condition a belief on a measurement.

        Args:
            model: The `StateSpaceModel` whose state is estimated.
            belief: The belief at the time of the measurement, from `begin`, `predict` or `update`.
            measurement: The measurement, of shape `(measured,)`. NaN marks a missing entry.
            noise: A covariance of shape `(measured, measured)` that replaces the model's measurement noise for this
                update alone.

        Returns:
            The new belief, and how the measurement compared with its prediction.
        """
