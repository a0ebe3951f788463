"""What stands between a projector and its cloth, and should get no light."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

MAX_BALLS = 6000


class Performers(NamedTuple):
    """The things in front of a cloth at one moment, as moving balls that cover them."""

    positions: Float[np.ndarray, "balls 3"]
    """The centres, in metres."""
    velocities: Float[np.ndarray, "balls 3"]
    """In m/s."""
    radii: Float[np.ndarray, " balls"]
    """In metres."""

    def after(self, seconds: float) -> "Performers":
        """Forecast where they will be.

        Args:
            seconds: The time from the pictures in which they were found until the light lands.
        """
        return self._replace(positions=self.positions + seconds * self.velocities)
