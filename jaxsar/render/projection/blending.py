"""Share the light between projectors, so that each fills the others' shadows and no overlap is brighter."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.cloth.topology import Topology, Vertices
from jaxsar.optics.camera import NEAR
from jaxsar.render.projection.raster import rasterise
from jaxsar.render.projection.view import View

Drawn = tuple[Topology, Vertices]
# A projector's say fades out as the cosine of its angle to the cloth's normal falls below this.
_GRAZING = 0.2
_MAP_CELLS = 96  # on each side of a shadow map
_LAST_RESORT = 1e-3  # the say at a shadow's edge, and its square within it, where no other projector may have any


def light_share(
    view: View, others: Sequence[View], cloth: Drawn, blockers: Sequence[Drawn] = ()
) -> Float[np.ndarray, " vertices"]:
    """The shares of those on one side of the cloth sum to one. Each fades out before its picture's edge or a shadow."""
    topology, points = cloth[0], cloth[1].reshape(-1, 3)
    normals, views = topology.normals(points), (view, *others)
    beams = np.array([each.position - points for each in views])
    cosines = (beams * normals).sum(axis=-1) / (np.linalg.norm(beams, axis=-1) + 1e-20)
    visible = (
        1.0 * np.array([_sees(each, cosine, cloth, blockers) for each, cosine in zip(views, cosines, strict=True)]).T
    )
    clear = 1.0 * (topology.blurred(visible) > 1 - 1e-6)
    clear *= topology.blurred(clear) ** 4
    facing = cosines if topology.has_inside else np.sign(cosines[0]) * cosines
    says = np.array([_inset(each, points) ** 2 for each in views]) * (facing / _GRAZING).clip(0, 1)
    says = says * (clear + _LAST_RESORT * (visible + _LAST_RESORT)).T + 1e-15 * (topology.has_inside | (facing >= 0))
    return says[0] / says.sum(axis=0)


def _sees(view: View, cosines: np.ndarray, cloth: Drawn, blockers: Sequence[Drawn]) -> Bool[np.ndarray, " vertices"]:
    """By a shadow map that just covers the cloth."""
    clips = [view.clip_coordinates(vertices.reshape(-1, 3)) for _, vertices in (cloth, *blockers)]
    places = [clip[:, :2] / clip[:, 3:].clip(NEAR) for clip in clips]
    low, high = places[0].min(axis=0).clip(-1, 1), places[0].max(axis=0).clip(-1, 1)
    cell, nearest = (high - low + 1e-9) / (_MAP_CELLS - 1), np.full((_MAP_CELLS, _MAP_CELLS), np.inf)
    for (topology, _), clip, place in zip((cloth, *blockers), clips, places, strict=True):
        seen = rasterise((_MAP_CELLS, _MAP_CELLS), (place - low) / cell, clip[:, 3], topology.triangles, clip[:, :0])
        nearest = np.minimum(nearest, seen.depth)
    column, row = np.nan_to_num((places[0] - low) / cell).round().clip(0, _MAP_CELLS - 1).astype(int).T
    # A slanted cloth is nearer at the middle of a cell than at a vertex in it.
    slant = np.linalg.norm(cell / np.diagonal(view.projection)[:2]) / np.abs(cosines).clip(_GRAZING)
    return (nearest[row, column] > clips[0][:, 3] * (1 - slant)) & ((cosines > 0) | (not cloth[0].has_inside))


def _inset(view: View, points: Vertices) -> np.ndarray:
    """One at the middle of the picture, and zero from its edge on."""
    clip = view.clip_coordinates(points)
    return (1 - np.square(clip[..., :2] / clip[..., 3:].clip(1e-6))).clip(0).prod(axis=-1) * (clip[..., 3] > 0)
