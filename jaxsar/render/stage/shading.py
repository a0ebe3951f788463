"""The colours that a spectator of the virtual stage sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt8

from jaxsar.core.backend import barrier, tuned_jit
from jaxsar.optics.camera import Camera

SUPERSAMPLING = 2
_AMBIENT, _WALL_LIGHT = 0.2, 0.6


class Scenery(NamedTuple):
    """What each of the spectator's samples falls on."""

    points: Float[ArrayLike, "height width 3"]
    facing: Float[ArrayLike, "height width"]
    """The cosine between the cloth's normal and the beam, or NaN on the wall."""
    reflected: Float[ArrayLike, "height width"]


@tuned_jit
def shade(
    scenery: Scenery,
    projector: Camera,
    shadow_depth: Float[ArrayLike, "rows columns"],
    sent: Float[ArrayLike, "panels rows columns 2"],
    texture: UInt8[ArrayLike, "down across 3"],
) -> UInt8[Array, "panels pixel_rows pixel_columns 3"]:
    """`sent` is the place in the texture that each of the projector's pixels shows, or NaN."""
    points, facing, reflected, shadow_depth, sent, texture = map(jnp.asarray, (*scenery, shadow_depth, sent, texture))
    depths, on_cloth = projector.local(points)[..., 2], jnp.isfinite(facing)
    # Nothing can be interpolated across an edge, so each map goes with the share of the beam that it covers.
    maps = [shadow_depth, *(places[..., axis] for places in sent for axis in (1, 0))]
    shares = [jnp.isfinite(each) for each in (shadow_depth, *sent[..., 0])]
    layers = jnp.nan_to_num(jnp.stack([*shares, *maps], axis=-1), posinf=0)
    found = jnp.unstack(_filtered(layers, projector.project(points)), axis=-1)
    (blocked, *covered), (blocker, *places) = found[: len(shares)], found[len(shares) :]

    blocked *= blocked * depths > blocker
    gain = (depths > 0) * jnp.where(on_cloth, 0.45 + 0.35 * facing, _WALL_LIGHT) * reflected
    ambient = 255 * jnp.where(on_cloth, _AMBIENT * (1 + 0.3 * facing), _AMBIENT / 3) * reflected
    panels, shifts = [], range(SUPERSAMPLING)
    for panel, share in enumerate(covered):
        down, across = (
            ((places[2 * panel + axis] / (share + 1e-9)).clip(0, 1) * (texture.shape[axis] - 1)).astype(int)
            for axis in (0, 1)
        )
        light = texture[down, across] * (gain * (share - blocked).clip(0))[..., None] + ambient[..., None]
        samples = barrier(light.clip(0, 255))
        panels.append(sum(samples[y::SUPERSAMPLING, x::SUPERSAMPLING] for y in shifts for x in shifts))
    return (jnp.stack(panels) / SUPERSAMPLING**2).astype(jnp.uint8)


def _filtered(
    layers: Float[Array, "rows columns layers"], pixels: Float[Array, "*batch 2"]
) -> Float[Array, "*batch layers"]:
    """Bilinear, and zero outside. It looks all layers up at once, which `map_coordinates` cannot."""
    padded = jnp.pad(layers, ((1, 2), (1, 2), (0, 0)))
    places = jnp.nan_to_num(pixels + 1).clip(0, jnp.array(layers.shape[1::-1]) + 1)
    (column, row), (right, down) = (jnp.unstack(each, axis=-1) for each in (places.astype(int), places % 1))
    upper, lower = (
        padded[row + y, column] * (1 - right[..., None]) + padded[row + y, column + 1] * right[..., None]
        for y in (0, 1)
    )
    return barrier(upper + (lower - upper) * down[..., None])
