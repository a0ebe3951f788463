"""The law of one contact, and the rule that keeps it from being crossed.

A contact keeps its force from step to step, and each sweep corrects that by the velocity that is left over. So a load
that lasts is met exactly, and static friction does not creep.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import relu
from jaxtyping import Array, Float

from jaxsar.cloth.contact.geometry import Points, Values
from jaxsar.cloth.model import Cloth
from jaxsar.core.backend import barrier
from jaxsar.core.numerics import Field, Scalar, dot3, norm3, reciprocal

FAINT = 1.0  # m/s²; a contact that presses less takes a smaller share of its nodes' mass
_PIN_GIVE = 0.1  # of a free node's; a contact beside a pin would otherwise have endless leverage on the next node
_RECOVERY = 100.0  # 1/s; how quickly an overlap is undone
_RECOVERY_A_STEP = 0.2
_FIRM = 5000.0  # m/s²; half squeezes a cushion, and is 1 kPa on a fabric of 200 g/m²
_SQUEEZE = 0.7  # the share of its cushion that a contact gives up under an endless load
_CRUSHED = 0.003  # the share of its cushion at which a contact that still closes has failed


class Push(NamedTuple):
    """What one kind of contact does."""

    forces: Field
    loads: Float[Array, "things 3"]
    """The force on each obstacle and then on each gripper."""


class Touch(NamedTuple):
    """Places at which two things may touch."""

    normal: Points
    gap: Values
    """It is zero where the cushion begins."""
    cushion: Values | Scalar
    """The overlap at which they would cross."""
    friction: Values | Scalar
    lightness: Values
    """The acceleration that a unit of force gives, if no other contact shares its nodes."""

    def corrected(self, force: Points, velocity: Points, mass: Values, dt: Scalar, ahead: Scalar) -> Points:
        """The force that closes no more than the gap in the time `ahead`, within Coulomb's cone.

        `mass` is what the contact may count on moving. Contacts split the mass of a node that they share (Tonge et
        al., "Mass splitting for jitter-free parallel rigid body simulation", 2012), so they cannot overshoot together.
        """
        # The shares only set how quickly the sweeps converge, and their derivatives would feed on rounding.
        mass = jax.lax.stop_gradient(mass)
        pressure, parting = barrier((dot3(force, self.normal), dot3(velocity, self.normal)))
        rate, load = jnp.minimum(_RECOVERY, _RECOVERY_A_STEP / dt), relu(pressure)
        give = _SQUEEZE * self.cushion * self.lightness * reciprocal(load * self.lightness + _FIRM)
        spare = parting + jnp.maximum(self.gap, 0) / ahead + rate * (jnp.minimum(self.gap, 0) + give * load)
        # Only blows get past the squeeze, and what they leave must be undone before the next.
        danger = jnp.clip((-self.gap / self.cushion - _SQUEEZE) / (1 - _SQUEEZE), 0, 1)
        spare -= _RECOVERY_A_STEP * danger * self.cushion / dt
        # Most contacts sit at exactly zero, where `maximum` would have half a derivative.
        pressing = barrier(relu(pressure - spare * mass * reciprocal(dt + rate * give * mass)))
        holding = barrier(force - pressure * self.normal - mass / dt * (velocity - parting * self.normal))
        grip = barrier(jnp.minimum(self.friction * pressing / norm3(holding), 1))
        return barrier(pressing * self.normal + grip * holding)


def give_of(cloth: Cloth) -> Float[Array, " nodes"]:
    """One over the mass that contacts take each node to have."""
    return jnp.where(cloth.is_free, 1, _PIN_GIVE) / cloth.node_mass


def urgency(clearance: Values, cushion: Values | Scalar, heights: Sequence[Values], speeds: Sequence[Values]) -> Values:
    """One over the time for which corners at these heights above a parting plane may close on it at these speeds.

    Two convex parts that stay on their own sides of a plane cannot meet. They may use less and less of what is left,
    which leaves many sweeps in which to stop them. It is endless where they are crushed.
    """
    floor = jnp.minimum(clearance * (1 - clearance / (2 * cushion)), cushion / 2)
    floor = jnp.where(clearance > cushion, cushion / 2, floor)
    most = jnp.zeros_like(clearance)
    for height, speed in zip(heights, speeds, strict=True):
        most = jnp.maximum(most, speed / jnp.maximum(jnp.maximum(height, clearance) - floor, 1e-12))
    return jnp.where(clearance < _CRUSHED * cushion, jnp.inf, most)
