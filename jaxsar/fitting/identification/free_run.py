"""Batches of simulations that nothing but their pins drives, and how far they stray from a take."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsar.cloth.contact.geometry import Patch
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.model import ClothState, NodeVectors
from jaxsar.cloth.pins import Keyframes
from jaxsar.cloth.simulation import simulate
from jaxsar.core.backend import block_size, tuned_jit
from jaxsar.core.batches import local_devices, spread
from jaxsar.core.numerics import as_floats, full_precision
from jaxsar.core.origins import Origin
from jaxsar.fitting.identification.fabric_model import FabricModel
from jaxsar.fitting.parameters import Changes
from jaxsar.fitting.searches.gauss_newton import Point, Points
from jaxsar.takes.take import Take

_CHUNK = 60  # takes of any length share one compiled program for this many frames
_MEMORY = 1.0  # s
_BEGINNINGS = 0.25, 0.5, 1.0, 2.0  # s
_BATCH = 32  # batches of any size share the program for one block, and a GPU runs this many at no further cost
Found = Float[np.ndarray, "batch frames markers 3"]


class Drive(NamedTuple):
    """What a simulator is told about a take."""

    take: Take
    positions: Float[np.ndarray, "nodes 3"]
    velocities: Float[np.ndarray, "nodes 3"]
    offsets: Float[np.ndarray, "steps pins 3"] | None
    """Of the pins, at the start and after each step. With None, the cloth moves them itself."""
    at_markers: Float[np.ndarray, "markers nodes"] | None
    """With None, the take holds point clouds, and each point is compared with the nearest place on the cloth."""
    held: list[int]
    """The markers that drive it, and so are not scored."""
    origin: Origin
    """The take and the positions count from here."""

    @property
    def dt(self) -> float:
        return float(f"{self.take.usual_interval():.9g}")

    @property
    def steps(self) -> Int[np.ndarray, " frames"]:
        """The number of steps up to each frame of the take."""
        return np.rint((self.take.times - self.take.times[0]) / self.dt).astype(int)

    def scored(self, values: Found) -> Float[np.ndarray, "batch frames values"]:
        """Zero where a marker was not seen, and scaled so that their mean square is that of the distances seen."""
        seen, values = np.delete(self.take.seen(), self.held, axis=1), np.delete(values, self.held, axis=2)
        return (np.where(seen[..., None], values, 0) * (3 / seen.mean()) ** 0.5).reshape(*values.shape[:2], -1)

    def misses(self, found: Found) -> Float[np.ndarray, "batch frames values"]:
        return self.scored(found - self.take.positions)


def ever_longer(drives: list[Drive]) -> list[list[Drive]]:
    """Their beginnings, and last of all the whole of them."""

    def cut(drive: Drive, seconds: float) -> Drive:
        return drive._replace(take=drive.take[: max(drive.steps.searchsorted(round(seconds / drive.dt), "right"), 2)])

    longest = max(drive.dt * drive.steps[-1] for drive in drives)
    return [[cut(drive, each) for drive in drives] for each in _BEGINNINGS if 1.5 * each < longest] + [drives]


def run(model: FabricModel, points: Points, drive: Drive) -> Found:
    """Where the markers go. From a step that failed, they are not numbers."""
    block = block_size(_BATCH, len(local_devices()))
    padded, found = np.pad(points, ((0, -len(points) % block), (0, 0)), "edge"), []
    for changes in as_floats(padded).reshape(-1, block, points.shape[1]):
        places, ok = _chunks(_run_all, model, drive, (changes, _repeated(_start(drive), block)))
        # A spline through the markers may start inside an obstacle, and the first step lifts it out.
        ok[:, 0] = True
        found.append(np.where(np.logical_and.accumulate(ok, axis=1)[..., None, None], places, np.nan))
    first = drive.take.positions[0] if drive.at_markers is None else drive.at_markers @ drive.positions
    places = np.concatenate(found)[: len(points)]
    return np.concatenate([_repeated(first[None], len(points)), places], axis=1)[:, drive.steps]


def slopes(model: FabricModel, point: Point, drive: Drive) -> Found:
    """The derivatives of `run` by each change, in forward mode. Each device takes a share of the changes."""
    devices = min(len(local_devices()), len(point))
    ways = np.eye(len(point) + -len(point) % devices, len(point)).reshape(devices, -1, len(point))
    start = _start(drive)
    still = _repeated(jax.tree.map(np.zeros_like, start), ways.shape[1])
    first, second = _repeated((as_floats(point), start), devices), (as_floats(ways), _repeated(still, devices))
    (found,) = _chunks(_slopes_all, model, drive, (first, second))
    found = np.moveaxis(found, 2, 1).reshape(-1, found.shape[1], *found.shape[3:])[: len(point)]
    return np.pad(found.astype(float), ((0, 0), (1, 0), (0, 0), (0, 0)))[:, drive.steps]


def _start(drive: Drive) -> ClothState:
    return ClothState(*map(as_floats, (drive.positions, drive.velocities, 0)))


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


class _Chunk(NamedTuple):
    dt: float
    path: tuple[Array | np.ndarray, Array | np.ndarray] | None
    at_markers: Array | np.ndarray | None
    clouds: Array | np.ndarray | None


def _chunks(advance: Callable[[Any, Any], Any], model: FabricModel, drive: Drive, members: Any) -> list[np.ndarray]:
    """`advance` returns the members for the next chunk, and then arrays with a row for each member and frame."""
    results = []
    for chunk in _cut(drive):
        members, *result = advance((model, chunk), members)
        results.append(result)
    return [np.concatenate(parts, axis=1) for parts in zip(*results, strict=True)]


def _cut(drive: Drive) -> Iterator[_Chunk]:
    dt, steps, floats = drive.dt, drive.steps, functools.partial(np.asarray, dtype=jnp.result_type(float))
    for first in range(0, steps[-1], _CHUNK):
        keys = np.arange(first - 1, first + _CHUNK + 2)
        path = None if drive.offsets is None else (floats(dt * keys), floats(drive.offsets[keys.clip(0, steps[-1])]))
        if drive.at_markers is None:
            frames = steps.searchsorted(keys[2:-1]).clip(0, len(steps) - 1)
            yield _Chunk(dt, path, None, floats(np.nan_to_num(drive.take.positions[frames])))
        else:
            yield _Chunk(dt, path, floats(drive.at_markers), None)


@full_precision
def _run(shared: tuple[FabricModel, _Chunk], member: tuple[Changes, ClothState]) -> tuple[Any, Array, Array]:
    (model, chunk), (changes, state) = shared, member
    cloth = model.cloth(changes)
    cloth = cloth if chunk.path is None else replace(cloth, pin_motion=Keyframes(*chunk.path))
    path = simulate(cloth, _CHUNK, chunk.dt, start=state, memory=_MEMORY)
    if chunk.at_markers is None:
        places = jax.lax.map(lambda frame: nearest_points(cloth.mesh, *frame), (path.positions, chunk.clouds))
    else:
        places = jnp.matmul(chunk.at_markers, path.positions)
    return (changes, ClothState(path.positions[-1], path.velocities[-1], path.times[-1])), places, path.ok


def _slopes(shared: tuple[FabricModel, _Chunk], member: tuple[Any, Any]) -> tuple[Any, Array]:
    def along(way: Any) -> Any:
        (end, _), (tangent, places) = jax.jvp(lambda start: _run(shared, start)[:2], (member[0],), (way,))
        return (end, tangent), places

    return jax.vmap(along, out_axes=((None, 0), 1))(member[1])


_run_all, _slopes_all = spread(_run), spread(_slopes)


@tuned_jit
def nearest_places(
    mesh: Mesh, positions: NodeVectors, points: Float[Array, "points 3"]
) -> tuple[Int[Array, "points 3"], Float[Array, "points 3"]]:
    """For each point, the nodes of the nearest triangle or segment, and their weights at its nearest place."""
    elements = jnp.asarray(mesh.triangles if len(mesh.triangles) else mesh.edges[:, [0, 1, 1]])
    fixed = jax.lax.stop_gradient(positions)[elements]
    nodes = elements[jax.vmap(lambda point: _nearest_in(fixed - point)[0].argmin())(points)]
    return nodes, _nearest_in(positions[nodes] - points[:, None])[1]


@tuned_jit
def nearest_points(mesh: Mesh, positions: NodeVectors, points: Float[Array, "points 3"]) -> Float[Array, "points 3"]:
    nodes, weights = nearest_places(mesh, positions, points)
    return (weights[..., None] * positions[nodes]).sum(axis=1)


def _nearest_in(corners: Float[Array, "count 3 3"]) -> tuple[Float[Array, " count"], Float[Array, "count 3"]]:
    """The squared distance of each triangle from zero, and the weights of its corners there."""
    patch = Patch.of([jnp.zeros_like(corners[:, 0].T), *corners.transpose(1, 2, 0)], True)
    u, v = patch.nearest(True)
    return (patch.at(u, v) ** 2).sum(axis=0), jnp.stack([1 - u - v, u, v], axis=1)
