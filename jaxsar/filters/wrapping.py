"""Angles, and other quantities that come round again after a period."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.core.errors import InputError

Periods = Sequence[float] | None
Values = Float[Array, "*batch entries"]


def nearest(values: Values, centre: Values | float, periods: Periods) -> Values:
    """The same values, moved by whole periods to within half a period of `centre`."""
    if periods is None:
        return values
    lengths = np.asarray(periods, values.dtype)
    if lengths.shape != values.shape[-1:]:
        raise InputError(f"a model needs {values.shape[-1]} periods here, with 0 for what does not wrap, not {periods}")
    return values - lengths * jnp.nan_to_num(jnp.round((values - centre) / np.where(lengths, lengths, np.inf)))


def unwrapped(function: Callable[[Array], Array], about: Array, periods: Periods) -> Callable[[Array], Array]:
    """The function without its jumps near `about`, so that sigma points can be averaged."""
    if periods is None:
        return function
    centre = function(about)
    return lambda state: nearest(function(state), centre, periods)


def gathered(values: Values, weights: Float[Array, " batch"], periods: Periods) -> Values:
    """A cloud about its circular mean, which then agrees with its plain mean."""
    if periods is None:
        return values
    turns = np.asarray([2 * np.pi / period if period else 1 for period in periods], values.dtype)
    angles = turns * nearest(values, 0, periods)
    return nearest(values, jnp.arctan2(weights @ jnp.sin(angles), weights @ jnp.cos(angles)) / turns, periods)
