"""How well a take determines the parameters that were identified from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.fitting.identification.identify import Identification
from jaxsar.fitting.identification.methods import normal_equations
from jaxsar.fitting.identification.shooting import values_of

MAX_PARAMETERS = 4000
# Before the take, a parameter is taken to be known within a factor of ten.
_PRIOR = np.log(10.0)
_UNDETERMINED = 0.5


class ParameterUncertainty(NamedTuple):
    """The parameters of an identified cloth, and how well the take determines each of them."""

    names: list[str]
    """The name of each parameter with its nodes, such as "stiffness 0-1", "mass 2" or a material's "bending"."""
    values: Float[np.ndarray, " parameters"]
    """The value of each parameter, in SI units."""
    shares: Float[np.ndarray, " parameters"]
    """One standard deviation of each value's logarithm, if the misses are independent noise."""
    scale_is_free: bool
    """Whether scaling all parameters together changes nothing. `shares` then takes the free nodes' mass as known."""

    @property
    def undetermined(self) -> list[str]:
        """The names of the parameters whose logarithm has a standard deviation of more than 0.5."""
        return [name for name, share in zip(self.names, self.shares, strict=True) if share > _UNDETERMINED]


def parameter_doubts(found: Identification) -> ParameterUncertainty:
    """Estimate how well the take determines each parameter that `identify` found.

    The estimate comes from the curvature of the cost, and is too small if the model cannot follow the take.

    Args:
        found: The result of `identify`, with at most 4,000 parameters.

    Returns:
        The `names` and `values` of the parameters, and in `shares` the standard deviation of each value's logarithm.
            `undetermined` names those for which that is over 0.5, and `scale_is_free` is True if the take fixes only
            their ratios.
    """
    cloth, matching = found.cloth, found.matching
    if found.changes.size > MAX_PARAMETERS:
        raise InputError(
            f"uncertainties are limited to {MAX_PARAMETERS:,} parameters, and this cloth has {found.changes.size:,}"
        )
    named = values_of(cloth)
    names, values = list(named), np.array(list(named.values()))
    # A material's damping and its ratios stay as they are when all forces and masses are scaled.
    words = [{"stretch", "bending", "mass"} & set(name.split()) for name in names]
    scaling = np.array([cloth.material is None or bool(each) for each in words], float)
    normal = np.asarray(normal_equations(matching, found.changes)[0], float)
    if not np.isfinite(normal).all():
        raise InputError(
            "the simulation is chaotic, so it gives no uncertainties; use shorter steps, or a shorter take"
        )
    variance = found.costs[-1] / max(3 * np.count_nonzero(matching.rows.weights) - len(values), 1)
    scale_is_free = bool(scaling @ normal @ scaling < 1e-6 * np.trace(normal))
    strengths, directions = np.linalg.eigh(normal)
    covariance = directions / (np.maximum(strengths, 0) / (variance + 1e-30) + _PRIOR**-2) @ directions.T
    if scale_is_free:
        masses = np.pad(values[-len(cloth.is_free) :] * cloth.is_free, (len(values) - len(cloth.is_free), 0))
        relative = np.eye(len(values)) - np.outer(scaling, masses / masses.sum())
        covariance = relative @ covariance @ relative.T
    return ParameterUncertainty(names, values, np.sqrt(np.abs(np.diagonal(covariance))), scale_is_free)
