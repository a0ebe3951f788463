"""The sparse matrix of an implicit step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.materials.springs import SpringBlocks
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.core.numerics import Field, dot3, full_precision


class StepMatrix(eqx.Module):
    """A symmetric 3 x 3 block for each node and each spring. The rows and columns of pins are the identity's."""

    mesh: Mesh = eqx.field(static=True)
    is_free: Bool[np.ndarray, " nodes"]
    node_blocks: Float[Array, "3 3 nodes"]
    spring_blocks: SpringBlocks

    def times(self, vector: Field) -> Field:
        free = jnp.where(self.is_free, vector, 0)
        springs = self.mesh.onto_nodes(self.spring_blocks.times(self.mesh.across_springs(free)))
        return jnp.where(self.is_free, dot3(self.node_blocks, free[:, None]) + springs, vector)

    @full_precision
    def times_free(self, vector: Float[Array, " 3*free"]) -> Float[Array, " 3*free"]:
        """`dense() @ vector` for a small mesh, without the assembly."""
        incidence, field = self.mesh.incidence()[:, self.is_free], vector.reshape(3, -1)
        springs = self.spring_blocks.times(field @ incidence.T) @ incidence
        return (springs + dot3(self.node_blocks[..., np.flatnonzero(self.is_free)], field[:, None])).ravel()

    def diagonal_blocks(self) -> Float[Array, "3 3 nodes"]:
        blocks = self.node_blocks + self.mesh.sum_at(self.mesh.springs, self.spring_blocks.dense())
        return jnp.where(self.is_free, blocks, jnp.eye(3, dtype=blocks.dtype)[..., None])

    def dense(self) -> Float[Array, "3*free 3*free"]:
        """The part between free nodes, ordered as a flattened `(3, free)` array."""
        free = np.flatnonzero(self.is_free)
        return assemble(self.mesh, self.node_blocks, self.spring_blocks.dense(), free, free)


@full_precision
def assemble(
    mesh: Mesh,
    by_node: Float[Array, "inputs 3 nodes"],
    by_spring: Float[Array, "inputs 3 springs"],
    rows: Int[np.ndarray, " rows"],
    columns: Int[np.ndarray, " columns"],
) -> Float[Array, "3*rows inputs*columns"]:
    """Spread blocks that act on single nodes, and on the differences across springs, into a dense matrix."""
    count = mesh.node_count
    pairs, pair_of_spring = np.unique(np.sort(mesh.springs), axis=0, return_inverse=True)
    # The distinct entries are one for each node, one for each joined pair, and a zero.
    zero = count + len(pairs)
    entry = np.full((count, count), zero)
    entry[tuple(pairs.T)] = entry[tuple(pairs.T[::-1])] = np.arange(count, zero)
    np.fill_diagonal(entry, np.arange(count))
    off_diagonal = -np.eye(len(pairs) + 1, dtype=np.float32)[pair_of_spring.ravel()]
    entries = by_spring @ np.hstack([np.abs(mesh.incidence()), off_diagonal])
    entries = entries + jnp.pad(by_node, ((0, 0), (0, 0), (0, len(pairs) + 1)))
    return entries[..., entry[np.ix_(rows, columns)]].transpose(1, 2, 0, 3).reshape(3 * len(rows), -1)
