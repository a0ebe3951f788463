"""How a textile and a cord resist stretching."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsar.cloth.materials.elasticity import Body, Elasticity, PerNode, Rates, across, length_in, pair_rates, pulls
from jaxsar.cloth.materials.weave import weave_of
from jaxsar.cloth.meshes.stencil import SIDES, Edges, Stencil, stencils
from jaxsar.core.backend import barrier, fan_out
from jaxsar.core.loops import without_derivatives
from jaxsar.core.numerics import Field, dot3, norm3, total

Slots = Float[Array, " slots"]
Vectors = Float[Array, "3 slots"]
Stress = tuple[Slots, Slots, Slots]
"""The second Piola-Kirchhoff stress along the warp, along the weft and in shear, in N/m."""
# The share of its stiffness that a buckled triangle keeps, so that it does not collapse.
_BUCKLED = 0.02
# Over this much strain past buckling, the viscosity fades to the same share.
_FADE = 2e-3
_AHEAD = 0.01  # s, for which a bound on the frequency must hold
_STRUCK = 1.35  # the stretch for which a jolt is allowed, beside the margin of a stable step
_POWER_ROUNDS = 4  # more tighten that bound by under 2 %


class _Triangles(NamedTuple):
    stencil: Stencil
    area: Slots
    warp: tuple[Slots, Slots]
    """The multiples of the first two edges that make one metre of the warp."""
    weft: tuple[Slots, Slots]
    buckling: tuple[Slots, Slots]
    """The compressive stress in N/m at which a strip as long as the triangle buckles, along each thread."""

    @property
    def slopes(self) -> list[tuple[Slots, Slots, Slots]]:
        """The multiples of the three corners that make one metre of the warp, and of the weft."""
        return [(-first - second, first, second) for first, second in (self.warp, self.weft)]

    def threads(self, values: Field) -> tuple[Vectors, Vectors]:
        """The derivatives along the warp and the weft: the columns of the deformation gradient."""
        origin, first, second = self.stencil.corners(values)
        first, second = first - origin, second - origin
        warp, weft = (fan_out(shares[0] * first + shares[1] * second) for shares in (self.warp, self.weft))
        return warp, weft

    def couplings(self, stress: Stress) -> list[Slots]:
        """The tension over the length of each of `SIDES` that carries this stress."""
        in_warp, in_weft, shear = barrier(stress)
        warp, weft = self.slopes
        return [
            -self.area * warp[a] * warp[b] * in_warp
            - self.area * weft[a] * weft[b] * in_weft
            - self.area * (warp[a] * weft[b] + warp[b] * weft[a]) * shear
            for a, b in SIDES
        ]

    def bounds(self, moduli: Array, weights: PerNode) -> Float[Array, "3 nodes"]:
        """Gershgorin's row sums with these weights: of the triangles at rest, of their threads, and of their shear.

        At rest the warp and the weft pull at right angles, so their stiffnesses do not add up.
        """
        warp, weft = map(jnp.stack, self.slopes)
        slopes = jnp.stack([jnp.abs(warp), jnp.abs(weft), jnp.hypot(warp, weft) + 1e-9])
        sums = self.area * moduli[:, None] * (slopes * jnp.stack(self.stencil.corners(weights))).sum(axis=1)
        along, across, shear = sums[:, None] * slopes
        lean = shear / slopes[2] ** 2
        gap = jnp.hypot(along - across + lean * (weft**2 - warp**2), 2 * lean * warp * weft)
        return self.stencil.onto_nodes(list(jnp.stack([(along + across + shear + gap) / 2, along + across, shear], 1)))


class Membrane(Elasticity):
    """Triangles of constant strain, linear in the lengthening of the warp and the weft and in their shear.

    Fabric buckles into wrinkles that are finer than the mesh. So a thread carries little more than Euler's load for
    the size of its triangle, and that limit rises out of reach as the mesh is refined.
    """

    def __init__(self, body: Body, stretch: Float[Array, "3"], poisson: Array, bending: Array) -> None:
        triangles, self._poisson = body.mesh.triangles[body.faces], poisson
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
        moduli = jnp.r_[self._confined * (stretch[:2] + self._poisson * self._weft), self._shear]
        self._bounds = without_derivatives(lambda: self._tight_bounds(moduli, body.node_mass))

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
        # Stretch and shear stiffen the sheet, and they may go on growing.
        threads = [part.threads(pose) for pose in (positions, positions + _AHEAD * velocities) for part in self._parts]
        square = jnp.stack([dot3(each, each).max() for pair in threads for each in pair]).max().clip(1)
        skew = jnp.stack([jnp.abs(dot3(*pair)).max() for pair in threads]).max()
        at_rest, of_threads, of_shear = self._bounds
        aligned = of_threads + (1 + skew) * of_shear
        present = jnp.minimum((1 + skew) * at_rest + (1 - square**-0.5) * of_threads, aligned)
        strained = (square - 1 + skew) * of_shear
        struck = jnp.maximum(aligned + strained, of_threads + _STRUCK**2 * of_shear)
        return Rates(present + strained, reserve=struck - present - strained)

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

    def _tight_bounds(self, moduli: Array, mass: PerNode) -> Float[Array, "3 nodes"]:
        """Any weights give a bound, and the power method leads them to the lowest (Collatz and Wielandt)."""

        def improve(_: Array, carry: tuple[PerNode, Array]) -> tuple[PerNode, Array]:
            weights = carry[0] * jnp.maximum(carry[1][0] / carry[1][0].max(), 0.25)
            return weights, total(part.bounds(moduli, weights) for part in self._parts) / (mass * weights)

        return jax.lax.fori_loop(
            0, _POWER_ROUNDS, improve, (jax.lax.rsqrt(mass), jnp.ones((3, len(mass)), mass.dtype))
        )[1]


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
