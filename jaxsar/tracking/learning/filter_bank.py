"""A summary of the markers' recent motion whose size does not depend on the frame rate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.meshes.mesh import NEIGHBOURS
from jaxsar.core.backend import rarely
from jaxsar.core.numerics import Scalar, as_floats, choose, dot3, full_precision, norm3

Points = Float[Array, "3 markers"]
Neighbours = Int[Array | np.ndarray, "neighbours markers"]
# Damped resonators, in radians for each horizon. They span the last twenty horizons, the latest in most detail.
_FREQUENCIES, _DAMPING = 0.18 * 1.8 ** np.arange(8), 0.5
CHANNELS = 2 * len(_FREQUENCIES)
_PACE_CHANNEL = 5
# In horizons.
_POWER_MEMORY, _LINK_MEMORY = 8.0, 12.0


class FilterBank(NamedTuple):
    """Resonators that each marker's velocity drives, and running statistics of its links to its neighbours."""

    responses: Float[Array, "3 markers channels"]
    """In metres: a steady velocity gives the distance of one horizon in the first half, and zero in the second."""
    power: Float[Array, "markers channels"]
    """The mean square of the whitened responses. It tells noise from motion."""
    link_mean: Float[Array, "neighbours markers"]
    link_variance: Float[Array, "neighbours markers"]
    """A taut link keeps its length, and a slack one does not."""
    age: Float[Array, " markers"]
    """In horizons, as is the usual interval between frames."""
    interval: Float[Array, " markers"]

    @classmethod
    def blank(cls, markers: int) -> "FilterBank":
        links = jnp.zeros((NEIGHBOURS, markers))
        return cls(
            responses=jnp.zeros((3, markers, CHANNELS)),
            power=jnp.zeros((markers, CHANNELS)),
            link_mean=links,
            link_variance=links,
            age=jnp.zeros(markers),
            interval=jnp.zeros(markers),
        )

    def pace(self) -> Points:
        """The distance that a horizon would cover at the present velocity."""
        return self.responses[..., _PACE_CHANNEL]

    def borrowing(self, markers: Bool[Array, " markers"], neighbours: Neighbours) -> "FilterBank":
        """These markers take on their neighbours' past."""

        def borrowed() -> tuple[Array, Array]:
            responses, power = self.responses[:, neighbours].mean(axis=1), self.power[neighbours].mean(axis=0)
            return choose(markers[:, None], (responses, power), (self.responses, self.power))

        responses, power = rarely(markers.any(), borrowed, (self.responses, self.power))
        return self._replace(responses=responses, power=power)

    @full_precision
    def after(
        self,
        positions: Points,
        moves: Points,
        step: Scalar,
        neighbours: Neighbours,
        whitening: Float[Array, "channels channels"],
    ) -> "FilterBank":
        """The markers came to `positions` by `moves` at a steady speed, in `step` horizons."""
        step = jnp.maximum(step, 1e-3)
        angle = as_floats(_FREQUENCIES) * step
        cosine, sine = (jnp.exp(-_DAMPING * angle) * part(angle) for part in (jnp.cos, jnp.sin))
        speed = (moves / step)[..., None]
        real, imaginary = jnp.split(self.responses, 2, axis=-1)
        responses = jnp.concatenate(
            [speed + cosine * (real - speed) - sine * imaginary, sine * (real - speed) + cosine * imaginary], axis=-1
        )
        age, whitened = self.age + step, responses @ whitening
        fast, slow = (jnp.minimum(step / jnp.minimum(age, memory), 1) for memory in (_POWER_MEMORY, _LINK_MEMORY))
        change = norm3(links(positions, neighbours)) - self.link_mean
        return FilterBank(
            responses=responses,
            power=self.power + fast[:, None] * (dot3(whitened, whitened) - self.power),
            link_mean=self.link_mean + slow * change,
            link_variance=(1 - slow) * (self.link_variance + slow * change**2),
            age=age,
            interval=self.interval + fast * (step - self.interval),
        )


def links(positions: Points, neighbours: Neighbours) -> Float[Array, "3 neighbours markers"]:
    return positions[:, neighbours] - positions[:, None]
