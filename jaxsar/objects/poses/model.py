"""How a rigid object moves before a camera, as a state-space model."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats, require_positive, require_shape
from jaxsar.filters.gaussian import Matrix, Vector
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.polynomial import polynomial_motion, polynomial_noise
from jaxsar.optics.camera import Camera
from jaxsar.optics.pnp import Points

STATES = 18
"""Position and rotation on the camera's axes, then their velocities, then their accelerations."""


class PoseMotion(eqx.Module):
    """The ways in which a rigid object may move, which are called modes.

    A `PoseTracker` runs a filter for each mode, and weighs the filters by how well they predict the pixels.
    """

    walks: Float[Array, "modes 3 6"] = eqx.field(converter=as_floats)
    """The standard deviations by which the pose, its velocity and its acceleration wander within one second.

    The second axis lists those three. The last axis lists the shifts along the camera's x, y and z, in m, m/s or m/s²,
    and then the turns about them, in rad, rad/s or rad/s².
    """
    switch_rate: Scalar = eqx.field(converter=as_floats, default=0.005)
    """The expected number of changes of mode in a second."""

    def __check_init__(self) -> None:
        require_shape("the motion's walks", self.walks, len(self.walks), 3, 6)
        require_positive("the motion's walks", self.walks, or_zero=True)
        require_positive("the switch rate", self.switch_rate)

    @classmethod
    def constant_velocity(cls, linear: float = 0.5, angular: float = 1.5) -> Self:
        """Make a single mode in which the velocity wanders at random. The defaults suit an object in a hand.

        Args:
            linear: The standard deviation by which the velocity wanders within one second, in m/s.
            angular: The same for the angular velocity, in rad/s.
        """
        return cls([_mode((0, linear, 0), (0, angular, 0))])

    @classmethod
    def constant_acceleration(cls, linear: float = 5.0, angular: float = 20.0) -> Self:
        """Make a single mode in which the acceleration wanders at random.

        Args:
            linear: The standard deviation by which the acceleration wanders within one second, in m/s².
            angular: The same for the angular acceleration, in rad/s².
        """
        return cls([_mode((0, 0, linear), (0, 0, angular))])

    @classmethod
    def mixed(cls) -> Self:
        """Make the eight default modes: two steady, two for a hand, three for jerks about an axis, and one wild."""
        steady = [_mode((0, 0.001, 0), (0, 0.002, 0)), _mode((0, 0, 0.002), (0, 0, 0.005))]
        # A camera measures depth worst, so that is where too little noise would do harm.
        hand = _mode((0, 0.02, 0.5), (0.02, 0.8, 0)) * [1, 1, 3, 1, 1, 1]
        shaken = (0.05, 0.5, 0)
        # What is jerked about one axis, as on a hinge or a table, may still turn smoothly about the others.
        hinged = [_mode(shaken, (0.04, 0.02, 0)) for _ in range(3)]
        for axis, mode in enumerate(hinged):
            mode[:2, 3 + axis] = 0.15, 0.1
        return cls([*steady, hand, 3 * hand, *hinged, _mode((0.05, 3, 0), (0.3, 8, 0))])


def _mode(linear: tuple[float, float, float], angular: tuple[float, float, float]) -> Float[np.ndarray, "3 6"]:
    return np.repeat(np.array([linear, angular], float).T, 3, axis=1)


def pose_of(state: Vector, reference: SO3, ahead: Scalar = 0.0) -> SE3:
    """The rotation in a state is a small turn away from the reference, so no orientation is singular."""
    pose = polynomial_motion(3, ahead)[0] @ state.reshape(3, 6)
    return SE3.from_rotation_and_translation(SO3.exp(pose[3:]) @ reference, pose[:3])


class Sighting(eqx.Module):
    """How a state appears in one frame."""

    camera: Camera
    points: Points
    reference: SO3
    lags: Float[Array, " points"]
    """When a rolling shutter reached each point, from the frame's time."""

    def __call__(self, state: Vector) -> Measurement:
        local = jax.vmap(lambda point, lag: pose_of(state, self.reference, lag).apply(point))(self.points, self.lags)
        return self.camera.project_local(local).ravel()


class PoseModel(StateSpaceModel):
    """One mode of motion, with the sighting linearised: `offset + slope @ state`."""

    walks: Float[Array, "3 6"]
    offset: Measurement
    slope: Float[Array, "measured state"]
    pixel_variance: Scalar

    @property
    def is_linear(self) -> bool:
        return True

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        # A mode whose acceleration never wanders has none.
        kept = state.reshape(3, 6).at[2].multiply(self.walks[2] > 0)
        return (polynomial_motion(3, dt) @ kept).ravel()

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return sum(
            (jnp.kron(polynomial_noise(3, dt, entry), jnp.diag(self.walks[entry] ** 2)) for entry in range(3)),
            jnp.zeros((STATES, STATES), state.dtype),
        )

    def observe(self, state: Vector) -> Measurement:
        return self.offset + self.slope @ state

    def measurement_noise(self) -> MeasurementMatrix:
        return self.pixel_variance * jnp.eye(len(self.offset), dtype=self.offset.dtype)
