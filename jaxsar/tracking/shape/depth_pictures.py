"""The measurement of a plain cloth: how far away its surface is, and where its outline runs.

Depth says nothing of a slide along the surface. The outline does, and the links carry that inwards.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.errors import InputError
from jaxsar.core.numerics import Scalar, as_floats, cross3, dot3, norm3
from jaxsar.core.outlines import RECTANGLE, insets
from jaxsar.optics.camera import Camera
from jaxsar.tracking.shape.evidence import Evidence, Points
from jaxsar.tracking.shape.sheet import Sheet

Depths = Float[Array | np.ndarray, "height width"]
Vectors = Float[Array, "3 samples"]
Values = Float[Array, " samples"]
_SAMPLES = 1600  # on the surface
_ON_OUTLINE = 120  # samples in a length of the sheet's diagonal
# These lengths are shares of that diagonal.
_RIPPLES = 0.002  # the deviation of the cloth from a spline through its nodes
_GATE = 0.04  # a reading that is further from the surface is of something else
_SEARCH = 0.06  # how far to each side the outline is looked for
_OUTLINE = 0.002  # the deviation of the outline, beside that of a pixel
_STEPS = 20  # to each side, in that search
_CLEAR = 4  # steps past an edge that nothing may hide
_EDGE_ON = 0.1  # rad; at a smaller angle to the ray, it is not known which way is out
_STRAY = 2.5  # deviations from which a reading counts less
_MOST_LENIENCY = 8.0
_INWARDS = 0.25  # of the sheet; an edge may curl, so the way out is judged from this far in
_HOLE = 0.3  # how much a missing reading speaks for the background
_TOP = 0.01  # of the height; an edge this near the top may be held
_HELD = 0.03  # the weight of what lies beyond the top edge, which may be a bar or hands


class DepthPictures(NamedTuple):
    """What depth cameras saw at one moment."""

    depths: tuple[Depths, ...]
    """For each camera, the metres along its axis at each pixel, of shape `(height, width)`. Zero is no reading."""

    def _evidence(
        self, sheet: Sheet, cameras: Sequence[Camera], noise: Scalar, positions: Points, leniency: Scalar
    ) -> Evidence:
        shapes, wanted = [each.shape for each in self.depths], [each.size[::-1] for each in cameras]
        if shapes != wanted:
            raise InputError(f"the depth pictures need the shapes {wanted}, not {shapes}")
        surface, outline = samples_of(sheet)
        on_surface, on_outline = surface.of(positions), outline.of(positions)
        size, leniency = float(np.hypot(*sheet.size)), jnp.minimum(leniency, _MOST_LENIENCY)
        views = [_View(*pair, size, noise) for pair in zip(cameras, self.depths, strict=True)]
        inner = [view.surface(on_surface) for view in views]
        edges = [view.outline(on_outline, outline.is_held) for view in views]
        planes = _Planes(*(jnp.concatenate(parts, axis=-1) for parts in zip(*inner, *edges, strict=True)))
        weights = np.concatenate([surface.weights[0]] * len(views) + [outline.weights[0]] * len(views))
        surprise = planes.offsets / (_STRAY * leniency * planes.deviations)
        trust = jax.lax.stop_gradient(planes.shares / (planes.deviations * (1 + surprise**2)) ** 2)
        slopes = (jax.lax.stop_gradient(planes.normals)[:, None] * as_floats(weights.T)).reshape(positions.size, -1)
        misses = [
            jnp.concatenate([jnp.where(each.shares > 0, jnp.abs(each.offsets), jnp.nan) for each in pair])
            for pair in zip(inner, edges, strict=True)
        ]
        return Evidence((slopes * trust) @ slopes.T, slopes @ (trust * planes.offsets), jnp.stack(misses))


class _Frames(NamedTuple):
    """Points of the sheet, and two directions along it at each."""

    points: Vectors
    first: Vectors
    second: Vectors


class Samples(NamedTuple):
    uv: Float[np.ndarray, "samples 2"]
    weights: Float[np.ndarray, "3 samples nodes"]
    """Their products with the nodes are the parts of `_Frames`."""

    @property
    def is_held(self) -> Bool[np.ndarray, " samples"]:
        return self.uv[:, 1] < _TOP

    def of(self, positions: Points) -> _Frames:
        centre = positions.mean(axis=1, keepdims=True)
        points, first, second = (positions - centre) @ as_floats(self.weights).mT
        return _Frames(centre + points, first, second)


@functools.cache
def samples_of(sheet: Sheet) -> tuple[Samples, Samples]:
    """Those of the surface, and those of the outline. There, the directions run along it and then outwards."""

    def samples(uv: np.ndarray, *steps: np.ndarray) -> Samples:
        here = sheet.weights(uv)
        return Samples(uv, np.stack([here, *((here - sheet.weights((uv - each).clip(-0.02, 1.02))) for each in steps)]))

    def middles(count: float) -> np.ndarray:
        return (np.arange(whole := int(np.ceil(count))) + 0.5) / whole

    size, axes = np.array(sheet.size), np.eye(2)
    counts = np.maximum(size * (_SAMPLES / size.prod()) ** 0.5, 2 * np.array(sheet.grid[::-1]))
    inside = np.stack(np.meshgrid(*map(middles, counts)), axis=-1).reshape(-1, 2)
    corners = np.array(sheet.outline or RECTANGLE, float)
    sides = np.roll(corners, -1, axis=0) - corners
    ends = np.cumsum(lengths := np.linalg.norm(sides * size, axis=1))
    places = ends[-1] * middles(_ON_OUTLINE * ends[-1] / np.hypot(*size))
    side = ends.searchsorted(places)
    rim = corners[side] + sides[side] * (1 - (ends[side] - places) / lengths[side])[:, None]
    along, outwards = (
        each[side] / np.linalg.norm(each[side], axis=1, keepdims=True) for each in (sides, sides[:, ::-1] * [1, -1])
    )
    inside = inside[insets(sheet.outline, size, inside) > 0]
    return samples(inside, *(0.01 * axes)), samples(rim, 0.02 * along, _INWARDS * outwards)


class _Planes(NamedTuple):
    """Each sample should lie in a plane."""

    normals: Vectors
    offsets: Values
    """From the sample to its plane."""
    deviations: Values
    shares: Values
    """How much each counts, from zero for one that was not seen."""


class _View:
    def __init__(self, camera: Camera, depths: Depths, size: float, noise: Scalar) -> None:
        self.camera, self.depths, self.size, self.noise = camera, as_floats(depths), size, noise

    def surface(self, frames: _Frames) -> _Planes:
        """The plane through the reading on each sample's ray that is parallel to the sheet there."""
        normals = _unit(cross3(_unit(frames.first), _unit(frames.second)))
        depths, readings, shown = self._read(frames.points)
        to_reading = (readings / depths - 1) * (frames.points - self.camera.position[:, None])
        seen = shown & (readings > 0) & (norm3(to_reading) < _GATE * self.size)
        deviations = jnp.hypot(self.noise * depths**2, _RIPPLES * self.size)
        return _Planes(normals, jnp.where(seen, dot3(normals, to_reading), 0), deviations, as_floats(seen))

    def outline(self, frames: _Frames, is_top: Bool[np.ndarray, " samples"]) -> _Planes:
        """The plane through the lens and the place, on a line across each edge, at which the background begins."""
        normals = _unit(cross3(_unit(frames.first), frames.points - self.camera.position[:, None]))
        facing = dot3(normals, _unit(frames.second))
        normals *= jnp.where(facing < 0, -1, 1)
        stride = _SEARCH * self.size / _STEPS
        steps = as_floats(stride * (np.arange(2 * _STEPS) - _STEPS + 0.5))[:, None]
        depths, readings, shown = self._read(frames.points[:, None] + normals[:, None] * steps)
        inner, gate = self._read(frames.points - frames.second)[0], _GATE * self.size + jnp.abs(steps)
        hole, behind = shown & (readings <= 0), shown & (readings > jnp.maximum(depths, inner) + gate)
        # Something in front, or the picture's own border.
        screen = ~hole & ~(shown & (readings > jnp.minimum(depths, inner) - gate))
        cloth = ~(hole | behind | screen)

        inside, has_both = _split(cloth - as_floats(behind) - _HOLE * hole)
        beyond = np.arange(2 * _STEPS)[:, None] - inside
        found = has_both & ~(screen & (beyond >= 0) & (beyond < _CLEAR)).any(axis=0) & (jnp.abs(facing) > _EDGE_ON)
        # Whatever hides the edge, the cloth cannot be where the background shows.
        most = 2 * _STEPS - _split((behind - as_floats(cloth | screen))[::-1])[0]
        sticks_out = (most < _STEPS) & behind.any(axis=0)
        # A pixel reads the nearest thing that covers any of it, so the cloth looks half a pixel larger all round.
        half_pixel = depths[_STEPS] / self.camera.focal[0] / 2
        offsets = stride * as_floats(jnp.where(found, inside, most) - _STEPS) - half_pixel
        deviations = jnp.hypot(half_pixel, _OUTLINE * self.size)
        return _Planes(normals, offsets, deviations, (found | sticks_out) * jnp.where(is_top & (offsets > 0), _HELD, 1))

    def _read(self, points: Float[Array, "3 *places"]) -> tuple[Array, Array, Array]:
        """The points' own depths, the readings at their pixels, and whether they are in the picture."""
        local = self.camera.local(jnp.moveaxis(points, 0, -1))
        pixels = jnp.round(self.camera.project_local(local))
        shown = ((pixels >= 0) & (pixels < np.array(self.camera.size))).all(axis=-1) & (local[..., 2] > 1e-3)
        x, y = jnp.moveaxis(jnp.where(shown[..., None], pixels, 0).astype(int), -1, 0)
        return jnp.where(shown, local[..., 2], 1), jnp.nan_to_num(self.depths[y, x], posinf=0), shown


def _split(votes: Float[Array, "steps samples"]) -> tuple[Int[Array, " samples"], Bool[Array, " samples"]]:
    """How many steps come before the votes turn negative, and whether there is a clear majority on both sides."""
    sums = jnp.cumsum(votes, axis=0)
    return sums.argmax(axis=0) + 1, (sums.max(axis=0) >= 2) & (sums.max(axis=0) - sums[-1] >= 1)


def _unit(vectors: Vectors) -> Vectors:
    return vectors / norm3(vectors)
