"""Weighted sets of Gaussians, for filters that interact: one for each way in which a thing may move."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar
from jaxsar.filters.gaussian import Gaussian

Weights = Float[Array, " modes"]


def merged(beliefs: Gaussian, weights: Weights) -> Gaussian:
    """The mean and covariance of stacked beliefs."""
    mean = weights @ beliefs.mean
    offsets = beliefs.mean - mean
    return Gaussian(mean, jnp.tensordot(weights, beliefs.covariance, 1) + (weights * offsets.T) @ offsets)


def interacted(beliefs: Gaussian, weights: Weights, switch: Scalar) -> tuple[Gaussian, Weights]:
    """Each mode's belief and weight, after a chance `switch` that the mode was drawn anew."""
    count = len(weights)
    joint = ((1 - switch) * jnp.eye(count, dtype=weights.dtype) + switch / count) * weights
    after = joint.sum(axis=1)
    return jax.vmap(merged, (None, 0))(beliefs, joint / after[:, None]), after
