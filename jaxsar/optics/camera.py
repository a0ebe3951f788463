"""One model for cameras and projectors, since a projector is a camera with the light reversed."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3
from jaxtyping import Array, Float

from jaxsar.errors import InputError
from jaxsar.numerics import Scalar, as_floats, full_precision, is_traced, require_count, require_positive, require_shape
from jaxsar.origins import warn_if_far

Points = Float[Array, "*batch 3"]
Pixels = Float[Array, "*batch 2"]
MAX_PIXELS_A_SIDE = 16_384
NEAR = 0.01
_COEFFICIENTS, _NEWTON_STEPS = 8, 8
_GL_FROM_CV = np.diag([1.0, -1, -1, 1])


class OpenCvCamera(NamedTuple):
    """In the order in which `cv2.projectPoints` takes them."""

    rvec: Float[np.ndarray, "3"]
    tvec: Float[np.ndarray, "3"]
    matrix: Float[np.ndarray, "3 3"]
    distortion: Float[np.ndarray, "8"]


def _all_coefficients(values: Any) -> Float[Array, "8"]:
    values = as_floats(values).ravel()
    if not is_traced(values) and np.any(values[_COEFFICIENTS:]):
        raise InputError("thin-prism and tilt distortion are not supported; calibrate with up to 8 coefficients")
    return jnp.pad(values[:_COEFFICIENTS], (0, max(_COEFFICIENTS - len(values), 0)))


def _two_ints(size: Any) -> tuple[int, int]:
    return int(size[0]), int(size[1])


class Camera(eqx.Module):
    """A pinhole with Brown's distortion, in OpenCV's terms: x right, y down, z ahead, and pixel centres at integers."""

    size: tuple[int, int] = eqx.field(static=True, converter=_two_ints)
    """Width and height."""
    focal: Float[Array, "2"] = eqx.field(converter=as_floats)
    centre: Float[Array, "2"] = eqx.field(converter=as_floats)
    distortion: Float[Array, "8"] = eqx.field(converter=_all_coefficients, default=())
    """k1, k2, p1, p2, k3 and, for a rational model, k4 to k6."""
    camera_from_world: SE3 = eqx.field(default_factory=SE3.identity)

    def __check_init__(self) -> None:
        for side in self.size:
            require_count("a picture's width and height", side, MAX_PIXELS_A_SIDE)
        require_shape("the focal lengths", self.focal, 2)
        require_shape("the centre", self.centre, 2)
        require_positive("a focal length", self.focal)
        if not is_traced(pose := self.camera_from_world.wxyz_xyz):
            warn_if_far(np.asarray(pose)[..., 4:], "Place cameras and projectors about a local origin")

    @classmethod
    def from_frustum(
        cls, size: tuple[int, int], distance: Scalar, left: Scalar, right: Scalar, bottom: Scalar, top: Scalar
    ) -> Self:
        """From where the picture's edges are on a wall at that distance, measured from the lens's axis: (2.9)."""
        extent = as_floats([right - left, top - bottom])
        require_positive("the frustum's distance, right less left, and top less bottom", jnp.append(extent, distance))
        pixels_a_metre = as_floats(size) / extent
        return cls(size, distance * pixels_a_metre, as_floats([-left, top]) * pixels_a_metre - 0.5)

    @classmethod
    def from_opencv(
        cls, size: tuple[int, int], matrix: Any, distortion: Any = (), rvec: Any = (0, 0, 0), tvec: Any = (0, 0, 0)
    ) -> Self:
        require_shape("the camera matrix", matrix := as_floats(matrix), 3, 3)
        pose = SE3.from_rotation_and_translation(SO3.exp(as_floats(rvec).ravel()), as_floats(tvec).ravel())
        return cls(size, jnp.diagonal(matrix)[:2], matrix[:2, 2], distortion, pose)

    @classmethod
    def from_opengl(cls, size: tuple[int, int], projection: Any, view: Any = None) -> Self:
        """From 4 x 4 matrices that multiply column vectors."""
        require_shape("the projection matrix", projection := as_floats(projection), 4, 4)
        half = as_floats(size) / 2
        centre = half * (1 + as_floats([-1, 1]) * projection[:2, 2]) - 0.5
        pose = SE3.from_matrix(
            jnp.diagonal(as_floats(_GL_FROM_CV))[:, None] * as_floats(np.eye(4) if view is None else view)
        )
        return cls(size, half * jnp.diagonal(projection)[:2], centre, (), pose)

    @classmethod
    def from_sensor(cls, size: tuple[int, int], focal_length: Scalar, pixel_pitch: Scalar, scale: Scalar = 1.0) -> Self:
        """From a data sheet, in metres. A pixel of the picture, or display, spans `scale` pixels of the sensor."""
        return cls(size, as_floats([focal_length, focal_length]) / (pixel_pitch * scale), (as_floats(size) - 1) / 2)

    def to_sensor(self, pixels: Any, scale: Scalar = 1.0) -> Pixels:
        """The pose thesis's (4.6): from the display to the sensor's inverted picture, about its centre, with y up."""
        return scale * as_floats([-1, 1]) * (as_floats(pixels) - self.centre)

    def looking(self, position: Any, at: Any, up: Any = (0, 1, 0)) -> Self:
        """This lens at `position`, with its axis through `at` and its picture upright."""
        position = as_floats(position)
        ahead = as_floats(at) - position
        right = jnp.cross(ahead, as_floats(up))
        if not is_traced(right) and not jnp.linalg.norm(right) > 1e-9:
            raise InputError(
                "a lens must look at a point that is neither its own position nor straight above or below it"
            )
        axes = jnp.stack([right, jnp.cross(ahead, right), ahead])
        rotation = SO3.from_matrix(axes / jnp.linalg.norm(axes, axis=1, keepdims=True))
        return replace(self, camera_from_world=SE3.from_rotation_and_translation(rotation, -rotation.apply(position)))

    def resized(self, size: tuple[int, int]) -> Self:
        """The same view in another number of pixels."""
        scale = as_floats(size) / as_floats(self.size)
        return replace(self, size=size, focal=self.focal * scale, centre=(self.centre + 0.5) * scale - 0.5)

    @property
    def position(self) -> Float[Array, "3"]:
        return self.camera_from_world.inverse().translation()

    @property
    def matrix(self) -> Float[Array, "3 3"]:
        return jnp.diag(jnp.append(self.focal, 1)).at[:2, 2].set(self.centre)

    def to_opencv(self) -> OpenCvCamera:
        pose = self.camera_from_world
        parts = pose.rotation().log(), pose.translation(), self.matrix, self.distortion
        return OpenCvCamera(*(np.asarray(part, float) for part in parts))

    def to_opengl(self, near: float = NEAR, far: float = 100.0) -> tuple[Float[Array, "4 4"], Float[Array, "4 4"]]:
        """The projection and the view, for column vectors. Matrices cannot hold the distortion."""
        (fx, fy), (cx, cy) = 2 * self.focal / as_floats(self.size), (2 * self.centre + 1) / as_floats(self.size)
        depth = [0, 0, (far + near) / (near - far), 2 * far * near / (near - far)]
        projection = as_floats([[fx, 0, 1 - cx, 0], [0, fy, cy - 1, 0], depth, [0, 0, -1, 0]])
        return projection, jnp.diagonal(as_floats(_GL_FROM_CV))[:, None] * self.camera_from_world.as_matrix()

    @full_precision
    def local(self, points: Any) -> Points:
        """World points on the lens's own axes. The last coordinate is the depth."""
        return (
            as_floats(points) @ self.camera_from_world.rotation().as_matrix().T + self.camera_from_world.translation()
        )

    def project(self, points: Any) -> Pixels:
        """Of world points. Only those at a positive depth are in view."""
        return self.project_local(self.local(points))

    def project_local(self, local: Points) -> Pixels:
        """Of points on the lens's own axes."""
        depth = local[..., 2:]
        return (
            self._distorted(local[..., :2] / jnp.where(jnp.abs(depth) < 1e-9, 1e-9, depth)) * self.focal + self.centre
        )

    def rays(self, pixels: Any) -> Points:
        """The point at depth 1 that each pixel sees, on the lens's own axes."""
        wanted = (as_floats(pixels) - self.centre) / self.focal

        def improved(at: Pixels, _: None) -> tuple[Pixels, None]:
            value, slope = jax.linearize(self._distorted, at)
            (a, c), (b, d) = (
                jnp.moveaxis(slope(jnp.broadcast_to(unit, at.shape)), -1, 0) for unit in as_floats(np.eye(2))
            )
            x, y = jnp.moveaxis(value - wanted, -1, 0)
            return at - jnp.stack([d * x - b * y, a * y - c * x], axis=-1) / (a * d - b * c)[..., None], None

        flat = jax.lax.scan(improved, wanted, length=_NEWTON_STEPS)[0]
        return jnp.concatenate([flat, jnp.ones_like(flat[..., :1])], axis=-1)

    def _distorted(self, flat: Pixels) -> Pixels:
        k1, k2, p1, p2, k3, k4, k5, k6 = self.distortion
        x, y = flat[..., 0], flat[..., 1]
        r2 = x * x + y * y
        radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        shift = [2 * p1 * x * y + p2 * (r2 + 2 * x * x), 2 * p2 * x * y + p1 * (r2 + 2 * y * y)]
        return flat * radial[..., None] + jnp.stack(shift, axis=-1)
