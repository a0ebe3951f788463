"""Folds that a fabric keeps, such as those of a pleat."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.cloth.materials.curvature import LIMP, sides_of
from jaxsar.cloth.materials.elasticity import Body, Elasticity, Rates
from jaxsar.cloth.materials.weave import weave_of
from jaxsar.cloth.meshes.mesh import Mesh, twin_sides
from jaxsar.cloth.meshes.stencil import Stencil
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Field, as_floats_or_none, cross3, dot3, is_traced, norm3, reciprocal, total

PerHinge = Float[Array, " hinges"]
Slopes = list[Float[Array, "3 hinges"]]


def _as_edges(edges: Any) -> tuple[tuple[int, int], ...]:
    pairs = np.asarray(edges)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu" or not len(pairs):
        raise InputError(f"creases must be pairs of node numbers, of shape (edges, 2), but have shape {pairs.shape}")
    return tuple((first, second) for first, second in pairs.tolist())


class Creases(eqx.Module):
    """Edges of the mesh along which a fabric rests at an angle, as it does in a pleat or an ironed fold.

    A crease resists opening and closing about as stiffly as the fabric beside it bends.
    """

    edges: tuple[tuple[int, int], ...] = eqx.field(static=True, converter=_as_edges)
    """The two nodes of each edge, which must lie between two triangles."""
    angles: Float[Array, "#edges"] | None = eqx.field(converter=as_floats_or_none, default=None)
    """How far the fabric turns at each edge, in radians from -π to π, or None to keep the angles at which it is built.

    A positive angle is a valley as seen from the front, where the corners of the edge's first triangle run
    anticlockwise. The front of a `hanging_grid` with y up faces +z.
    """

    def __check_init__(self) -> None:
        if self.angles is None:
            return
        if self.angles.shape not in ((), (len(self.edges),)):
            raise InputError(f"give one angle, or one for each of the {len(self.edges)} creased edges")
        if not is_traced(self.angles) and not (np.abs(self.angles) <= np.pi + 1e-4).all():
            raise InputError("the angle of a crease must be from -π to π; give it in radians")


def creased_sides(mesh: Mesh, creases: Creases) -> Int[np.ndarray, "hinges 2"]:
    """The flat index of each crease's side in its first triangle, and in its second."""
    twins = twin_sides(mesh).ravel()
    ends = np.sort(np.stack([np.roll(mesh.triangles, -shift, axis=1).ravel() for shift in (1, 2)], axis=1))
    firsts = np.flatnonzero(twins > np.arange(len(twins)))
    side_of = dict(zip(map(tuple, ends[firsts].tolist()), firsts.tolist(), strict=True))
    sides = []
    for edge in creases.edges:
        if (side := side_of.pop((min(edge), max(edge)), None)) is None:
            raise InputError(
                f"nodes {edge[0]} and {edge[1]} cannot be creased: they must be an edge between two triangles, "
                "and be named once"
            )
        sides.append((side, twins[side]))
    return np.array(sides)


def is_creased(mesh: Mesh, creases: Creases) -> Bool[np.ndarray, "triangles 3"]:
    return np.isin(np.arange(mesh.triangles.size), creased_sides(mesh, creases)).reshape(-1, 3)


class Hinges(Elasticity):
    """A torsion spring on each crease, as stiff as the halves of its two triangles are in series."""

    bends = True

    def __init__(self, body: Body, creases: Creases, retardations: Float[Array, " triangles"]) -> None:
        assert body.rigidities is not None
        corners, sides, hinges = body.mesh.triangles, sides_of(body), creased_sides(body.mesh, creases)
        ends = (np.roll(corners, -shift, axis=1).ravel()[hinges[:, 0]] for shift in (1, 2))
        nodes = np.c_[*ends, corners.ravel()[hinges]]
        self._stencil, self._lightness = Stencil(body.mesh.node_count, nodes), body.node_mass**-0.5
        self.pairs = nodes[:, np.transpose(np.triu_indices(4, 1))].reshape(-1, 2)
        threads = zip(jnp.sqrt(body.rigidities + LIMP), weave_of(body).threads, strict=True)
        rigidity = total(root[:, None] * dot3(thread[..., None], sides.inwards) ** 2 for root, thread in threads) ** 2
        # A clamp does not give, unless it lies on both sides.
        bends = body.is_free[corners[hinges // 3]].sum(axis=2) > 0
        give = (sides.height / (2 * rigidity)).ravel()[hinges] * (bends | ~bends.any(axis=1, keepdims=True))
        self._stiffness = sides.length.ravel()[hinges[:, 0]] / give.sum(axis=1)
        self._rest = self._angles(body.rest_positions.T)[0] if creases.angles is None else creases.angles
        self.retardation = retardations[hinges // 3].mean()

    def forces(self, positions: Field, velocities: Field) -> Field:
        excess, slopes = self._excess(positions)
        return self._resisting(excess, slopes)

    def tangent(self, positions: Field) -> Callable[[Field], Field]:
        slopes = self._angles(positions)[1]
        return lambda change: self._resisting(total(map(dot3, slopes, self._stencil.corners(change))), slopes)

    def rates(self, positions: Field, velocities: Field) -> Rates:
        excess, slopes = self._excess(positions)
        pairs = zip(slopes, self._stencil.corners(self._lightness), strict=True)
        weights = [norm3(slope) * lightness for slope, lightness in pairs]
        # A moment that turns with the hinge stiffens it, and its triangles may go on narrowing.
        stiffness = (2 + jnp.abs(excess)) * self._stiffness * total(weights)
        return Rates(self._stencil.onto_nodes([stiffness * weight for weight in weights]))

    def _resisting(self, turn: PerHinge, slopes: Slopes) -> Field:
        return self._stencil.onto_nodes([-self._stiffness * turn * slope for slope in slopes])

    def _excess(self, positions: Field) -> tuple[PerHinge, Slopes]:
        """The short way round, since a closed pleat may pass through itself."""
        angles, slopes = self._angles(positions)
        return (angles - self._rest + jnp.pi) % (2 * jnp.pi) - jnp.pi, slopes

    def _angles(self, positions: Field) -> tuple[PerHinge, Slopes]:
        """With their derivatives by the start, the end and the two wings."""
        start, end, *wings = self._stencil.corners(positions)
        length = norm3(end - start)
        axis, wings = (end - start) / length, [(wing - start) / length for wing in wings]
        normals = cross3(axis, wings[0]), cross3(wings[1], axis)
        angles = jnp.arctan2(dot3(cross3(normals[1], normals[0]), axis), dot3(*normals) + 1e-12)
        lifts = [normal * reciprocal(length * (dot3(normal, normal) + 1e-6)) for normal in normals]
        by_end = -total(dot3(wing, axis) * lift for wing, lift in zip(wings, lifts, strict=True))
        return angles, [-by_end - total(lifts), by_end, *lifts]
