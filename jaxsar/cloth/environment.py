"""A cloth and its grippers as a pure step, for policies that act on what they see."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.contact.flight import Contact, Memory
from jaxsar.cloth.contact.grippers import Gripper
from jaxsar.cloth.contact.start import begun, starting_state, untangle
from jaxsar.cloth.fading import faded, smoothed
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.integrators.verlet import Verlet
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.cloth.pins import PinMotion, PinVectors
from jaxsar.core.backend import long_running_jit, tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, as_floats_or_none, is_traced, require_positive, require_shape


class Action(NamedTuple):
    """What the grippers do during one step of an `Environment`."""

    velocities: Float[Array, "grippers 3"]
    """Of each gripper, in m/s."""
    closed: Bool[Array, " grippers"]
    """Whether each is closed. One that was open takes hold of what is within its radius."""


class EnvironmentState(NamedTuple):
    """All that an `Environment` carries from one step to the next."""

    cloth: ClothState
    """The cloth's positions, velocities and time."""
    grippers: Float[Array, "grippers 3"]
    """Where the grippers are, in metres."""
    gripper_forces: Float[Array, "grippers 3"]
    """The mean force of the cloth on each gripper during the last step, in newtons."""
    obstacle_forces: Float[Array, "obstacles 3"]
    """The same for each obstacle."""
    failure: Int[Array, ""]
    """The `Failure` that has spoilt the run, or zero."""
    contact: Memory
    """What the grippers hold, and the forces of all contacts. Pass it on as it is."""


class Environment(eqx.Module):
    """A cloth whose grippers are steered step by step. `reset` and `step` work under `jit`, `vmap` and `grad`."""

    cloth: Cloth
    """The cloth, with its forces, pins and obstacles."""
    grippers: tuple[Gripper, ...] = eqx.field(converter=tuple)
    """They give the first positions, the radii and the stiffnesses. Actions take the place of their paths and times."""
    dt: float = eqx.field(static=True, default=0.05)
    """The length of a step, in seconds."""
    memory: Scalar | None = eqx.field(converter=as_floats_or_none, default=None)
    """The seconds over which the derivatives of the cloth fade, as in `simulate`. Those of the grippers do not."""
    max_pairs: int | None = eqx.field(static=True, default=None)
    """The room for pairs of parts that are near each other, as in `simulate`. It does not grow."""

    def __check_init__(self) -> None:
        if not self.grippers or any(each.motion for each in self.grippers):
            raise InputError("an environment needs at least one gripper, and its actions move them, so give no motion")
        require_positive("dt", self.dt)
        require_positive("memory", 1 if self.memory is None else self.memory)

    def reset(self, start: ClothState | None = None) -> EnvironmentState:
        """Return the first state, in which the grippers are open.

        Args:
            start: The cloth's state. The default is `cloth.at_rest()`.
        """
        start = starting_state(self.cloth, start, self.max_pairs)
        traced = is_traced((self, start, jnp.negative(0)))
        return _reset(self, start if traced else untangle(self.cloth, start), traced)

    def step(self, state: EnvironmentState, action: Action) -> EnvironmentState:
        """Return the state that is `dt` later.

        Args:
            state: The result of `reset`, or of the last step.
            action: What the grippers do meanwhile.
        """
        action = Action(as_floats(action.velocities), jnp.asarray(action.closed, bool))
        require_shape("an action's velocities", action.velocities, len(self.grippers), 3)
        require_shape("an action's closed", action.closed, len(self.grippers))
        return _step(self, state, action)


class _Steady(PinMotion):
    speed: Float[Array, "3"]
    since: Scalar

    def offset(self, time: Scalar) -> PinVectors:
        return self.speed * (time - self.since)


@tuned_jit
def _reset(world: Environment, start: ClothState, unchecked: bool) -> EnvironmentState:
    start, memory = begun(Contact(world.cloth, start, world.grippers, world.max_pairs), start, unchecked)
    places, nothing = jnp.stack([each.position for each in world.grippers]), jnp.zeros((len(world.cloth.obstacles), 3))
    return EnvironmentState(start, places, jnp.zeros_like(places), nothing, memory.failure.astype(int), memory)


@long_running_jit
def _step(world: Environment, before: EnvironmentState, action: Action) -> EnvironmentState:
    cloth, dt, time = world.cloth, as_floats(world.dt), before.cloth.time
    grippers = [
        replace(
            each, position=place, motion=_Steady(speed, time), closed=(jnp.where(closed, -jnp.inf, jnp.inf), jnp.inf)
        )
        for each, place, speed, closed in zip(world.grippers, before.grippers, *action, strict=True)
    ]
    step = Verlet().for_step(cloth, world.dt)._in_contact(Contact(cloth, before.cloth, grippers, world.max_pairs))
    (state, ok), memory = step(before.cloth, before.contact, dt, None)
    failure = jnp.maximum(jnp.where(ok, before.failure, Failure.UNSTABLE.value), memory.failure.astype(int))
    memory, forces = memory.read_forces(dt)
    on_obstacles, on_grippers = jnp.split(forces, [len(cloth.obstacles)])
    if world.memory is not None:
        state, memory = faded((smoothed(cloth, state, dt), memory), dt, world.memory)
    return EnvironmentState(state, before.grippers + dt * action.velocities, on_grippers, on_obstacles, failure, memory)
