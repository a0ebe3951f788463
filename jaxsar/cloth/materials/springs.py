"""Springs, the laws that give their tension, and the derivatives of those laws."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.core.numerics import as_floats, dot3, norm3, require_positive, require_shape

PerSpring = Float[Array, " springs"]
SpringVectors = Float[Array, "3 springs"]


class Springs(eqx.Module):
    """The parameters of a cloth's springs, each an array of shape `(springs,)` in the order of `Mesh.springs`."""

    rest_length: PerSpring = eqx.field(converter=as_floats)
    """The length at which each spring is not stretched, in metres."""
    stiffness: PerSpring = eqx.field(converter=as_floats)
    """The stiffness, in N/m."""
    damping: PerSpring = eqx.field(converter=as_floats)
    """The damping of the ends' relative motion along the spring, in N s/m."""
    transverse_damping: PerSpring = eqx.field(converter=as_floats)
    """The damping of the ends' relative motion across the spring, in N s/m. It resists rigid rotation too."""

    def __check_init__(self) -> None:
        require_positive("a spring's rest length (the distance between its two nodes)", self.rest_length)
        for name in ("stiffness", "damping", "transverse_damping"):
            require_shape(name, getattr(self, name), *self.rest_length.shape)
            require_positive(name, getattr(self, name), or_zero=True)


class SpringLaw(eqx.Module):
    """The base class of the laws that give a spring's tension.

    To define a law of your own, subclass it and write `tension` in JAX. Its derivatives come from automatic
    differentiation.
    """

    @abc.abstractmethod
    def tension(self, springs: Springs, length: PerSpring, rate: PerSpring) -> PerSpring:
        """Return the tension of each spring in newtons, which is positive when it pulls its ends together.

        A spring's tension may depend only on that spring's own length and rate.

        Args:
            springs: The parameters of the springs.
            length: The present length of each spring, in metres, of shape `(springs,)`.
            rate: How fast each spring is lengthening, in m/s, of shape `(springs,)`.
        """


class Hooke(SpringLaw):
    """The law of a linear spring beside a linear damper.

    The tension is `stiffness (length - rest_length) + damping rate`.
    """

    def tension(self, springs: Springs, length: PerSpring, rate: PerSpring) -> PerSpring:
        return springs.stiffness * (length - springs.rest_length) + springs.damping * rate


class Fabric(SpringLaw):
    """The default spring law, which is like `Hooke` in tension but soft in compression.

    Real cloth buckles between two nodes instead of pushing them apart. Each field is one number, or one for each
    spring.
    """

    compression: Float[Array, "#springs"] = eqx.field(converter=as_floats, default=0.02)
    """The stiffness in compression, as a fraction of that in tension."""
    knee: Float[Array, "#springs"] = eqx.field(converter=as_floats, default=0.002)
    """The strain over which one stiffness blends into the other."""
    slack_damping: Float[Array, "#springs"] = eqx.field(converter=as_floats, default=0.2)
    """The damping in compression, as a fraction of that in tension."""
    damping_knee: Float[Array, "#springs"] = eqx.field(converter=as_floats, default=0.005)
    """The strain over which one damping blends into the other."""

    def __check_init__(self) -> None:
        for name, or_zero in (("compression", True), ("knee", False), ("slack_damping", True), ("damping_knee", False)):
            require_positive(name, getattr(self, name), or_zero=or_zero)

    def tension(self, springs: Springs, length: PerSpring, rate: PerSpring) -> PerSpring:
        stretch, knee = length - springs.rest_length, self.knee * springs.rest_length
        taut = (stretch + jnp.sqrt(stretch**2 + knee**2) - knee) / 2
        slackness = (1 - stretch * jax.lax.rsqrt(stretch**2 + (self.damping_knee * springs.rest_length) ** 2)) / 2
        damping = springs.damping * (1 + (self.slack_damping - 1) * slackness)
        return springs.stiffness * (taut + self.compression * (stretch - taut)) + damping * rate


class SpringBlocks(NamedTuple):
    """A symmetric 3 x 3 matrix for each spring, with one eigenvalue along it and one across it."""

    direction: SpringVectors
    along: PerSpring
    across: PerSpring

    def times(self, vectors: SpringVectors) -> SpringVectors:
        return self.across * vectors + (self.along - self.across) * dot3(self.direction, vectors) * self.direction

    def dense(self) -> Float[Array, "3 3 springs"]:
        outer = self.direction[:, None] * self.direction[None]
        return self.across * jnp.eye(3, dtype=outer.dtype)[..., None] + (self.along - self.across) * outer

    def semidefinite(self) -> "SpringBlocks":
        """Drop negative eigenvalues, such as the one across a compressed spring."""
        return self._replace(along=jnp.maximum(self.along, 0), across=jnp.maximum(self.across, 0))


class SpringResponse(NamedTuple):
    """The pull on each spring's first node, with its elastic and viscous derivatives."""

    pull: SpringVectors
    stiffness: SpringBlocks
    damping: SpringBlocks


def spring_response(law: SpringLaw, springs: Springs, offset: SpringVectors, velocity: SpringVectors) -> SpringResponse:
    """Evaluate a law, given each spring's second node relative to its first."""
    length = norm3(offset)
    direction = offset / length
    rate = dot3(direction, velocity)
    ones = jnp.ones_like(length)
    elastic, stiffness = jax.jvp(lambda length: law.tension(springs, length, 0 * ones), (length,), (ones,))
    tension, damping = jax.jvp(lambda rate: law.tension(springs, length, rate), (rate,), (ones,))
    pull = (tension - springs.transverse_damping * rate) * direction + springs.transverse_damping * velocity
    return SpringResponse(
        pull,
        SpringBlocks(direction, stiffness, elastic / length),
        SpringBlocks(direction, damping, springs.transverse_damping),
    )
