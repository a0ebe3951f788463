"""The noise in a cloth's motion and in its markers."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.model import Cloth
from jaxsar.core.numerics import Scalar, as_floats, full_precision, require_positive, require_shape
from jaxsar.filters.gaussian import Matrix, Vector, diagonal_matrix
from jaxsar.filters.polynomial import polynomial_noise

Nodes = Int[np.ndarray, " tracked"]
NodeMatrix = Float[Array, "3*tracked 3*tracked"]
# How little is known of position (m), velocity (m/s) and unknown acceleration (m/s^2) when tracking starts.
_START_DEVIATIONS = (0.01, 0.5, 3.0)


class NoiseMatrices(NamedTuple):
    """Noise worked out for one state vector, once, outside the loop over frames."""

    start_variances: Vector
    measurement: NodeMatrix
    white: Vector
    """The variance that a second adds to each state on its own."""
    densities: tuple[NodeMatrix, ...] = ()
    """The k-th drives the k-th derivative of position, and through it those before."""

    def process(self, dt: Scalar, more_white: Vector | float = 0.0) -> Matrix:
        own, parts = diagonal_matrix(dt * (self.white + more_white)), range(len(self.densities))
        if not self.densities:
            return own
        weights = [polynomial_noise(len(parts), dt, entry) for entry in parts]
        blocks = [[sum(weights[k][i, j] * self.densities[k] for k in parts[max(i, j) :]) for j in parts] for i in parts]
        return jnp.block(blocks) + own  # pyright: ignore[reportArgumentType]


class Noise(eqx.Module):
    @abc.abstractmethod
    def matrices(self, mesh: Mesh, nodes: Nodes, parts: int) -> NoiseMatrices:
        """For a state of `parts` flattened `(3, tracked)` arrays: positions, velocities and perhaps accelerations."""


class PlainNoise(Noise):
    """The simplest noise for a `ClothTracker`, which `ClothTracker.plain` uses.

    The covariances Q of the process and R of a measurement are multiples of the identity, and the starting state counts
    as certain.
    """

    process: Scalar = eqx.field(converter=as_floats, default=2000.0)
    """The variance that one second adds to every state, in its SI unit squared. The default adds 10 in 5 ms."""
    measurement: Scalar = eqx.field(converter=as_floats, default=1e-3)
    """The variance of each measured coordinate, in m²."""

    def __check_init__(self) -> None:
        require_positive("the process noise", self.process, or_zero=True)
        require_positive("the measurement noise", self.measurement)

    def matrices(self, mesh: Mesh, nodes: Nodes, parts: int) -> NoiseMatrices:
        size = 3 * len(nodes)
        return NoiseMatrices(
            jnp.zeros(parts * size), self.measurement * jnp.eye(size), jnp.full(parts * size, self.process)
        )


class NodeNoise(eqx.Module):
    """Noise on a cloth's nodes, as a sum of independent random fields that are each smooth over some reach."""

    scale: Float[Array, "fields nodes"] = eqx.field(converter=as_floats)
    """The standard deviation of each field at each node, in the unit that `ClothNoise` gives for its use."""
    reach: Float[Array, " fields"] = eqx.field(converter=as_floats)
    """The distance over which each field is smooth, in node spacings. Zero makes the nodes independent."""
    axes: Float[Array, "fields 3"] = eqx.field(converter=as_floats)
    """A factor on each field's standard deviation along x, y and z."""

    def __check_init__(self) -> None:
        require_shape("the noise's reach", self.reach, len(self.scale))
        require_shape("the noise's axes", self.axes, len(self.scale), 3)
        for name in ("scale", "reach", "axes"):
            require_positive(f"the noise's {name}", getattr(self, name), or_zero=True)

    @classmethod
    def mixed(cls, cloth: Cloth, free: tuple[float, float, float], pinned: tuple[float, float, float]) -> Self:
        """Build noise of three fields, which are each node's own, one shared with neighbours, and a wide one.

        Their reaches are 0, 1.5 and 4 node spacings, and they are alike along all axes.

        Args:
            cloth: The cloth, which tells which nodes are pinned.
            free: The standard deviations of the three fields at a free node.
            pinned: Their standard deviations at a pinned node.
        """
        return cls(np.where(cloth.is_free, np.c_[list(free)], np.c_[list(pinned)]), [0.0, 1.5, 4.0], np.ones((3, 3)))

    @full_precision
    def covariance(self, mesh: Mesh, nodes: Nodes) -> NodeMatrix:
        require_shape("the noise's scale", self.scale, len(self.reach), mesh.node_count)
        # Blurred white noise has a valid covariance for any distances, which a bell curve of them has not.
        blur = jnp.exp(-(mesh.hops[nodes] ** 2) / (self.reach[:, None, None] ** 2 + 1e-3))
        blur = blur * (self.scale[:, nodes] / jnp.linalg.norm(blur, axis=-1))[..., None]
        return block_diag(*jnp.tensordot(self.axes.T**2, blur @ blur.mT, axes=1))


class ClothNoise(Noise):
    """The default noise of a `ClothTracker`, which is correlated between nodes and scales with the time step.

    Start from `ClothNoise.guess`, and let `fit` adjust it.
    """

    marker: NodeNoise
    """The noise in a marker's measured position, in metres."""
    position: NodeNoise
    """The random walk of the positions, in metres for each square root of a second."""
    velocity: NodeNoise
    """The random walk of the velocities, in m/s for each square root of a second."""
    acceleration: NodeNoise
    """The random walk of the accelerations of `UnknownForces`, in m/s² for each square root of a second."""

    @classmethod
    def guess(cls, cloth: Cloth, marker: float = 5e-4, agility: float = 5.0, pin_agility: float = 2.0) -> Self:
        """Build a plausible noise for a cloth from three numbers.

        Args:
            cloth: The cloth, which tells which nodes are pinned.
            marker: The standard deviation of a measured coordinate, in metres.
            agility: How fast a free node's acceleration wanders, in m/s² for each square root of a second.
            pin_agility: How fast a pinned node's acceleration wanders, in the same unit.
        """

        def mixed(free: float, pinned: float) -> NodeNoise:
            return NodeNoise.mixed(cloth, (0.3 * free, 0.5 * free, 0.1 * pinned), (0.1 * pinned, 0.15 * pinned, pinned))

        small = NodeNoise.mixed(cloth, (marker, 0.3 * marker, 0.05 * marker), (marker, 0.1 * marker, 0.1 * marker))
        return cls(small, small, mixed(0.02 * agility, 0.003 * pin_agility), mixed(agility, pin_agility))

    def matrices(self, mesh: Mesh, nodes: Nodes, parts: int) -> NoiseMatrices:
        densities = tuple(
            noise.covariance(mesh, nodes) for noise in (self.position, self.velocity, self.acceleration)[:parts]
        )
        start = as_floats(np.repeat(_START_DEVIATIONS[:parts], 3 * len(nodes))) ** 2
        return NoiseMatrices(start, self.marker.covariance(mesh, nodes), 0 * start, densities)
