"""Keeps the derivatives of chaotic motion from exploding. No value changes here."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.cloth.materials.elasticity import pulls
from jaxsar.cloth.meshes.stencil import stencils
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.core.numerics import Scalar, as_floats, total

_Tree = TypeVar("_Tree")
_MIXING = 15.0  # 1/s; the rate at which each neighbour draws the derivative of a node's velocity towards its own


def faded(tree: _Tree, dt: Scalar, memory: Scalar) -> _Tree:
    share = jnp.exp(-dt / memory)
    return jax.tree.map(lambda value, fixed: fixed + share * (value - fixed), tree, jax.lax.stop_gradient(tree))


def smoothed(cloth: Cloth, state: ClothState, dt: Scalar) -> ClothState:
    """Chaos grows fastest in the finest wrinkles. A viscosity that only derivatives feel stills those alone."""
    mesh, fixed = cloth.mesh, jax.lax.stop_gradient(state.velocities)
    neighbours = np.bincount(mesh.edges.ravel(), minlength=mesh.node_count)
    share = jnp.minimum(_MIXING * dt, as_floats(cloth.is_free / (neighbours + 2)))
    change = (state.velocities - fixed).T
    change += share * total(pulls(part, as_floats(part.used), change) for part in stencils(mesh.node_count, mesh.edges))
    return state._replace(velocities=fixed + change.T)
