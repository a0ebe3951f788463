"""What a tracker remembers, and what it reports."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.errors import InputError
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.status import Status
from jaxsar.learning.learner import LearnerState
from jaxsar.numerics import is_traced
from jaxsar.origins import Origin, to_world
from jaxsar.takes.take import Take
from jaxsar.tracking.association.matching import AssociationMemory
from jaxsar.tracking.completion import ShapeMemory
from jaxsar.tracking.estimator import SharedGain
from jaxsar.tracking.faults import FaultMemory
from jaxsar.tracking.gate import GateMemory
from jaxsar.tracking.noise_adaptation import NoiseAdaptation


class Report(NamedTuple):
    """How one frame went."""

    status: Int[Array, "*frames"]
    """A `Status`."""
    outliers: Bool[Array, "*frames markers"]
    """The markers that the gate doubted, or that were left out as faulty."""
    surprise: Float[Array, "*frames"]
    """The squared Mahalanobis distance for each coordinate seen. It averages 1 if the noise is modelled well."""
    log_likelihood: Float[Array, "*frames"]
    matches: Int[Array | np.ndarray, "*frames markers"]
    """Which of the frame's points each marker was, or -1 if it was not seen."""
    fallback: Float[Array, "*frames"]
    """The share of the forecast that does not come from the cloth model."""


class TrackerState(NamedTuple):
    belief: Gaussian
    time: Float[Array, ""]
    """Seconds since the first frame, for forces that depend on it."""
    blind_for: Float[Array, ""]
    gate: GateMemory
    noise: NoiseAdaptation
    association: AssociationMemory
    report: Report
    gain: SharedGain | None = None
    faults: FaultMemory | None = None
    shape: ShapeMemory | None = None
    learning: LearnerState | None = None


class Forecast(NamedTuple):
    """One frame's forecast or, from `run` and `scan`, those of all frames stacked."""

    positions: Float[Array | np.ndarray, "*frames markers 3"]
    """Where the markers will be after the horizon."""
    covariance: Float[Array | np.ndarray, "*frames markers 3 3"] | None
    """Of those positions, if uncertainty was asked for."""
    estimate: Float[Array | np.ndarray, "*frames markers 3"]
    """Where the markers are at the frame's own time."""
    report: Report
    times: Float[np.ndarray, " frames"] | None = None
    """The moments forecast. Only `run` knows the clock."""

    def __repr__(self) -> str:
        text = f"positions of shape {getattr(self.positions, 'shape', None)}"
        if isinstance(self.report.status, np.ndarray | Array) and not is_traced(self):
            counts = enumerate(np.bincount(np.ravel(self.report.status)))
            text += "; frames: " + ", ".join(f"{count} {Status(code).name.lower()}" for code, count in counts if count)
        return f"Forecast({text})"

    def in_world(self, origin: Origin) -> "Forecast":
        """For one that was made about that origin."""
        return self._replace(positions=to_world(self.positions, origin), estimate=to_world(self.estimate, origin))

    def with_matches_among(self, columns: Int[np.ndarray, "frames points"]) -> "Forecast":
        """For frames whose points were taken from these columns of a take."""
        matches = np.asarray(self.report.matches)
        matches = np.where(matches < 0, matches, np.take_along_axis(columns, matches, axis=1)).astype(matches.dtype)
        return self._replace(report=self.report._replace(matches=matches))

    def as_take(self, names: tuple[str, ...] = ()) -> Take:
        """The forecasts of `run`, at the moments forecast."""
        if self.times is None:
            raise InputError("only the forecast of a whole take, from run, has the times that a take needs")
        return Take(self.times, np.asarray(self.positions), names, "the forecast")
