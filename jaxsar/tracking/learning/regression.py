"""Ridge regression that forgets, with weights that all markers and axes share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.linalg import cholesky, solve_factorised
from jaxsar.core.numerics import Scalar
from jaxsar.tracking.learning.filter_bank import Points

Features = Float[Array, "3 markers features"]
PerFeature = Float[Array, " features"]


class Regression(NamedTuple):
    """The normal equations, in which a second of frames counts as one."""

    gram: Float[Array, "features features"]
    moment: PerFeature

    @classmethod
    def blank(cls, features: int) -> "Regression":
        return cls(jnp.zeros((features, features)), jnp.zeros(features))

    def after(
        self, features: Features, targets: Points, weights: Float[Array, " markers"], kept: Scalar
    ) -> "Regression":
        rows, weighted = (part.reshape(-1, len(self.moment)) for part in (features, features * weights[:, None]))
        return Regression(kept * self.gram + weighted.T @ rows, kept * self.moment + targets.ravel() @ weighted)

    def solve(self, prior: PerFeature, penalties: PerFeature) -> PerFeature:
        # The share of the diagonal keeps the matrix definite in float32, however alike the features are.
        matrix = self.gram + jnp.diag(penalties + 1e-4 * jnp.diagonal(self.gram))
        return prior + solve_factorised(cholesky(matrix), (self.moment - self.gram @ prior)[:, None])[:, 0]
