"""The noise in a cloth's motion and in its markers."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxsar.cloth.mesh import Mesh
from jaxsar.cloth.model import Cloth
from jaxsar.filters.gaussian import Matrix, Vector, diagonal_matrix
from jaxsar.filters.polynomial import polynomial_noise
from jaxsar.numerics import Scalar, as_floats, full_precision, require_positive, require_shape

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
    """The thesis's noise: Q and R are multiples of the identity, and the start is certain."""

    process: Scalar = eqx.field(converter=as_floats, default=2000.0)
    """The variance that a second adds to every state. The thesis adds 10 in each step of 5 ms."""
    measurement: Scalar = eqx.field(converter=as_floats, default=1e-3)

    def __check_init__(self) -> None:
        require_positive("the process noise", self.process, or_zero=True)
        require_positive("the measurement noise", self.measurement)

    def matrices(self, mesh: Mesh, nodes: Nodes, parts: int) -> NoiseMatrices:
        size = 3 * len(nodes)
        return NoiseMatrices(
            jnp.zeros(parts * size), self.measurement * jnp.eye(size), jnp.full(parts * size, self.process)
        )


class NodeNoise(eqx.Module):
    """A sum of independent random fields on the nodes, each smooth over its own reach."""

    scale: Float[Array, "fields nodes"] = eqx.field(converter=as_floats)
    """The standard deviation of each field at each node."""
    reach: Float[Array, " fields"] = eqx.field(converter=as_floats)
    """In node spacings. Zero makes the nodes independent."""
    axes: Float[Array, "fields 3"] = eqx.field(converter=as_floats)
    """A factor on the standard deviation along x, y and z."""

    def __check_init__(self) -> None:
        require_shape("the noise's reach", self.reach, len(self.scale))
        require_shape("the noise's axes", self.axes, len(self.scale), 3)
        for name in ("scale", "reach", "axes"):
            require_positive(f"the noise's {name}", getattr(self, name), or_zero=True)

    @classmethod
    def mixed(cls, cloth: Cloth, free: tuple[float, float, float], pinned: tuple[float, float, float]) -> Self:
        """Three fields, with these deviations: each node's own, one shared with neighbours, and a wide one."""
        return cls(np.where(cloth.is_free, np.c_[list(free)], np.c_[list(pinned)]), [0.0, 1.5, 4.0], np.ones((3, 3)))

    @full_precision
    def covariance(self, mesh: Mesh, nodes: Nodes) -> NodeMatrix:
        require_shape("the noise's scale", self.scale, len(self.reach), mesh.node_count)
        # Blurred white noise has a valid covariance for any distances, which a bell curve of them has not.
        blur = jnp.exp(-(mesh.hops[nodes] ** 2) / (self.reach[:, None, None] ** 2 + 1e-3))
        blur = blur * (self.scale[:, nodes] / jnp.linalg.norm(blur, axis=-1))[..., None]
        return block_diag(*jnp.tensordot(self.axes.T**2, blur @ blur.mT, axes=1))


class ClothNoise(Noise):
    """Noise that is correlated from node to node, and scales with the time step."""

    marker: NodeNoise
    """Of a measurement, in m."""
    position: NodeNoise
    """Like the next two, a random walk: in m, m/s and m/s^2 for each square root of a second."""
    velocity: NodeNoise
    acceleration: NodeNoise
    """Drives the unknown forces."""

    @classmethod
    def guess(cls, cloth: Cloth, marker: float = 5e-4, agility: float = 5.0, pin_agility: float = 2.0) -> Self:
        """From the markers' deviation in metres, and how fast the accelerations of free and pinned nodes wander."""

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
