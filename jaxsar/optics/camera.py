"""One model for cameras and projectors, since a projector is a camera with the light reversed."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import (
    Scalar,
    as_floats,
    full_precision,
    is_traced,
    require_count,
    require_positive,
    require_shape,
)
from jaxsar.core.origins import warn_if_far
from jaxsar.optics.distortion import distorted

Points = Float[Array, "*batch 3"]
Pixels = Float[Array, "*batch 2"]
MAX_PIXELS_A_SIDE = 16_384
NEAR = 0.01
_COEFFICIENTS, _NEWTON_STEPS = 8, 8
_GL_FROM_CV = np.diag([1.0, -1, -1, 1])


class OpenCvCamera(NamedTuple):
    """A camera's parameters as NumPy arrays, in the order in which `cv2.projectPoints` takes them."""

    rvec: Float[np.ndarray, "3"]
    """The rotation vector from the world's axes to the camera's, in radians."""
    tvec: Float[np.ndarray, "3"]
    """The translation that follows that rotation, in metres."""
    matrix: Float[np.ndarray, "3 3"]
    """The intrinsic matrix, in pixels."""
    distortion: Float[np.ndarray, "8"]
    """The coefficients k1, k2, p1, p2, k3, k4, k5 and k6."""


def _all_coefficients(values: Any) -> Float[Array, "8"]:
    values = as_floats(values).ravel()
    if not is_traced(values) and np.any(values[_COEFFICIENTS:]):
        raise InputError("thin-prism and tilt distortion are not supported; calibrate with up to 8 coefficients")
    return jnp.pad(values[:_COEFFICIENTS], (0, max(_COEFFICIENTS - len(values), 0)))


def _two_ints(size: Any) -> tuple[int, int]:
    return int(size[0]), int(size[1])


class Camera(eqx.Module):
    """A camera or a projector, modelled as a pinhole with Brown's lens distortion.

    It follows OpenCV's conventions. On the camera's own axes x points right, y down and z ahead, and the centres of
    pixels lie at whole numbers, with (0, 0) at the top left.
    """

    size: tuple[int, int] = eqx.field(static=True, converter=_two_ints)
    """The picture's width and height, in pixels."""
    focal: Float[Array, "2"] = eqx.field(converter=as_floats)
    """The focal lengths along x and y, in pixels."""
    centre: Float[Array, "2"] = eqx.field(converter=as_floats)
    """The principal point, where the lens's axis meets the picture, in pixels."""
    distortion: Float[Array, "8"] = eqx.field(converter=_all_coefficients, default=())
    """OpenCV's coefficients k1, k2, p1, p2, k3, k4, k5 and k6. Any that are left off the end are zero."""
    camera_from_world: SE3 = eqx.field(default_factory=SE3.identity)
    """The rigid transform from the world's axes to the camera's own, in metres. The default is the identity."""
    skew: Float[Array, ""] = eqx.field(converter=as_floats, default=0.0)
    """The entry of the intrinsic matrix that shifts x with y, in pixels. Few calibrations have one."""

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
        """Build a camera or a projector from where its picture's edges fall on a wall that faces it squarely.

        The edges are signed offsets from the point at which the lens's axis meets the wall, positive to the right and
        upwards, as in OpenGL's `glFrustum`. The focal lengths are then `distance width / (right - left)` and
        `distance height / (top - bottom)`.

        Args:
            size: The picture's width and height, in pixels.
            distance: The distance from the lens to the wall, in metres.
            left: The offset of the left edge, in metres. It is negative for a centred picture.
            right: The offset of the right edge, in metres.
            bottom: The offset of the bottom edge, in metres. It is negative for a centred picture.
            top: The offset of the top edge, in metres.
        """
        extent = as_floats([right - left, top - bottom])
        require_positive("the frustum's distance, right less left, and top less bottom", jnp.append(extent, distance))
        pixels_a_metre = as_floats(size) / extent
        return cls(size, distance * pixels_a_metre, as_floats([-left, top]) * pixels_a_metre - 0.5)

    @classmethod
    def from_opencv(
        cls, size: tuple[int, int], matrix: Any, distortion: Any = (), rvec: Any = (0, 0, 0), tvec: Any = (0, 0, 0)
    ) -> Self:
        """Build a camera from OpenCV's parameters.

        Args:
            size: The picture's width and height, in pixels.
            matrix: The intrinsic matrix, in pixels, of shape `(3, 3)`.
            distortion: Up to eight distortion coefficients, in OpenCV's order.
            rvec: The rotation vector from the world's axes to the camera's, as three numbers in radians.
            tvec: The translation that follows that rotation, as three numbers in metres.
        """
        require_shape("the camera matrix", matrix := as_floats(matrix), 3, 3)
        pose = SE3.from_rotation_and_translation(SO3.exp(as_floats(rvec).ravel()), as_floats(tvec).ravel())
        return cls(size, jnp.diagonal(matrix)[:2], matrix[:2, 2], distortion, pose, matrix[0, 1])

    @classmethod
    def from_opengl(cls, size: tuple[int, int], projection: Any, view: Any = None) -> Self:
        """Build a camera without distortion from OpenGL's matrices, which multiply column vectors.

        Args:
            size: The picture's width and height, in pixels.
            projection: The perspective projection matrix, of shape `(4, 4)`.
            view: The view matrix, of shape `(4, 4)`. The default is the identity, which looks along -z with y up.
        """
        require_shape("the projection matrix", projection := as_floats(projection), 4, 4)
        half = as_floats(size) / 2
        centre = half * (1 + as_floats([-1, 1]) * projection[:2, 2]) - 0.5
        pose = SE3.from_matrix(
            jnp.diagonal(as_floats(_GL_FROM_CV))[:, None] * as_floats(np.eye(4) if view is None else view)
        )
        return cls(size, half * jnp.diagonal(projection)[:2], centre, (), pose, -half[0] * projection[0, 1])

    @classmethod
    def from_sensor(cls, size: tuple[int, int], focal_length: Scalar, pixel_pitch: Scalar, scale: Scalar = 1.0) -> Self:
        """Build a camera from a data sheet, with no distortion and with its axis through the picture's middle.

        Args:
            size: The picture's width and height, in pixels.
            focal_length: The lens's focal length, in metres.
            pixel_pitch: The distance between neighbouring pixels of the sensor, in metres.
            scale: How many pixels of the sensor one pixel of the picture spans along each side.
        """
        return cls(size, as_floats([focal_length, focal_length]) / (pixel_pitch * scale), (as_floats(size) - 1) / 2)

    def to_sensor(self, pixels: Any, scale: Scalar = 1.0) -> Pixels:
        """Convert pixels of the picture to pixels of the inverted image that the lens forms on the sensor.

        The result counts from the principal point `(cx, cy)` with y up, so the pixel `(u, v)` becomes
        `scale (cx - u, v - cy)`.

        Args:
            pixels: Positions in the picture, in pixels, of shape `(..., 2)`.
            scale: How many pixels of the sensor one pixel of the picture spans along each side.
        """
        return scale * as_floats([-1, 1]) * (as_floats(pixels) - self.centre)

    def looking(self, position: Any, at: Any, up: Any = (0, 1, 0)) -> Self:
        """Return a copy of the camera that stands at one point and looks at another, with its picture upright.

        Args:
            position: Where the lens is in the world, in metres, of shape `(3,)`.
            at: A point on the lens's axis, in metres, of shape `(3,)`. It may not lie straight above or below the lens.
            up: The world's upward direction, of shape `(3,)`.
        """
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
        """Return a copy of the camera that has the same view in another number of pixels.

        Args:
            size: The new width and height, in pixels.
        """
        scale = as_floats(size) / as_floats(self.size)
        centre = (self.centre + 0.5) * scale - 0.5
        return replace(self, size=size, focal=self.focal * scale, centre=centre, skew=self.skew * scale[0])

    @property
    def position(self) -> Float[Array, "3"]:
        """Where the lens is in the world, in metres."""
        return self.camera_from_world.inverse().translation()

    @property
    def matrix(self) -> Float[Array, "3 3"]:
        """OpenCV's intrinsic matrix, which holds the focal lengths, the skew and the principal point in pixels."""
        return jnp.diag(jnp.append(self.focal, 1)).at[:2, 2].set(self.centre).at[0, 1].set(self.skew)

    def to_opencv(self) -> OpenCvCamera:
        """Return `rvec`, `tvec`, `matrix` and `distortion` as NumPy arrays, in the order of `cv2.projectPoints`."""
        pose = self.camera_from_world
        parts = pose.rotation().log(), pose.translation(), self.matrix, self.distortion
        return OpenCvCamera(*(np.asarray(part, float) for part in parts))

    def to_opengl(self, near: float = NEAR, far: float = 100.0) -> tuple[Float[Array, "4 4"], Float[Array, "4 4"]]:
        """Return OpenGL's projection and view matrices, for column vectors. They leave out the distortion.

        Args:
            near: The distance of the near clipping plane, in metres.
            far: The distance of the far clipping plane, in metres.
        """
        (fx, fy), (cx, cy) = 2 * self.focal / as_floats(self.size), (2 * self.centre + 1) / as_floats(self.size)
        depth = [0, 0, (far + near) / (near - far), 2 * far * near / (near - far)]
        shear = -2 * self.skew / self.size[0]
        projection = as_floats([[fx, shear, 1 - cx, 0], [0, fy, cy - 1, 0], depth, [0, 0, -1, 0]])
        return projection, jnp.diagonal(as_floats(_GL_FROM_CV))[:, None] * self.camera_from_world.as_matrix()

    @full_precision
    def local(self, points: Any) -> Points:
        """Convert points from the world's axes to the camera's own, on which the last coordinate is the depth.

        Args:
            points: The points in the world, in metres, of shape `(..., 3)`.
        """
        return (
            as_floats(points) @ self.camera_from_world.rotation().as_matrix().T + self.camera_from_world.translation()
        )

    def project(self, points: Any) -> Pixels:
        """Return the pixels at which points in the world appear, of shape `(..., 2)`.

        A point behind the camera gets a pixel too, although it is not in view. `local` gives the depth that tells.

        Args:
            points: The points in the world, in metres, of shape `(..., 3)`.
        """
        return self.project_local(self.local(points))

    def project_local(self, local: Points) -> Pixels:
        """Return the pixels at which points on the camera's own axes appear, of shape `(..., 2)`.

        Args:
            local: The points on the camera's axes, in metres, of shape `(..., 3)`.
        """
        depth = local[..., 2:]
        flat = self._distorted(local[..., :2] / jnp.where(jnp.abs(depth) < 1e-9, 1e-9, depth))
        return flat * self.focal + self.centre + flat[..., 1:] * self.skew * as_floats([1, 0])

    def rays(self, pixels: Any) -> Points:
        """Return the direction in which each pixel looks, with the distortion undone.

        Args:
            pixels: Positions in the picture, in pixels, of shape `(..., 2)`.

        Returns:
            The point at a depth of 1 on each ray, on the camera's own axes, of shape `(..., 3)`.
        """
        wanted = (as_floats(pixels) - self.centre) / self.focal
        wanted -= wanted[..., 1:] * self.skew * as_floats([1, 0]) / self.focal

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
        return jnp.stack(distorted(flat[..., 0], flat[..., 1], self.distortion), axis=-1)
