"""Checks where a cloth starts, and undoes crossings that are shallow."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.contact.elements import MOST_PAIRS
from jaxsar.cloth.contact.flight import Contact, Memory
from jaxsar.cloth.contact.piercings import piercings
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.meshes.checks import place
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.backend import low_effort_options, tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, require_count, require_shape

SHALLOW = 0.005  # m; the furthest that a node is moved to undo a crossing
_PARTED = 2e-4  # m; the gap that is then left
_STRIDE = 2e-4  # m; a triangle says which way to go only close by
_ROUNDS = 300
Points = Float[np.ndarray, "points 3"]
Piercings = Int[np.ndarray, "piercings 5"]
"""The ends of an edge and the corners of a triangle."""


def untangle(cloth: Cloth, state: ClothState | None = None) -> ClothState:
    """Return a state in which the cloth crosses neither itself nor an obstacle, with no node moved over 5 mm.

    `simulate` does this by itself, but cannot under `jit`, `vmap` or `grad`. Call it beforehand there.

    Args:
        cloth: The cloth, with its obstacles.
        state: The state to mend. The default is `cloth.at_rest()`.

    Raises:
        InputError: A crossing is too deep, or the cloth is too far inside a solid shape. The message gives the place.
    """
    state = cloth.at_rest() if state is None else state
    if not (cloth.obstacles or cloth.self_collision):
        return state
    state = cloth.place_pins(state)
    depths, points, count, found = map(np.asarray, _inspect(cloth, state))
    if depths.any():
        number, node = np.unravel_index(depths.argmax(), depths.shape)
        where = f"inside {_named(cloth, int(number))}, near node {node} at {place(state.positions[node])}"
        raise InputError(f"the cloth starts {1e3 * depths.max():.1f} mm {where}; move one of them")
    if not count:
        return state
    nodes, first, start = cloth.mesh.node_count, found[0].astype(int), points
    movable = np.pad(cloth.is_free, (0, len(points) - nodes))
    for _ in range(_ROUNDS):
        points = points + _parting(cloth, points.astype(float), found[:count].astype(int), movable)
        if np.linalg.norm(points - start, axis=1).max() > SHALLOW:
            break
        state = state._replace(positions=as_floats(points[:nodes]))
        _, points, count, found = map(np.asarray, _inspect(cloth, state))
        if not count:
            return state
    meshes = [(number, each) for number, each in enumerate(cloth.obstacles) if isinstance(each, MeshObstacle)]
    owners = [_named(cloth, number) for number, each in meshes for _ in range(each.vertices.shape[1])]
    what = "itself" if first.max() < nodes else owners[first.max() - nodes] + ","
    raise InputError(
        f"the cloth starts through {what} near node {first.min()} at {place(start[first.min()])}, too deeply to be "
        "untangled; move them apart"
    )


def starting_state(cloth: Cloth, start: ClothState | None, max_pairs: int | None) -> ClothState:
    """With the checks of any run's arguments."""
    start = cloth.at_rest() if start is None else ClothState(*map(as_floats, start))
    require_shape("the starting positions", start.positions, *cloth.rest_positions.shape)
    require_shape("the starting velocities", start.velocities, *cloth.rest_positions.shape)
    if max_pairs is not None:
        require_count("max_pairs", max_pairs, MOST_PAIRS)
    return start


def begun(contact: Contact, state: ClothState, unchecked: bool) -> tuple[ClothState, Memory]:
    """The start of a run, which has failed already if it is crossed and `untangle` has not seen it."""
    lifted, memory = contact.begin(state)
    if unchecked:
        depths, _, count, _ = _found(contact, state)
        crossed = depths.any() | (count > 0)
        memory = memory._replace(failure=as_floats(crossed * Failure.CROSSED_START.value))
    return lifted, memory


def _found(contact: Contact, state: ClothState) -> tuple[Array, ...]:
    state, pairs = jax.lax.stop_gradient(state), contact.pairs
    depths, points = contact.shapes.depths(state) if contact.shapes else jnp.zeros((0, 0)), state.positions
    if pairs is None:
        return depths, points, jnp.zeros((), int), jnp.zeros((0, 5))
    points = jax.lax.stop_gradient(jnp.concatenate([points, pairs.vertices(state.time).T]))
    count, found = piercings(pairs.elements, (points - points[0]).T)
    return depths, points, count, found.T


def _inspection(cloth: Cloth, state: ClothState) -> tuple[Array, ...]:
    return _found(Contact(cloth, state), state)


_inspect = tuned_jit(_inspection, low_effort_options)


def _named(cloth: Cloth, number: int) -> str:
    return f"obstacle {number}, a {type(cloth.obstacles[number]).__name__.lower().removesuffix('obstacle') or 'shape'}"


def _parting(cloth: Cloth, points: Points, found: Piercings, movable: Bool[np.ndarray, " points"]) -> Points:
    """Moves that take each edge out of its triangle."""
    ends, corners = points[found[:, :2]], points[found[:, 2:]]
    sides = np.roll(corners, 1, axis=1) - corners
    normal = np.cross(sides[:, :1], sides[:, 1:2])
    # What lies on a mesh goes on top of it, or else outside.
    normal[normal @ np.asarray(cloth.upwards) < -np.linalg.norm(normal, axis=2) / 2] *= -1
    axes = np.concatenate([normal, np.cross(ends[:, 1:] - ends[:, :1], sides)], axis=1)
    axes = np.concatenate([axes, -axes], axis=1) / (np.tile(np.linalg.norm(axes, axis=2), 2)[..., None] + 1e-30)
    heights = axes @ ends.swapaxes(1, 2) - (axes @ corners.swapaxes(1, 2)).max(axis=2, keepdims=True)
    depths, rows = -heights.min(axis=2), np.arange(len(found))
    depths[:, 0] -= _PARTED / 2
    depths[~axes.any(axis=2)] = np.inf
    # The shortest way out can differ from edge to edge of one patch. A patch that is cut off goes back as a whole.
    sizes = _piece_sizes(cloth, found, len(points))[found[:, :2]]
    behind = heights[rows, 0, sizes.argmin(axis=1)] < 0
    patches = sizes[:, 0] != sizes[:, 1]
    way = np.where(patches, np.where(behind, 0, 4), depths.argmin(axis=1))
    needs = np.maximum(_PARTED - heights[rows, way], 0) * (patches | ~patches.any())[:, None]
    needs = np.where(needs > _STRIDE + _PARTED, _STRIDE, needs)
    shares = np.concatenate([needs, -needs.max(axis=1, keepdims=True).repeat(3, axis=1)], axis=1) * movable[found]
    shares[(shares[:, :2] > 0).any(axis=1), 2:] = 0
    # Each node makes the longest move that is asked of it.
    order, moves = np.argsort(np.abs(shares), axis=None), np.zeros_like(points)
    moves[found.ravel()[order]] = (shares[..., None] * axes[rows, way][:, None]).reshape(-1, 3)[order]
    return moves


def _piece_sizes(cloth: Cloth, found: Piercings, count: int) -> Int[np.ndarray, " points"]:
    """Of the piece of cloth that each point is in, once the piercing edges are cut."""
    edges = np.sort(cloth.mesh.edges)
    whole = edges[~np.isin(edges @ [count, 1], np.sort(found[:, :2]) @ [count, 1])]
    pieces = connected_components(coo_array((np.ones(len(whole)), whole.T), (count, count)), directed=False)[1]
    return np.bincount(pieces)[pieces]
