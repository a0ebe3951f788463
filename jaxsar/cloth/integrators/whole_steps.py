"""Contact for an integrator whose step takes no notice of it. The cloth flies towards its end as far as it may."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsar.cloth.contact.flight import Contact, Flight, Memory
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors
from jaxsar.core.loops import repeat_while
from jaxsar.core.numerics import Scalar, as_floats, choose, norm3

_SWEEPS = 8  # before each flight of a run, which is long beside one of Verlet's
_CORRECTION = 0.02  # of a spring's length; a step is halved if contact moves a node further, which would strain it
# Doubling a step makes that correction four times as large. A pace that went up and down would shake a load loose.
_CALM = 0.1
_SLOWEST_PACE = 1 / 256
_Stepper = Callable[[ClothState, Scalar, NodeVectors | None], tuple[ClothState, Array]]


class _Progress(NamedTuple):
    state: ClothState
    memory: Memory
    left: Array
    """The share of the step."""


def unhindered(cloth: Cloth) -> Cloth:
    return replace(cloth, obstacles=(), self_collision=None)


def paced(
    contact: Contact, step: _Stepper, state: ClothState, memory: Memory, whole: Scalar, push: NodeVectors | None
) -> tuple[ClothState, Memory]:
    """One step of a run, in as many parts as contact needs."""
    allowed = _CORRECTION * contact.cloth.springs.rest_length.mean()

    def attempt(at: _Progress) -> _Progress:
        pace, known = jax.lax.stop_gradient(at.memory.pace), at.memory.push
        dt = whole * (share := jnp.minimum(pace, jax.lax.stop_gradient(at.left)))
        free, ok = step(at.state, dt, push)
        # Within the solve, the contacts' last forces would undo the strain that they have caused, and oscillate.
        kick = dt * (known.forces * contact.lightness).T
        end = free._replace(positions=free.positions + dt * kick, velocities=free.velocities + kick)
        end, flight = _flown(
            contact, at.state, at.memory._replace(impulses=at.memory.impulses + dt * known.loads), end, dt, _SWEEPS
        )
        failure, correction = (
            jnp.where(ok, flight.memory.failure, Failure.UNSTABLE),
            norm3((end.positions - free.positions).T).max(),
        )
        faster = jnp.where(correction < _CALM * allowed, jnp.minimum(2 * pace, 1), pace)
        taken = _Progress(end, flight.memory._replace(failure=failure, pace=faster), at.left - share)
        good = ((failure == 0) & (correction < allowed)) | (share <= _SLOWEST_PACE)
        return choose(good, taken, at._replace(memory=at.memory._replace(pace=share / 2)))

    end, memory, _ = repeat_while(
        lambda at: (at.left > 0) & (at.memory.failure == 0), attempt, _Progress(state, memory, as_floats(1))
    )
    return ClothState(end.positions, jnp.where(memory.failure == 0, end.velocities, 0), state.time + whole), memory


def corrected(
    cloth: Cloth, start: ClothState, end: ClothState, dt: Scalar, guess: bool = False
) -> tuple[ClothState, Bool[Array, ""]]:
    """The end of a single step, with the pins on their paths, and whether nothing was crossed.

    A filter's `guess` must take a steady time, and is better served by a crossing than by a halt.
    """
    end = cloth.place_pins(end)
    if (contact := Contact.of(cloth, start)) is None:
        return end, jnp.array(True)
    lifted, memory = contact.begin(start)
    end = end._replace(positions=end.positions + lifted.positions - start.positions)
    end, flight = _flown(contact, lifted, memory, end, dt, 1, guarded=not guess or bool(contact.pairs))
    return end._replace(
        positions=end.positions + guess * flight.left * dt * flight.velocities.T
    ), flight.memory.failure == 0


def _flown(
    contact: Contact, start: ClothState, memory: Memory, end: ClothState, dt: Scalar, sweeps: int, guarded: bool = True
) -> tuple[ClothState, Flight]:
    mean = (end.positions - start.positions) / jnp.maximum(dt, 1e-9)
    flight = contact.coast(start._replace(velocities=mean), memory, dt, sweeps, guarded)
    return ClothState(start.positions + flight.shift.T, end.velocities + flight.velocities.T - mean, end.time), flight
