"""The shape of a cloth that carries a print, from the print's own features.

Each picture is unbent by the predicted shape and then compared with the flat print, so errors do not add up.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from PIL import Image

from jaxsar.cloth.topology import sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.optics.camera import Camera
from jaxsar.tracking.shape.image_points import ImagePoints
from jaxsar.tracking.shape.shape_filter import ShapeBelief, ShapeFilter, ShapeFit
from jaxsar.tracking.shape.sheet import Nodes, Sheet
from jaxsar.vision.dots import Grey, as_grey
from jaxsar.vision.mark_reconstructor import MarkReconstructor
from jaxsar.vision.opencv import cv2
from jaxsar.vision.print_search import PrintSearch
from jaxsar.vision.reconstructor import Pictures, require_size
from jaxsar.vision.rectangles import misfits

_SETTINGS = {"pixel_noise": 0.4, "bend": 0.15, "agility": 1.0, "rounds": 3, "warp": 0.01}
_FEATURES = 320
_MIN_FEATURES = 25
_MAX_SIDE = 720  # pixels of the flat template
_USUAL_SHARE = 0.55  # of a picture's shorter side that the cloth fills
_MIN_SIDE = 60  # pixels
_WINDOW = 15  # pixels of Lucas-Kanade's patch
_LEVELS = 3  # of its pyramid
_MIN_LIKENESS = 0.6  # correlation with the template
_MAX_MISS = 2.5  # pixels from the fitted shape
_MIN_SEEN, _MIN_NEAR = 0.2, 0.3  # shares of all the features, and of those near a node
_WARP_GRID = (41, 41)
_MAX_CORNER_MISS = 0.03  # share of the mean side
_MAX_WARP, _TRIAL_VIEWS = 0.013, 10  # the strain that the first views may show in a picture that was taken as flat
# A print that repeats itself is searched for again, at most this often, while less than this share of it is seen.
_AUDIT_SECONDS, _WHOLE = 1.0, 0.93


class PrintReconstructor(MarkReconstructor):
    """Finds the shape of a cloth from the features of its own print, with no dots."""

    def __init__(
        self, sheet: Sheet, cameras: Sequence[Camera], picture: Any, corners: Any = None, **settings: Any
    ) -> None:
        """Learn the print from one picture.

        Args:
            sheet: The size of a rectangle on the cloth, and the even grid of nodes to follow on it.
            cameras: The calibrated cameras.
            picture: The artwork of that rectangle, or a flat photo of it, in grey or RGB. With `corners`, it is the
                first camera's picture of the cloth, which must then be truly flat.
            corners: The pixels of the rectangle's corners there, of shape `(4, 2)`, clockwise from the top left.
            **settings: Fields of `ShapeFilter`.
        """
        super().__init__(ShapeFilter(sheet, cameras, **{**_SETTINGS, **settings}))
        grey, self._warp_weights = as_grey(picture), sheet.weights(sheet_uv(_WARP_GRID))
        self._first_map: np.ndarray | None = None
        flat_view = self._scaled(grey) if corners is None else self._rectified(grey, np.asarray(corners, float))
        self._template, inside = _evened(flat_view), np.zeros_like(flat_view)
        inside[_WINDOW // 2 : -_WINDOW // 2, _WINDOW // 2 : -_WINDOW // 2] = 1
        gap = 0.6 * (self._size.prod() / _FEATURES) ** 0.5
        features = cv2.goodFeaturesToTrack(self._template, _FEATURES, 0.1, gap, mask=inside, blockSize=7)
        if features is None or len(features) < _MIN_FEATURES or self._template.std() < 8:
            raise InputError("the print is too plain to follow; use a busier print, or dots")
        self._features = features.reshape(-1, 2)
        self._weights = sheet.weights(self._uv(self._features)).astype(np.float32)
        self._near_nodes = sheet._near_nodes(self._uv(self._features))
        self._search = PrintSearch(flat_view, self.cameras[0].size)
        self._repeats, self._searched_at = False, -np.inf
        self.refusal = "the print is not in view, or it repeats itself and one of its edges is hidden"

    def _scaled(self, artwork: Grey) -> Grey:
        """To about the size at which a camera sees it."""
        self._size = self._template_size(_USUAL_SHARE * min(self.cameras[0].size) / max(self.sheet.size))
        return np.array(Image.fromarray(artwork).resize(self._size.tolist(), Image.Resampling.BICUBIC))

    def _rectified(self, grey: Grey, corners: np.ndarray) -> Grey:
        require_size(grey, self.cameras[0].size)
        self._check_corners(corners)
        lens = self._lenses[0]
        ideal = lens.undistorted(corners)
        sides = np.linalg.norm(ideal - np.roll(ideal, -1, axis=0), axis=1).reshape(2, 2).max(axis=0)
        self._size = self._template_size((sides / self.sheet.size).max())
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)
        homography = cv2.getPerspectiveTransform(square, ideal.astype(np.float32))
        places = lens.distorted(cv2.perspectiveTransform(sheet_uv(_WARP_GRID)[None], homography)[0])
        self._first_map = self._map(places)
        return self._unbent(grey, self._first_map)

    def _template_size(self, pixels_a_metre: float) -> np.ndarray:
        scale = min(pixels_a_metre, _MAX_SIDE / max(self.sheet.size))
        return np.maximum(np.multiply(self.sheet.size, scale), _MIN_SIDE).astype(int)

    def _check_corners(self, corners: np.ndarray) -> None:
        size = self.cameras[0].size
        if corners.shape != (4, 2) or not ((corners >= -1) & (corners <= size)).all():
            raise InputError("the corners must be four pixels within the picture of {}x{}".format(*size))
        sides = (np.roll(corners, -1, axis=0) - corners) @ [1, 1j]
        if not (np.imag(np.roll(sides, -1) * sides.conj()) > 0).all():
            raise InputError("the corners must go round clockwise: top left, top right, bottom right, bottom left")
        miss = misfits(self._lenses[0], corners[None], [np.divide(*self.sheet.size)]).item() * np.abs(sides).min()
        if not miss <= _MAX_CORNER_MISS * np.abs(sides).mean():
            raise InputError("no flat rectangle of {:g}x{:g} m has those corners; check both".format(*self.sheet.size))

    def _uv(self, in_template: np.ndarray) -> Float[np.ndarray, "points 2"]:
        return in_template / (self._size - 1)

    def _map(self, places: Float[np.ndarray, "vertices 2"]) -> Float[np.ndarray, "height width 2"]:
        """The picture's pixel for each of the template's, from those of a coarse grid."""
        coarse = places.reshape(*_WARP_GRID, 2).astype(np.float32)
        down, across = (
            np.maximum(1 - np.abs(np.linspace(0, few - 1, many)[:, None] - np.arange(few)), 0).astype(np.float32)
            for few, many in zip(_WARP_GRID, self._size[::-1], strict=True)
        )
        return np.stack([down @ coarse[..., axis] @ across.T for axis in (0, 1)], axis=-1)

    def _unbent(self, grey: Grey, pixels: np.ndarray) -> Grey:
        return cv2.remap(grey, pixels[..., 0], pixels[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def _nothing(self) -> ImagePoints:
        return ImagePoints(np.full((len(self.cameras), len(self._features), 2), np.nan, np.float32), self._weights)

    def _nodes_shown(self, pixels: np.ndarray) -> np.ndarray:
        """No node is seen itself, so it takes a fair part of the features near it. A lone one may be a false match."""
        return np.isfinite(pixels[..., 0]).astype(int) @ self._near_nodes > _MIN_NEAR * self._near_nodes.sum(axis=0)

    def _measure(self, pictures: Pictures, belief: ShapeBelief) -> tuple[ImagePoints, bool]:
        seen = self._near(pictures, np.asarray(belief.positions).T)
        # One period off, a row or a column of the print would be missing.
        doubted = self._repeats and _count(seen) < _WHOLE * len(self._features)
        found = self._find(pictures) if doubted and self._time > self._searched_at + _AUDIT_SECONDS else None
        return (found, True) if found and _WHOLE * _count(found) > _count(seen) else (seen, False)

    def _near(self, pictures: Pictures, shape: Nodes) -> ImagePoints:
        seen = np.array(self._nothing().pixels)
        for camera, grey in enumerate(pictures):
            if grey is not None:
                pixels = self._map(self._lenses[camera].project(self._local(camera, self._warp_weights @ shape)))
                seen[camera] = self._matched(_evened(self._unbent(grey, pixels)), pixels)
        return ImagePoints(seen, self._weights)

    def _matched(self, unbent: Grey, pixels: np.ndarray) -> Float[np.ndarray, "features 2"]:
        """A feature has to look as it did. Where the coarse search strays, one from the prediction itself may not."""
        best, likeness = self._features.copy(), np.zeros(len(self._features))
        for levels in (0, _LEVELS):
            if len(rest := np.flatnonzero(likeness < (1 + _MIN_LIKENESS) / 2)):
                start, search = self._features[rest], dict[str, Any](winSize=(_WINDOW, _WINDOW), maxLevel=levels)
                moved = cv2.calcOpticalFlowPyrLK(self._template, unbent, start, start.copy(), **search)[0]
                alike = (_patches(self._template, start) * _patches(unbent, moved)).sum(axis=1)
                better = alike > likeness[rest]
                best[rest[better]], likeness[rest[better]] = moved[better], alike[better]
        found = _sampled(pixels, best[:, None])[:, 0]
        within = ((best >= 0) & (best <= self._size - 1)).all(axis=1)
        return np.where((within & (likeness > _MIN_LIKENESS))[:, None], found, np.nan)

    def _find(self, pictures: Pictures) -> ImagePoints | None:
        """Keypoints that look the same at any size and angle give a rough shape, from which the features are found."""
        self._searched_at = self._time
        for rough in self._rough_points(pictures):
            seen = self._near(pictures, np.asarray(self._reshaped(rough, None)[0].positions).T)
            if _count(seen) >= self._least:
                return seen
        return None

    def _rough_points(self, pictures: Pictures) -> Iterator[ImagePoints]:
        # At first it is where its corners were given, even if it repeats or is too faint for keypoints.
        if self._first_map is not None and self._seen_at == -np.inf:
            pixels = np.array(self._nothing().pixels)
            pixels[0] = _sampled(self._first_map, self._features[:, None])[:, 0]
            yield ImagePoints(pixels, self._weights)
        for camera, grey in enumerate(pictures):
            if grey is not None and (sighting := self._search(grey)) is not None:
                # The filter is compiled for as many points as there are features.
                kept = np.resize(np.arange(count := len(sighting.in_print)), len(self._features))
                pixels, self._repeats = np.array(self._nothing().pixels), self._repeats or sighting.repeats
                pixels[camera, :count] = sighting.in_picture[kept][:count]
                yield ImagePoints(pixels, self.sheet.weights(self._uv(sighting.in_print[kept])).astype(np.float32))

    @property
    def _least(self) -> float:
        return max(_MIN_SEEN * len(self._features), _MIN_FEATURES / 2)

    def _accept(self, seen: ImagePoints, belief: ShapeBelief, fit: ShapeFit) -> np.ndarray | None:
        strain = self.filter.warp / float(belief.warp.precision) ** 0.5
        if self._first_map is not None and belief.warp.views <= _TRIAL_VIEWS and strain > _MAX_WARP:
            raise InputError(
                "the cloth was not flat in the first picture, or its corners or its size are off; give its artwork or "
                "a flat photo of it with --print"
            )
        sound = np.asarray(fit.misses) < _MAX_MISS
        return np.where(sound[..., None], seen.pixels, np.nan) if sound.any(axis=0).sum() >= self._least else None


def _count(seen: ImagePoints) -> int:
    return np.isfinite(seen.pixels[..., 0]).any(axis=0).sum()


def _evened(grey: Grey) -> Grey:
    """With the same local mean and contrast everywhere, so that a change of light is no change."""
    values = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), 0.8)
    detail = values - cv2.blur(values, (_WINDOW, _WINDOW))
    return (128 + 50 * detail / np.sqrt(cv2.blur(detail**2, (_WINDOW, _WINDOW)) + 25)).clip(0, 255).astype(np.uint8)


def _sampled(values: np.ndarray, places: Float[np.ndarray, "rows columns 2"]) -> np.ndarray:
    x, y = np.moveaxis(places, -1, 0).astype(np.float32)
    return cv2.remap(values, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _patches(grey: Grey, centres: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points pixels"]:
    """Of zero mean and unit length."""
    patches = _sampled(grey, centres[:, None] + (sheet_uv((_WINDOW, _WINDOW)) - 0.5) * (_WINDOW - 1)).astype(np.float32)
    patches -= patches.mean(axis=1, keepdims=True)
    return patches / (np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6)
