"""A smooth sheet through the markers, out to the cloth's edges, or a garment's own mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import RBFInterpolator, make_interp_spline

from jaxsar.cloth.garments.garment import Garment
from jaxsar.cloth.garments.shaping import Shaper
from jaxsar.cloth.meshes.flattening import Flat, flatten, upright
from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.topology import Topology, sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import full_precision, require_count, require_positive
from jaxsar.core.outlines import Outline

_VERTICES_A_SIDE, _MAX_VERTICES_A_SIDE = 33, 1000
_MAX_SCATTERED_SIDE, _MAX_WEIGHTS = 65, 50_000_000
# A hanging cloth's folds run downwards, so a marker says more about the cloth below it than about that beside it.
_DOWNWARD_SCALE = 0.7


@dataclass(frozen=True, eq=False)
class Surface:
    """The cloth between its markers, onto which a picture can be mapped.

    Build it with `Surface.of`, and call it with the markers' positions to get its vertices. A sheet is a cubic spline,
    and linear in the markers. On a grid it is a tensor product with not-a-knot ends, and through scattered markers it
    is polyharmonic. A garment is its own mesh, bent through the markers so that it keeps its lengths.
    """

    _topology: Topology
    size: tuple[float, float]
    """The cloth's width and height with its margins, or those of a garment's picture, in metres."""
    marker_uv: Float[np.ndarray, "markers 2"]
    """The texture coordinates of each marker, from (0, 0) at the cloth's top left to (1, 1) at its bottom right."""
    _spline: Callable[[Any], Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns of a sheet's vertices, or the number of a garment's alone."""
        return self._topology.shape

    @property
    def uv(self) -> Float[np.ndarray, "vertices 2"]:
        """The texture coordinates of each vertex. On a seam, a garment has one vertex for each panel."""
        return self._topology.uv

    @property
    def triangles(self) -> Int[np.ndarray, "triangles 3"]:
        """The vertices of each triangle, anticlockwise as seen from the front or the outside."""
        return self._topology.triangles

    @classmethod
    def of(cls, cloth: Cloth, margins: Any = 0.0, shape: tuple[int, int] | None = None) -> Self:
        """Build the surface of a cloth whose nodes are the markers.

        Args:
            cloth: The cloth, which must not be a rope.
            margins: How far the cloth reaches beyond the outer markers, in metres. Give one number, or four for the
                top, right, bottom and left. A garment has its own edges, so it takes no notice of them, nor of `shape`.
            shape: The numbers of rows and columns of vertices, which are evenly spaced on the cloth. The default is at
                least 33 of each, and grows with the number of markers.
        """
        if cloth.garment is not None:
            return cls(*_of_garment(cloth.garment))
        nodes = cloth.mesh.grid_nodes
        if len(cloth.mesh.triangles) == 0:
            raise InputError("a surface needs markers that spread over a cloth, and this model is a rope")
        if np.size(margins) not in (1, 4):
            raise InputError(f"margins are one number, or four: top, right, bottom and left; not {np.size(margins)}")
        require_positive("a margin", np.asarray(margins), or_zero=True)
        top, right, bottom, left = np.broadcast_to(np.ravel(margins), 4)
        if nodes is None:
            flat = _flat_positions(cloth)
            flat = flat - flat.min(axis=0) + [left, top]
            size = flat.max(axis=0) + np.array([right, bottom])
            side = int(np.clip(3 * len(flat) ** 0.5, _VERTICES_A_SIDE, _MAX_SCATTERED_SIDE))
            shape = shape or (side, side)
            spline = functools.partial(_scattered, _polyharmonic(flat, size, shape))
            return cls(Topology.of_sheet(shape), (float(size[0]), float(size[1])), flat / size, spline)
        shape = shape or (max(_VERTICES_A_SIDE, 4 * len(nodes) - 3), max(_VERTICES_A_SIDE, 4 * nodes.shape[1] - 3))
        rest = np.asarray(cloth.rest_positions, float)[nodes]
        down, v, height = _along(rest, top, bottom, shape[0])
        across, u, width = _along(rest.swapaxes(0, 1), left, right, shape[1])
        marker_uv = np.empty((nodes.size, 2))
        marker_uv[nodes] = np.stack(np.meshgrid(u, v), axis=-1)
        spline = functools.partial(_tensor_product, nodes, down, across)
        return cls(Topology.of_sheet(shape), (width, height), marker_uv, spline)

    @property
    def _is_garment(self) -> bool:
        return self._topology.pose is not None

    def _outline(self, between_markers: Outline) -> Outline:
        """As shares of the cloth with its margins."""
        places = self.marker_uv.min(axis=0) + np.ptp(self.marker_uv, axis=0) * np.reshape(between_markers, (-1, 2))
        return tuple((u, v) for u, v in places.tolist())

    @full_precision
    def __call__(self, markers: Any) -> Any:
        """Return the vertices of the surface that passes through the markers.

        Args:
            markers: A NumPy or JAX array of the markers' positions, in metres, of shape `(..., markers, 3)`. A
                garment takes NumPy's alone.

        Returns:
            The positions of the vertices, in metres, of shape `(..., *shape, 3)`.
        """
        return self._spline(markers).reshape(*markers.shape[:-2], *self.shape, 3)


def _scattered(weights: Float[np.ndarray, "vertices markers"], markers: Any) -> Any:
    return weights.astype(markers.dtype, copy=False) @ markers


def _tensor_product(nodes: Int[np.ndarray, "rows columns"], down: np.ndarray, across: np.ndarray, markers: Any) -> Any:
    grid = markers[..., nodes, :]
    rows = down.astype(grid.dtype) @ grid.reshape(*grid.shape[:-2], -1)
    return across.astype(grid.dtype) @ rows.reshape(*rows.shape[:-1], -1, 3)


@functools.lru_cache(maxsize=4)
def _of_garment(garment: Garment) -> tuple[Topology, tuple[float, float], np.ndarray, Callable[[Any], Any]]:
    topology = Topology.of_mesh(garment.positions, garment.triangles, garment.uv)
    low, high = np.reshape(topology.bounds, (2, 2))
    spline = functools.partial(_shaped, Shaper(garment), topology.nodes)
    return topology, topology.picture_size(), (garment.marker_uv - low) / (high - low), spline


def _shaped(shaper: Shaper, nodes: Int[np.ndarray, " vertices"], markers: Any) -> np.ndarray:
    return np.array([shaper(each)[nodes] for each in np.reshape(np.asarray(markers), (-1, *markers.shape[-2:]))])


def _along(
    lines: Float[np.ndarray, "knots lines 3"], before: float, after: float, count: int
) -> tuple[Float[np.ndarray, "count knots"], Float[np.ndarray, " knots"], float]:
    """The spline's weights, where the markers are as shares of the length, and that length."""
    require_count("a surface's vertices on a side, less one,", count - 1, _MAX_VERTICES_A_SIDE)
    links = np.linalg.norm(np.diff(lines, axis=0), axis=-1).mean(axis=1)
    knots = before + np.r_[0, np.cumsum(links)]
    length = float(knots[-1] + after)
    places = np.linspace(0, length, count)
    inside = np.clip(places, knots[0], knots[-1])
    spline = make_interp_spline(knots, np.eye(len(knots)), min(len(knots) - 1, 3))
    # Beyond the outer markers the cloth goes straight on, where a cubic would curl away.
    return spline(inside) + (places - inside)[:, None] * spline(inside, 1), knots / length, length


def _flat_positions(cloth: Cloth) -> Flat:
    if cloth.flat_positions is not None:
        return np.asarray(cloth.flat_positions, float)
    rest = np.asarray(cloth.rest_positions, float)
    return upright(flatten(rest[None]).flat, rest, up_axis(cloth.up))


def _polyharmonic(
    flat: Flat, size: Float[np.ndarray, "2"], shape: tuple[int, int]
) -> Float[np.ndarray, "vertices markers"]:
    for count in shape:
        require_count("a surface's vertices on a side, less one,", count - 1, _MAX_VERTICES_A_SIDE)
    require_count("a surface's vertices times its markers", shape[0] * shape[1] * len(flat), _MAX_WEIGHTS)
    scale = np.array([1, _DOWNWARD_SCALE]) / size.max()
    spline = RBFInterpolator(flat * scale, np.eye(len(flat)), kernel="cubic", smoothing=1e-9)
    return spline(sheet_uv(shape) * size * scale)
