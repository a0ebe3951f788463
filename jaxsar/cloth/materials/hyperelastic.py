"""A material that is given by its energy alone."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body, Elasticity, Rates
from jaxsar.cloth.materials.material import DEFAULT_RETARDATION, Material
from jaxsar.cloth.materials.weave import weave_of
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.meshes.stencil import Stencil, stencils
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Field, as_floats, full_precision, is_traced, norm3, total

Strain = Float[Array, "threads threads"]
Tensors = Float[Array, "threads threads slots"]
Threads = Float[Array, "threads 3 slots"]
_TRIAL_STRAIN = 0.05


class Hyperelastic(Material):
    """The base class of materials of your own, for a sheet or a rope.

    Subclass it, add any further fields, and write `energy` in JAX. Forces, viscosity and the length of a stable step
    come from automatic differentiation. It bends as a `Textile` or a `Cord` does.
    """

    density: Float[Array, ""] = eqx.field(converter=as_floats)
    """The mass in kg/m² or, for a rope, in kg/m."""
    stretch: Float[Array, "..."] = eqx.field(converter=as_floats)
    """One or more stiffnesses, in N/m or, for a rope, in newtons. Doubling them all must double the energy."""
    bending: Float[Array, "*threads"] = eqx.field(converter=as_floats)
    """The flexural rigidity, as a `Textile` or a `Cord` takes it."""
    damping: Float[Array, ""] = eqx.field(converter=as_floats, default=DEFAULT_RETARDATION, kw_only=True)
    """The viscosity divided by the stiffness at no strain, in seconds."""

    @abc.abstractmethod
    def energy(self, strain: Strain) -> Float[Array, ""]:
        """Return the energy that stretching stores in each square metre or, for a rope, in each metre, in joules.

        Args:
            strain: Green's strain `(FᵀF - I) / 2` at one place, on the axes of the warp and the weft. Its shape is
                `(2, 2)` or, for a rope, `(1, 1)`.
        """

    def _stretching(self, body: Body) -> Elasticity:
        return _Continuum(body, self.energy)

    def _require_fit(self, mesh: Mesh) -> None:
        name, size = type(self).__name__, 2 if len(mesh.triangles) else 1
        if size == 1 and self.bending.ndim:
            raise InputError("a rope has no warp and weft; give its bending as one number")
        strain = as_floats(_TRIAL_STRAIN * (1 + np.eye(size)))
        energy = self.energy(strain)
        if jnp.shape(energy):
            raise InputError(f"{name}.energy must return one number, but returns shape {jnp.shape(energy)}")
        if is_traced(energy):
            return
        if not np.isfinite(stiffness := jax.hessian(self.energy)(0 * strain)).all() or not np.any(stiffness > 0):
            raise InputError(f"{name}.energy needs a finite stiffness at no strain; round off any corner that it has")
        if not np.isclose(self.scaled(2.0, 1.0).energy(strain), 2 * energy, rtol=1e-3, atol=0):
            raise InputError(f"{name}.energy must be in proportion to stretch, since fits and sweeps scale that")


class _Elements(NamedTuple):
    stencil: Stencil
    extent: Float[Array, " slots"]
    shares: Float[Array, "threads edges slots"]
    """The multiples of the edges from the first corner that make one metre of each thread."""

    def threads(self, values: Field) -> Threads:
        origin, *ends = self.stencil.corners(values)
        return total(self.shares[:, edge, None] * (end - origin) for edge, end in enumerate(ends))

    def strain(self, threads: Threads) -> Tensors:
        return (_products(threads, threads) - np.eye(len(threads), dtype=np.float32)[..., None]) * self.stencil.used / 2

    def forces(self, threads: Threads, stress: Tensors) -> Field:
        tensions = self.extent * (stress[:, :, None] * threads).sum(axis=1)
        pulls = list((self.shares[:, :, None] * tensions[:, None]).sum(axis=0))
        return self.stencil.onto_nodes([total(pulls), *(-pull for pull in pulls)])


def _products(first: Threads, second: Threads) -> Tensors:
    return (first[:, None] * second).sum(axis=2)


class _Continuum(Elasticity):
    """Triangles or segments of constant strain. Their law may stiffen at any moment."""

    bounded = False

    def __init__(self, body: Body, energy: Callable[[Strain], Array]) -> None:
        mesh, self._lightness, self.pairs = body.mesh, jax.lax.rsqrt(body.node_mass), body.mesh.edges
        if len(mesh.triangles):
            weave, elements = weave_of(body), mesh.triangles[body.faces]
            extent, shares = weave.area[body.faces], weave.shares()[..., body.faces]
        else:
            elements = mesh.edges
            extent = norm3((body.rest_positions[elements[:, 1]] - body.rest_positions[elements[:, 0]]).T)
            shares = 1 / extent[None, None]
        self._parts = [
            _Elements(part, part.lay_out(extent), part.lay_out(shares)) for part in stencils(mesh.node_count, elements)
        ]
        stress = jax.grad(full_precision(lambda strain: energy((strain + strain.T) / 2)))
        self._stress, self._moduli = (jax.vmap(each, -1, -1) for each in (stress, jax.jacfwd(stress)))
        self._first_moduli = self._moduli(jnp.zeros((len(shares), len(shares), 1), shares.dtype))

    def forces(self, positions: Field, velocities: Field) -> Field:
        threads = [(part, part.threads(positions)) for part in self._parts]
        return total(part.forces(each, self._stress(part.strain(each))) for part, each in threads)

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        """With the moduli at no strain, since those of a law that softens would feed the motion."""

        def resist(part: _Elements, threads: Threads, change: Field) -> Field:
            return part.forces(threads, (self._first_moduli * _products(threads, part.threads(change))).sum((2, 3)))

        parts = [(part, part.threads(positions)) for part in self._parts]
        return lambda change: total(resist(*part, change) for part in parts)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        return Rates(total(self._bound(part, part.threads(positions)) for part in self._parts))

    def _bound(self, part: _Elements, threads: Threads) -> Float[Array, " nodes"]:
        """Gershgorin's, of the stiffness and of the stress."""
        strain = part.strain(threads)
        moduli = jnp.maximum(jnp.abs(self._moduli(strain)), jnp.abs(self._first_moduli)).sum((2, 3)).max((0, 1))
        square, stress = (jnp.abs(each).sum(1).max(0) for each in (_products(threads, threads), self._stress(strain)))
        slopes = jnp.concatenate([part.shares.sum(axis=1, keepdims=True), part.shares], axis=1)
        weights = jnp.abs(slopes) * jnp.stack(part.stencil.corners(self._lightness))
        bounds = (weights * weights.sum(axis=1, keepdims=True)).sum(axis=0)
        return part.stencil.onto_nodes(list(part.extent * (moduli * square + stress) * bounds))
