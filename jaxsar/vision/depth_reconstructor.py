"""The shape of a plain cloth, from depth cameras."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsar.core.errors import InputError
from jaxsar.optics.camera import Camera
from jaxsar.optics.world import upwards_of
from jaxsar.tracking.shape.depth_pictures import DepthPictures, samples_of
from jaxsar.tracking.shape.shape_filter import ShapeBelief, ShapeFilter, ShapeFit
from jaxsar.tracking.shape.sheet import Nodes, Sheet
from jaxsar.vision.clouds import as_picture
from jaxsar.vision.depth_search import rough_shapes
from jaxsar.vision.reconstructor import Pictures, Reconstructor, require_size

_MAX_MISS = 0.012  # of the sheet's diagonal
_MOST_GUESSES = 3
# The shares of the surface and of the free edges that must agree with the pictures: to begin, and to go on.
_TO_FIND, _TO_FOLLOW = (0.7, 0.7), (0.2, 0.15)
# While they are less than this, the cloth is also searched for afresh: after some seconds, and then every so many.
_WHOLE, _SOON, _LATER = (0.8, 0.85), 0.4, 1.0
_FEWEST = 0.05  # of the samples near a node must agree, for it to count as seen


class DepthReconstructor(Reconstructor[DepthPictures]):
    """Finds the 3-D shape of a plain cloth, from the pictures of one or more depth cameras.

    A picture holds floats, which are the metres along the camera's axis, with zero or NaN for no reading.
    """

    def __init__(self, sheet: Sheet, cameras: Sequence[Camera], upwards: Any = None, **settings: Any) -> None:
        """Describe the cloth and the cameras.

        Args:
            sheet: The size and any outline of the whole cloth, and the even grid of nodes to follow on it.
            cameras: The calibrated cameras, all placed in the same world.
            upwards: The direction in that world from the bottom edge towards the top edge, with the shape `(3,)`.
                Unless given, it is the world's axis that is nearest to up in the first camera's picture.
            **settings: Further fields of the `ShapeFilter`, such as `depth_noise`.
        """
        super().__init__(ShapeFilter(sheet, cameras, **{"bend": 0.2, "agility": 1.0, "rounds": 4, **settings}))
        self.upwards = upwards_of(self.cameras[0]) if upwards is None else np.asarray(upwards, float)
        """The direction in the world from the bottom edge of the cloth towards its top edge."""
        surface, outline = samples_of(sheet)
        self._inner, self._is_free = len(surface.uv), ~outline.is_held
        near = sheet._near_nodes(surface.uv)
        self._round_nodes = near / near.sum(axis=0)
        self._blanks = [np.zeros(camera.size[::-1], np.float32) for camera in self.cameras]
        self._rough: list[Nodes] = []
        self._audit_at = np.inf

    def _checked(self, camera: int, picture: np.ndarray) -> np.ndarray:
        if picture.ndim != 2 or picture.dtype.kind != "f":
            raise InputError(
                f"a depth picture holds metres, as floats of shape (height, width), not {picture.dtype} {picture.shape}"
            )
        if picture.shape[1] == 3:
            return as_picture(self._local(camera, picture), self._lenses[camera], self.cameras[camera].size)
        require_size(picture, self.cameras[camera].size)
        return picture.astype(np.float32, copy=False)

    def _nothing(self) -> DepthPictures:
        return DepthPictures(tuple(self._blanks))

    def _no_pixels(self) -> np.ndarray:
        return np.full((len(self.cameras), self.sheet.node_count, 2), np.nan)

    def _seen(self, pictures: Pictures) -> DepthPictures:
        return DepthPictures(
            tuple(blank if each is None else each for each, blank in zip(pictures, self._blanks, strict=True))
        )

    def _find(self, pictures: Pictures) -> DepthPictures | None:
        self._rough = []
        for camera, picture in enumerate(pictures):
            if picture is not None:
                shapes = rough_shapes(picture, self._lenses[camera], self.sheet, self._down(camera, self.upwards))
                self._rough += [self._world(camera, each) for each in itertools.islice(shapes, _MOST_GUESSES)]
        if not self._rough:
            self.refusal = "nothing of {:g}x{:g} m hangs clear of its surroundings; check that size".format(
                *self.sheet.size
            )
        return self._seen(pictures) if self._rough else None

    def _guesses(self, seen: DepthPictures) -> list[Nodes]:
        return self._rough

    def _measure(self, pictures: Pictures, belief: ShapeBelief) -> tuple[DepthPictures, bool]:
        seen = self._seen(pictures)
        if self._time < self._audit_at:
            return seen, False
        # The rest is hidden, or the filter has folded it away.
        self._audit_at, found = self._time + _LATER, self._find(pictures)
        fit = found and self.filter.start(self._rough[0].astype(np.float32), seen)[1]
        return seen, bool(fit and (self._shares(fit) > _WHOLE).all())

    def _close(self, fit: ShapeFit) -> Bool[np.ndarray, "cameras samples"]:
        return np.asarray(fit.misses) < _MAX_MISS * np.hypot(*self.sheet.size)

    def _shares(self, fit: ShapeFit) -> np.ndarray:
        surface, outline = np.split(self._close(fit).any(axis=0), [self._inner])
        return np.array([surface.mean(), outline[self._is_free].mean()])

    def _agrees(self, fit: ShapeFit, slack: float) -> bool:
        return bool((self._shares(fit) > (_TO_FOLLOW if slack > 1 else _TO_FIND)).all())

    def _misfit(self, fit: ShapeFit) -> float:
        return -float(self._shares(fit).prod())

    def _accept(self, seen: DepthPictures, belief: ShapeBelief, fit: ShapeFit) -> np.ndarray | None:
        if (self._shares(fit) > _WHOLE).all() or self._searched:
            self._audit_at = self._time + _SOON
        shown, nodes = self._close(fit)[:, : self._inner] @ self._round_nodes > _FEWEST, np.asarray(belief.positions).T
        pixels = [lens.project(self._local(camera, nodes)) for camera, lens in enumerate(self._lenses)]
        return np.where(shown[..., None], pixels, np.nan)
