"""The loop that turns the pictures of one or several cameras into a cloth's shape, whatever is printed on it."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.tracking.shape.shape_filter import ImagePoints, ShapeBelief, ShapeFilter, ShapeFit
from jaxsar.tracking.shape.sheet import Nodes
from jaxsar.vision.dots import Grey, as_grey
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

Pictures = Sequence[Grey | None]
# A first shape is refused if a fifth of its links are strained more, or half its pixels missed by more.
_MAX_STRAIN, _MAX_MISS = 0.028, 1.5
_MAX_BLIND = 0.15  # s that the filter bridges while too little is seen
_MAX_PAUSE = 0.5  # s that it bridges with no picture
_JUST_NOW = 0.05  # s for which a sighting counts as current
SAME_MOMENT = 0.001
"""Pictures within this many seconds count as simultaneous."""


class Reconstruction(NamedTuple):
    """The shape of a cloth at one moment, as a `Reconstructor` found it."""

    time: float
    """The moment of the pictures, in seconds."""
    positions: Nodes
    """Every node's position in metres, seen or not, with the shape `(nodes, 3)`. All are NaN if the cloth is lost."""
    seen: Bool[np.ndarray, " nodes"]
    """Whether each node was in some camera's newest picture, if that is less than 0.05 s old."""
    pixels: Float[np.ndarray, "cameras points 2"]
    """The pixel at which each camera found each dot or feature, or NaN where it did not."""

    @property
    def found(self) -> bool:
        """Whether the cloth's shape is known at this moment."""
        return bool(np.isfinite(self.positions).all())

    @property
    def markers(self) -> Nodes:
        """The positions as a tracker takes them, with NaN for the nodes that were not seen."""
        return np.where(self.seen[:, None], self.positions, np.nan)


class Reconstructor(abc.ABC):
    """The base class of `DotReconstructor` and `PrintReconstructor`, which turn pictures into a cloth's 3-D shape.

    It finds the cloth, follows it, and finds it again after losing it. No answer draws on a later picture.

    Attributes:
        filter: The `ShapeFilter` that estimates the shape.
        sheet: The grid and the size of the cloth.
        cameras: The calibrated cameras.
    """

    def __init__(self, filter: ShapeFilter) -> None:
        """Begin with the cloth not yet found.

        Args:
            filter: The filter to run, which holds the sheet and the cameras. No two cameras may stand at one place.
        """
        self.filter, self.sheet, self.cameras = filter, filter.sheet, filter.cameras
        places = np.array([camera.position for camera in self.cameras])
        if len(np.unique(places.round(4), axis=0)) < len(places):
            raise InputError("two cameras stand at one place; put them in one world with jaxsar calibrate place")
        self.refusal = "no picture came"
        """The reason why the cloth was not found, the last time that it was not."""
        self._lenses = [Lens(camera) for camera in self.cameras]
        self._poses = [np.asarray(camera.camera_from_world.as_matrix(), float) for camera in self.cameras]
        self._belief: ShapeBelief | None = None
        self._time = self._seen_at = -np.inf
        self._shown = np.zeros((len(self.cameras), self.sheet.node_count), bool)
        self._shown_at = np.full(len(self.cameras), -np.inf)

    @abc.abstractmethod
    def _find(self, pictures: Pictures) -> ImagePoints | None:
        """The points, with no knowledge of where the cloth was."""

    @abc.abstractmethod
    def _measure(self, pictures: Pictures, belief: ShapeBelief) -> tuple[ImagePoints, bool]:
        """The points near a prediction, and whether they show that a part of it has gone astray."""

    @abc.abstractmethod
    def _accept(self, seen: ImagePoints, fit: ShapeFit) -> np.ndarray | None:
        """The pixels that the new shape bears out, or None if they are too few to trust it."""

    @abc.abstractmethod
    def _nothing(self) -> ImagePoints: ...

    def _nodes_shown(self, pixels: np.ndarray) -> Bool[np.ndarray, "cameras nodes"]:
        return np.isfinite(pixels[..., 0])

    def compile(self) -> None:
        """Compile the filter now, so that the first pictures need not wait for that."""
        belief = self.filter.start(self.sheet.flat.astype(np.float32), self._nothing())[0]
        dt: Any = np.asarray(0.01, belief.level.dtype)
        for _ in range(2):
            self.filter.expected(belief := self.filter.predict(belief, dt))
            belief = self.filter.update(belief, self._nothing(), dt)[0]

    def see(self, time: float, pictures: Sequence[np.ndarray | None]) -> Reconstruction:
        """Take in the pictures of one moment, and estimate the cloth's shape.

        Args:
            time: That moment, in seconds. If it is before the last one or over 0.5 s after it, the cloth is searched
                for afresh.
            pictures: One uint8 picture of the calibrated size for each camera, with the shape `(height, width, 3)` in
                RGB or `(height, width)` in grey. None stands for a camera that took none at this moment.
        """
        if len(pictures) != len(self.cameras):
            raise InputError(f"there are {len(self.cameras)} cameras, but {len(pictures)} pictures were given")
        greys = [None if picture is None else as_grey(picture) for picture in pictures]
        for grey, camera in zip(greys, self.cameras, strict=True):
            if grey is not None:
                require_size(grey, camera.size)
        dt, self._time, pixels = time - self._time, time, None
        if self._belief is not None and 0 <= dt <= _MAX_PAUSE:
            pixels = self._follow(greys, self._belief, np.asarray(dt, self._belief.level.dtype))
        if pixels is None:
            pixels = self._start(greys)
        if pixels is None or self._belief is None:
            unseen = np.zeros(self.sheet.node_count, bool)
            return Reconstruction(time, np.nan * self.sheet.flat, unseen, np.asarray(self._nothing().pixels))
        # Cameras take turns, so what one saw a moment ago still counts.
        took = [grey is not None for grey in greys]
        self._shown[took], self._shown_at[took] = self._nodes_shown(pixels)[took], time
        seen = self._shown[time - self._shown_at < _JUST_NOW].sum(axis=0) > 0
        return Reconstruction(time, np.asarray(self._belief.positions, float).T, seen, pixels)

    def _follow(self, pictures: Pictures, belief: ShapeBelief, dt: Any) -> np.ndarray | None:
        belief = self.filter.predict(belief, dt)
        seen, astray = self._measure(pictures, belief)
        updated, fit = self._reshaped(seen, belief) if astray else self.filter.update(belief, seen, dt)
        if _is_sound(fit, slack=5) and (pixels := self._accept(seen, fit)) is not None:
            self._belief, self._seen_at = updated, self._time
            return pixels
        self._belief = belief
        return np.asarray(self._nothing().pixels) if self._time - self._seen_at <= _MAX_BLIND else None

    def _start(self, pictures: Pictures) -> np.ndarray | None:
        self._belief = None
        if (found := self._find(pictures)) is None:
            return None
        belief, fit = self._reshaped(found, None)
        if not _is_sound(fit):
            cameras = ", and that each calibration is of its own camera, as it stands now" * (len(self.cameras) > 1)
            self.refusal = "what is in view does not fit a cloth of {:g}x{:g} m; check that size".format(
                *self.sheet.size
            )
            self.refusal += cameras
            return None
        if (pixels := self._accept(found, fit)) is not None:
            self._belief, self._seen_at = belief, self._time
        return pixels

    def _reshaped(self, seen: ImagePoints, before: ShapeBelief | None) -> tuple[ShapeBelief, ShapeFit]:
        """One picture may suit several shapes. Of those that a few guesses lead to, this is the least strained."""
        guesses = self._flat_guesses(seen)
        guesses = guesses if before is None else [np.asarray(before.positions).T, *guesses[:1]]
        starts = [self.filter.start(guess.astype(np.float32), seen) for guess in guesses]
        belief, fit = min(starts, key=lambda start: np.nan_to_num(np.abs(start[1].strains).mean(), nan=np.inf))
        return belief if before is None else belief._replace(
            velocities=before.velocities, level=before.level, stretch=before.stretch
        ), fit

    def _local(self, camera: int, points: np.ndarray) -> np.ndarray:
        return points @ self._poses[camera][:3, :3].T + self._poses[camera][:3, 3]

    def _flat_guesses(self, seen: ImagePoints) -> list[Nodes]:
        """The two poses in which a flat sheet looks most like it to the camera that sees the most."""
        known = np.isfinite(seen.pixels[..., 0])
        camera = int(known.sum(axis=1).argmax())
        flat = self.sheet.flat if seen.weights is None else np.asarray(seen.weights) @ self.sheet.flat
        flat, pixels = flat[known[camera]], np.asarray(seen.pixels)[camera, known[camera]]
        lens, pose = self._lenses[camera], self._poses[camera]
        _, rvecs, tvecs, _ = cv2.solvePnPGeneric(
            flat, lens.unskewed(pixels), lens.matrix, lens.distortion, flags=cv2.SOLVEPNP_IPPE
        )
        local = (self.sheet.flat @ cv2.Rodrigues(r)[0].T + t.ravel() for r, t in zip(rvecs, tvecs, strict=True))
        return [(each - pose[:3, 3]) @ pose[:3, :3] for each in local]


def require_size(picture: np.ndarray, size: tuple[int, int]) -> None:
    if picture.shape[1::-1] != size:
        raise InputError(
            "the pictures have {}x{} pixels, but the calibration is for the resolution {}x{}; calibrate the camera at "
            "the resolution that it films in".format(*picture.shape[1::-1], *size)
        )


def _is_sound(fit: ShapeFit, slack: float = 1) -> bool:
    strains, misses = np.abs(fit.strains), np.asarray(fit.misses)
    return bool(
        (strains < slack * _MAX_STRAIN).mean() > 0.8 and 2 * (misses < slack * _MAX_MISS).sum() > (misses >= 0).sum()
    )
