"""How the forces that the cloth model does not explain carry on."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.model import Cloth
from jaxsar.core.numerics import Scalar, as_floats, require_positive, require_shape

BetweenNodes = Float[Array, "nodes nodes"]


class UnknownForces(eqx.Module):
    """A tracker's model of the forces that its cloth does not explain, such as gusts or a hand on a pin.

    Each node has an unknown acceleration `a` in the filter's state. With the nodes' velocities `v`, and apart from
    noise, `da/dt = -fade_rate a - restoring v + force_coupling @ a + velocity_coupling @ v` on each axis.
    """

    fade_rate: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    """The rate at which each node's unknown acceleration fades, in 1/s."""
    restoring: Float[Array, " nodes"] = eqx.field(converter=as_floats)
    """The squared angular frequency with which a moving node tends to swing back, in 1/s²."""
    force_coupling: BetweenNodes = eqx.field(converter=as_floats)
    """How the acceleration of each column's node drives that of each row's, in 1/s, of shape `(nodes, nodes)`."""
    velocity_coupling: BetweenNodes = eqx.field(converter=as_floats)
    """How each column's velocity drives each row's acceleration, in 1/s², of shape `(nodes, nodes)`."""

    def __check_init__(self) -> None:
        count = len(self.fade_rate)
        require_positive("fade_rate", self.fade_rate)
        require_shape("restoring", self.restoring, count)
        require_shape("force_coupling", self.force_coupling, count, count)
        require_shape("velocity_coupling", self.velocity_coupling, count, count)

    @classmethod
    def guess(cls, cloth: Cloth) -> Self:
        """Return the default model, in which accelerations fade in 0.5 s, swing back gently and are not coupled.

        Args:
            cloth: The cloth, which gives the number of nodes.
        """
        count = cloth.mesh.node_count
        return cls(np.full(count, 2.0), np.full(count, 2.0), np.zeros((count, count)), np.zeros((count, count)))

    def step_matrices(self, dt: Scalar) -> tuple[BetweenNodes, BetweenNodes]:
        """Return the matrices on the velocities and on the accelerations that give the next accelerations.

        Args:
            dt: The length of the step, in seconds.
        """
        faded, own = -jnp.expm1(-self.fade_rate * dt), jnp.eye(len(self.fade_rate), dtype=self.fade_rate.dtype)
        span = (faded / self.fade_rate)[:, None]
        return span * (self.velocity_coupling - own * self.restoring), own * (1 - faded) + span * self.force_coupling
