"""Checks the steps of an integrator that does not check itself against the physics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.numerics import Scalar, as_floats, held_constant

# A step is refused if the last half second or so has made this share of the highest kinetic energy out of nothing.
_MEMORY, _TOLERANCE = 0.5, 0.3
# Motion slower than this, in m/s, is too small to judge.
_SLOW = 0.05


class Audit(NamedTuple):
    gained: Scalar
    """The joules of kinetic energy that the work of the forces does not explain."""
    peak: Scalar

    @classmethod
    def of(cls, cloth: Cloth) -> "Audit":
        return cls(as_floats(0), jax.lax.stop_gradient(cloth.node_mass).sum() * _SLOW**2 / 2)

    def after(
        self, cloth: Cloth, before: ClothState, after: ClothState, counts: Array | bool
    ) -> tuple["Audit", Bool[Array, ""]]:
        cloth, before, after = held_constant((cloth, before, after))
        mass, travel = (cloth.node_mass * cloth.is_free)[:, None], after.positions - before.positions
        dt, velocities = after.time - before.time, (before.velocities + after.velocities) / 2

        def power(share: Scalar) -> Scalar:
            state = ClothState(before.positions + share * travel, velocities, before.time + share * dt)
            return (mass * cloth.accelerations(state) * travel).sum()

        # Simpson's rule.
        work = (jax.vmap(power)(as_floats([0, 0.5, 1])) * as_floats([1, 4, 1])).sum() / 6
        first, last = ((mass * state.velocities**2).sum() / 2 for state in (before, after))
        gained = jnp.maximum(self.gained * jnp.exp(-jnp.abs(dt) / _MEMORY) + counts * (last - first - work), 0)
        audit = Audit(gained, jnp.maximum(self.peak, last))
        return audit, gained <= _TOLERANCE * audit.peak
