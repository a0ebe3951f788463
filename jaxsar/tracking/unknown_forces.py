"""How the forces that the cloth model does not explain carry on."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.model import Cloth
from jaxsar.numerics import Scalar, as_floats, require_positive, require_shape

BetweenNodes = Float[Array, "nodes nodes"]


class UnknownForces(eqx.Module):
    """Each node has an unknown acceleration `a` in the filter's state: gusts, model error, or a hand on a pin.

    Apart from noise, `da/dt = -fade_rate a - restoring v + force_coupling @ a + velocity_coupling @ v` on each axis.
    """

    fade_rate: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    restoring: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    """A squared angular frequency: what moves tends to swing back."""
    force_coupling: BetweenNodes = eqx.field(converter=as_floats)
    velocity_coupling: BetweenNodes = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        count = len(self.fade_rate)
        require_positive("fade_rate", self.fade_rate)
        require_shape("restoring", self.restoring, count)
        require_shape("force_coupling", self.force_coupling, count, count)
        require_shape("velocity_coupling", self.velocity_coupling, count, count)

    @classmethod
    def guess(cls, cloth: Cloth) -> Self:
        count = cloth.mesh.node_count
        return cls(np.full(count, 2.0), np.full(count, 2.0), np.zeros((count, count)), np.zeros((count, count)))

    def step_matrices(self, dt: Scalar) -> tuple[BetweenNodes, BetweenNodes]:
        """What multiplies the velocities, and what the accelerations, to give the accelerations after `dt`."""
        faded, own = -jnp.expm1(-self.fade_rate * dt), jnp.eye(len(self.fade_rate), dtype=self.fade_rate.dtype)
        span = (faded / self.fade_rate)[:, None]
        return span * (self.velocity_coupling - own * self.restoring), own * (1 - faded) + span * self.force_coupling
