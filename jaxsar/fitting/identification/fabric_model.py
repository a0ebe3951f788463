"""The cloth that a few named values describe, and the range that each is believed to lie in."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.forces import AIR_DENSITY, AirDrag
from jaxsar.cloth.materials.material import Material
from jaxsar.cloth.materials.textiles import Textile
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import as_floats
from jaxsar.fitting.parameters import Changes, Parameters, Rule

# The priors' standard deviations: of each factor's logarithm, of the hem's log odds, and of a margin in metres.
_FACTORS = {"stretch": 1.0, "shear": 1.8, "bending": 1.8, "damping": 1.5, "air friction": 1.5, "added mass": 1.4}
_DENSITY = 0.8
_DRAG = 0.6
_HEM = 1.0
_FRICTION = 0.6
_MARGIN = 0.012
# A stiff plate carries a layer of air about 0.6 of its width thick, and a cloth that ripples carries less.
_AIR_CARRIED = 0.3
_LEAST_FRICTION = 0.05  # a factor cannot move it from zero

Values = dict[str, Float[Array, ""]]


class FabricModel(eqx.Module):
    """A change of one moves a value by a standard deviation of its prior. Changes are in the order of sorted names."""

    plain: Cloth
    first: Values
    parameters: Parameters
    names: tuple[str, ...] = eqx.field(static=True)
    """Of the values that are fitted."""

    @classmethod
    def of(cls, plain: Cloth, width: float, weighed: bool, hem: float) -> Self:
        material, air = _material_of(plain), next((each for each in plain.forces if isinstance(each, AirDrag)), None)
        first: dict[str, Any] = {
            name: getattr(material, name).ravel()[0] for name in ("density", "stretch", "bending", "damping")
        }
        first |= {"shear": material.stretch[2]} if isinstance(material, Textile) else {}
        first |= {"hem": hem} if hem else {}
        if air:
            first |= {"drag": air.coefficient.mean(), "air friction": air.friction.mean()}
            first |= {"added mass": _AIR_CARRIED * AIR_DENSITY * width}
        priors = _FACTORS | {"hem": _HEM} | ({"drag": _DRAG} if weighed else {"density": _DENSITY})
        for number, each in enumerate(plain.obstacles):
            friction, margin = f"obstacle {number} friction", f"obstacle {number} margin"
            first |= {friction: max(each.friction, _LEAST_FRICTION), margin: each.margin}
            priors |= {friction: _FRICTION, margin: _MARGIN}
        # A factor cannot move a value from zero.
        priors = {name: prior for name, prior in priors.items() if first.get(name) or name.endswith("margin")}
        parameters = Parameters.of(first, lambda path, _: _rule(path[0], priors))
        return cls(plain, {name: as_floats(value) for name, value in first.items()}, parameters, tuple(priors))

    def values(self, changes: Changes) -> Values:
        return self.parameters.apply(changes, self.first)

    def cloth(self, changes: Changes) -> Cloth:
        cloth, old, values = self.plain, _material_of(self.plain), self.values(changes)
        factors = {name: values[name] / self.first[name] for name in self.names if not name.endswith("margin")}
        changed = {
            name: getattr(old, name) * factors.get(name, 1) for name in ("density", "stretch", "bending", "damping")
        }
        if "shear" in values:
            changed["stretch"] = jnp.append(changed["stretch"][:2], values["shear"])
        drag, friction = factors.get("drag", 1), factors.get("air friction", 1)
        forces = [
            replace(each, coefficient=drag * each.coefficient, friction=friction * each.friction)
            if isinstance(each, AirDrag)
            else each
            for each in cloth.forces
        ]
        obstacles = [
            replace(each, friction=values[f"obstacle {number} friction"], margin=values[f"obstacle {number} margin"])
            for number, each in enumerate(cloth.obstacles)
        ]
        mass = cloth.node_mass * factors.get("density", 1)
        cloth = replace(cloth, material=replace(old, **changed), node_mass=mass, forces=forces, obstacles=obstacles)
        cloth = cloth.with_hem(values["hem"]) if "hem" in values else cloth
        return cloth.with_added_mass(values.get("added mass", 0.0))


def _material_of(cloth: Cloth) -> Material:
    if not isinstance(cloth.material, Material):
        raise InputError("identify_fabric fits a cloth of one material; for springs or a patchwork, call identify")
    return cloth.material


def _rule(name: str, priors: dict[str, float]) -> Rule | None:
    scale = "linear" if name.endswith("margin") else "logit" if name == "hem" else "log"
    return Rule(priors[name], scale=scale) if name in priors else None
