"""Which way the threads of a textile run in each triangle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body
from jaxsar.core.numerics import cross3, dot3, norm3

Vectors = Float[Array, "3 triangles"]


class Weave(NamedTuple):
    area: Float[Array, " triangles"]
    threads: tuple[Vectors, Vectors]
    """Unit vectors along the warp and the weft, at rest."""
    duals: tuple[Vectors, Vectors]
    """A vector's products with these are the multiples of the first two edges that make it."""

    def shares(self) -> Float[Array, "2 2 triangles"]:
        """For each thread, the multiples of the first two edges that make one metre of it."""
        return jnp.array([[dot3(dual, thread) for dual in self.duals] for thread in self.threads])


def weave_of(body: Body) -> Weave:
    corners = body.corners
    first, second = ((corners[:, end] - corners[:, 0]).T for end in (1, 2))
    normal = cross3(first, second)
    twice_area = norm3(normal * 1e6) / 1e6
    normal = normal / twice_area
    duals = cross3(second, normal) / twice_area, cross3(normal, first) / twice_area
    if body.pattern is not None and body.pattern.shape[-1] == 2:
        right, down = jnp.eye(2, 3, dtype=normal.dtype)[..., None] * jnp.ones_like(twice_area)
        return Weave(twice_area / 2, (down, right), duals)
    warp = _warp(body, first, second, normal)
    return Weave(twice_area / 2, (warp, cross3(normal, warp)), duals)


def _warp(body: Body, first: Vectors, second: Vectors, normal: Vectors) -> Vectors:
    """It runs down the flat cloth or the grid. On any other mesh it runs downhill or, where that is level, along x."""
    mesh, flat = body.mesh, body.flat_positions
    if flat is None and mesh.grid_nodes is not None:
        rows, columns = np.divmod(np.argsort(mesh.grid_nodes, axis=None), mesh.grid_nodes.shape[1])
        flat = jnp.stack([columns, rows], axis=1).astype(first.dtype)
    axes = [-body.upwards[:, None], *jnp.eye(3, dtype=first.dtype)[..., None]]
    choices = [axis - dot3(axis, normal) * normal for axis in axes]
    if flat is not None:
        rightwards = [flat[mesh.triangles[:, end], 0] - flat[mesh.triangles[:, 0], 0] for end in (1, 2)]
        along = rightwards[0] * second - rightwards[1] * first
        choices.insert(0, along / (norm3(first) * jnp.abs(flat).max() * 1e-6))
    warp = choices[-1]
    for choice in choices[-2::-1]:
        warp = jnp.where(norm3(choice) > 0.1, choice, warp)
    return warp / norm3(warp)
