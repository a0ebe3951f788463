"""The settings of self-collision."""

import equinox as eqx

from jaxsar.core.numerics import Scalar, as_floats, require_positive


class SelfCollision(eqx.Module):
    """The settings that keep a cloth or a rope from passing through itself.

    Pass them as a cloth's `self_collision`.
    """

    thickness: Scalar = eqx.field(converter=as_floats, default=0.004)
    """The distance that two layers keep between them, in metres. Parts that were built nearer keep half of that."""
    friction: Scalar = eqx.field(converter=as_floats, default=0.3)
    """Coulomb's coefficient of friction between two layers."""

    def __check_init__(self) -> None:
        require_positive("the thickness for self-collision", self.thickness)
        require_positive("the friction of self-collision", self.friction, or_zero=True)
