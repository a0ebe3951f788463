"""The poses of a known object that fit one picture of its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxlie import SE3, SO3
from jaxtyping import Array, Float

from jaxsar.core.linalg import cholesky, solve_factorised
from jaxsar.core.numerics import choose, full_precision, invert3, norm3
from jaxsar.optics.camera import Camera

MIN_POINTS = 4
_ITERATIONS = 8
Points = Float[Array, "points 3"]
Pixels = Float[Array, "points 2"]
Vector3 = Float[Array, "3"]


class PoseFits(NamedTuple):
    """Three local optima, which may coincide. A flat object has two, with its tilt mirrored in the line of sight."""

    camera_from_object: SE3
    squares: Float[Array, "3"]
    """The sum of the squared reprojection errors. It is infinite where there is no fit."""


@full_precision
def solve_pnp(camera: Camera, points: Points, pixels: Pixels) -> PoseFits:
    """NaN marks a point that was not seen. The poses are on the lens's own axes."""
    seen = jnp.isfinite(pixels).all(axis=-1)
    pixels, weights = jnp.where(seen[:, None], pixels, camera.centre), seen / jnp.maximum(seen.sum(), 1)
    middle = weights @ points
    centred = points - middle

    def misses(rotation: SO3, position: Vector3) -> Float[Array, " 2*points"]:
        local = centred @ rotation.as_matrix().T + position
        return (seen[:, None] * (camera.project_local(local) - pixels)).ravel()

    def refined(matrix: Float[Array, "3 3"], position: Vector3) -> tuple[SE3, Array]:
        def improved(search: tuple[SO3, Vector3, Array], _: None) -> tuple[tuple[SO3, Vector3, Array], Array]:
            rotation, position, damping = search

            # Across the line of sight and along it, so that the six changes are nearly independent.
            def moved(change: Float[Array, "6"]) -> tuple[SO3, Vector3]:
                shifted = position + position[2] * jnp.append(change[3:5], 0)
                return SO3.exp(change[:3]) @ rotation, jnp.exp(change[5]) * shifted

            slopes, errors = jax.jacfwd(lambda change: (misses(*moved(change)),) * 2, has_aux=True)(jnp.zeros(6))
            normal = slopes.T @ slopes
            scales = jnp.repeat(jnp.diagonal(normal).reshape(2, 3).min(axis=1), 3) * damping + 1e-6 * jnp.diagonal(
                normal
            )
            change = -solve_factorised(cholesky(normal + jnp.diag(scales + 1e-9)), (errors @ slopes)[:, None])[:, 0]
            attempt = moved(change)
            before, after = errors @ errors, jnp.square(misses(*attempt)).sum()
            better = after < before
            kept = choose(better, attempt, (rotation, position))
            return (*kept, damping * jnp.where(better, 0.2, 30)), jnp.where(better, after, before)

        start = SO3.from_matrix(matrix).normalize(), position, jnp.full((), 0.01, position.dtype)
        (rotation, position, _), squares = jax.lax.scan(improved, start, length=_ITERATIONS)
        in_front = (rotation.apply(centred)[:, 2] + position[2] > 0).all()
        valid = in_front & (seen.sum() >= MIN_POINTS) & jnp.isfinite(squares[-1])
        pose = SE3.from_rotation_and_translation(rotation, position - rotation.apply(middle))
        return pose, jnp.where(valid, squares[-1], jnp.inf)

    return PoseFits(*jax.vmap(refined)(*_affine_poses(centred, camera.rays(pixels), weights)))


def flat_normal(centred: Points) -> Vector3:
    """Of the plane that fits the points best, by inverse iteration. Its z is not negative."""
    spread = centred.T @ centred
    inverse = invert3(spread / jnp.trace(spread) + 1e-3 * jnp.eye(3))
    for _ in range(3):
        inverse = inverse / jnp.trace(inverse)
        inverse = inverse @ inverse
    normal = inverse[jnp.argmax(jnp.diagonal(inverse))]
    return jnp.where(normal[2] < 0, -normal, normal) / jnp.linalg.norm(normal)


def _axes_about(z: Vector3) -> Float[Array, "3 3"]:
    """The least rotation that takes this unit vector to the z axis."""
    return SO3(jnp.array([1 + z[2], z[1], -z[0], 0])).normalize().as_matrix()


def _affine_poses(
    centred: Points, rays: Points, weights: Float[Array, " points"]
) -> tuple[Float[Array, "3 3 3"], Float[Array, "3 3"]]:
    """Rotations and centres under weak perspective along the line of sight: two as if flat, and one as if solid."""
    sight = weights @ (rays / norm3(rays.T)[:, None])
    view, plane = _axes_about(sight / norm3(sight)), _axes_about(flat_normal(weights[:, None] ** 0.5 * centred))
    turned, local = rays @ view.T, centred @ plane.T
    flat = turned[:, :2] / turned[:, 2:]
    spread, cross = (weights * local.T) @ local, (weights * flat.T) @ local
    solid = cross @ invert3(spread + 1e-4 * jnp.trace(spread) * jnp.eye(3))

    (a, b), (_, d) = spread[:2, :2]
    sheet = cross[:, :2] @ jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    (a, b), (_, d) = sheet.T @ sheet
    largest = (a + d) / 2 + jnp.hypot((a - d) / 2, b)
    depths = jnp.sqrt(jnp.maximum(1 - jnp.array([a, d]) / largest, 1e-6)) * jnp.array([1, jnp.where(b > 0, -1, 1)])

    def completed(first: Vector3, second: Vector3) -> Float[Array, "3 3"]:
        first = first / jnp.linalg.norm(first)
        third = jnp.cross(first, second)
        third = third / jnp.linalg.norm(third)
        return jnp.stack([first, jnp.cross(third, first), third])

    tilted = [completed(*jnp.vstack([sheet / largest**0.5, sign * depths]).T).T for sign in (1, -1)]
    scales = jnp.array([largest, largest, jnp.square(solid).sum() / 2]) ** 0.5
    return view.T @ jnp.stack([*tilted, completed(*solid)]) @ plane, jnp.append(weights @ flat, 1) @ view / scales[
        :, None
    ]
