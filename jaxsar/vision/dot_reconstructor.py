"""The shape of a cloth that carries a grid of dots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxsar.optics.camera import Camera
from jaxsar.optics.world import upwards_of
from jaxsar.tracking.shape.image_points import ImagePoints
from jaxsar.tracking.shape.shape_filter import ShapeBelief, ShapeFilter, ShapeFit
from jaxsar.tracking.shape.sheet import MIN_SIDE, Sheet
from jaxsar.vision.dot_grid import Grid, find_grid, irregularity
from jaxsar.vision.dot_labels import Labels, label_dots, others, overruled, untangled
from jaxsar.vision.dots import DotLook, Dots, Grey, find_dots, usual_looks
from jaxsar.vision.mark_reconstructor import MarkReconstructor
from jaxsar.vision.reconstructor import Pictures

_MIN_SEEN = 0.25  # share of the dots
_MIN_DOTS = 4
_AUDIT_SECONDS = 0.045  # between checks of the labels
_SCENERY_SECONDS = 10.0  # for which a left-over dot's place is remembered
# A label is dropped if its dot lies this many pixels from the new shape, or if it stretches the cloth by this share.
_MAX_MISS, _MAX_STRETCH = 2.5, 0.2
_SIZE_RANGE = 2.2  # factor either way on a dot's expected radius
_SCENERY_CELL = 4  # pixels
_MOSTLY = 0.7  # share of the nodes that have a dot
_NEARLY_FULL = 0.9  # share of a grid's places
_ASTRAY = 0.2  # spacings by which a new label moves its node
# In spacings from a node.
_FAR = 2.5
_BESIDE = 1.0
_CROWDED = 0.2
# A dot that has been left over at one place in this many pictures is surely not the cloth's.
_STEADY_PICTURES = 15


@dataclass
class _View:
    """What is remembered of one camera's pictures."""

    looks: list[DotLook]
    """The likeliest first."""
    scenery: np.ndarray
    """For each small square of the picture, when it last held a dot that was far from the cloth."""
    scenery_count: np.ndarray
    followed: np.ndarray
    radius: float = 0.0
    """Of a dot, in metres. Zero until this camera has seen the grid."""
    searches: int = 0
    audited_at: float = -np.inf

    def note_scenery(self, cells: tuple[np.ndarray, np.ndarray], time: float) -> None:
        self.scenery_count[cells] = 1 + self.scenery_count[cells] * (time - self.scenery[cells] < _SCENERY_SECONDS)
        self.scenery[cells] = time


class DotReconstructor(MarkReconstructor):
    """Finds the 3-D shape of a cloth that carries a grid of dots, from the pictures of one or more cameras.

    The dots are the sheet's nodes. They may be bright or dark, and are found and labelled without help.
    """

    def __init__(self, sheet: Sheet, cameras: Sequence[Camera], upwards: Any = None, **settings: Any) -> None:
        """Describe the cloth and the cameras.

        Args:
            sheet: The grid of dots, and the size between the outer ones.
            cameras: The calibrated cameras, all placed in the same world.
            upwards: The direction in that world from the bottom row towards the top row, with the shape `(3,)`. Unless
                given, it is the world's axis that is nearest to up in the first camera's picture.
            **settings: Further fields of the `ShapeFilter`, such as `pixel_noise`.
        """
        super().__init__(ShapeFilter(sheet, cameras, **settings))
        self.upwards = upwards_of(self.cameras[0]) if upwards is None else np.asarray(upwards, float)
        """The direction in the world from the bottom row of dots towards the top row."""
        self._views = [
            _View(
                usual_looks(*camera.size[::-1]),
                np.full(np.array(camera.size) // _SCENERY_CELL + 1, -np.inf),
                np.zeros(np.array(camera.size) // _SCENERY_CELL + 1, int),
                np.zeros(sheet.node_count, bool),
            )
            for camera in self.cameras
        ]
        self._other_grid, self._looking = (0, 0), list[int]()

    def _nothing(self) -> ImagePoints:
        return ImagePoints(np.full((len(self.cameras), self.sheet.node_count, 2), np.nan, np.float32))

    def _find(self, pictures: Pictures) -> ImagePoints | None:
        seen, self._looking = np.array(self._nothing().pixels), []
        for camera, grey in enumerate(pictures):
            self._views[camera].followed[:] = False
            if grey is not None and (pixels := self._search(camera, grey)) is not None:
                seen[camera] = pixels
                self._looking.append(camera)
        return ImagePoints(seen) if self._looking else None

    def _search(self, camera: int, grey: Grey) -> np.ndarray | None:
        """The first search tries every look. Later ones take turns, so that an empty stage is cheap to watch."""
        view = self._views[camera]
        turn = 0 if view.radius and view.searches % 4 else view.searches // (4 if view.radius else 1) % len(view.looks)
        looks, view.searches = [view.looks[turn]] if view.searches else list(view.looks), view.searches + 1
        for look in looks:
            dots = find_dots(grey, look)
            if (grid := self._grid(camera, dots)) is not None:
                view.looks.sort(key=look.__ne__)
                pixels = _pixels_of(dots, grid.ravel())
                steps = [np.abs(np.diff((pixels @ [1, 1j]).reshape(grid.shape), axis=axis)) for axis in (1, 0)]
                cells = np.divide(self.sheet.size, np.subtract(grid.shape[::-1], 1))
                scale = max(np.nanmedian(step) / cell for step, cell in zip(steps, cells, strict=True))
                view.radius = float(np.median(dots.radii[grid[grid >= 0]]) / scale)
                return pixels
        if not any(each.radius for each in self._views):
            self.refusal = (
                "the dots in view form a grid of {}x{}, not {}x{}; count the rows and then the columns, and keep all "
                "of them in view".format(*self._other_grid, *self.sheet.grid)
                if any(self._other_grid)
                else "no grid of dots is in view; check that the cloth is, and that its dots are sharp and stand out"
            )
        return None

    def _grid(self, camera: int, dots: Dots) -> Grid | None:
        grid = find_grid(dots.pixels, self._down(camera, self.upwards))
        if grid is not None and grid.shape != self.sheet.grid:
            # Clutter can form a small, ragged grid by chance.
            if (grid >= 0).mean() > _NEARLY_FULL and min(grid.shape) >= MIN_SIDE:
                self._other_grid = max(
                    self._other_grid, (len(grid), grid.shape[1]), key=lambda shape: shape[0] * shape[1]
                )
            return None
        return grid

    def _measure(self, pictures: Pictures, belief: ShapeBelief) -> tuple[ImagePoints, bool]:
        expected, covariances = map(np.asarray, self.filter.expected(belief))
        seen, astray, self._looking = np.array(self._nothing().pixels), False, []
        for camera, grey in enumerate(pictures):
            depth = np.median(self._local(camera, np.asarray(belief.positions).T)[:, 2])
            if grey is None or not depth > self.sheet.spacing or not np.isfinite(expected[camera]).all():
                continue
            view, scale = self._views[camera], self._lenses[camera].matrix[0, 0] / depth
            if not view.radius:
                self._borrow_look(view)
            spacing, radius = scale * self.sheet.spacing, scale * view.radius
            region = np.r_[expected[camera].min(axis=0) - 1.5 * spacing, expected[camera].max(axis=0) + 1.5 * spacing]
            left, top, right, bottom = region.clip(0, 1e5).astype(int).tolist()
            dots = find_dots(grey, view.looks[0]._replace(reach=int(3 * radius + 4) | 1), (left, top, right, bottom))
            dots = Dots(*(part[np.abs(np.log(dots.radii / radius)) < np.log(_SIZE_RANGE)] for part in dots))
            cells = tuple((dots.pixels // _SCENERY_CELL).astype(int).T)
            scenery = self._time - view.scenery[cells] < _SCENERY_SECONDS
            labels = label_dots(dots.pixels, scenery, expected[camera], covariances[camera], view.followed, spacing)
            labels = untangled(labels, dots.pixels, self.sheet.grid)
            gaps = cdist(dots.pixels, expected[camera]) / spacing
            if (labels >= 0).mean() > _MOSTLY:
                far = others(gaps[:, labels < 0].min(axis=1, initial=np.inf) > _FAR, labels)
                view.note_scenery((cells[0][far], cells[1][far]), self._time)
            candidates = ~scenery | (view.scenery_count[cells] < _STEADY_PICTURES)
            candidates[labels[labels >= 0]] = True
            if (better := self._better_grid(camera, dots, labels, candidates, gaps)) is not None:
                moves = np.linalg.norm(_pixels_of(dots, better) - expected[camera], axis=1)
                view.scenery[tuple(part[better[better >= 0]] for part in cells)] = -np.inf
                labels, astray = better, astray or bool((moves > _ASTRAY * spacing).any())
            seen[camera] = _pixels_of(dots, labels)
            self._looking.append(camera)
        return ImagePoints(seen), astray

    def _borrow_look(self, view: _View) -> None:
        """The dots are the same ones that another camera found."""
        other = next(each for each in self._views if each.radius)
        first = other.looks[0]
        view.looks.sort(key=lambda look: (look.bright != first.bright, look.contrast != first.contrast))
        view.radius = other.radius

    def _better_grid(
        self, camera: int, dots: Dots, labels: Labels, candidates: np.ndarray, gaps: Float[np.ndarray, "dots nodes"]
    ) -> Labels | None:
        """Wrong labels can bear each other out, so a doubt calls for a fresh look at the whole grid.

        There is one if a dot near the cloth is left over, or if a node without a dot lies on another's.
        """
        view, reach = self._views[camera], np.where(labels < 0, _FAR, _BESIDE)
        left_over, crowded = (
            gaps[others(candidates, labels)] < reach,
            gaps[labels[labels >= 0]][:, labels < 0] < _CROWDED,
        )
        if not (left_over.any() or crowded.any()) or self._time - view.audited_at < _AUDIT_SECONDS:
            return None
        view.audited_at, grid = self._time, find_grid(dots.pixels[candidates], self._down(camera, self.upwards))
        if grid is None:
            return None
        better = overruled(labels, np.append(np.flatnonzero(candidates), -1)[grid], self.sheet.grid)
        new, old = (
            ((each >= 0).sum(), -irregularity(each.reshape(self.sheet.grid), dots.pixels)) for each in (better, labels)
        )
        return better if new > old else None

    def _accept(self, seen: ImagePoints, belief: ShapeBelief, fit: ShapeFit) -> np.ndarray | None:
        ends, count = self.sheet.links.ends, self.sheet.node_count
        stretched = np.bincount(ends[np.asarray(fit.strains) > _MAX_STRETCH].ravel(), minlength=count) >= 2
        sound = (np.asarray(fit.misses) < _MAX_MISS) & ~stretched
        for camera in self._looking:
            self._views[camera].followed = sound[camera]
        if sound.any(axis=0).sum() < max(_MIN_SEEN * count, _MIN_DOTS):
            return None
        return np.where(sound[..., None], seen.pixels, np.nan)


def _pixels_of(dots: Dots, labels: Labels) -> np.ndarray:
    return np.r_[dots.pixels, [[np.nan, np.nan]]][labels]
