"""A cloth's outer forces during a few milliseconds of small explicit steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.cloth.forces import AirDrag, Gravity
from jaxsar.cloth.materials.elasticity import Rates
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.numerics import Field, Scalar, norm3

# A force of one's own may switch on within a step, as a floor does. Steps this many times shorter than stability
# asks for keep such a bounce within about 2 % of its energy.
_CAUTION = 8.0


class OuterForces:
    """Gravity is constant, and the air sees the surface as it lies halfway. Any other force is asked at every step."""

    def __init__(self, cloth: Cloth, state: ClothState, span: Scalar) -> None:
        self._cloth = cloth
        midway = ClothState(state.positions + span / 2 * state.velocities, state.velocities, state.time + span / 2)
        self._weight = sum(force(cloth, state).T for force in cloth.forces if type(force) is Gravity)
        self._drags = [force.frozen(cloth, midway) for force in cloth.forces if type(force) is AirDrag]
        self._own = [force for force in cloth.forces if type(force) not in (Gravity, AirDrag)]
        self.bounded = not self._own

    def __call__(self, positions: Field, velocities: Field, time: Scalar) -> Field | float:
        return sum((drag(velocities) for drag in self._drags), self._weight + self._of_own(positions, velocities, time))

    def rates(self, positions: Field, velocities: Field, time: Scalar) -> Rates:
        mass = self._cloth.node_mass
        # Drag grows with the speed, which may double within the span.
        damping = sum(2 * drag.slope(velocities) for drag in self._drags) / mass
        if self.bounded:
            return Rates(jnp.zeros_like(mass), damping)

        def slope(*tangents: Field) -> Field:
            return jax.jvp(functools.partial(self._of_own, time=time), (positions, velocities), tangents)[1]

        # Random signs also show the forces that act between nodes.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], positions.shape)
        probes = jnp.asarray(np.eye(3)[..., None] * signs, positions.dtype)
        by_position, by_velocity = (
            norm3(jnp.abs(jax.vmap(slope)(*pair)).sum(axis=0)) / mass
            for pair in ((probes, 0 * probes), (0 * probes, probes))
        )
        return Rates(_CAUTION**2 * by_position, damping + _CAUTION * by_velocity)

    def _of_own(self, positions: Field, velocities: Field, time: Scalar) -> Field | float:
        state = ClothState(positions.T, velocities.T, jnp.asarray(time, positions.dtype))
        return sum(force(self._cloth, state).T for force in self._own)
