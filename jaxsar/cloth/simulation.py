"""Run a cloth forward in time."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.contact.elements import MOST_PAIRS, usual_room
from jaxsar.cloth.contact.flight import Contact, Memory
from jaxsar.cloth.contact.grippers import Gripper
from jaxsar.cloth.contact.start import begun, starting_state, untangle
from jaxsar.cloth.fading import faded, smoothed
from jaxsar.cloth.failures import Failure
from jaxsar.cloth.guide import Guide, Pull
from jaxsar.cloth.integrators.audit import Audit
from jaxsar.cloth.integrators.implicit import BackwardEuler, Integrator, Stepper
from jaxsar.cloth.integrators.verlet import Verlet
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.backend import long_running_jit
from jaxsar.core.errors import InputError
from jaxsar.core.loops import is_loop
from jaxsar.core.numerics import (
    Scalar,
    as_floats,
    as_floats_or_none,
    is_traced,
    require_count,
    require_positive,
)
from jaxsar.core.origins import ZERO

_Carry = tuple[ClothState, Memory | None, Audit | None, Pull | None]
_GUIDED_MEMORY = 0.02
_GROWTH = 4


class Trajectory(NamedTuple):
    """The result of `simulate`, which holds the state after each frame but not the starting state."""

    positions: Float[Array, "frames nodes 3"]
    """The positions of the nodes, in metres from the cloth's `origin`."""
    velocities: Float[Array, "frames nodes 3"]
    """The velocities of the nodes, in m/s."""
    times: Float[Array, " frames"]
    """The time at the end of each frame, in seconds."""
    ok: Bool[Array, " frames"]
    """False for each frame that cannot be trusted."""
    failure: Int[Array, " frames"] | None = None
    """For each frame, the `Failure` that says why, or zero."""
    obstacle_forces: Float[Array, "frames obstacles 3"] | None = None
    """The mean force of the cloth on each obstacle during each frame, in newtons."""
    gripper_forces: Float[Array, "frames grippers 3"] | None = None
    """The mean force of the cloth on each gripper during each frame, in newtons."""

    def __repr__(self) -> str:
        return f"Trajectory(positions and velocities of shape {getattr(self.positions, 'shape', None)}, times, ok)"


def simulate(
    cloth: Cloth,
    frames: int,
    dt: Scalar = 0.01,
    *,
    substeps: int = 1,
    integrator: Integrator | None = None,
    start: ClothState | None = None,
    guide: Guide | None = None,
    memory: Scalar | None = None,
    grippers: Sequence[Gripper] = (),
    max_pairs: int | None = None,
) -> Trajectory:
    """Simulate a cloth for a number of frames. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    A numerical failure raises no error, so check the result's `ok`. Its `failure` says why.

    Args:
        cloth: The cloth, with its forces, pins and obstacles.
        frames: The number of frames to compute.
        dt: The time between frames, in seconds.
        substeps: The number of equal steps that the integrator takes in each frame. `Verlet` divides its steps further
            by itself, so it needs only one.
        integrator: The method that takes the steps. The default is `Verlet()`. In float64, and not under `jit`,
            `vmap` or `grad`, a cloth that is too stiff for that gets `BackwardEuler()`.
        start: The state from which to start. The default is `cloth.at_rest()`.
        guide: It holds the cloth near a recording, for a fit to motion that is chaotic.
        memory: The seconds over which derivatives fade, which keeps those of chaotic motion from exploding. Those of
            the finest wrinkles fade sooner, and the motion itself does not change. By default derivatives are exact
            or, with a guide, fade over 0.02 s.
        grippers: The hands that take hold of the cloth and let it go.
        max_pairs: The room for pairs of parts that are near each other, in self-collision and on meshes. The default
            is 48 for each node and 8 for each vertex of a mesh, and grows unless under `jit`, `vmap` or `grad`.

    Raises:
        InputError: An argument is out of range, or the cloth starts too deep in an obstacle or in itself.
    """
    require_count("frames", frames, 100_000_000)
    require_count("substeps", substeps, 100_000)
    require_positive("dt", dt)
    if cloth.origin != ZERO:
        warnings.warn(
            f"float32 cannot hold this cloth's positions, so its states count from its origin, {cloth.origin}.",
            stacklevel=2,
        )
    start = starting_state(cloth, start, max_pairs)
    # Under a caller's jit even a new constant is traced.
    traced = is_traced((cloth, start, dt, grippers, guide, memory, jnp.negative(0)))
    start = start if traced else untangle(cloth, start)
    if guide is not None:
        memory = _GUIDED_MEMORY if memory is None else memory
        if {jnp.shape(each)[:1] for each in jax.tree.leaves(guide.recording)} != {(frames,)}:
            raise InputError(f"the guide's recording must be arrays with one row for each of the {frames} frames")
    if memory is not None:
        require_positive("memory", memory)
    aids = guide, as_floats_or_none(memory), tuple(grippers)

    def run(method: Integrator) -> Trajectory:
        method = method if is_traced(dt) else method.for_step(cloth, float(dt) / substeps)
        room = max_pairs or usual_room(cloth)
        while True:
            path = _simulate(cloth, start, as_floats(dt), method, frames, substeps, *aids, room, traced)
            may_grow = not (traced or max_pairs) and 0 < _GROWTH * room <= MOST_PAIRS
            if not may_grow or np.asarray(path.failure)[-1] != Failure.TOO_MANY_PAIRS:
                return path
            room *= _GROWTH

    path = run(integrator or Verlet())
    # Verlet refuses a cloth, at no cost, at about the stiffness from which implicit steps are faster. Their matrix is
    # then too ill-conditioned for float32.
    may_change = integrator is None and not traced and start.positions.dtype == np.float64
    if may_change and np.asarray(path.failure)[0] == Failure.UNSTABLE and (implicit := run(BackwardEuler())).ok[0]:
        warnings.warn("this cloth is too stiff for Verlet, so backward Euler moves it, and damps it.", stacklevel=2)
        return implicit
    return path


@long_running_jit
def _simulate(
    cloth: Cloth,
    start: ClothState,
    dt: Scalar,
    integrator: Integrator,
    frames: int,
    substeps: int,
    guide: Guide | None,
    memory: Scalar | None,
    grippers: tuple[Gripper, ...],
    room: int,
    unchecked: bool,
) -> Trajectory:
    contact = Contact.of(cloth, start, grippers, room)
    start, touching = begun(contact, start, unchecked) if contact else (start, None)
    step: Any = integrator._in_contact(contact) if contact else _remembering(integrator.stepper(cloth))

    def substep(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        (before, touched, audit, pull), sound = carry, True
        (state, ok), touching = step(before, touched, dt / substeps, pull and pull.push)
        if audit is not None:
            # The audit follows a straight line under the forces alone. Contact divides a step, and corrects its end.
            free = touched.is_idle & touching.is_idle if touched else True
            audit, sound = audit.after(cloth, before, state, free)
        return (state, touching, audit, pull), ok & sound

    # A gradient then stores a few states a frame, and works the rest out again.
    @functools.partial(jax.checkpoint, policy=is_loop, prevent_cse=False)
    def frame(carry: _Carry, row: tuple[Array, Any]) -> tuple[_Carry, Trajectory]:
        (state, touching, audit, pull), oks = jax.lax.scan(substep, carry, length=substeps)
        (time, recorded), ok = row, oks.all()
        failure, forces = jnp.where(ok, 0, Failure.UNSTABLE.value), jnp.zeros((0, 3))
        if touching:
            failure = jnp.maximum(failure, touching.failure.astype(int))
            touching, forces = touching.read_forces(dt)
        result = Trajectory(
            state.positions, state.velocities, time, ok, failure, *jnp.split(forces, [len(cloth.obstacles)])
        )
        if guide is not None and pull is not None:
            pull = guide._pull(cloth, pull, state.positions, recorded, dt)
        if memory is not None:
            state, touching, pull = faded((smoothed(cloth, state, dt), touching, pull), dt, memory)
        # Summing steps would make a float32 clock drift.
        return (state._replace(time=time), touching, audit, pull), result

    # These do work that the audit would not see.
    driven = guide or grippers or any(each._moves for each in cloth.obstacles)
    audit = Audit.of(cloth) if integrator._needs_audit(cloth) and not driven else None
    first = start, touching, audit, guide and Pull.none(cloth)
    times = start.time + dt * jnp.arange(1, frames + 1, dtype=start.time.dtype)
    return jax.lax.scan(frame, first, (times, guide and guide.recording))[1]


def _remembering(step: Stepper) -> Any:
    return lambda state, nothing, dt, push: (step(state, dt, push), nothing)
