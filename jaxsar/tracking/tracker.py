"""Follow a cloth from its markers, and forecast where it will be."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.cloth.integrators import BackwardEuler, ImplicitMidpoint, Integrator
from jaxsar.cloth.model import Cloth
from jaxsar.compilation import tuned_jit
from jaxsar.errors import InputError
from jaxsar.filters.kalman import ExtendedKalman, Filter
from jaxsar.numerics import Scalar, as_floats, is_traced, require_count, require_positive, require_shape
from jaxsar.tracking.agitation import Agitation
from jaxsar.tracking.dynamics import ClothDynamics, tracked_nodes
from jaxsar.tracking.estimation import absorb, starting_belief
from jaxsar.tracking.forecasting import forecast_covariance, forecast_positions
from jaxsar.tracking.gate import Gate, GateMemory
from jaxsar.tracking.noise import ClothNoise, Noise, PlainNoise
from jaxsar.tracking.results import Forecast, Report, Status, TrackerState
from jaxsar.tracking.take import Frame, Take
from jaxsar.tracking.unknown_forces import UnknownForces

DEFAULT_HORIZON = 0.075
MAX_MARKERS = 400
MAX_FORECAST_STEPS = 500
# Takes of any length run in pieces of one size, so that they share one compiled program.
_FRAMES_PER_PIECE = 64


class ClothTracker(eqx.Module):
    """A cloth, a filter and a horizon. Each node of the cloth carries one marker."""

    cloth: Cloth
    filter: Filter
    horizon: float = eqx.field(static=True)
    noise: Noise
    unknown_forces: UnknownForces | None
    gate: Gate | None
    integrator: Integrator
    max_step: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    moving_pins: bool = eqx.field(static=True)
    explicit_jacobian: bool = eqx.field(static=True)
    marker_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        cloth: Cloth,
        filter: Filter | None = None,
        horizon: float = DEFAULT_HORIZON,
        *,
        noise: Noise | None = None,
        unknown_forces: UnknownForces | bool | None = True,
        gate: Gate | bool | None = True,
        integrator: Integrator | None = None,
        max_step: float = 0.02,
        substeps: int = 1,
        moving_pins: bool = True,
        explicit_jacobian: bool = False,
        marker_names: Sequence[str] = (),
    ) -> None:
        """The filter is the EKF, the integrator `ImplicitMidpoint`, and the noise a guess, unless given.

        Args:
            unknown_forces, gate: True takes the usual one, and False or None does without.
            max_step: the longest step of integration, in seconds, between frames and in the forecast.
            substeps: the least number of predictions for each frame.
            moving_pins: False leaves the pins out of the state: they stay where the cloth has them.
            explicit_jacobian: give the EKF the thesis's `I + dt J`, for comparison.
            marker_names: `fit` sets these. A take with the same names in another order is then matched by name.
        """
        count = cloth.mesh.node_count
        require_count("the number of markers", count, MAX_MARKERS)
        require_count("substeps", substeps, 100)
        require_positive("max_step", max_step)
        require_positive("the horizon", horizon, or_zero=True)
        if horizon > MAX_FORECAST_STEPS * max_step:
            raise InputError(
                f"the horizon is in seconds and at most {MAX_FORECAST_STEPS * max_step:g}, but is {horizon:g}"
            )
        if len(marker_names) not in (0, count):
            raise InputError(f"the cloth has {count} nodes, but there are {len(marker_names)} marker names")
        self.cloth, self.filter, self.horizon = cloth, filter or ExtendedKalman(), float(horizon)
        self.noise, self.integrator = noise or ClothNoise.guess(cloth), integrator or ImplicitMidpoint()
        self.unknown_forces = UnknownForces.guess(cloth) if unknown_forces is True else unknown_forces or None
        self.gate = Gate() if gate is True else gate or None
        self.max_step, self.substeps, self.moving_pins = float(max_step), substeps, moving_pins
        self.explicit_jacobian, self.marker_names = explicit_jacobian, tuple(marker_names)

    @classmethod
    def plain(
        cls, cloth: Cloth, filter: Filter | None = None, horizon: float = DEFAULT_HORIZON, noise: Noise | None = None
    ) -> "ClothTracker":
        """The thesis's filter: backward Euler at 5 ms, fixed pins, no unknown forces and no gate."""
        options = {"unknown_forces": None, "gate": None, "max_step": 0.005, "substeps": 2, "moving_pins": False}
        return cls(cloth, filter, horizon, noise=noise or PlainNoise(), integrator=BackwardEuler(), **options)

    @property
    def forecast_steps(self) -> int:
        return max(math.ceil(self.horizon / self.max_step - 1e-6), 1)

    def dynamics(self) -> ClothDynamics:
        nodes, parts = tracked_nodes(self.cloth, self.moving_pins), 2 if self.unknown_forces is None else 3
        noise = self.noise.matrices(self.cloth.mesh, nodes, parts)
        return ClothDynamics(
            self.cloth, self.integrator, noise, self.unknown_forces, self.moving_pins, self.explicit_jacobian
        )

    @tuned_jit
    def init(self) -> TrackerState:
        """The state before the first frame."""
        dynamics, zero = self.dynamics(), jnp.zeros(())
        nothing = jnp.zeros(len(dynamics.nodes), bool)
        belief = starting_belief(dynamics, self.cloth.rest_positions[dynamics.nodes].T, nothing)
        report = Report(jnp.int8(Status.WAITING), jnp.zeros(self.cloth.mesh.node_count, bool), zero, zero)
        return TrackerState(
            belief, zero, zero + jnp.inf, GateMemory.blank(len(nothing)), Agitation.calm(len(nothing)), report
        )

    def step(self, state: TrackerState, frame: Frame, *, uncertainty: bool = False) -> tuple[TrackerState, Forecast]:
        """Absorb a frame and forecast. It is pure, and compiles on its first call alone."""
        frame = _as_arrays(frame)
        require_shape("a frame's positions", frame.positions, self.cloth.mesh.node_count, 3)
        return _step(self, state, frame, uncertainty)

    def scan(self, state: TrackerState, frames: Frame, *, uncertainty: bool = False) -> tuple[TrackerState, Forecast]:
        """`step` over frames that are stacked along a first axis."""
        frames = _as_arrays(frames)
        require_shape("the frames' positions", frames.positions, jnp.size(frames.dt), self.cloth.mesh.node_count, 3)
        return _scan(self, state, frames, uncertainty)

    def forecast(self, state: TrackerState, horizon: Scalar | None = None, *, uncertainty: bool = False) -> Forecast:
        """Forecast from a state. Another horizon takes the same number of steps, and compiles nothing new."""
        return _forecast_once(self, state, as_floats(self.horizon if horizon is None else horizon), uncertainty)

    def run(
        self, take: Take, *, uncertainty: bool = False, progress: Callable[[int], object] | None = None
    ) -> Forecast:
        """Track a whole take. `progress` is called with the number of frames done."""
        positions, intervals, state = self.in_marker_order(take).positions, take.intervals(), self.init()
        times = take.times + self.horizon
        if is_traced((self, state)):
            return self.scan(state, Frame(positions, intervals), uncertainty=uncertainty)[1]._replace(times=times)
        whole = None
        for start in range(0, len(take), _FRAMES_PER_PIECE):
            rows = np.minimum(np.arange(start, start + _FRAMES_PER_PIECE), len(take) - 1)
            state, piece = self.scan(state, Frame(positions[rows], intervals[rows]), uncertainty=uncertainty)
            whole = whole or jax.tree.map(lambda part: np.empty((len(take), *part.shape[1:]), part.dtype), piece)
            for result, part in zip(jax.tree.leaves(whole), jax.tree.leaves(piece), strict=True):
                result[start : start + _FRAMES_PER_PIECE] = np.asarray(part)[: len(take) - start]
            if progress:
                progress(int(rows[-1]) + 1)
        assert whole is not None
        return whole._replace(times=times)

    def in_marker_order(self, take: Take) -> Take:
        """The take with its markers as this tracker expects them: by name if the names match, else as they are."""
        if take.marker_count != self.cloth.mesh.node_count:
            raise InputError(
                f"{take.source} has {take.marker_count} markers, but the model has {self.cloth.mesh.node_count}; "
                "use a take and a model of the same cloth"
            )
        return take.ordered_like(self.marker_names)


def _as_arrays(frame: Frame) -> Frame:
    """One float type for all callers, so that a Python number or a float64 array compiles nothing new."""
    convert = jnp.asarray if any(isinstance(part, jax.Array) for part in frame) else np.asarray
    return Frame(*(convert(part, jnp.result_type(float)) for part in frame))


def _forecast(
    tracker: ClothTracker, dynamics: ClothDynamics, state: TrackerState, horizon: Scalar, uncertainty: bool
) -> Forecast:
    mean, steps = state.belief.mean, tracker.forecast_steps
    estimate = dynamics.unpack(mean, state.time)[0].positions
    positions = forecast_positions(dynamics, mean, state.time, horizon, steps)
    covariance = forecast_covariance(dynamics, state.belief, state.time, horizon, steps) if uncertainty else None
    # Just after a start the velocities and the unknown forces are mere guesses.
    under_way = (state.report.status == Status.TRACKING) | (state.report.status == Status.COASTING)
    return Forecast(jnp.where(under_way, positions, estimate), covariance, estimate, state.report)


def _advance(
    tracker: ClothTracker, dynamics: ClothDynamics, state: TrackerState, frame: Frame, uncertainty: bool
) -> tuple[TrackerState, Forecast]:
    state = absorb(tracker, dynamics, state, as_floats(frame.positions), as_floats(frame.dt))
    return state, _forecast(tracker, dynamics, state, tracker.horizon, uncertainty)


@tuned_jit
def _forecast_once(tracker: ClothTracker, state: TrackerState, horizon: Scalar, uncertainty: bool) -> Forecast:
    return _forecast(tracker, tracker.dynamics(), state, horizon, uncertainty)


@tuned_jit
def _step(tracker: ClothTracker, state: TrackerState, frame: Frame, uncertainty: bool) -> tuple[TrackerState, Forecast]:
    return _advance(tracker, tracker.dynamics(), state, frame, uncertainty)


@tuned_jit
def _scan(
    tracker: ClothTracker, state: TrackerState, frames: Frame, uncertainty: bool
) -> tuple[TrackerState, Forecast]:
    dynamics = tracker.dynamics()
    return jax.lax.scan(lambda at, frame: _advance(tracker, dynamics, at, frame, uncertainty), state, frames)
