"""The exact F and Q of a value and its derivatives, over any step."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import factorial

from jaxsar.numerics import Scalar, as_floats


def polynomial_motion(states: int, dt: Scalar) -> Float[Array, "states states"]:
    terms = (as_floats(np.eye(states, k=power) / factorial(power)) * dt**power for power in range(states))
    return sum(terms, jnp.zeros((states, states)))


def polynomial_noise(states: int, dt: Scalar, entry: int) -> Float[Array, "states states"]:
    """For white noise of unit density that drives the derivative numbered `entry`."""
    integrals = np.maximum(entry - np.arange(states), 0)
    reached = polynomial_motion(states, dt)[:, entry]
    return dt * jnp.outer(reached, reached) / as_floats(np.add.outer(integrals, integrals) + 1)
