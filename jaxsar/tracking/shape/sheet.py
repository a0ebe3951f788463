"""A sheet of cloth that bends but hardly stretches."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import make_interp_spline
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from jaxsar.cloth.forces import GRAVITY, AirDrag, Gravity
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.core.outlines import Outline, as_outline, insets

MIN_SIDE = 3  # nodes
MAX_SHEET_NODES = 600
MAX_SHEET_METRES = 100.0
_NEAR = 0.14  # of the diagonal
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
Nodes = Float[np.ndarray, "nodes 3"]


@dataclass(frozen=True)
class Sheet:
    """A cloth as cameras follow it: an even grid of nodes, numbered row by row from the top left."""

    grid: tuple[int, int]
    """The numbers of rows and of columns. Each is at least 3, and their product is at most 600."""
    size: tuple[float, float]
    """The width and the height between the outer nodes, in metres."""
    outline: Outline = ()
    """The corners of a cloth that is no rectangle, in order, as x to the right and y down in any unit.

    They are scaled to fill `size`. The grid carries on beyond them, as if the cloth did. Only depth needs an outline.
    """

    def __post_init__(self) -> None:
        (rows, columns), (width, height) = map(int, self.grid), map(float, self.size)
        if min(rows, columns) < MIN_SIDE or rows * columns > MAX_SHEET_NODES:
            raise InputError(
                f"a filmed grid has at least {MIN_SIDE} rows and {MIN_SIDE} columns, and at most {MAX_SHEET_NODES} "
                f"points, so it cannot be {rows}x{columns}"
            )
        if not (0 < width <= MAX_SHEET_METRES and 0 < height <= MAX_SHEET_METRES):
            raise InputError(f"a cloth's size is in metres, up to {MAX_SHEET_METRES:g}, but is {width:g}x{height:g}")
        object.__setattr__(self, "grid", (rows, columns))
        object.__setattr__(self, "size", (width, height))
        object.__setattr__(self, "outline", as_outline(self.outline))

    @classmethod
    def of(cls, cloth: Cloth) -> Self:
        """Make the sheet that has the grid and the size of a model's cloth.

        Args:
            cloth: A cloth whose nodes run row by row in a grid.
        """
        nodes = cloth.mesh.grid_nodes
        if nodes is None or (nodes.ravel() != np.arange(nodes.size)).any():
            raise InputError("cameras need a model whose markers run row by row in a grid; fit one to a video")
        return cls(nodes.shape, Surface.of(cloth).size)

    @property
    def node_count(self) -> int:
        """The number of nodes."""
        return self.grid[0] * self.grid[1]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each node, from its row and its column: `r0c0`, `r0c1` and so on."""
        return tuple(f"r{row}c{column}" for row, column in np.ndindex(self.grid))

    @property
    def spacing(self) -> float:
        """The distance between the nearest two nodes, in metres."""
        return min(self.size[0] / (self.grid[1] - 1), self.size[1] / (self.grid[0] - 1))

    @functools.cached_property
    def flat(self) -> Nodes:
        """The nodes of the flat sheet in metres, with the shape `(nodes, 3)`. x runs right, y runs down, and z is 0."""
        row, column = np.indices(self.grid).reshape(2, -1)
        return np.c_[self.size[0] * column / column.max(), self.size[1] * row / row.max(), 0 * row]

    @functools.cached_property
    def links(self) -> "Links":
        """The sides and the diagonals of the grid's cells, whose lengths the cloth keeps."""
        return Links.of(self)

    def weights(self, uv: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points nodes"]:
        """Express points on the sheet as weighted sums of its nodes, by the cubic spline through the nodes.

        Args:
            uv: Each point's place across and down the sheet, from (0, 0) at the top left to (1, 1) at the bottom right.
        """
        down, across = (
            make_interp_spline(np.linspace(0, 1, count), np.eye(count), min(count - 1, 3))(at)
            for count, at in zip(self.grid, uv.T[::-1], strict=True)
        )
        return (down[:, :, None] * across[:, None]).reshape(len(uv), self.node_count)

    def _near_nodes(self, uv: Float[np.ndarray, "points 2"]) -> Bool[np.ndarray, "points nodes"]:
        """Whether a measurement at each place tells of each node. One beyond the outline goes with the cloth by it."""
        beyond = (-insets(self.outline, self.size, self.flat[:, :2] / self.size)).clip(0)
        return cdist(uv * self.size, self.flat[:, :2]) < _NEAR * np.hypot(*self.size) + beyond

    def cloth(self, near: Nodes, upwards: Any) -> Cloth:
        """Build a flat `Cloth` of this grid that is pinned along its top row, with gravity and air drag.

        Args:
            near: Positions of the nodes in metres, with the shape `(nodes, 3)`. The cloth is turned and moved to lie as
                close to them as it can. Rows with NaN are ignored.
            upwards: The unit vector that points up, with the shape `(3,)`.
        """
        known = np.isfinite(near).all(axis=1)
        centred, middle = self.flat - self.flat[known].mean(axis=0), near[known].mean(axis=0)
        rest = middle + Rotation.align_vectors(near[known] - middle, centred[known])[0].apply(centred)
        forces = Gravity(-GRAVITY * np.asarray(upwards, float)), AirDrag()
        return Cloth.grid(rest, self.grid, pinned=range(self.grid[1]), forces=forces)


@dataclass(frozen=True, eq=False)
class Links:
    """The sides and the diagonals of a sheet's cells."""

    ends: Int[np.ndarray, "links 2"]
    kinds: Int[np.ndarray, " links"]
    """0 runs across, 1 down, and 2 and 3 are the diagonals."""
    in_line: Int[np.ndarray, "2 links"]
    """The link before and the link after, in the same direction. At the border one stands in for the other."""
    slopes: Float[np.ndarray, "links nodes"]
    """Its product with the positions gives each link's vector over its flat length."""

    @classmethod
    def of(cls, sheet: Sheet) -> Self:
        rows, columns = sheet.grid
        places = [
            (kind, row, column)
            for kind, (down, right) in enumerate(_STEPS)
            for row, column in np.ndindex(sheet.grid)
            if row + down < rows and 0 <= column + right < columns
        ]
        number, ends, in_line = {place: index for index, place in enumerate(places)}, [], []
        for index, (kind, row, column) in enumerate(places):
            down, right = _STEPS[kind]
            ends.append((row * columns + column, (row + down) * columns + column + right))
            beside = [(kind, row + way * down, column + way * right) for way in (-1, 1)]
            found = [number[place] for place in beside if place in number] or [index]
            in_line.append((found[0], found[-1]))
        ends, each = np.array(ends), np.eye(sheet.node_count)
        differences = each[ends[:, 1]] - each[ends[:, 0]]
        slopes = differences / np.linalg.norm(differences @ sheet.flat, axis=1, keepdims=True)
        return cls(ends, np.array(places)[:, 0], np.array(in_line).T, slopes)

    @property
    def bends(self) -> Float[np.ndarray, "bends nodes"]:
        """Its product with the positions gives the turn from each side of a cell to the next in line."""
        onwards = (self.kinds < 2) & (self.in_line[1] > np.arange(len(self.kinds)))
        return (self.slopes[self.in_line[1]] - self.slopes)[onwards]
