"""Draw a model standing on each tracked object, over the camera's picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import TABLEAU_COLORS, to_rgb

from jaxsar.filters.status import Status
from jaxsar.io.images import Rgb
from jaxsar.io.obj_file import Solid
from jaxsar.objects.cards.follower import Sight, placed
from jaxsar.objects.cards.model import ObjectModel
from jaxsar.optics.camera import NEAR, Camera
from jaxsar.render.projection.raster import rasterise
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_COLOURS = 255 * np.array([to_rgb(colour) for colour in TABLEAU_COLORS.values()])
_LIGHT = np.array([0.48, 0.64, 0.6])
_HOUSE = Solid(
    np.array([*((x, y, z) for y in (0, 1.2) for x, z in ((-1, -1), (1, -1), (1, 1), (-1, 1))), (0, 2.2, 0)], float),
    np.array(
        [
            face
            for a, b in ((0, 1), (1, 2), (2, 3), (3, 0))
            for face in ((a, b, b + 4), (a, b + 4, a + 4), (a + 4, b + 4, 8))
        ]
    ),
)


def standing_on(model: ObjectModel, solid: Solid | None) -> Solid:
    """Scaled to the object, with its y axis, which is up in an OBJ file, out of the object's face."""
    vertices, triangles = solid or _HOUSE
    vertices = vertices[:, [0, 2, 1]] * [1, 1, -1]
    low, high, extent = vertices.min(axis=0), vertices.max(axis=0), np.sort(np.ptp(model.points, axis=0))[1]
    scale = extent * min(0.55 / max((high - low)[:2].max(), 1e-9), 1.5 / max(high[2] - low[2], 1e-9))
    base = [*model.points.mean(axis=0)[:2], model.points[:, 2].min()]
    return Solid(scale * (vertices - [*(low + high)[:2] / 2, high[2]]) + base, triangles)


class Overlay:
    """Draws a 3-D model that stands on each tracked object, over the camera's picture."""

    def __init__(self, camera: Camera, objects: Sequence[ObjectModel], solids: Sequence[Solid | None] = ()) -> None:
        """Scale each model to fit its object.

        Args:
            camera: The calibrated camera that takes the pictures.
            objects: The objects, in the order in which the `ObjectFollower` has them.
            solids: A model for each object, as a pair of vertices `(vertices, 3)` and triangles `(triangles, 3)`. Its y
                axis points out of the object's face. An object gets a little house if its entry is None, or if no
                models are given.
        """
        self._lens, self._objects = Lens(camera), objects
        self._solids = [standing_on(*pair) for pair in zip(objects, solids or [None] * len(objects), strict=True)]

    def __call__(self, picture: Rgb, sights: Sequence[Sight]) -> Rgb:
        """Draw the measured points, the names, and the models at their forecast poses, on a copy of a picture.

        Args:
            picture: The camera's RGB picture as uint8, with the shape `(height, width, 3)`.
            sights: What `ObjectFollower.step` returned for that picture.
        """
        picture, width = picture.copy(), 1 + max(picture.shape) // 700
        for index in np.argsort([-sight.pose[2] for sight in sights]):
            sight, colour = sights[index], _COLOURS[index % len(_COLOURS)]
            seen = sight.pixels[np.isfinite(sight.pixels[:, 0])].round().astype(np.int32)
            if len(seen) and self._objects[index].first_pixels is None:
                cv2.polylines(picture, [seen], True, colour.tolist(), width, cv2.LINE_AA)
            for order, point in enumerate(seen.tolist()):
                cv2.circle(picture, point, (3 if order else 5) * width, colour.tolist(), -1, cv2.LINE_AA)
            if sight.status != Status.WAITING:
                self._paint(picture, self._solids[index], sight.forecast, colour)
            for point in (seen[:1] + np.array([6, -6]) * width).tolist():
                name = sight.name.encode("ascii", "replace").decode()
                cv2.putText(
                    picture,
                    name,
                    point,
                    cv2.FONT_HERSHEY_SIMPLEX,
                    0.35 * width + 0.1,
                    colour.tolist(),
                    width,
                    cv2.LINE_AA,
                )
        return picture

    def _paint(self, picture: Rgb, solid: Solid, pose: np.ndarray, colour: np.ndarray) -> None:
        if not np.isfinite(pose).all() or (local := placed(pose, solid.vertices))[:, 2].min() <= NEAR:
            return
        pixels, corners = self._lens.project(local), local[solid.triangles]
        low, high = (
            bound.clip(0, picture.shape[1::-1]).astype(int) for bound in (pixels.min(axis=0), pixels.max(axis=0) + 1)
        )
        if (high <= low).any():
            return
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        shades = 0.35 + 0.65 * np.abs(normals @ _LIGHT) / (np.linalg.norm(normals, axis=1) + 1e-30)
        # Each triangle has its own corners, so that it is shaded flat.
        flat, own = solid.triangles.ravel(), np.arange(solid.triangles.size).reshape(-1, 3)
        drawn = rasterise(
            tuple(high - low), pixels[flat] - low, local[flat, 2], own, np.repeat(shades, 3)[:, None]
        ).values
        covered = np.isfinite(drawn[..., 0])
        picture[low[1] : high[1], low[0] : high[0]][covered] = (drawn[covered] * colour).clip(0, 255)
