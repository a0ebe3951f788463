"""What a tracker remembers, and what it reports."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import is_traced
from jaxsar.core.origins import Origin, to_world
from jaxsar.filters.gaussian import Gaussian
from jaxsar.filters.status import Status
from jaxsar.takes.take import Take
from jaxsar.tracking.association.matching import AssociationMemory
from jaxsar.tracking.completion import ShapeMemory
from jaxsar.tracking.learning.learner import LearnerState
from jaxsar.tracking.models.noise_adaptation import NoiseAdaptation
from jaxsar.tracking.shared_gain import SharedGain
from jaxsar.tracking.trust.verdict import TrustMemory


class Report(NamedTuple):
    """What a `ClothTracker` says about one frame or, from `run` and `scan`, about each frame."""

    status: Int[Array, "*frames"]
    """What the tracker did with the frame, as the integer value of a `Status`."""
    outliers: Bool[Array, "*frames markers"]
    """True for each marker that the gate doubted, or that was left out as faulty."""
    surprise: Float[Array, "*frames"]
    """The squared Mahalanobis distance over the number of coordinates seen. It averages 1 if the noise is right."""
    log_likelihood: Float[Array, "*frames"]
    """The log-likelihood of the frame's readings under the prediction. It is zero when the filter begins again."""
    matches: Int[Array | np.ndarray, "*frames markers"]
    """For each marker, the index of the frame's point that was taken for it, or -1 if it was not seen."""
    model_share: Float[Array, "*frames"]
    """The fraction of the forecast that comes from the cloth model, from 0 to 1."""


class TrackerState(NamedTuple):
    """All that a `ClothTracker` carries from one frame to the next.

    Get the first from `ClothTracker.init`, and pass each on to the next `step`. Read positions from the `Forecast`,
    since those in the state count from the cloth's `origin`.
    """

    belief: Gaussian
    """The filter's belief in positions, velocities and any unknown accelerations, each a flattened `(3, nodes)`."""
    time: Float[Array, ""]
    """The time since the first frame, in seconds, for forces that depend on it."""
    blind_for: Float[Array, ""]
    """The time since any marker was last seen, in seconds. It is infinite before the first sighting."""
    trust: TrustMemory
    """How long each marker has been doubted, and the evidence that markers have fallen off or stuck."""
    noise: NoiseAdaptation
    """The extra noise of the markers that the filter keeps lagging behind."""
    association: AssociationMemory
    """What the tracker remembers in order to tell which point is which marker."""
    report: Report
    """The report of the latest frame."""
    gain: SharedGain | None = None
    """The latest Kalman gain, or None if frames do not share one."""
    shape: ShapeMemory | None = None
    """How each marker lies among its neighbours, or None if they are not used to place missing markers."""
    learning: LearnerState | None = None
    """What the learner has learnt so far, or None if the tracker has no learner."""


class Forecast(NamedTuple):
    """What a `ClothTracker` returns for one frame or, from `run` and `scan`, for all frames along a first axis."""

    positions: Float[Array | np.ndarray, "*frames markers 3"]
    """Where the markers will be after the horizon, in metres."""
    covariance: Float[Array | np.ndarray, "*frames markers 3 3"] | None
    """The covariance of each of those positions, in m², or None unless `uncertainty=True` was passed."""
    estimate: Float[Array | np.ndarray, "*frames markers 3"]
    """Where the markers are at the frame's own time, in metres."""
    report: Report
    """How the tracking of each frame went."""
    times: Float[np.ndarray, " frames"] | None = None
    """Each frame's time plus the horizon, in seconds. Only `run` knows the clock, so otherwise it is None."""

    def __repr__(self) -> str:
        text = f"positions of shape {getattr(self.positions, 'shape', None)}"
        if isinstance(self.report.status, np.ndarray | Array) and not is_traced(self):
            counts = enumerate(np.bincount(np.ravel(self.report.status)))
            text += "; frames: " + ", ".join(f"{count} {Status(code).name.lower()}" for code, count in counts if count)
        return f"Forecast({text})"

    def in_world(self, origin: Origin) -> "Forecast":
        """Return the forecast with a local origin added to its positions. A tracker's results already have it.

        Args:
            origin: The point about which the forecast was made, as three numbers in metres.
        """
        return self._replace(positions=to_world(self.positions, origin), estimate=to_world(self.estimate, origin))

    def with_matches_among(self, columns: Int[np.ndarray, "frames points"]) -> "Forecast":
        """Return the forecast with its report's `matches` counting the columns of a take.

        Args:
            columns: The column of the take from which each point of each frame was taken.
        """
        matches = np.asarray(self.report.matches)
        matches = np.where(matches < 0, matches, np.take_along_axis(columns, matches, axis=1)).astype(matches.dtype)
        return self._replace(report=self.report._replace(matches=matches))

    def as_take(self, names: tuple[str, ...] = ()) -> Take:
        """Return the forecast positions as a take, at the moments that they are for. Only a result of `run` can.

        Args:
            names: The names of the markers. The default is `m00`, `m01` and so on.
        """
        if self.times is None:
            raise InputError("only the forecast of a whole take, from run, has the times that a take needs")
        return Take(self.times, np.asarray(self.positions), names, "the forecast")
