"""A free flight under gravity and, if wanted, a drag that grows with the square of the speed."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from jaxsar.objects.motion.filtering import Series
from jaxsar.objects.motion.series_fit import Misses, Parameters

_PRECISE: dict = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}
# In spans. A landing is looked for between these.
_MOMENTS = np.geomspace(1, 101, 2000) - 1


class FlightLaw(NamedTuple):
    """Its parameters are the first places, the velocities, the accelerations and any drag, with the height first.

    They are in units of the flight's `size` and `span`. An acceleration across allows for a camera that is not level.
    """

    start: float
    span: float
    origin: Float[np.ndarray, " axes"]
    size: float
    has_drag: bool

    def states(self, parameters: Parameters, times: Series) -> Float[np.ndarray, "axes 2 frames"]:
        """The places and the velocities, at times from the start on."""
        axes, moments = len(self.origin), (times - self.start) / self.span
        found = self._path(parameters, max(moments.max(), 1))(moments)
        return np.stack([self.origin[:, None] + self.size * found[:axes], self.size / self.span * found[axes:]], axis=1)

    def misses(self, parameters: Parameters, times: Series, places: Float[np.ndarray, "axes frames"]) -> Misses:
        return (self.states(parameters, times)[:, 0] - places) / self.size

    def gravity(self, parameters: Parameters) -> float:
        return -parameters[2 * len(self.origin)] * self.size / self.span**2

    def terminal_speed(self, parameters: Parameters) -> float:
        return float(np.sqrt(np.abs(self.gravity(parameters) * self.size / parameters[-1])))

    def landing(self, parameters: Parameters, floor: float) -> Series:
        """The time and the places at which it comes down through that height, or NaN."""
        path = self._path(parameters, _MOMENTS[-1])

        def above(moments: Any) -> Any:
            return self.origin[0] + self.size * path(moments)[0] - floor

        heights = above(_MOMENTS)
        for before in np.flatnonzero((heights[:-1] > 0) & (heights[1:] <= 0))[:1]:
            moment = cast(float, brentq(above, *_MOMENTS[before : before + 2]))
            return np.r_[self.start + self.span * moment, self.origin + self.size * path(moment)[: len(self.origin)]]
        return np.full(1 + len(self.origin), np.nan)

    def _path(self, parameters: Parameters, end: float) -> Any:
        axes, drag = len(self.origin), max(parameters[-1], 0) * self.has_drag
        if not drag:
            place, velocity, acceleration = parameters[: 3 * axes].reshape(3, axes)
            powers = np.array(
                [np.r_[place, velocity], np.r_[velocity, acceleration], np.r_[acceleration / 2, 0 * place]]
            )
            return lambda moments: np.polynomial.polynomial.polyval(moments, powers)

        def slope(_: float, state: Series) -> Series:
            velocity = state[axes:]
            resisted = drag * np.sqrt(velocity @ velocity) * velocity
            return np.concatenate([velocity, parameters[2 * axes : 3 * axes] - resisted])

        return solve_ivp(slope, (0, end), parameters[: 2 * axes], dense_output=True, **_PRECISE).sol
