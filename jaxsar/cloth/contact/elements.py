"""The triangles, edges and points of a cloth and its mesh obstacles, and the search for those whose boxes overlap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.geometry import Points, Values
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import barrier, chunk_size
from jaxsar.core.box_tree import Boxes, Indices, compact_order, in_rows, take, visit_overlaps
from jaxsar.core.numerics import as_floats, total

MOST_PAIRS = 16_000_000  # float32 holds whole numbers up to here
_PAIRS_A_NODE = 48
_PAIRS_A_VERTEX = 8  # of a mesh obstacle
Corners = Int[Array, "3 chunk"]
Judge = Callable[[Indices, Corners, Corners], tuple[Bool[Array, " chunk"], Float[Array, "values chunk"]]]
"""From the seekers' numbers and the points of both elements, to whether to keep each pair and what to keep of it."""


class Seekers(NamedTuple):
    elements: Int[Array | np.ndarray, "seekers 3"]
    first: Int[np.ndarray, " seekers"] | int
    end: int
    """Each looks through the targets from its `first` to here."""


def usual_room(cloth: Cloth) -> int:
    """Zero for a cloth that has no pairs."""
    vertices = sum(each.vertices.shape[1] for each in cloth.obstacles if isinstance(each, MeshObstacle))
    room = _PAIRS_A_NODE * cloth.mesh.node_count + _PAIRS_A_VERTEX * vertices
    return min(room, MOST_PAIRS) if vertices or cloth.self_collision else 0


class Elements:
    """The cloth's nodes are followed by the vertices of each mesh. An element is three of them, and may repeat one.

    The targets are the triangles, then the edges, and then the meshes' vertices. The cloth's own are among them only if
    it collides with itself.
    """

    def __init__(self, cloth: Cloth, room: int | None) -> None:
        mesh, own = cloth.mesh, cloth.self_collision is not None
        self.meshes = {number: each for number, each in enumerate(cloth.obstacles) if isinstance(each, MeshObstacle)}
        bodies = list(self.meshes.values())
        self.sizes = [mesh.node_count, *(each.vertices.shape[1] for each in bodies)]
        self.nodes, self.ends, self.chunk = mesh.node_count, np.cumsum(self.sizes), chunk_size(mesh.node_count)
        self.room = -(-(room or usual_room(cloth)) // self.chunk) * self.chunk
        self.rest = jax.lax.stop_gradient(
            jnp.concatenate([cloth.rest_positions, *(each.vertices[0] for each in bodies)]).T
        )

        faces = [each.triangles.corners + first for each, first in zip(bodies, self.ends, strict=False)]
        edges = [each.triangles.edges + first for each, first in zip(bodies, self.ends, strict=False)]
        tips = [np.unique(each)[:, None] for each in faces if len(mesh.triangles)]
        faces, edges = [mesh.triangles] * own + faces, [mesh.edges] * own + edges
        groups = [_padded(each) for each in (*faces, *edges, *tips)]
        targets, group = np.concatenate(groups), np.repeat(np.arange(len(groups)), [len(each) for each in groups])
        self._targets = jnp.asarray(targets)[compact_order(self.rest[:, targets].mean(axis=2), group)]
        face_end, edge_end, count = sum(map(len, faces)), sum(map(len, faces + edges)), len(mesh.edges)

        sides = self._targets[face_end : face_end + count] if own else _padded(mesh.edges)
        triangles = _padded(mesh.triangles[: len(mesh.triangles) * bool(tips)])
        self.nodes_on_faces = Seekers(_padded(np.arange(self.nodes)[:, None]), 0, face_end)
        # An edge looks only at those after it, so that two of the cloth's meet once.
        self.edges_on_edges = Seekers(sides, face_end + own * np.arange(1, count + 1), edge_end)
        self.faces_on_tips = Seekers(triangles, edge_end, len(targets))
        self.edges_on_faces = Seekers(sides, 0, face_end)
        self.faces_on_edges = Seekers(triangles, face_end + own * count, edge_end)

    def owners(self, points: Int[Array, "corners pairs"]) -> Int[Array, " pairs"]:
        """Zero for a pair of the cloth with itself, and from one for the meshes."""
        return (points.max(axis=0) >= self.ends[:-1, None]).sum(axis=0, dtype=jnp.int32)

    def search(
        self, kinds: list[Seekers], points: Points, radii: Values, judge: Judge, values: int
    ) -> tuple[Int[Array, ""], Float[Array, "2 room"], Float[Array, "values room"]]:
        """Among the pairs that share no point, and whose boxes overlap once each point is a ball.

        It gives their number, which may exceed the room, their seekers and targets in rising order, and their values.
        """
        seekers = jnp.concatenate([each.elements for each in kinds])
        first = np.concatenate([np.full(len(each.elements), each.first) for each in kinds])
        last = np.concatenate([np.full(len(each.elements), each.end - 1) for each in kinds])
        table, corners = barrier(jnp.concatenate([points - radii, -points - radii]).T), in_rows(self._targets.T, -1)

        def boxes(elements: Array, first: np.ndarray, last: np.ndarray) -> Boxes:
            """A fourth axis holds the targets' numbers."""
            a, b, c = (take(table, each) for each in elements.T)
            least = barrier(jnp.minimum(jnp.minimum(a, b), c)).T
            return Boxes(jnp.vstack([least[:3], as_floats(first)]), jnp.vstack([-least[3:], as_floats(last)]))

        def apart(who: Indices, rows: Indices) -> Array:
            own, others = barrier((take(seekers, who), take(corners, rows)))
            return ~total(own[:, mine, None] == others[:, theirs] for mine in range(3) for theirs in range(3))

        def visit(who: Indices, targets: Indices, real: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            kept, columns = judge(who, *barrier((take(seekers, who).T, take(self._targets, targets).T)))
            return _appended(*found, real & kept, jnp.vstack([as_floats(who), as_floats(targets), columns]))

        ranks, nothing = np.arange(len(self._targets)), (jnp.int32(0), jnp.zeros((2 + values, self.room + self.chunk)))
        both = boxes(seekers, first, last), boxes(self._targets, ranks, ranks)
        count, rows = visit_overlaps(*both, apart, visit, lambda found: found[0] <= self.room, nothing, self.chunk)
        return count, rows[:2, : self.room], rows[2:, : self.room]


def _padded(elements: np.ndarray) -> Int[np.ndarray, "elements 3"]:
    return elements[:, np.minimum(np.arange(3), elements.shape[1] - 1)].astype(np.int32)


def _appended(count: Array, rows: Array, kept: Array, columns: Array) -> tuple[Array, Array]:
    ranks, slots = jnp.cumsum(barrier(kept.astype(jnp.int32)), dtype=jnp.int32), jnp.arange(len(kept), dtype=jnp.int32)
    order = jnp.zeros_like(slots).at[jnp.where(kept, ranks - 1, len(slots))].set(slots, mode="drop")
    packed = barrier(barrier(columns).at[:, order].get(mode="promise_in_bounds", wrap_negative_indices=False))
    return count + ranks[-1], jax.lax.dynamic_update_slice_in_dim(rows, packed, count, 1)
