"""What is measured of the markers. The rest of the tracker works on a sensor's readings, whatever they are."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsar.cloth.model import Cloth
from jaxsar.core.numerics import Scalar
from jaxsar.tracking.association.assignment import labelled_matches
from jaxsar.tracking.association.matching import Association, AssociationMemory, associate

Points = Float[Array, "3 markers"]
Readings = Float[Array, "channels markers"]
Blocks = Float[Array, "channels channels markers"]
"""A covariance for each marker's own readings."""


class Sensor(eqx.Module):
    """It gives a few numbers, its channels, for each marker: three coordinates, or two for each camera."""

    @abc.abstractmethod
    def read(self, positions: Points) -> Readings:
        """The readings without noise. Those of a marker depend on its own position alone."""

    @abc.abstractmethod
    def locate(self, readings: Readings, near: Points) -> Points:
        """Positions that would give these readings, from which the filter can start. `near` settles any doubt."""

    @abc.abstractmethod
    def noise(self, of_positions: Float[Array, "3*markers 3*markers"]) -> Float[Array, "readings readings"]:
        """The covariance of the flattened readings, given the model's noise in the markers' positions."""

    @property
    def reads_positions(self) -> bool:
        """Whether `read` is the identity. An update then needs no Jacobian."""
        return False

    @property
    def is_labelled(self) -> bool:
        return True

    def associate(
        self,
        cloth: Cloth,
        memory: AssociationMemory,
        expected: Readings,
        spread: Blocks,
        points: Float[Array, "points channels"],
        dt: Scalar,
        starting: Bool[Array, ""],
    ) -> Association:
        """Which of a frame's points each marker is. Unless overridden, they come in the markers' order."""
        return Association(matches=labelled_matches(points), relabelled=jnp.zeros((), bool), memory=memory)


class MotionCapture(Sensor):
    """Positions in space, in the markers' order or, if `unlabelled`, in any number and order."""

    unlabelled: bool = eqx.field(static=True, default=False)

    def read(self, positions: Points) -> Readings:
        return positions

    def locate(self, readings: Readings, near: Points) -> Points:
        return readings

    def noise(self, of_positions: Float[Array, "3*markers 3*markers"]) -> Float[Array, "readings readings"]:
        return of_positions

    @property
    def reads_positions(self) -> bool:
        return True

    @property
    def is_labelled(self) -> bool:
        return not self.unlabelled

    def associate(
        self,
        cloth: Cloth,
        memory: AssociationMemory,
        expected: Readings,
        spread: Blocks,
        points: Float[Array, "points channels"],
        dt: Scalar,
        starting: Bool[Array, ""],
    ) -> Association:
        if self.unlabelled:
            return associate(cloth, memory, expected.T, spread, points, dt, starting)
        return super().associate(cloth, memory, expected, spread, points, dt, starting)
