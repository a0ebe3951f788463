"""Run a cloth forward in time."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.contact.response import MAX_DEPTH, depths_in_obstacles, require_clear
from jaxsar.cloth.fading import faded, smoothed
from jaxsar.cloth.guide import Guide, Pull
from jaxsar.cloth.integrators.audit import Audit
from jaxsar.cloth.integrators.implicit import Integrator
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
    require_shape,
)
from jaxsar.core.origins import ZERO

_Carry = tuple[ClothState, Audit | None, Pull | None]
_GUIDED_MEMORY = 0.02


class Trajectory(NamedTuple):
    """The result of `simulate`, which holds the state after each frame but not the starting state."""

    positions: Float[Array, "frames nodes 3"]
    """The positions of the nodes, in metres from the cloth's `origin`."""
    velocities: Float[Array, "frames nodes 3"]
    """The velocities of the nodes, in m/s."""
    times: Float[Array, " frames"]
    """The time at the end of each frame, in seconds."""
    ok: Bool[Array, " frames"]
    """False where a step of that frame failed, gained energy or ended inside an obstacle, or the cloth began in one."""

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
) -> Trajectory:
    """Simulate a cloth for a number of frames. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    A numerical failure raises no error, so check the result's `ok`.

    Args:
        cloth: The cloth, with its forces, pins and obstacles.
        frames: The number of frames to compute.
        dt: The time between frames, in seconds.
        substeps: The number of equal steps that the integrator takes in each frame. `Verlet` divides its steps further
            by itself, so it needs only one.
        integrator: The method that takes the steps. The default is `Verlet()`.
        start: The state from which to start. The default is `cloth.at_rest()`.
        guide: It holds the cloth near a recording, for a fit to motion that is chaotic.
        memory: The seconds over which derivatives fade, which keeps those of chaotic motion from exploding. Those of
            the finest wrinkles fade sooner, and the motion itself does not change. By default derivatives are exact
            or, with a guide, fade over 0.02 s.

    Raises:
        InputError: An argument is out of range, or the cloth starts inside an obstacle.
    """
    require_count("frames", frames, 100_000_000)
    require_count("substeps", substeps, 100_000)
    require_positive("dt", dt)
    if cloth.origin != ZERO:
        warnings.warn(
            f"float32 cannot hold this cloth's positions, so its states count from its origin, {cloth.origin}.",
            stacklevel=2,
        )
    start = cloth.at_rest() if start is None else ClothState(*map(as_floats, start))
    require_shape("the starting positions", start.positions, *cloth.rest_positions.shape)
    require_shape("the starting velocities", start.velocities, *cloth.rest_positions.shape)
    require_clear(cloth, start)
    if guide is not None:
        memory = _GUIDED_MEMORY if memory is None else memory
        if {jnp.shape(each)[:1] for each in jax.tree.leaves(guide.recording)} != {(frames,)}:
            raise InputError(f"the guide's recording must be arrays with one row for each of the {frames} frames")
    if memory is not None:
        require_positive("memory", memory)
    integrator = integrator or Verlet()
    integrator = integrator if is_traced(dt) else integrator.for_step(cloth, float(dt) / substeps)
    return _simulate(cloth, start, as_floats(dt), integrator, frames, substeps, guide, as_floats_or_none(memory))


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
) -> Trajectory:
    step = integrator.stepper(cloth)

    def substep(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        (before, audit, pull), sound = carry, True
        state, ok = step(before, dt / substeps, pull and pull.push)
        if audit is not None:
            audit, sound = audit.after(cloth, before, state)
        return (state, audit, pull), ok & sound

    # A gradient then stores a few states a frame, and works the rest out again.
    @functools.partial(jax.checkpoint, policy=is_loop, prevent_cse=False)
    def frame(carry: _Carry, row: tuple[Array, Any]) -> tuple[_Carry, Trajectory]:
        (state, audit, pull), ok = jax.lax.scan(substep, carry, length=substeps)
        time, recorded = row
        result = Trajectory(state.positions, state.velocities, time, ok.all())
        if guide is not None and pull is not None:
            pull = guide._pull(cloth, pull, state.positions, recorded, dt)
        if memory is not None:
            state, pull = faded((smoothed(cloth, state, dt), pull), dt, memory)
        # Summing steps would make a float32 clock drift.
        return (state._replace(time=time), audit, pull), result

    # A guide does work that the audit would not see.
    first = start, None if integrator.checks_itself or guide else Audit.of(cloth), guide and Pull.none(cloth)
    times = start.time + dt * jnp.arange(1, frames + 1, dtype=start.time.dtype)
    path = jax.lax.scan(frame, first, (times, guide and guide.recording))[1]
    if not cloth.obstacles:
        return path
    # The first step lifts the cloth out, so no later check would tell.
    clear = depths_in_obstacles(cloth, start).max() <= MAX_DEPTH
    return path._replace(ok=path.ok.at[0].set(path.ok[0] & clear))
