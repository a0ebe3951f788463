"""The benchmark's peer: dynamax on the thesis's cloth, with an assembled matrix and a Cholesky solve in each step.

It takes only numbers from jaxsar, so agreement between the two checks the physics as well as the filters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, extended_kalman_filter, unscented_kalman_filter
from jax.scipy.linalg import cho_factor, cho_solve

import jaxsar


def backward_euler(cloth: jaxsar.Cloth, dt: float) -> Callable[[jax.Array], jax.Array]:
    """Equation (3.24), with the blocks (3.13) to (3.16) written out. The state holds the free nodes, axis by axis."""
    free, rest, springs = np.flatnonzero(cloth.is_free), cloth.rest_positions, cloth.springs
    incidence = jnp.asarray(cloth.mesh.incidence(), rest.dtype)
    of_free, mass = incidence[:, free], cloth.node_mass[free]
    pinned_offset = incidence @ (rest * ~cloth.is_free[:, None])
    pairs = (of_free[:, :, None] * of_free[:, None]).reshape(len(of_free), -1)

    def step(state: jax.Array) -> jax.Array:
        positions, velocities = state.reshape(2, 3, -1).mT
        offset, relative = of_free @ positions + pinned_offset, of_free @ velocities
        length = jnp.linalg.norm(offset, axis=1)
        unit, strain = offset / length[:, None], (1 - springs.rest_length / length)[:, None, None]
        along = unit[:, :, None] * unit[:, None]
        stiffness = springs.stiffness[:, None, None] * (strain * (jnp.eye(3) - along) + along)
        pull = springs.stiffness[:, None] * strain[:, 0] * offset + springs.damping[:, None] * relative
        pull += dt * (stiffness * relative[:, None]).sum(axis=-1)
        right_side = dt * (mass[:, None] * jnp.array([0, -9.81, 0]) - of_free.T @ pull)
        blocks = dt**2 * stiffness + dt * springs.damping[:, None, None] * jnp.eye(3)
        matrix = (blocks.reshape(-1, 9).T @ pairs).reshape(3, 3, len(free), -1).swapaxes(1, 2)
        matrix = matrix.reshape(3 * len(free), -1) + jnp.diag(jnp.tile(mass, 3))
        velocities = velocities.T.ravel() + cho_solve(cho_factor(matrix, lower=True), right_side.T.ravel())
        return jnp.concatenate([positions.T.ravel() + dt * velocities, velocities])

    return step


def dynamax_filter(
    cloth: jaxsar.Cloth, first: jaxsar.Gaussian, process: jax.Array, measurement: jax.Array, dt: float, cubature: bool
) -> Callable[[jax.Array], jax.Array]:
    """A function to jit, from measurements to filtered means. It stores no covariances."""
    parameters = ParamsNLGSSM(*first, backward_euler(cloth, dt), process, lambda x: x[: len(measurement)], measurement)

    def run(rows: jax.Array) -> jax.Array:
        if cubature:
            rule = UKFHyperParams(alpha=1.0, beta=0.0, kappa=0.0)
            return unscented_kalman_filter(parameters, rows, rule, output_fields=["filtered_means"]).filtered_means
        return extended_kalman_filter(parameters, rows, output_fields=["filtered_means"]).filtered_means

    return run
