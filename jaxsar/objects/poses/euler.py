"""A plain pose filter: twelve states, Euler angles, a fixed start, and a process noise that ignores the time step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats, require_positive, require_shape
from jaxsar.filters.gaussian import Gaussian, Matrix, Vector
from jaxsar.filters.kalman import ExtendedKalman, GaussianFilter
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.status import Status
from jaxsar.objects.poses.tracker import PoseEstimate, RigidTracker
from jaxsar.optics.pnp import Pixels

THESIS_PROCESS = (2.25e-5, float(np.radians(0.25) ** 2), 2.44e-2, float(np.radians(1) ** 2))
_START_VARIANCE = 1e-2


def euler_pose(values: Float[Array, "*batch 6"]) -> SE3:
    """Make a pose from X, Y, Z and the angles a, b, c about z, y and x. Its rotation is Rz(a) Ry(b) Rx(c)."""
    rotation = (
        SO3.from_z_radians(values[..., 3]) @ SO3.from_y_radians(values[..., 4]) @ SO3.from_x_radians(values[..., 5])
    )
    return SE3.from_rotation_and_translation(rotation, values[..., :3])


class EulerPoseTracker(RigidTracker):
    """A plain constant-velocity pose filter with Euler angles, which serves as a baseline for `PoseTracker`.

    Its twelve states are the position, the angles about z, y and x, and the rates of those six. It begins at a fixed
    pose, never restarts, and adds the same process noise in each frame whatever the time step. The covariance of its
    estimates is that of the position and the three angles.
    """

    filter: GaussianFilter = eqx.field(default_factory=ExtendedKalman)
    """The kind of Kalman filter to run, which is the extended one unless given."""
    process: Float[Array, "4"] = eqx.field(converter=as_floats, default=THESIS_PROCESS, kw_only=True)
    """The variances that a frame adds to the position (m²), the angles (rad²) and their rates (m²/s², rad²/s²)."""
    measurement: Scalar = eqx.field(converter=as_floats, default=4.0, kw_only=True)
    """The variance of a measured coordinate, in pixels squared."""
    start: Float[Array, "6"] = eqx.field(converter=as_floats, default=(0, 0, 0.5, 0, 0, 0.3), kw_only=True)
    """The pose before the first frame: x, y and z in metres, and then the angles about z, y and x in radians."""

    def __check_init__(self) -> None:
        require_shape("the process noise", self.process, 4)
        require_shape("the start", self.start, 6)
        require_positive("the process noise", self.process, or_zero=True)
        require_positive("the measurement noise", self.measurement)

    def init(self) -> Gaussian:
        """Make the state before the first frame, which is at rest at `start` with a variance of 0.01 in each entry."""
        return Gaussian(jnp.pad(self.start, (0, 6)), _START_VARIANCE * jnp.eye(12))

    def forecast(self, state: Gaussian, horizon: Scalar) -> SE3:
        """Extrapolate the pose at constant rates.

        Args:
            state: The state after the last frame.
            horizon: How far past that frame to look, in seconds.
        """
        return euler_pose(state.mean[:6] + horizon * state.mean[6:])

    def advance(self, state: Gaussian, pixels: Pixels, dt: Scalar) -> tuple[Gaussian, PoseEstimate]:
        """Do the work of `step`, without checking the arguments or compiling.

        Args:
            state: The state after the frame before.
            pixels: The pixels of the object's points, with the shape `(points, 2)`. NaN marks an unseen point.
            dt: The seconds since the frame before.
        """
        model = _EulerModel(self)
        state, _ = self.filter.update(model, self.filter.predict(model, state, dt), pixels.ravel())
        status = jnp.where(jnp.isfinite(pixels).any(), Status.TRACKING, Status.COASTING).astype(jnp.int8)
        poses = self.forecast(state, 0.0), self.forecast(state, self.horizon)
        return state, PoseEstimate(*poses, state.covariance[:6, :6], status)


class _EulerModel(StateSpaceModel):
    tracker: EulerPoseTracker

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        return state.at[:6].add(dt * state[6:])

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return jnp.diag(jnp.repeat(self.tracker.process, 3))

    def observe(self, state: Vector) -> Measurement:
        return self.tracker.camera.project_local(euler_pose(state[:6]).apply(self.tracker.points)).ravel()

    def measurement_noise(self) -> MeasurementMatrix:
        return self.tracker.measurement * jnp.eye(2 * len(self.tracker.points))
