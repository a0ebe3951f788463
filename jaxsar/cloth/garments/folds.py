"""How a hanging cloth bends: readily across its folds, and hardly along them, where its weight pulls it taut."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from jaxsar.cloth.garments.garment import by_corner
from jaxsar.cloth.meshes.mesh import Mesh, twin_sides

Vectors = Float[np.ndarray, "triangles 3"]
_ALONG_FOLDS = 300.0  # times as stiff as across them, as suits simulated skirts
_LEVEL = 0.1  # the squared sine of a slope below which the cloth has no downhill
_TAUTNESS = 1.0  # 1/m²; it holds parts that hang by one node, and is too weak to matter elsewhere


class Facets(NamedTuple):
    """The triangles of a pose."""

    triangles: Int[np.ndarray, "triangles 3"]
    areas: Float[np.ndarray, " triangles"]
    slopes: Float[np.ndarray, "triangles 3 3"]
    """The gradient of each corner's barycentric coordinate."""
    downhill: Vectors
    across: Vectors
    steepness: Float[np.ndarray, " triangles"]
    """From 0 where the cloth is level to 1 where it hangs."""

    @classmethod
    def of(cls, positions: Float[np.ndarray, "nodes 3"], triangles: np.ndarray, upwards: np.ndarray) -> Self:
        sides = np.roll(positions[triangles], -2, axis=1) - np.roll(positions[triangles], -1, axis=1)
        normals = np.cross(sides[:, 0], sides[:, 1])
        doubled = np.linalg.norm(normals, axis=1, keepdims=True)
        normals /= doubled
        downhill = normals * (normals @ upwards)[:, None] - upwards + 1e-6 * sides[:, 0]
        sines = np.linalg.norm(downhill, axis=1, keepdims=True)
        slopes, steepness = np.cross(normals[:, None], sides) / doubled[..., None], np.minimum(sines**2 / _LEVEL, 1)
        return cls(
            triangles, doubled[:, 0] / 2, slopes, downhill / sines, np.cross(normals, downhill / sines), steepness[:, 0]
        )

    @property
    def node_areas(self) -> Float[np.ndarray, " nodes"]:
        return np.bincount(self.triangles.ravel(), np.repeat(self.areas, 3)) / 3

    def derivative(self, along: Vectors) -> csr_array:
        """From values at the nodes to their slope on each triangle."""
        return by_corner(self.triangles, np.einsum("tcx,tx->tc", self.slopes, along), self.triangles.max() + 1)

    def bending(self, along_folds: float = _ALONG_FOLDS) -> csr_array:
        """The matrix of the energy: the squared Hessian, and far more of the squared curvature downhill."""
        nodes, down, weights = len(self.node_areas), self.derivative(self.downhill), diags_array(self.areas)
        twins = twin_sides(Mesh.from_triangles(nodes, self.triangles)).ravel()
        own = np.flatnonzero(twins > np.arange(len(twins)))
        inwards, kinks = self.slopes.reshape(-1, 3), csr_array((len(own), nodes))
        for sides in (own, twins[own]):
            normals = inwards[sides] / np.linalg.norm(inwards[sides], axis=1, keepdims=True)
            kinks += by_corner(
                self.triangles[sides // 3], np.einsum("tcx,tx->tc", self.slopes[sides // 3], normals), nodes
            )
        lengths = 2 * self.areas[own // 3] * np.linalg.norm(inwards[own], axis=1)
        hinges = diags_array(lengths**2 / (self.areas[own // 3] + self.areas[twins[own] // 3]))
        thirds = by_corner(self.triangles, np.repeat(self.areas[:, None], 3, axis=1) / 3, nodes)
        # The slope at a node is the mean of its triangles', so the energy does not hang on how the edges run.
        curvature, across = down @ diags_array(1 / self.node_areas) @ thirds.T @ down, self.derivative(self.across)
        folds = curvature.T @ diags_array(along_folds * self.areas * self.steepness**2) @ curvature
        taut = down.T @ weights @ down + across.T @ weights @ across
        return csr_array(kinks.T @ hinges @ kinks + folds + _TAUTNESS * taut)


def softest_shapes(
    stiffness: csr_array, areas: Float[np.ndarray, " nodes"], count: int
) -> tuple[Callable[[np.ndarray], np.ndarray], Float[np.ndarray, "nodes count"]]:
    """The stiffness's solver, and an orthonormal basis near its lowest modes, by subspace iteration."""
    solve = splu(stiffness.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    shapes = np.random.default_rng(0).normal(size=(len(areas), min(count, len(areas))))
    for _ in range(2):
        shapes = np.linalg.qr(solve(areas[:, None] * shapes))[0]
    return solve, shapes
