"""The dense Jacobian of an implicit step, assembled from the derivatives of single springs and nodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.integrators.implicit import LinearlyImplicit
from jaxsar.cloth.integrators.matrix import assemble
from jaxsar.cloth.integrators.whole_steps import corrected
from jaxsar.cloth.materials.springs import SpringVectors
from jaxsar.cloth.model import Cloth, ClothState, NodeVectors
from jaxsar.core.linalg import invert
from jaxsar.core.numerics import Field, Scalar, dot3, full_precision

Vectors = Float[Array, "3 count"]


@full_precision
def step_with_jacobian(
    integrator: LinearlyImplicit,
    cloth: Cloth,
    state: ClothState,
    dt: Scalar,
    push: NodeVectors | None,
    with_pins: bool,
) -> tuple[ClothState, Float[Array, "3*chosen parts*3*chosen"]]:
    """Take a step, and differentiate the change of velocity that the forces cause, by the implicit function theorem.

    Rows and columns cover all nodes, or the free ones alone. The columns are positions, velocities and, if there
    is one, the push, each as a flattened `(3, chosen)` array. One factorisation serves the step and all the columns.

    It is exact for springs, and for outer forces that act on each node by its own position and velocity. It leaves
    out what an outer force takes from other nodes, such as the turning of the surface in the air's drag.
    """
    mesh, free = cloth.mesh, np.flatnonzero(cloth.is_free)
    system = integrator.system(cloth, state, dt, push)
    inverse = invert(system.matrix.dense())
    to_all = np.kron(np.eye(3), np.eye(mesh.node_count)[:, free]).astype(np.float32)
    change = system.pin_change + (to_all @ (inverse @ (system.right_side.ravel() @ to_all))).reshape(3, -1)
    probe = integrator.probe(state, dt)

    def outer_impulse(positions: Field, velocities: Field, change: Field) -> Field:
        impulse, blocks = integrator.outer_impulse(cloth, ClothState(positions.T, velocities.T, probe.time), dt)
        return impulse + dot3(blocks, change[:, None])

    def spring_impulse(offset: SpringVectors, velocity: SpringVectors, change: SpringVectors) -> SpringVectors:
        return -integrator.spring_impulse(cloth, offset, velocity, change, dt)[0]

    motion = jnp.stack([probe.positions.T, probe.velocities.T, change])
    # How the probe's position, its velocity and the change respond to the position, the velocity and the push.
    chain = jnp.array([[1, 0, 0], [integrator.lead * dt, 1, 0], [0, 0, dt]], change.dtype)[: 2 if push is None else 3]
    tangents = jnp.kron(chain, jnp.eye(3, dtype=change.dtype)).reshape(-1, 3, 3, 1)
    by_spring = _own_derivatives(spring_impulse, mesh.across_springs(motion), tangents)
    by_node = _own_derivatives(outer_impulse, motion, tangents)
    if with_pins:
        inverse = jnp.matmul(to_all, inverse)
    jacobian = inverse @ assemble(mesh, by_node, by_spring, free, np.flatnonzero(cloth.is_free | with_pins))
    return corrected(cloth, state, integrator.advance(state, dt, change), dt, guess=True)[0], jacobian


def _own_derivatives(
    function: Callable[[Vectors, Vectors, Vectors], Vectors],
    arguments: Float[Array, "3 3 count"],
    tangents: Float[Array, "tangents 3 3 1"],
) -> Float[Array, "tangents 3 count"]:
    """A few tangents serve the whole mesh, since each spring or node depends on its own arguments alone."""

    def derivative(tangent: Float[Array, "3 3 1"]) -> Vectors:
        return jax.jvp(function, tuple(arguments), tuple(jnp.broadcast_to(tangent, arguments.shape)))[1]

    return jax.vmap(derivative)(tangents)
