"""The world that a camera's results are in."""

import numpy as np
from jaxtyping import Float

from jaxsar.optics.camera import Camera


def is_placed(camera: Camera) -> bool:
    """False if the world's axes are merely the camera's own."""
    return not np.allclose(camera.camera_from_world.as_matrix(), np.eye(4), rtol=0, atol=1e-7)


def upwards_of(camera: Camera) -> Float[np.ndarray, "3"]:
    """The world's axis, with its sign, that is nearest to the top of the camera's picture."""
    top = -np.asarray(camera.camera_from_world.rotation().as_matrix(), float)[1]
    axis = np.argmax(np.abs(top))
    return np.sign(top[axis]) * np.eye(3)[axis] + 0.0
