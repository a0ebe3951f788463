"""A smooth sheet through the markers, out to the cloth's edges."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import make_interp_spline

from jaxsar.cloth.mesh import Mesh
from jaxsar.cloth.model import Cloth
from jaxsar.errors import InputError
from jaxsar.numerics import full_precision, require_count, require_positive

_VERTICES_A_SIDE, _MAX_VERTICES_A_SIDE = 33, 1000


@dataclass(frozen=True, eq=False)
class Surface:
    """A tensor-product cubic spline with not-a-knot ends. It is linear in the markers, for NumPy or JAX arrays."""

    nodes: Int[np.ndarray, "rows columns"]
    down: Float[np.ndarray, "fine_rows rows"]
    across: Float[np.ndarray, "fine_columns columns"]
    size: tuple[float, float]
    """The cloth's width and height in metres."""
    marker_uv: Float[np.ndarray, "markers 2"]
    """Like all UV here, from (0, 0) at the cloth's top left to (1, 1) at its bottom right."""

    @classmethod
    def of(cls, cloth: Cloth, margins: Any = 0.0, shape: tuple[int, int] | None = None) -> Self:
        """`margins` are the metres of cloth beyond the outer markers: one number, or top, right, bottom and left.

        `shape` counts the rows and columns of vertices, which are evenly spaced on the cloth.
        """
        nodes = cloth.mesh.grid_nodes
        if nodes is None or min(nodes.shape) < 2:
            raise InputError("a surface needs a grid of at least 2x2 markers, and this model is a rope or a free mesh")
        if np.size(margins) not in (1, 4):
            raise InputError(f"margins are one number, or four: top, right, bottom and left; not {np.size(margins)}")
        require_positive("a margin", np.asarray(margins), or_zero=True)
        top, right, bottom, left = np.broadcast_to(np.ravel(margins), 4)
        shape = shape or (max(_VERTICES_A_SIDE, 4 * len(nodes) - 3), max(_VERTICES_A_SIDE, 4 * nodes.shape[1] - 3))
        rest = np.asarray(cloth.rest_positions, float)[nodes]
        down, v, height = _along(rest, top, bottom, shape[0])
        across, u, width = _along(rest.swapaxes(0, 1), left, right, shape[1])
        marker_uv = np.empty((nodes.size, 2))
        marker_uv[nodes] = np.stack(np.meshgrid(u, v), axis=-1)
        return cls(nodes, down, across, (width, height), marker_uv)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.down), len(self.across)

    @full_precision
    def __call__(self, markers: Any) -> Any:
        """Vertices `(..., rows, columns, 3)` from markers `(..., markers, 3)`."""
        grid = markers[..., self.nodes, :]
        rows = self.down.astype(grid.dtype) @ grid.reshape(*grid.shape[:-2], -1)
        return self.across.astype(grid.dtype) @ rows.reshape(*rows.shape[:-1], -1, 3)


def sheet_uv(shape: tuple[int, int]) -> Float[np.ndarray, "vertices 2"]:
    """Of an even sheet's vertices, row by row."""
    return np.stack(np.meshgrid(np.linspace(0, 1, shape[1]), np.linspace(0, 1, shape[0])), axis=-1).reshape(-1, 2)


@functools.lru_cache(maxsize=8)
def sheet_triangles(shape: tuple[int, int]) -> Int[np.ndarray, "triangles 3"]:
    """Anticlockwise, seen from the side on which the picture reads properly."""
    return Mesh.grid(*shape).triangles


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
