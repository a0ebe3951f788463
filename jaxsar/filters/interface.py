"""What every filter does."""

import abc
from typing import Any

import equinox as eqx

from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.update import Innovation
from jaxsar.numerics import Scalar


class Filter(eqx.Module):
    """Call `begin`, and then `predict` and `update` in any order, or let `run_filter` do it."""

    def begin(self, start: Gaussian) -> Any:
        """The filter's own form of a belief. A Kalman filter's is the Gaussian itself."""
        return start

    def moments(self, belief: Any) -> Gaussian:
        return belief

    @abc.abstractmethod
    def predict(self, model: StateSpaceModel, belief: Any, dt: Scalar, time: Scalar = 0.0) -> Any:
        """The belief at `time + dt`."""

    @abc.abstractmethod
    def update(
        self, model: StateSpaceModel, belief: Any, measurement: Measurement, noise: MeasurementMatrix | None = None
    ) -> tuple[Any, Innovation]:
        """Absorb a measurement, in which NaN marks a missing entry. `noise` replaces the model's R for this once."""
