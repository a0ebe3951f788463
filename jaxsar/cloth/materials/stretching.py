"""How a textile and a cord resist stretching."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body, Elasticity, Rates, across, length_in, pair_rates, pulls
from jaxsar.cloth.materials.weave import weave_of
from jaxsar.cloth.meshes.stencil import SIDES, Edges, Stencil, stencils
from jaxsar.core.backend import barrier, fan_out
from jaxsar.core.numerics import Field, dot3, norm3, total

Slots = Float[Array, " slots"]
Vectors = Float[Array, "3 slots"]
Stress = tuple[Slots, Slots, Slots]
"""The second Piola-Kirchhoff stress along the warp, along the weft and in shear, in N/m."""
# The share of its stiffness that a buckled triangle keeps, so that it does not collapse.
_BUCKLED = 0.02
# Over this much strain past buckling, the viscosity fades to the same share.
_FADE = 2e-3
_AHEAD = 0.01


class _Triangles(NamedTuple):
    stencil: Stencil
    area: Slots
    warp: tuple[Slots, Slots]
    """The multiples of the first two edges that make one metre of the warp."""
    weft: tuple[Slots, Slots]
    buckling: tuple[Slots, Slots]
    """The compressive stress in N/m at which a strip as long as the triangle buckles, along each thread."""

    def threads(self, values: Field) -> tuple[Vectors, Vectors]:
        """The derivatives along the warp and the weft: the columns of the deformation gradient."""
        origin, first, second = self.stencil.corners(values)
        first, second = first - origin, second - origin
        warp, weft = (fan_out(shares[0] * first + shares[1] * second) for shares in (self.warp, self.weft))
        return warp, weft

    def couplings(self, stress: Stress) -> list[Slots]:
        """The tension over the length of each of `SIDES` that carries this stress."""
        in_warp, in_weft, shear = barrier(stress)
        warp, weft = ((-first - second, first, second) for first, second in (self.warp, self.weft))
        return [
            -self.area * warp[a] * warp[b] * in_warp
            - self.area * weft[a] * weft[b] * in_weft
            - self.area * (warp[a] * weft[b] + warp[b] * weft[a]) * shear
            for a, b in SIDES
        ]


class Membrane(Elasticity):
    """Triangles of constant strain, linear in the lengthening of the warp and the weft and in their shear.

    Fabric buckles into wrinkles that are finer than the mesh. So a thread carries little more than Euler's load for
    the size of its triangle, and that limit rises out of reach as the mesh is refined.
    """

    def __init__(self, body: Body, stretch: Float[Array, "3"], poisson: Array, bending: Array) -> None:
        triangles, self._mass, self._poisson = body.mesh.triangles[body.faces], body.node_mass, poisson
        self._warp, self._weft, self._shear = stretch
        self._poisson_back = self._poisson * self._weft / self._warp
        self._confined = 1 / (1 - self._poisson * self._poisson_back)
        weave = weave_of(body)
        area, (warp, weft) = weave.area[body.faces], weave.shares()[..., body.faces]
        buckling = jnp.pi**2 * jnp.broadcast_to(bending, 2)[:, None] / (2 * area)
        self._parts = [
            _Triangles(part, part.lay_out(area), *(tuple(part.lay_out(each)) for each in (warp, weft, buckling)))
            for part in stencils(body.mesh.node_count, triangles)
        ]
        self.pairs = body.mesh.edges
        self._edges = Edges([part.stencil for part in self._parts])
        along_warp, along_weft = (total(self._bound(part, thread) for part in self._parts) for thread in (0, 1))
        coupling = self._poisson * self._weft
        self._by_stretch = self._confined * (
            (self._warp + coupling) * along_warp + (self._weft + coupling) * along_weft
        )
        self._by_shear = 2 * self._shear * (along_warp + along_weft)

    def forces(self, positions: Field, velocities: Field) -> Field:
        def of(part: _Triangles) -> Stress:
            warp, weft = part.threads(positions)
            lengths = [length_in(part.stencil, thread) for thread in (warp, weft)]
            taut, pressed = self._stresses(part, *lengths)
            tensions = [
                (_BUCKLED * taut[thread] + (1 - _BUCKLED) * jnp.maximum(pressed[thread], -part.buckling[thread]))
                / length
                for thread, length in enumerate(lengths)
            ]
            return tensions[0], tensions[1], self._shear * dot3(warp, weft)

        return self._pulls([of(part) for part in self._parts], positions)

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        def about(part: _Triangles) -> Callable[[Field], Stress]:
            warp, weft = part.threads(positions)
            lengths = [length_in(part.stencil, thread) for thread in (warp, weft)]
            pressed, moduli = self._stresses(part, *lengths)[1], (self._warp, self._weft)
            scales = [
                modulus * jnp.clip(1 + (stress + buckling) / (_FADE * modulus), _BUCKLED, 1) / length**2
                for modulus, stress, buckling, length in zip(moduli, pressed, part.buckling, lengths, strict=True)
            ]

            def resist(change: Field) -> Stress:
                of_warp, of_weft = part.threads(change)
                shear = self._shear * (of_warp * weft + of_weft * warp).sum(axis=0)
                return scales[0] * dot3(warp, of_warp), scales[1] * dot3(weft, of_weft), shear

            return resist

        parts = [about(part) for part in self._parts]
        return lambda change: self._pulls([resist(change) for resist in parts], positions)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        # Stretched threads resist shear more stiffly, and they may go on stretching.
        poses = positions, positions + _AHEAD * velocities
        squares = [dot3(each, each).max() for pose in poses for part in self._parts for each in part.threads(pose)]
        return Rates(self._by_stretch + jnp.maximum(jnp.stack(squares).max(), 1) * self._by_shear)

    def _pulls(self, stresses: list[Stress], positions: Field) -> Field:
        """A triangle's stress is three tensions along its sides, so only scalars pass from triangles to edges."""
        sides = [side for part, each in zip(self._parts, stresses, strict=True) for side in part.couplings(each)]
        return total(
            pulls(*pair, positions) for pair in zip(self._edges.stencils, self._edges.of_sides(sides), strict=True)
        )

    def _stresses(self, part: _Triangles, warp: Slots, weft: Slots) -> tuple[list[Slots], list[Slots]]:
        """Each thread's stress by Hooke's law, and the same with the other thread free to buckle."""
        warp, weft = warp - 1, weft - 1
        taut = [
            self._confined * self._warp * (warp + self._poisson_back * weft),
            self._confined * self._weft * (weft + self._poisson * warp),
        ]
        alone = (
            self._warp * warp - self._poisson * part.buckling[1],
            self._weft * weft - self._poisson_back * part.buckling[0],
        )
        return taut, [jnp.maximum(*pair) for pair in zip(taut, alone, strict=True)]

    def _bound(self, part: _Triangles, thread: int) -> Float[Array, " nodes"]:
        first, second = (part.warp, part.weft)[thread]
        slopes, lightness = (first + second, first, second), part.stencil.corners(jax.lax.rsqrt(self._mass))
        weights = [jnp.abs(slope) * each for slope, each in zip(slopes, lightness, strict=True)]
        return part.stencil.onto_nodes([part.area * weight * total(weights) for weight in weights])


class Chain(Elasticity):
    """A cord's segments, each with a tension in proportion to its strain."""

    def __init__(self, body: Body, stretch: Float[Array, ""]) -> None:
        segments, rest = body.mesh.edges, body.rest_positions
        lengths = norm3((rest[segments[:, 1]] - rest[segments[:, 0]]).T)
        self._parts = [
            (part, part.lay_out(stretch / lengths), part.lay_out(lengths))
            for part in stencils(body.mesh.node_count, segments)
        ]
        self.pairs = segments
        self._rates = Rates(total(pair_rates(part, stiffness, body.node_mass) for part, stiffness, _ in self._parts))

    def forces(self, positions: Field, velocities: Field) -> Field:
        def of(stencil: Stencil, stiffness: Slots, rest_length: Slots) -> Field:
            offset = across(stencil, positions)
            pull = stiffness * (1 - rest_length / length_in(stencil, offset)) * offset
            return stencil.onto_nodes([pull, -pull])

        return total(of(*part) for part in self._parts)

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        offsets = [(part[0], across(part[0], positions)) for part in self._parts]
        directions = [offset / length_in(stencil, offset) for stencil, offset in offsets]

        def of(stencil: Stencil, stiffness: Slots, direction: Vectors, change: Field) -> Field:
            pull = stiffness * dot3(direction, across(stencil, change)) * direction
            return stencil.onto_nodes([pull, -pull])

        parts = list(zip(self._parts, directions, strict=True))
        return lambda change: total(of(part[0], part[1], direction, change) for part, direction in parts)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        return self._rates
