"""A cloth as a state-space model, with the short cuts that make its filters fast."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsar.cloth.forces import GRAVITY, Gravity
from jaxsar.cloth.integrators.implicit import Integrator, LinearlyImplicit
from jaxsar.cloth.integrators.jacobians import step_with_jacobian
from jaxsar.cloth.integrators.solvers import SharedInverse
from jaxsar.cloth.materials.springs import Fabric, Hooke
from jaxsar.cloth.model import ClothState, NodeVectors
from jaxsar.core.backend import joined
from jaxsar.core.linalg import invert
from jaxsar.core.numerics import Scalar, full_precision
from jaxsar.filters.gaussian import Gaussian, Matrix, Vector, diagonal, guarded
from jaxsar.filters.interface import Filter
from jaxsar.filters.kalman import ExtendedKalman
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.tracking.models.markers import Blocks, Flags, MarkerModel, PerMarker, Points
from jaxsar.tracking.models.noise import NoiseMatrices
from jaxsar.tracking.models.unknown_forces import UnknownForces

_MIN_NODES_FOR_BLOCKS = 30
_MAX_MEAN_ACCELERATION = 10 * GRAVITY  # m/s²; a forecast that needs more has blown up
_HIDDEN_VAGUENESS = 100  # the factor on the starting variance of a marker that the first frame did not show


class ClothDynamics(MarkerModel, StateSpaceModel):
    """`ClothTracker.dynamics` builds one, for use with `run_filter` and `smooth` too."""

    integrator: Integrator
    noise: NoiseMatrices
    unknown_forces: UnknownForces | None
    explicit_jacobian: bool = eqx.field(static=True, default=False)
    """Give the EKF `I + dt J`, where J is the Jacobian of the state's rate of change, not the step's derivative."""
    frozen_jacobian: bool = eqx.field(static=True, default=False)
    """Let no gradient pass through the EKF's Jacobian, which halves the cost of a fit."""
    extra_noise: Float[Array, " tracked"] | None = None
    """In each node's unknown acceleration, as a share of the mean."""

    @property
    def parts(self) -> int:
        return 2 if self.unknown_forces is None else 3

    @property
    def observes_leading_states(self) -> bool:
        return True

    @property
    def _one_solve(self) -> LinearlyImplicit | None:
        """The integrator, if its step is one linear solve, on which the short cuts rest."""
        linear = isinstance(self.integrator, LinearlyImplicit) and self.cloth.material is None
        return cast(LinearlyImplicit, self.integrator) if linear else None

    @property
    def linear_states(self) -> int:
        if (integrator := self._one_solve) is None:
            return 0
        # Velocities enter linearly too, if they move no probe and nothing curves with them.
        law, forces = type(self.cloth.law), {type(force) for force in self.cloth.forces}
        velocities_too = integrator.lead == 0 and law in (Hooke, Fabric) and forces <= {Gravity}
        return (self.parts - (1 if velocities_too else 2)) * 3 * len(self.nodes)

    def observe(self, state: Vector) -> Measurement:
        return self.positions(state).ravel()

    def measurement_noise(self) -> MeasurementMatrix:
        return self.noise.measurement

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        if self.extra_noise is None:
            return self.noise.process(dt)
        usual = (diagonal(self.noise.densities[-1]) if self.noise.densities else self.noise.white).mean()
        extra = jnp.tile(jax.lax.stop_gradient(usual) * self.extra_noise, 3)
        return self.noise.process(dt, jnp.pad(extra, (2 * len(extra), 0)))

    def with_extra_noise(self, shares: PerMarker) -> Self:
        return self if self.unknown_forces is None else replace(self, extra_noise=shares)

    def start(self, positions: Points, seen: Flags) -> Gaussian:
        variances = self.noise.start_variances
        rest = len(variances) - positions.size
        vagueness = jnp.pad(jnp.tile(jnp.where(seen, 1, _HIDDEN_VAGUENESS), 3), (0, rest), constant_values=1)
        covariance = jnp.eye(len(variances), dtype=variances.dtype) * (variances * vagueness)
        return Gaussian(jnp.pad(positions.ravel(), (0, rest)), covariance)

    def spread(self, belief: Gaussian) -> Blocks:
        count = 3 * len(self.nodes)
        return _marker_blocks(belief.covariance[:count, :count] + self.noise.measurement)

    def reading_noise(self, belief: Gaussian, extra: Blocks) -> MeasurementMatrix:
        markers = extra.shape[-1]
        return self.noise.measurement + jnp.repeat(extra.reshape(3, -1), markers, axis=0) * _same_marker(markers)

    def forecast(self, mean: Vector, time: Scalar, horizon: Scalar, steps: int) -> NodeVectors:
        """Integrate the mean. A marker whose path blows up keeps its velocity instead."""
        end = self.integrate(mean, time, horizon, steps)
        start, positions = self.unpack(mean, time)[0], self.unpack(end, time + horizon)[0].positions
        straight = start.positions + horizon * start.velocities
        plausible = jnp.square(positions - straight).sum(axis=-1) <= (_MAX_MEAN_ACCELERATION * horizon**2 / 2) ** 2
        return jnp.where(plausible[:, None], positions, straight)

    def forecast_covariance(
        self, filter: Filter, belief: Gaussian, time: Scalar, horizon: Scalar, steps: int
    ) -> Float[Array, "nodes 3 3"]:
        """Carry the covariance along the mean's path, to first order whatever the filter."""
        dt, count = horizon / steps, 3 * len(self.nodes)
        times = time + dt * jnp.arange(steps)
        end, _ = jax.lax.scan(lambda at, now: (ExtendedKalman().predict(self, at, dt, now), None), belief, times)
        return jnp.moveaxis(self.on_all_nodes(_marker_blocks(end.covariance[:count, :count]), 0.0), -1, 0)

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        start, push = self.unpack(state, time)
        return self._pack(start, push, self.integrator._guess(self.cloth, start, dt, push), dt)

    def integrate(self, state: Vector, time: Scalar, span: Scalar, steps: int) -> Vector:
        """`transition` over a span, in equal steps."""
        dt = span / steps
        return jax.lax.scan(lambda at, now: (self.transition(at, now, dt), None), state, time + dt * jnp.arange(steps))[
            0
        ]

    def transition_near(self, centre: Vector, time: Scalar, dt: Scalar) -> Callable[[Vector], Vector]:
        """Factorise at the centre alone. Each point then iterates to the solution of its own system."""
        if (integrator := self._one_solve) is None:
            return super().transition_near(centre, time, dt)
        start, push = self.unpack(centre, time)
        matrix = integrator.system(self.cloth, start, dt, push).matrix
        solver = SharedInverse(invert(jax.lax.stop_gradient(matrix.dense())))
        nearby = replace(self, integrator=replace(integrator, solver=solver))
        return lambda state: nearby.transition(state, time, dt)

    def transition_with_jacobian(self, state: Vector, time: Scalar, dt: Scalar) -> tuple[Vector, Matrix]:
        if not self.frozen_jacobian:
            return self._with_jacobian(state, time, dt)
        frozen, frozen_state = jax.lax.stop_gradient((self, state))
        return self.transition(state, time, dt), frozen._with_jacobian(frozen_state, time, dt)[1]

    def transform_covariance(self, jacobian: Matrix, covariance: Matrix, dt: Scalar) -> Matrix:
        """New positions are old ones plus a blend of old and new velocities, so their rows need no product."""
        if self.explicit_jacobian or not isinstance(self.integrator, LinearlyImplicit) or self.cloth.pin_motion:
            return super().transform_covariance(jacobian, covariance, dt)
        size, implicitness = 3 * len(self.nodes), self.integrator.implicitness
        new, old = implicitness * dt, (1 - implicitness) * dt

        def coasted(rows: Array) -> Array:
            return rows[:, :size] if implicitness == 1 else rows[:, :size] + old * rows[:, size : 2 * size]

        variances = diagonal(covariance)
        driven = self._lower_rows_times(jacobian, covariance)
        # Joined from parts, the transpose is stored. XLA's product with a transposed right side is twice as slow.
        rest = self._lower_rows_times(
            jacobian, jnp.concatenate([part.T for part in jnp.split(driven, self.parts, axis=1)])
        )
        cross = coasted(driven) + new * rest[:, :size]
        own = coasted(covariance[:size]) + old * coasted(covariance[size : 2 * size])
        own = guarded(own + new * (2 * cross[:size] - new * rest[:size, :size]), variances[:size])
        return joined([joined([own, cross.T], 1), joined([cross, guarded(rest, variances[size:])], 1)])

    def _lower_rows_times(
        self, jacobian: Matrix, matrix: Float[Array, "state columns"]
    ) -> Float[Array, "rows columns"]:
        """The rows of the unknown forces are the same for each axis, and mostly zero. That pays on a large cloth."""
        count = len(self.nodes)
        size = 3 * count
        if self.unknown_forces is None or count < _MIN_NODES_FOR_BLOCKS:
            return jacobian[size:] @ matrix
        blocks = [jacobian[2 * size : 2 * size + count, part * size : part * size + count] for part in (1, 2)]
        rows = matrix.reshape(3, 3, count, -1)
        forces = [blocks[0] @ rows[1, axis] + blocks[1] @ rows[2, axis] for axis in range(3)]
        return jnp.concatenate([jacobian[size : 2 * size] @ matrix, *forces])

    def _with_jacobian(self, state: Vector, time: Scalar, dt: Scalar) -> tuple[Vector, Matrix]:
        if self.explicit_jacobian:
            return self.transition(state, time, dt), jax.jacfwd(self._explicit_step)(state, time, dt)
        if (integrator := self._one_solve) is None or self.cloth.pin_motion is not None:
            return super().transition_with_jacobian(state, time, dt)
        start, push = self.unpack(state, time)
        end, by_forces = step_with_jacobian(integrator, self.cloth, start, dt, push, self.moving_pins)
        size, span = len(by_forces), integrator.implicitness * dt

        def part(index: int) -> Float[Array, "3*tracked state"]:
            return jnp.eye(size, len(state), k=index * size, dtype=state.dtype)

        change = by_forces + dt * part(2)
        rows = [part(0) + dt * part(1) + span * change, part(1) + change]
        if self.unknown_forces is not None:
            blocks = (block_diag(*[matrix] * 3) for matrix in self._force_matrices(self.unknown_forces, dt))
            rows.append(jnp.concatenate([jnp.zeros((size, size), state.dtype), *blocks], axis=1))
        return self._pack(start, push, end, dt), jnp.concatenate(rows)

    def _explicit_step(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        start, push = self.unpack(state, time)
        velocities = start.velocities + dt * self.cloth.accelerations(start, push)
        return self._pack(start, push, ClothState(start.positions + dt * start.velocities, velocities, start.time), dt)

    def _force_matrices(self, forces: UnknownForces, dt: Scalar) -> list[Float[Array, "tracked tracked"]]:
        return [
            matrix if self.moving_pins else matrix[np.ix_(self.nodes, self.nodes)]
            for matrix in forces.step_matrices(dt)
        ]

    @full_precision
    def _pack(self, start: ClothState, push: NodeVectors | None, end: ClothState, dt: Scalar) -> Vector:
        parts = [self.tracked(end.positions.T), self.tracked(end.velocities.T)]
        if self.unknown_forces is not None and push is not None:
            from_velocity, from_push = self._force_matrices(self.unknown_forces, dt)
            parts.append(self.tracked(start.velocities.T) @ from_velocity.T + self.tracked(push.T) @ from_push.T)
        return joined([part.ravel() for part in parts])


@full_precision
def _marker_blocks(covariance: MeasurementMatrix) -> Blocks:
    markers = len(covariance) // 3
    sum_by_axis = np.kron(np.eye(3), np.ones((1, markers))).astype(np.float32)
    return jnp.matmul(sum_by_axis, covariance * _same_marker(markers)).reshape(3, 3, -1)


def _same_marker(markers: int) -> Float[np.ndarray, "3*markers 3*markers"]:
    return np.kron(np.ones((3, 3)), np.eye(markers)).astype(np.float32)
