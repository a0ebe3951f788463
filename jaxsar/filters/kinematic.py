"""A Kalman filter and smoother for values that move on their own, with a random last derivative.

Each value is measured alone, so the covariance factors are 3 x 3 at most and are unrolled over a whole batch. They are
factors because gaps and vague starts span more orders of magnitude than a float32 covariance can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.core.numerics import Scalar
from jaxsar.filters.polynomial import polynomial_motion, polynomial_noise_factor

Small = Float[Array, "states columns points"]
PerPoint = Float[Array, " points"]


class KinematicBelief(NamedTuple):
    """The axes of a point are seen together, so they share one covariance."""

    mean: Float[Array, "states axes points"]
    """The value, then its derivatives."""
    factor: Float[Array, "states states points"]
    """Lower triangular."""


def _product(left: Small, right: Small) -> Small:
    return (left[:, :, None] * right[None]).sum(axis=1)


def _motion(states: int, dt: Scalar | PerPoint) -> Small:
    return polynomial_motion(states, jnp.atleast_1d(dt))


def extrapolated(mean: Float[Array, "states axes points"], dt: Scalar | PerPoint) -> Float[Array, "states axes points"]:
    return _product(_motion(len(mean), dt), mean)


def _orthogonalised(belief: KinematicBelief, dt: Scalar, density: PerPoint) -> tuple[Small, Small]:
    """The moved factor beside the noise's, as a lower triangle times orthonormal rows, by Gram-Schmidt."""
    states = len(belief.mean)
    noise = polynomial_noise_factor(states, dt)[..., None] * jnp.sqrt(density)
    rows = list(jnp.concatenate([_product(_motion(states, dt), belief.factor), noise], axis=1))
    lower = [[jnp.zeros_like(density)] * states for _ in rows]
    for i in range(states):
        lower[i][i] = jnp.sqrt(jnp.square(rows[i]).sum(axis=0) + 1e-30)
        rows[i] = rows[i] / lower[i][i]
        for j in range(i + 1, states):
            lower[j][i] = (rows[j] * rows[i]).sum(axis=0)
            rows[j] = rows[j] - lower[j][i] * rows[i]
    return jnp.array(lower), jnp.stack(rows)


def predict(belief: KinematicBelief, dt: Scalar, density: PerPoint) -> KinematicBelief:
    """`density` is the variance that a second adds to the last derivative."""
    return KinematicBelief(extrapolated(belief.mean, dt), _orthogonalised(belief, dt, density)[0])


def update(
    belief: KinematicBelief, values: Float[Array, "axes points"], seen: Bool[Array, " points"], variance: PerPoint
) -> tuple[KinematicBelief, Float[Array, "axes points"], PerPoint]:
    """The belief, the innovations and their variance. A measurement changes the factor's first column alone."""
    column = belief.factor[:, 0]
    spread = column[0] ** 2 + variance
    innovations = jnp.where(seen, jnp.nan_to_num(values) - belief.mean[0], 0)
    mean = belief.mean + (column * column[0] / spread)[:, None] * innovations
    shrunk = column * jnp.where(seen, jnp.sqrt(variance / spread), 1)
    return KinematicBelief(mean, belief.factor.at[:, 0].set(shrunk)), innovations, spread


def smoothed(
    belief: KinematicBelief, later: Float[Array, "states axes points"], dt: Scalar, density: PerPoint
) -> Float[Array, "states axes points"]:
    """One Rauch-Tung-Striebel step: the mean, given the smoothed mean `dt` later."""
    lower, rows = _orthogonalised(belief, dt, density)
    whitened: list[Array] = []
    for i, change in enumerate(later - extrapolated(belief.mean, dt)):
        whitened.append((change - sum(lower[i, j] * whitened[j] for j in range(i))) / lower[i, i])
    back = rows[:, : len(lower)].swapaxes(0, 1)
    return belief.mean + _product(belief.factor, _product(back, jnp.stack(whitened)))
