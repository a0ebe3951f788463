"""The exact F and Q of a value and its derivatives, over any step."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.numerics import Scalar, as_floats

Steps = Float[Array, "*steps"] | float


def polynomial_motion(states: int, dt: Steps) -> Float[Array, "states states *steps"]:
    terms = [as_floats(dt) ** power / math.factorial(power) for power in range(states)]
    return jnp.array([[terms[j - i] if j >= i else 0 * terms[0] for j in range(states)] for i in range(states)])


def polynomial_noise(states: int, dt: Scalar, entry: int) -> Float[Array, "states states"]:
    """For white noise of unit density that drives the derivative numbered `entry`."""
    reached = polynomial_motion(states, dt)[:, entry]
    return dt * jnp.outer(reached, reached) * as_floats(_overlaps(states, entry))


def polynomial_noise_factor(states: int, dt: Scalar) -> Float[Array, "states states"]:
    """The lower Cholesky factor of `polynomial_noise` in the last derivative. It exists for a step of zero too."""
    shape = as_floats(np.linalg.cholesky(_overlaps(states, states - 1)))
    return polynomial_motion(states, dt)[:, -1:] * shape * jnp.sqrt(dt)


def _overlaps(states: int, entry: int) -> Float[np.ndarray, "states states"]:
    """The noise reaches each state by a power of time. These are the integrals of their products from 0 to 1."""
    powers = np.maximum(entry - np.arange(states), 0)
    return 1 / (np.add.outer(powers, powers) + 1)
