"""How far a print's template is from the cloth's true flat pattern, as a photo of it always is.

One camera reads a strain as a slope, and so as a cloth that is too near. The warp is the same in every shape, which
tells the two apart.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial.distance import cdist

from jaxsar.core.linalg import invert
from jaxsar.core.numerics import as_floats
from jaxsar.tracking.shape.evidence import Points
from jaxsar.tracking.shape.sheet import Sheet

_MODES = 80
_REACH = 0.1  # of the sheet's diagonal
_PRECISIONS = 0.1, 1000.0  # the limits of that of a weight
_NEW_VIEW = 0.08  # rad by which the links must have turned, RMS
_VIEWS = 50  # that are remembered
Weights = Float[Array, " modes"]
Square = Float[Array, "modes modes"]


@functools.cache
def strain_modes(sheet: Sheet) -> Float[np.ndarray, "links modes"]:
    """The strains of smooth shifts within the flat sheet that keep its size. Weights of one make them one, RMS."""
    flat, slopes = sheet.flat[:, :2], sheet.links.slopes
    shifts = np.exp(-cdist(flat, flat, "sqeuclidean") / (2 * (_REACH * np.hypot(*sheet.size)) ** 2))
    directions, centring = slopes @ flat, np.eye(len(slopes)) - 1 / len(slopes)
    values, vectors = np.linalg.eigh(centring @ (directions @ directions.T * (slopes @ shifts @ slopes.T)) @ centring)
    modes = (vectors * np.sqrt(values.clip(0)))[:, -_MODES:]
    return modes * len(modes) ** 0.5 / np.linalg.norm(modes)


class Warp(NamedTuple):
    """What earlier views have told of the weights of `strain_modes`."""

    information: Square
    pull: Weights
    precision: Float[Array, ""]
    """Of each weight before any view. It is learnt too, so that exact artwork is soon taken as exact."""
    last_view: Float[Array, "3 links"]
    views: Float[Array, ""]

    @classmethod
    def unknown(cls, modes: int, view: Float[Array, "3 links"]) -> Self:
        return cls(as_floats(np.zeros((modes, modes))), as_floats(np.zeros(modes)), as_floats(1), view, as_floats(0))

    @property
    def prior(self) -> Square:
        return self.information + self.precision * jnp.eye(len(self.pull), dtype=self.pull.dtype)

    def resized(self, weights: Weights, covariance: Square) -> Self:
        """MacKay's step towards the most probable precision."""
        measured = len(weights) - self.precision * jnp.trace(covariance)
        return self._replace(precision=((measured + 1) / (weights @ weights + 1 / self.precision)).clip(*_PRECISIONS))

    def is_new(self, view: Points) -> Bool[Array, ""]:
        """A shape that lasts would else count again in each frame, until its bends passed for warp."""
        return jnp.square(view - self.last_view).sum(axis=0).mean() > _NEW_VIEW**2

    def with_view(self, view: Float[Array, "3 links"], weights: Weights, covariance: Square) -> Self:
        """`weights` and `covariance` are from that view and `prior`."""
        whole, kept = invert(covariance), 1 - 1 / _VIEWS
        information = whole - self.prior + self.information
        return type(self)(kept * information, kept * whole @ weights, self.precision, view, self.views + 1)
