"""The curvature of a triangle, from the folds round it.

Each is Morley's element, whose slope across the middle of each side is worked out from the nearby nodes. Where that
slope is exact for a quadratic surface, the energy converges on any mesh. Hinges that act one by one would make the
stiffness depend on the direction of the mesh's diagonals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.materials.elasticity import Body
from jaxsar.cloth.materials.weave import weave_of
from jaxsar.cloth.meshes.mesh import Mesh, twin_sides
from jaxsar.core.numerics import cross3, dot3, full_precision, invert3, norm3

Patches = tuple[Int[np.ndarray, "patches nodes"], Float[Array, "patches nodes nodes"]]
"""The nodes of each patch, and its stiffness matrix for a rigidity of one."""
PerSide = Float[Array, "triangles 3"]
# The RMS distance from a parallelogram, as a share of its size. The stiffness is off by about its square.
_EVEN = 0.1
# Beside the weight of one for each fold, this keeps a curvature that the folds hardly show at zero.
_RIDGE = 0.01
LIMP = 1e-12  # N m; a rigidity of zero counts as this where it divides


class Sides(NamedTuple):
    """Side `k` of a triangle lies opposite its corner `k`."""

    twin: Int[np.ndarray, "triangles 3"]
    """The flat index of the same side in the next triangle or, on the border, of itself."""
    joined: Bool[np.ndarray, "triangles 3"]
    reversed: Bool[np.ndarray, "triangles 3"]
    """Whether its twin runs the other way."""
    length: PerSide
    direction: Float[Array, "3 triangles 3"]
    inwards: Float[Array, "3 triangles 3"]
    height: PerSide
    foot: PerSide
    """Of the opposite corner, as a share of the way along the side."""

    def far(self, values: Any) -> Any:
        """What each side's twin has."""
        return values.reshape(self.twin.size, *values.shape[2:])[self.twin]

    @property
    def far_foot(self) -> PerSide:
        return jnp.where(self.reversed, 1 - self.far(self.foot), self.far(self.foot))


def sides_of(body: Body) -> Sides:
    """A crease counts as a border, since its hinge takes the whole of its fold."""
    corners, twins = body.corners, np.where(body.creased, -1, twin_sides(body.mesh))
    starts, origins = np.roll(body.mesh.triangles, -1, axis=1), jnp.roll(corners, -1, axis=1)
    side, rise = (jnp.moveaxis(tips - origins, -1, 0) for tips in (jnp.roll(corners, -2, axis=1), corners))
    length = norm3(side)
    direction = side / length
    height, along = norm3(cross3(direction, rise)), dot3(direction, rise)
    twin = np.where(twins >= 0, twins, np.arange(twins.size).reshape(-1, 3))
    inwards = (rise - along * direction) / height
    return Sides(twin, twins >= 0, starts.ravel()[twin] != starts, length, direction, inwards, height, along / length)


def is_even(mesh: Mesh, corners: Float[np.ndarray, "triangles 3 3"]) -> bool:
    """Whether neighbouring triangles nearly make parallelograms, so that their curvature needs no correction."""
    twins = twin_sides(mesh).ravel()
    sides = np.flatnonzero(twins >= 0)
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1), axis=-1)
    # The two triangles of a parallelogram have the same side at opposite ends of their edge.
    own, far = (np.roll(lengths, -1, axis=1).ravel()[each] for each in (sides, twins[sides]))
    other = np.roll(lengths, -2, axis=1).ravel()[twins[sides]]
    starts = np.roll(mesh.triangles, -1, axis=1).ravel()
    far = np.where(starts[sides] == starts[twins[sides]], other, far)
    return bool(((own - far) ** 2).sum() <= _EVEN**2 / 2 * (own**2).sum())


@full_precision
def triangle_patches(body: Body, warp_over_weft: Float[Array, ""] | None) -> Patches:
    """A triangle between three pins is a clamp: it stays flat, and its neighbours take the whole of each fold."""
    corners, sides = body.mesh.triangles, sides_of(body)
    bends = np.broadcast_to(body.is_free[corners].any(axis=1, keepdims=True), corners.shape)
    far_height = sides.far(sides.height)
    own = np.eye(3, 6, dtype=np.float32)
    start, end, wing = np.roll(own, -1, axis=0), np.roll(own, -2, axis=0), np.roll(own, 3, axis=1)

    def slope(tip: np.ndarray, height: Array, foot: Array) -> Float[Array, "triangles 3 6"]:
        return (foot[..., None] * (start - end) + (tip - start)) / height[..., None]

    folds = slope(own, sides.height, sides.foot) + slope(wing, far_height, sides.far_foot)
    # The same moment acts on both sides of an edge, so the limper triangle bends more.
    far_give = sides.far(bends)
    if body.rigidities is not None:
        rigidity = jnp.broadcast_to(jnp.sqrt(body.rigidities + LIMP).prod(axis=0)[:, None], corners.shape)
        far_give = far_give * rigidity / sides.far(rigidity)
    share = sides.height / (sides.height + far_height * far_give)
    nodes, turns = np.concatenate([corners, sides.far(corners)], axis=1), share[..., None] * folds
    if not body.is_even:
        nodes, turns = _corrected(sides, nodes, turns, folds, _fold_weights(sides, share, far_give))
    curvatures = turns * (2 * (sides.joined & bends) / sides.height)[..., None]

    # Huber's orthotropic plate is an isotropic one on stretched axes.
    direction = sides.direction
    if warp_over_weft is not None:
        warp, weft = (dot3(thread[..., None], direction) for thread in weave_of(body).threads)
        direction = jnp.stack([warp * warp_over_weft**-0.125, weft * warp_over_weft**0.125])
    overlap = jnp.einsum("xti,xtj->tij", direction, direction) ** 2
    # A free side takes whichever fold costs least, so that no moment acts on it.
    for free in range(3):
        relaxed = overlap[:, :, free, None] * overlap[:, None, free] / (overlap[:, free, free, None, None] + 1e-9)
        overlap = overlap - ~sides.joined[:, free, None, None] * relaxed
    area = (sides.length * sides.height)[:, 0, None, None] / 2
    return nodes[body.faces], (area * jnp.einsum("tia,tij,tjb->tab", curvatures, overlap, curvatures))[body.faces]


def _fold_weights(sides: Sides, share: PerSide, far_give: Any) -> Float[Array, "triangles 3 6"]:
    """What each side's turn lacks on a quadratic surface, as multiples of its two triangles' folds.

    A curvature is written as its parts across the side, in twist (times √2) and along the side.
    """
    offset, size = (sides.foot - 0.5) * sides.length, sides.length * (sides.foot**2 - sides.foot)
    turn = jnp.stack([sides.height / 2, offset / 2**0.5, sides.length * size / (2 * sides.height)], axis=-1)
    mirror = far_give[..., None] * np.where(sides.reversed[..., None], 1, [1, -1, 1]).astype(np.float32)
    fold = turn + mirror * sides.far(turn)
    fold_size = norm3(fold.T).T
    # Each of a triangle's folds, on the axes of each of its sides.
    cos, sin = (jnp.einsum("xti,xtj->tij", axis, sides.inwards) for axis in (sides.inwards, sides.direction))
    across, twist, along = jnp.moveaxis(fold * (sides.joined / fold_size)[..., None], -1, 0)[:, :, None]
    mixed, square = 2**0.5 * cos * sin, cos**2 - sin**2
    parts = (
        across * cos**2 - twist * mixed + along * sin**2,
        (across - along) * mixed + twist * square,
        across * sin**2 + twist * mixed + along * cos**2,
    )
    rows, scales = jnp.stack(parts, axis=-1), jnp.broadcast_to(1 / fold_size[:, None], cos.shape)
    rows = jnp.concatenate([rows, mirror[:, :, None] * sides.far(rows)], axis=2)
    inverse = invert3(jnp.einsum("tsfa,tsfb->abts", rows, rows) + _RIDGE * np.eye(3, dtype=np.float32)[..., None, None])
    weights = jnp.einsum("tsa,abts,tsfb->tsf", turn - share[..., None] * fold, inverse, rows)
    return weights * jnp.concatenate([scales, sides.far(scales)], axis=2)


def _corrected(
    sides: Sides, nodes: np.ndarray, turns: Array, folds: Array, weights: Array
) -> tuple[Int[np.ndarray, "triangles 12"], Float[Array, "triangles 3 12"]]:
    """The patch grows by the two further wings of each neighbour."""
    neighbours = sides.twin // 3
    further = nodes[neighbours[..., None], 3 + (sides.twin[..., None] + np.arange(1, 3)) % 3]
    wide = np.concatenate([nodes, further.reshape(-1, 6)], axis=1)
    places = (nodes[neighbours][..., None] == wide[:, None, None]).argmax(axis=-1)
    near = jnp.pad(turns + weights[..., :3] @ folds, ((0, 0), (0, 0), (0, 6)))
    far = jnp.einsum("tsf,tsfa->tsa", weights[..., 3:], folds[neighbours])
    return wide, near + jnp.einsum("tsa,tsab->tsb", far, jax.nn.one_hot(places, 12, dtype=far.dtype))
