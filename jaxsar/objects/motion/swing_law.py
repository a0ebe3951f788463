"""A damped swing in closed form: harmonic, or as wide as a pendulum's."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import integrate, special

from jaxsar.objects.motion.filtering import Series
from jaxsar.objects.motion.series_fit import Parameters

# The modulus is the square of the sine of half the widest angle.
MODULI = (1e-4, 0.9)
_TABLE = np.linspace(1e-6, 0.99, 4001)
_ACTIONS = special.ellipe(_TABLE) - (1 - _TABLE) * special.ellipk(_TABLE)


class SwingLaw(NamedTuple):
    """Its parameters are amplitude, phase, natural frequency, damping ratio, rest and, for a pendulum, the modulus."""

    shows: Literal["harmonic", "sideways", "angle"]
    """What is measured of a pendulum."""

    def positions(self, parameters: Parameters, times: Series) -> Series:
        amplitude, phase, *_, rest = parameters[:5]
        if self.shows == "harmonic":
            return rest + self.envelope(parameters, times) * np.cos(phase + self.phases(parameters, times))
        moduli = _moduli(parameters, times)
        quarters = 1 + (phase + self.phases(parameters, times)) * 2 / np.pi
        angles = 2 * np.arcsin(np.sqrt(moduli) * special.ellipj(special.ellipk(moduli) * quarters, moduli)[0])
        return rest + amplitude * self._shown(angles) / (2 * np.sqrt(parameters[5]))

    def envelope(self, parameters: Parameters, times: Series) -> Series:
        if self.shows == "harmonic":
            return parameters[0] * _decay(parameters, times)
        widest = 2 * np.arcsin(np.sqrt(_moduli(parameters, times)))
        widest = np.minimum(widest, np.pi / 2) if self.shows == "sideways" else widest
        return parameters[0] * self._shown(widest) / (2 * np.sqrt(parameters[5]))

    def phases(self, parameters: Parameters, times: Series) -> Series:
        """Gained since time zero."""
        frequency = parameters[2] * np.sqrt(max(1 - parameters[3] ** 2, 1e-12))
        if self.shows == "harmonic":
            return frequency * times
        moments = np.linspace(0, times.max(), 2001)
        pace = np.pi / (2 * special.ellipk(_moduli(parameters, moments)))
        return frequency * np.interp(times, moments, integrate.cumulative_trapezoid(pace, moments, initial=0))

    def _shown(self, angles: Series) -> Series:
        return np.sin(angles) if self.shows == "sideways" else angles


def _decay(parameters: Parameters, times: Series) -> Series:
    return np.exp(np.minimum(-parameters[2] * parameters[3] * times, 50))


def _moduli(parameters: Parameters, times: Series) -> Series:
    """Under light linear damping it is a pendulum's action that falls exponentially, not its angle."""
    actions = np.interp(parameters[5], _TABLE, _ACTIONS) * _decay(parameters, times) ** 2
    return np.minimum(actions * np.interp(actions, _ACTIONS, _TABLE / _ACTIONS), _TABLE[-1])
