"""Run a cloth forward in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.integrators import ImplicitMidpoint, Integrator
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.compilation import tuned_jit
from jaxsar.numerics import Scalar, as_floats, require_count, require_positive, require_shape


class Trajectory(NamedTuple):
    """The state after each frame. The starting state is not among them."""

    positions: Float[Array, "frames nodes 3"]
    velocities: Float[Array, "frames nodes 3"]
    times: Float[Array, " frames"]
    ok: Bool[Array, " frames"]
    """False where a step of that frame failed."""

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
) -> Trajectory:
    """Simulate frames `dt` apart, each in `substeps` steps, by `ImplicitMidpoint` and from rest unless told."""
    require_count("frames", frames, 100_000_000)
    require_count("substeps", substeps, 100_000)
    require_positive("dt", dt)
    start = cloth.at_rest() if start is None else ClothState(*map(as_floats, start))
    require_shape("the starting positions", start.positions, *cloth.rest_positions.shape)
    require_shape("the starting velocities", start.velocities, *cloth.rest_positions.shape)
    return _simulate(cloth, start, as_floats(dt), integrator or ImplicitMidpoint(), frames, substeps)


@tuned_jit
def _simulate(
    cloth: Cloth, start: ClothState, dt: Scalar, integrator: Integrator, frames: int, substeps: int
) -> Trajectory:
    def substep(state: ClothState, _: None) -> tuple[ClothState, Array]:
        state, ok = integrator.step(cloth, state, dt / substeps)
        return state, ok

    # A gradient then stores one state a frame, and works the rest out again.
    @jax.checkpoint
    def frame(state: ClothState, time: Array) -> tuple[ClothState, Trajectory]:
        state, ok = jax.lax.scan(substep, state, length=substeps)
        # Summing steps would make a float32 clock drift.
        return state._replace(time=time), Trajectory(state.positions, state.velocities, time, ok.all())

    return jax.lax.scan(frame, start, start.time + dt * jnp.arange(1, frames + 1, dtype=start.time.dtype))[1]
