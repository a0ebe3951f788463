"""How far a simulation strays from a recorded path, by single or multiple shooting.

The cost is the sum, over frames and free nodes, of `exp(alpha t)` times the squared distance from the simulated
position to the recorded one.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.signal import savgol_filter

from jaxsar.cloth.integrators.implicit import Integrator, Stepper
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors
from jaxsar.core.errors import InputError
from jaxsar.core.loops import is_loop, repeat
from jaxsar.core.numerics import Scalar, as_floats, choose, full_precision, require_count, require_positive
from jaxsar.core.origins import local_origin
from jaxsar.fitting.parameters import Changes, Parameters, Rule, named_leaves
from jaxsar.takes.take import Take, bridged

MIN_FRAMES = 10
MAX_SAMPLES = 50_000_000
_SMOOTHING_FRAMES = 9


class _Rows(NamedTuple):
    """For each frame after the first."""

    targets: Float[Array, "frames nodes 3"]
    weights: Float[Array, "frames nodes"]
    before: ClothState
    """The recorded state one frame earlier, smoothed."""


class ShootingProblem(eqx.Module):
    cloth: Cloth
    integrator: Integrator
    start: ClothState
    rows: _Rows
    dt: Scalar
    parameters: Parameters
    """Over the springs or the material, and the masses. Like springs, and all nodes, share a factor."""
    substeps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, cloth: Cloth, take: Take, integrator: Integrator, substeps: int, alpha: float, start: ClothState | None
    ) -> Self:
        """The take is resampled evenly. Pins follow it, unless the cloth moves them itself."""
        require_count("substeps", substeps, 1000)
        require_positive("alpha", alpha, or_zero=True)
        if take.marker_count != cloth.mesh.node_count:
            raise InputError(
                f"{take.source} has {take.marker_count} markers, but the cloth has {cloth.mesh.node_count} nodes"
            )
        take = take.about(local_origin(take.positions, cloth.origin))
        dt = take.usual_interval()
        count = int(np.ptp(take.times) / dt + 1.001)
        if count < MIN_FRAMES or count * take.marker_count > MAX_SAMPLES or not take.seen().any(axis=0).all():
            limits = f"{MIN_FRAMES} frames or more, at most {MAX_SAMPLES:,} frames x markers"
            raise InputError(f"{take.source} needs {limits}, and every marker at some time")
        if alpha * count * dt > 50:
            raise InputError(f"with alpha = {alpha:g} only the last frames would count; lower it")
        times = dt * np.arange(count)
        measured = take.at(np.minimum(take.times[0] + times, take.times[-1]))
        seen, filled = np.isfinite(measured).all(axis=-1), bridged(take, take.times[0] + times)
        positions, velocities = (
            np.asarray(savgol_filter(filled, _SMOOTHING_FRAMES, 3, order, dt, axis=0)) for order in (0, 1)
        )
        noise = np.sqrt(np.square(filled - positions).mean(axis=(0, 2)))
        still = ~cloth.is_free & (filled.std(axis=0).max(axis=-1) <= 2 * noise + 1e-6)
        positions[:, still] = filled[:, still].mean(axis=0)
        velocities[:-1, ~cloth.is_free] = np.diff(positions[:, ~cloth.is_free], axis=0) / dt
        recorded = ClothState(*map(as_floats, (positions[:-1], velocities[:-1], times[:-1])))
        weights = np.exp(alpha * times)[:, None] * seen * cloth.is_free
        rows = _Rows(as_floats(filled[1:]), as_floats(weights[1:]), recorded)
        first = ClothState(*map(as_floats, start)) if start else jax.tree.map(lambda values: values[0], recorded)
        parameters = Parameters.of(_varied(cloth), functools.partial(_rule, cloth))
        integrator = integrator.for_step(cloth, dt / substeps)
        return cls(cloth, integrator, first, rows, as_floats(dt), parameters, substeps)

    def changed(self, changes: Changes) -> Cloth:
        if self.cloth.material is None:
            return self.cloth.scaled(*self.parameters.apply(changes, _varied(self.cloth)))
        material, node_mass = self.parameters.apply(changes, _varied(self.cloth))
        return replace(self.cloth, material=material, node_mass=node_mass)

    def cost(self, changes: Changes, restart_every: int | Array = 0) -> Float[Array, ""]:
        """With `restart_every`, the simulation is put back on the recording after that many frames each time."""
        step = self.integrator.stepper(self.changed(changes))

        # A gradient then stores one state a frame, and works the rest out again.
        @functools.partial(jax.checkpoint, policy=is_loop, prevent_cse=False)
        def frame(state: ClothState, row: tuple[Array, _Rows]) -> tuple[ClothState, Array]:
            index, rows = row
            restart = (restart_every > 0) & (index > 0) & (index % jnp.maximum(restart_every, 1) == 0)
            state, misses = self._frame(step, state, rows, restart)
            return state, jnp.square(misses).sum()

        total = jax.lax.scan(frame, self.start, (jnp.arange(len(self.rows.weights)), self.rows))[1].sum()
        return jnp.where(jnp.isfinite(total), total, jnp.inf)

    @full_precision
    def normal_equations(self, changes: Changes) -> tuple[Float[Array, "own own"], Float[Array, " own"]]:
        """J'J and J'r by each parameter's own change. The Jacobian is summed frame by frame, and never stored."""
        shared = self.parameters.shared
        count = self.parameters.size - shared

        def frame(carry: tuple, rows: _Rows) -> tuple[tuple, None]:
            state, tangents, normal, slope = carry

            def step(own: Array, state: ClothState) -> tuple[ClothState, NodeVectors]:
                cloth = self.changed(changes.at[shared:].add(own))
                return self._frame(self.integrator.stepper(cloth), state, rows, False)

            (state, misses), derivative = jax.linearize(step, jnp.zeros(count), state)
            tangents, jacobian = jax.vmap(derivative)(jnp.eye(count), tangents)
            jacobian = jacobian.reshape(count, -1)
            return (state, tangents, normal + jacobian @ jacobian.T, slope + jacobian @ misses.ravel()), None

        still = jax.tree.map(lambda values: jnp.zeros((count, *values.shape)), self.start)
        return jax.lax.scan(frame, (self.start, still, jnp.zeros((count, count)), jnp.zeros(count)), self.rows)[0][2:]

    def rms(self, cost: float) -> float:
        """The weighted RMS distance, in metres, that a cost stands for."""
        return float(np.sqrt(cost / np.sum(self.rows.weights)))

    def _frame(
        self, step: Stepper, state: ClothState, rows: _Rows, restart: bool | Array
    ) -> tuple[ClothState, NodeVectors]:
        recorded = (restart | (~self.cloth.is_free & (self.cloth.pin_motion is None)))[:, None]
        state = choose(recorded, rows.before, state)._replace(time=rows.before.time)
        state = repeat(lambda at: step(at, self.dt / self.substeps, None).state, state, self.substeps)
        return state, jnp.sqrt(rows.weights)[:, None] * (state.positions - rows.targets)


def _varied(cloth: Cloth) -> tuple:
    """The material and the masses or, for springs, the factors that `Cloth.scaled` takes."""
    if cloth.material is not None:
        return cloth.material, cloth.node_mass
    return jnp.ones_like(cloth.springs.stiffness), jnp.ones_like(cloth.springs.damping), jnp.ones_like(cloth.node_mass)


def _rule(cloth: Cloth, names: list[str], leaf: Any) -> Rule | None:
    if cloth.material is None and names != ["2"]:
        return Rule(1.0, 1.0, cloth.mesh.kinds)
    return Rule(1.0, 1.0, np.zeros(leaf.shape, int)) if _is_fitted(names, leaf) else None


def _is_fitted(names: list[str], leaf: Any) -> bool:
    """The masses stand for the density, and a factor cannot move a zero."""
    return eqx.is_inexact_array(leaf) and names[-1] != "density" and bool(np.any(leaf))


def values_of(cloth: Cloth) -> dict[str, float]:
    """By name, in the order of their own changes."""
    if cloth.material is None:
        springs = {"stiffness": cloth.springs.stiffness, "damping": cloth.springs.damping}
        ends = [f"{first}-{second}" for first, second in cloth.mesh.springs]
        arrays = [(name, ends, values) for name, values in springs.items()]
    else:
        arrays = [
            (" ".join(names), range(leaf.size) if leaf.ndim else [""], leaf)
            for names, leaf in named_leaves(cloth.material)
            if _is_fitted(names, leaf)
        ]
    return {
        f"{name} {entry}".strip(): value
        for name, entries, values in (*arrays, ("mass", range(cloth.mesh.node_count), cloth.node_mass))
        for entry, value in zip(entries, np.ravel(values).tolist(), strict=True)
    }
