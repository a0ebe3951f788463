"""Where to stick the markers: by the vibration modes of a beam, or by the cloth's own motion."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq, least_squares

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats, full_precision
from jaxsar.fitting.parameters import Changes, Parameters, Rule
from jaxsar.fitting.searches.adam import Adam, Tuning, cosine_decay

Beam = Literal["fixed-free", "free-free"]
SurfaceKind = Literal["triangles", "spline"]
Shares = Float[np.ndarray, " markers"]
MAX_MARKERS_A_SIDE = 20
_DENSE = 257  # samples along a side
_SHAPES = 64
_STEPS = 300  # of Adam


class Placement(NamedTuple):
    """Where the rows and the columns of a grid of markers lie on a cloth. The outer ones are on its edges."""

    rows: Shares
    """The distance of each row from the top, as a share of the cloth's height."""
    columns: Shares
    """The distance of each column from the left, as a share of the cloth's width."""

    def nearest_nodes(self, grid: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " markers"]:
        """List the nodes of a finer, even grid that lie nearest to the markers, row by row.

        Args:
            grid: The number of the node at each row and column of that grid.
        """
        # The first rounding keeps a tie from hanging on the last digit.
        lines = (np.round(shares * (count - 1), 9).round() for shares, count in zip(self, grid.shape, strict=True))
        return grid[np.ix_(*(line.astype(int) for line in lines))].ravel()


def beam_frequency(beam: Beam, mode: int) -> float:
    """A mode's wavenumber times the length, kL: cos(kL) cosh(kL) is -1 for a fixed-free beam, 1 for a free one."""
    sign, near = (-1, (mode - 0.5) * np.pi) if beam == "fixed-free" else (1, (mode + 0.5) * np.pi)
    return float(brentq(lambda k: np.cos(k) - sign / np.cosh(k), near - 0.5, near + 0.5))  # pyright: ignore[reportArgumentType]


def beam_shape(beam: Beam, mode: int, places: Any) -> np.ndarray:
    """The deflection of an Euler-Bernoulli beam of length 1 in one of its modes, at places from 0 to 1."""
    k = beam_frequency(beam, mode)
    x = k * np.asarray(places)
    if beam == "fixed-free":
        return np.cosh(x) - np.cos(x) + (np.cos(k) + np.cosh(k)) / (np.sin(k) + np.sinh(k)) * (np.sin(x) - np.sinh(x))
    return np.sin(x) + np.sinh(x) + (np.sin(k) - np.sinh(k)) / (np.cosh(k) - np.cos(k)) * (np.cos(x) + np.cosh(x))


def even_placement(shape: tuple[int, int]) -> Placement:
    if not 2 <= min(shape) <= max(shape) <= MAX_MARKERS_A_SIDE:
        raise InputError(f"a placement has from 2 to {MAX_MARKERS_A_SIDE} markers each way, not {shape[0]}x{shape[1]}")
    return Placement(np.linspace(0, 1, shape[0]), np.linspace(0, 1, shape[1]))


def beam_placement(shape: tuple[int, int]) -> Placement:
    """Place a grid of markers on a hanging cloth by the vibration modes of a beam, which needs no recording.

    The rows lie where straight lines between them best follow the second mode of a beam that is fixed at the top. The
    columns do the same for the first mode of a beam with two free ends.

    Args:
        shape: The numbers of rows and of columns of markers, each from 2 to 20.

    Returns:
        The `rows` as shares of the height from the top, and the `columns` as shares of the width from the left.
    """

    def fitted(even: Shares, beam: Beam, mode: int) -> Shares:
        dense = np.linspace(0, 1, 1001)

        def knots(gaps: np.ndarray) -> Shares:
            return np.r_[0, np.cumsum(np.exp(gaps))] / np.exp(gaps).sum()

        def misses(gaps: np.ndarray) -> np.ndarray:
            return np.interp(dense, knots(gaps), beam_shape(beam, mode, knots(gaps))) - beam_shape(beam, mode, dense)

        return knots(least_squares(misses, np.zeros(len(even) - 1)).x)

    rows, columns = even_placement(shape)
    return Placement(fitted(rows, "fixed-free", 2), fitted(columns, "free-free", 1))


def learned_placement(sheets: Any, shape: tuple[int, int], surface: SurfaceKind = "spline") -> Placement:
    """Place a grid of markers so that the surface through them follows a cloth's motion as closely as it can.

    It lowers the RMS distance between that surface and the cloth by gradient descent.

    Args:
        sheets: The positions of a fine, even grid on the moving cloth in metres, with the shape
            `(frames, rows, columns, 3)`. It needs more rows and more columns than the markers have.
        shape: The numbers of rows and of columns of markers, each from 2 to 20.
        surface: Whether the markers are joined by a cubic "spline", as in a `Surface`, or by flat "triangles".

    Returns:
        The `rows` as shares of the height from the top, and the `columns` as shares of the width from the left.
    """
    shapes = _main_shapes(sheets, shape)
    even = [as_floats(np.ones(len(shares) - 1)) for shares in even_placement(shape)]
    parameters = Parameters.of(even, lambda *_: Rule())

    def knots(changes: Changes) -> tuple[Array, Array]:
        rows, columns = (jnp.pad(jnp.cumsum(gaps / gaps.sum()), (1, 0)) for gaps in parameters.apply(changes, even))
        return rows, columns

    slope = jax.jit(jax.grad(lambda changes: jnp.sqrt(_squares(shapes, *knots(changes), surface) + 1e-14)))
    adam = Adam(parameters.no_change(), cosine_decay(0.05, _STEPS, 0.0), Tuning())
    for _ in range(_STEPS):
        adam.step(slope(adam.changes))
    return Placement(*(np.asarray(each, float).round(6) for each in knots(adam.changes)))


def surface_error(sheets: Any, placement: Placement, surface: SurfaceKind = "spline") -> float:
    """The RMS distance in metres between the sheets and the surface through markers so placed."""
    shapes = _main_shapes(sheets, (len(placement.rows), len(placement.columns)))
    return float(jax.jit(_squares, static_argnums=3)(shapes, *map(as_floats, placement), surface)) ** 0.5


def _main_shapes(sheets: Any, shape: tuple[int, int]) -> Float[Array, "shapes rows columns"]:
    """The error is quadratic in the sheets, so a few shapes with the same second moments stand for them all."""
    sheets = np.asarray(sheets, float)
    if sheets.ndim != 4 or sheets.shape[3] != 3 or not (np.array(sheets.shape[1:3]) > shape).all():
        raise InputError(
            f"placing {shape[0]}x{shape[1]} markers needs a cloth with more rows and more columns than that"
        )
    sheets = sheets[:: 1 + len(sheets) // 500]
    fields = np.moveaxis(sheets - sheets.mean(axis=(1, 2), keepdims=True), -1, 1).reshape(3 * len(sheets), -1)
    _, sizes, shapes = np.linalg.svd(fields / len(sheets) ** 0.5, full_matrices=False)
    return as_floats((sizes[:, None] * shapes)[: 4 * _SHAPES].reshape(-1, *sheets.shape[1:3]))


@full_precision
def _squares(shapes: Float[Array, "shapes rows columns"], rows: Array, columns: Array, surface: SurfaceKind) -> Array:
    markers = _sampling(rows, shapes.shape[1]) @ shapes @ _sampling(columns, shapes.shape[2]).T
    down, across = (jnp.linspace(0, 1, count) for count in shapes.shape[1:])
    if surface == "spline":
        return jnp.square(_spline(rows, down) @ markers @ _spline(columns, across).T - shapes).sum(axis=0).mean()
    (i, s), (j, t) = _cells(rows, down), _cells(columns, across)
    s, (a, b, c, d) = s[:, None], (markers[:, i + di][:, :, j + dj] for di in (0, 1) for dj in (0, 1))
    return jnp.square(a + t * (b - a) + s * (c - a) + jnp.minimum(s, t) * (a - b - c + d) - shapes).sum(axis=0).mean()


def _cells(knots: Array, places: Array) -> tuple[Array, Array]:
    cells = jnp.clip(jnp.searchsorted(knots, places) - 1, 0, len(knots) - 2)
    return cells, (places - knots[cells]) / jnp.diff(knots)[cells]


def _sampling(knots: Array, count: int) -> Float[Array, "markers count"]:
    """Markers may lie between the cloth's own nodes, where a spline through those says what they would see."""
    dense = np.linspace(0, 1, _DENSE)
    table = as_floats(make_interp_spline(np.linspace(0, 1, count), np.eye(count), min(count - 1, 3))(dense))
    cells, shares = _cells(as_floats(dense), knots)
    return table[cells] + shares[:, None] * (table[cells + 1] - table[cells])


def _spline(knots: Array, places: Array) -> Float[Array, "places markers"]:
    """The weights of `Surface`'s not-a-knot spline, as a function of its knots: B-splines, by de Boor's recursion."""
    degree = min(len(knots) - 1, 3)
    edges = jnp.concatenate([jnp.full(degree + 1, -1e-4), knots[2:-2], jnp.full(degree + 1, 1 + 1e-4)])
    x = jnp.concatenate([knots, places])[:, None]
    basis = ((edges[:-1] <= x) & (x < edges[1:])).astype(x.dtype)
    for order in range(1, degree + 1):
        spans = edges[order:] - edges[:-order]
        rising = (x - edges[:-order]) / jnp.where(spans > 0, spans, 1)
        basis = (rising * basis)[:, :-1] + ((1 - rising) * basis)[:, 1:]
    return jnp.linalg.solve(basis[: len(knots)].T, basis[len(knots) :].T).T
