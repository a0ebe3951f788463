"""Learn a rolling shutter's readout from the skew that no pose explains, and that grows with the object's speed."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar

Readout = Float[Array, "2"]
"""The seconds from the left edge to the right, and from top to bottom. A phone's picture may be turned any way."""
_USUAL, _SPREAD = 0.02, 0.01  # s, the mean and the standard deviation among webcams and phones
_BIAS = 0.003  # s; blur and a lens's errors pass for this much, however many frames there are
_CONVINCING = 0.8  # a probability, from even odds on a global shutter
_LONGEST = 0.05  # s
_SHARE_OF_A_FRAME = 0.2  # the errors of neighbouring frames are much alike


class Shutter(NamedTuple):
    """The sums of a least-squares fit of the readout to the reprojection errors of all frames."""

    products: Float[Array, "3 3"]
    """Among the errors' two slopes and the errors themselves, once each frame's pose has absorbed what it can."""
    freedom: Float[Array, ""]

    @classmethod
    def blank(cls) -> Self:
        return cls(jnp.zeros((3, 3)), jnp.zeros(()))

    def after(self, unexplained: Float[Array, "coordinates 3"], freedom: Scalar, weight: Scalar) -> Self:
        weight = weight * _SHARE_OF_A_FRAME
        return type(self)(self.products + weight * unexplained.T @ unexplained, self.freedom + weight * freedom)

    def readout(self, least_variance: Scalar) -> tuple[Readout, Float[Array, "2 2"]]:
        """The readout and its mean square error. It is zero until a roll in one of four directions is convincing."""
        slopes, pulls, squares = jnp.diagonal(self.products)[:2], self.products[:2, 2], self.products[2, 2]
        left = squares - (pulls**2 / (slopes + least_variance / _SPREAD**2)).max()
        variance = jnp.maximum(left / jnp.maximum(self.freedom - 1, _SHARE_OF_A_FRAME), least_variance)
        information = 1 / (variance + _BIAS**2 * slopes)
        precisions, pulls, usual = information * slopes, information * pulls, _USUAL * jnp.array([[1], [-1]])
        doubts = 1 / (precisions + _SPREAD**-2)
        means = doubts * (pulls + usual / _SPREAD**2)
        evidence = (means**2 / doubts - (_USUAL / _SPREAD) ** 2 + jnp.log(doubts / _SPREAD**2)) / 2
        chances = jax.nn.softmax(jnp.append(evidence, jnp.log(4)))[:4].reshape(2, 2)
        means = means.clip(-_LONGEST, _LONGEST)
        taken = ((chances > _CONVINCING) * means).sum(axis=0)
        squares = (chances * (doubts + (means - taken) ** 2)).sum(axis=0) + (1 - chances.sum(axis=0)) * taken**2
        return taken, jnp.diag(squares)
