"""A garment's shape from its markers alone. It is NumPy, since a projector's process calls it for each picture.

The smoothest surface through the markers cuts the folds short. Projective dynamics (Bouaziz et al., 2014) then gives
the triangles their size back, by a few hundred soft shapes that leave the markers where they are.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, vstack

from jaxsar.cloth.garments.folds import Facets, softest_shapes
from jaxsar.cloth.garments.garment import Garment

Markers = Float[np.ndarray, "markers 3"]
_SHAPES = 200
_MAX_FACETS = 2000  # whose size is watched. The shapes are too smooth to stretch the others unseen
_ROUNDS, _MOMENTUM = 7, 0.5
_BENDING = 2e-5  # m², over the stiffness across the folds
_DOWNHILL = 15.0  # times that stiffness, since no wrinkle that is too fine to see can shorten the cloth that way
_GRIP = 1e8  # 1/m², of a marker on the cloth: firm, but two in one triangle cannot wring it


class Shaper:
    def __init__(self, garment: Garment) -> None:
        rest, sampling = garment.positions, garment._sampling
        facets = Facets.of(rest, garment.triangles, garment.upwards)
        bending = facets.bending()
        stiffness = csr_array(bending + _GRIP * sampling.T @ sampling)
        solve, shapes = softest_shapes(stiffness, facets.node_areas, _SHAPES)
        weights = solve(_GRIP * sampling.T.toarray())
        self._weights, self._shapes = weights.astype(np.float32), shapes.astype(np.float32)
        self._coupling = weights.T @ (bending @ weights)

        # What the smooth surface lacks of the pose, such as a sleeve's roundness, turns with the markers around it.
        self._places, self._near = sampling @ rest, np.argsort(garment._apart, axis=1)[:, :7]
        self._detail = (rest - weights @ self._places).astype(np.float32)
        self._shares = (1 / (garment._to_nodes.T + 1e-6) ** 4).astype(np.float32)
        self._shares /= self._shares.sum(axis=1, keepdims=True)

        watched = np.sort(np.random.default_rng(0).permutation(len(facets.areas))[:_MAX_FACETS])
        slopes = csr_array(vstack([facets.derivative(way)[watched] for way in (facets.downhill, facets.across)]))
        areas = facets.areas[watched] * facets.areas.sum() / facets.areas[watched].sum()
        pulls = (strains := slopes @ shapes).T * np.r_[areas * (1 + (_DOWNHILL - 1) * facets.steepness[watched]), areas]
        response = np.linalg.solve(pulls @ strains + _BENDING * shapes.T @ (stiffness @ shapes), pulls)
        self._slopes = slopes.astype(np.float32)
        self._strains, self._response = (np.ascontiguousarray(each, np.float32) for each in (strains.T, response.T))

    def __call__(self, markers: Markers) -> Float[np.ndarray, "nodes 3"]:
        """Markers that are NaN are put where they bend the cloth least."""
        if not np.isfinite(markers).all(axis=1).any():
            return np.full(self._detail.shape, np.nan)
        middle = (markers := self._completed(np.array(markers, float))).mean(axis=0)
        local = (markers - middle).astype(np.float32)
        turns = best_turns(self._places[self._near], local[self._near]).reshape(-1, 9).astype(np.float32)
        smooth = self._weights @ local + np.einsum("na,nab->nb", self._detail, (self._shares @ turns).reshape(-1, 3, 3))
        slopes = np.ascontiguousarray((self._slopes @ smooth).T)
        guess = amounts = np.zeros((3, self._shapes.shape[1]), np.float32)
        for _ in range(_ROUNDS):
            last, amounts = (
                amounts,
                _times(_unstretched(slopes + _times(guess, self._strains)) - slopes, self._response),
            )
            guess = amounts + _MOMENTUM * (amounts - last)
        return middle + (smooth + self._shapes @ amounts.T)

    def _completed(self, markers: Markers) -> Markers:
        if (hidden := ~np.isfinite(markers).all(axis=1)).any():
            middle, own = markers[~hidden].mean(axis=0), self._coupling[hidden]
            posed = (self._places - self._places[~hidden].mean(axis=0)) @ best_turns(
                self._places[~hidden], markers[~hidden]
            )
            moves = np.linalg.lstsq(own[:, hidden], own[:, ~hidden] @ (markers - middle - posed)[~hidden])[0]
            markers[hidden] = middle + posed[hidden] - moves
        return markers


def best_turns(
    before: Float[np.ndarray, "*batch points 3"], after: Float[np.ndarray, "*batch points 3"]
) -> Float[np.ndarray, "*batch 3 3"]:
    """Kabsch's rotations, which multiply rows from the right."""
    left, _, right = np.linalg.svd((before - before.mean(axis=-2, keepdims=True)).mT @ after)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def _times(rows: Float[np.ndarray, "3 inner"], matrix: Float[np.ndarray, "inner outer"]) -> np.ndarray:
    """A row at a time is twice as fast, since BLAS then does not repack the matrix."""
    return (rows[:, None] @ matrix)[:, 0]


def _unstretched(slopes: Float[np.ndarray, "3 sides"]) -> Float[np.ndarray, "3 sides"]:
    """The nearest orthonormal pairs, by the polar decomposition's closed form. The halves of `slopes` are the pairs."""
    down, across = np.hsplit(slopes, 2)
    first, mixed, second = (down * down).sum(axis=0), (down * across).sum(axis=0), (across * across).sum(axis=0)
    area = np.sqrt(np.maximum(first * second - mixed**2, 1e-6))
    scale = 1 / (area * np.sqrt(first + second + 2 * area))
    return np.hstack(
        [scale * ((second + area) * down - mixed * across), scale * ((first + area) * across - mixed * down)]
    )
