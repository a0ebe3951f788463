"""How a textile and a cord resist bending.

Where lengths hardly change, curvature is linear in the positions, so the force is a constant sparse matrix times
them (Bergou et al., "A quadratic bending model for inextensible surfaces", 2006).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.materials.curvature import Patches, triangle_patches
from jaxsar.cloth.materials.elasticity import Body, Elasticity, Rates, pulls
from jaxsar.cloth.meshes.stencil import stencils
from jaxsar.core.numerics import Field, norm3, total


class Bending(Elasticity):
    bends = True

    def __init__(self, body: Body, rigidity: Float[Array, "*threads"]) -> None:
        count, ratio = body.mesh.node_count, None
        if rigidity.ndim:
            ratio, rigidity = rigidity[0] / rigidity[1], jnp.sqrt(rigidity).prod()
        nodes, blocks = triangle_patches(body, ratio) if len(body.mesh.triangles) else _joints(body)
        rows, columns = (np.broadcast_to(each, blocks.shape).ravel() for each in (nodes[:, :, None], nodes[:, None]))
        upper = np.flatnonzero(rows < columns)
        keys, pair_of = np.unique(rows[upper].astype(np.int64) * count + columns[upper], return_inverse=True)
        # Each row of the matrix adds up to zero, so it acts on differences, which keeps float32 accurate.
        couplings = jnp.zeros(len(keys), blocks.dtype).at[pair_of].add(-blocks.ravel()[upper])
        self.pairs = pairs = np.stack(np.divmod(keys, count), axis=1)
        self._parts = [(part, part.lay_out(couplings)) for part in stencils(count, pairs)] if len(pairs) else []
        lightness, bound = body.node_mass**-0.5, jnp.zeros_like(body.node_mass)
        for part, coupling in self._parts:
            first, second = part.corners(lightness)
            shared = jnp.abs(coupling) * first * second
            bound += part.onto_nodes([coupling * first**2 + shared, coupling * second**2 + shared])
        # Applied last and node by node, its derivative takes one loop, not one for each stencil and a sum.
        self._rigidity, self._rates = jnp.full(count, rigidity), Rates(rigidity * bound)

    def forces(self, positions: Field, velocities: Field) -> Field:
        forces = (pulls(part, coupling, positions) for part, coupling in self._parts)
        return self._rigidity * total([jnp.zeros_like(positions), *forces])

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        return lambda change: self.forces(change, change)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        return self._rates


def _joints(body: Body) -> Patches:
    """A cord bends at each node between two segments. A segment between two pins is a clamp, and takes no share."""
    edges, rest = body.mesh.edges, body.rest_positions
    ends = np.concatenate([edges, edges[:, ::-1]])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2].reshape(-1, 2, 2)
    nodes = np.stack([ends[:, 0, 1], ends[:, 0, 0], ends[:, 1, 1]], axis=1)
    nodes = nodes[body.is_free[nodes].any(axis=1)]
    before, after = (norm3((rest[nodes[:, side]] - rest[nodes[:, 1]]).T) for side in (0, 2))
    turn = jnp.stack([1 / before, -1 / before - 1 / after, 1 / after], axis=1)
    bendable = before * body.is_free[nodes[:, :2]].any(axis=1) + after * body.is_free[nodes[:, 1:]].any(axis=1)
    return nodes, turn[:, :, None] * turn[:, None] * (2 / bendable)[:, None, None]
