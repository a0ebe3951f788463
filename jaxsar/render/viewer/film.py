"""The pictures of a scene, drawn without OpenGL."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

from jaxsar.render.projection.raster import Raster, rasterise
from jaxsar.render.viewer import scene as looks
from jaxsar.render.viewer.scene import Scene, Triangles, at_nodes

_SUPERSAMPLING = 2


def pictures(scene: Scene, size: tuple[int, int], by_strain: bool) -> Iterator[UInt8[np.ndarray, "height width 3"]]:
    fine = _SUPERSAMPLING * size[0], _SUPERSAMPLING * size[1]
    backdrop = Raster(np.full(fine[::-1], np.inf), np.ones((*fine[::-1], 3), np.float32))
    moving = [solid for solid in scene.solids if solid.moves]
    for solid in scene.solids:
        if not solid.moves:
            backdrop = _drawn(backdrop, solid.at(0), solid.triangles, np.array(looks.SOLID_COLOUR))
    for frame, (positions, strains) in enumerate(zip(scene.positions, scene.strains, strict=True)):
        colours = looks.STRAIN_COLOURS[strains] if by_strain else np.array(looks.CLOTH_COLOUR)
        raster = _drawn(backdrop, positions, scene.triangles, colours, nearer=looks.LIFT)
        for solid in moving:
            raster = _drawn(raster, solid.at(frame), solid.triangles, np.array(looks.SOLID_COLOUR))
        picture = Image.fromarray((255 * raster.values).astype(np.uint8)).reduce(_SUPERSAMPLING)
        if by_strain:
            picture.paste(
                Image.fromarray((255 * looks.STRAIN_COLOURS[None]).astype(np.uint8)).resize((140, 10)), (10, 10)
            )
            ImageDraw.Draw(picture).text((10, 24), f"strain, 0 to {100 * scene.most_strain:g} %", "black", font_size=14)
        yield np.asarray(picture)


def _drawn(
    behind: Raster, points: Float[np.ndarray, "nodes 3"], triangles: Triangles, colours: np.ndarray, nearer: float = 0.0
) -> Raster:
    """Both sides are lit alike, so the triangles may be wound either way."""
    points, size = Rotation.from_euler("yx", [-looks.TURN, looks.TILT]).apply(points), behind.depth.shape[::-1]
    first, second, third = points[triangles.T]
    normals = np.cross(second - first, third - first)
    lit, areas = (
        at_nodes(triangles, each, len(points))
        for each in (np.abs(normals @ looks.LIGHT), np.linalg.norm(normals, axis=1))
    )
    light = looks.AMBIENT + (1 - looks.AMBIENT) * lit / (areas + 1e-30)
    depths = looks.DISTANCE - points[:, 2]
    pixels = np.array(size) / 2 + looks.ZOOM * min(size) / 2 * points[:, :2] * [1, -1] / depths[:, None]
    drawn = rasterise((size[0], size[1]), pixels, depths, triangles, light[:, None] * colours)
    front = drawn.depth - nearer < behind.depth
    return Raster(
        np.where(front, drawn.depth - nearer, behind.depth), np.where(front[..., None], drawn.values, behind.values)
    )
