"""The loop that turns the pictures of one or several cameras into a cloth's shape, whatever is printed on it."""

import abc
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.core.errors import InputError
from jaxsar.tracking.shape.depth_pictures import DepthPictures
from jaxsar.tracking.shape.image_points import ImagePoints
from jaxsar.tracking.shape.shape_filter import ShapeBelief, ShapeFilter, ShapeFit
from jaxsar.tracking.shape.sheet import Nodes
from jaxsar.vision.dots import as_grey
from jaxsar.vision.lens import Lens

Pictures = Sequence[np.ndarray | None]
_Seen = TypeVar("_Seen", ImagePoints, DepthPictures)
# A first shape is refused if a fifth of its links are strained more.
_MAX_STRAIN = 0.028
_MAX_BLIND = 0.15  # s that the filter bridges while too little is seen
_MAX_PAUSE = 0.5  # s that it bridges with no picture
_MAX_SEARCH = 3.0  # likewise after a search, which drops a live camera's pictures and must not cause the next one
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
    """The pixel at which each camera found each dot, feature or node, or NaN where it did not."""

    @property
    def found(self) -> bool:
        """Whether the cloth's shape is known at this moment."""
        return bool(np.isfinite(self.positions).all())

    @property
    def markers(self) -> Nodes:
        """The positions as a tracker takes them, with NaN for the nodes that were not seen."""
        return np.where(self.seen[:, None], self.positions, np.nan)


class Reconstructor(abc.ABC, Generic[_Seen]):
    """The base class of the reconstructors for dots, prints and depth, which turn pictures into a cloth's 3-D shape.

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
        self._searched = False
        self._seen_last: _Seen | None = None
        self._shown = np.zeros((len(self.cameras), self.sheet.node_count), bool)
        self._shown_at = np.full(len(self.cameras), -np.inf)

    @abc.abstractmethod
    def _find(self, pictures: Pictures) -> _Seen | None:
        """The measurement, with no knowledge of where the cloth was."""

    @abc.abstractmethod
    def _guesses(self, seen: _Seen) -> list[Nodes]:
        """Shapes from which to fit it."""

    @abc.abstractmethod
    def _measure(self, pictures: Pictures, belief: ShapeBelief) -> tuple[_Seen, bool]:
        """The measurement near a prediction, and whether it shows that a part of that has gone astray."""

    @abc.abstractmethod
    def _misfit(self, fit: ShapeFit) -> float:
        """Of several shapes for one picture, the one with the least is taken."""

    @abc.abstractmethod
    def _agrees(self, fit: ShapeFit, slack: float) -> bool: ...

    @abc.abstractmethod
    def _accept(self, seen: _Seen, belief: ShapeBelief, fit: ShapeFit) -> np.ndarray | None:
        """The pixels that the new shape bears out, or None if they are too few to trust it."""

    @abc.abstractmethod
    def _nothing(self) -> _Seen: ...

    @abc.abstractmethod
    def _no_pixels(self) -> np.ndarray: ...

    def _checked(self, camera: int, picture: np.ndarray) -> np.ndarray:
        """In the form in which it is measured."""
        require_size(picture, self.cameras[camera].size)
        return as_grey(picture)

    def _is_sound(self, fit: ShapeFit, slack: float = 1) -> bool:
        return bool((np.abs(fit.strains) < slack * _MAX_STRAIN).mean() > 0.8) and self._agrees(fit, slack)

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
                for afresh. Just after a search, that pause may be 3 s.
            pictures: One uint8 picture of the calibrated size for each camera, with the shape `(height, width, 3)` in
                RGB or `(height, width)` in grey. A depth picture has that shape too, and holds metres as floats. A
                cloud of shape `(points, 3)` in the cameras' world can take its place. None stands for a camera that
                took none at this moment.
        """
        if len(pictures) != len(self.cameras):
            raise InputError(f"there are {len(self.cameras)} cameras, but {len(pictures)} pictures were given")
        checked = [None if each is None else self._checked(camera, each) for camera, each in enumerate(pictures)]
        dt, self._time, pixels = time - self._time, time, None
        if self._belief is not None and 0 <= dt <= (_MAX_SEARCH if self._searched else _MAX_PAUSE):
            pixels = self._follow(checked, self._belief, np.asarray(min(dt, _MAX_PAUSE), self._belief.level.dtype))
        self._searched = pixels is None
        if self._searched:
            pixels = self._start(checked)
        if pixels is None or self._belief is None:
            unseen = np.zeros(self.sheet.node_count, bool)
            return Reconstruction(time, np.nan * self.sheet.flat, unseen, self._no_pixels())
        # Cameras take turns, so what one saw a moment ago still counts.
        took = [picture is not None for picture in checked]
        self._shown[took], self._shown_at[took] = self._nodes_shown(pixels)[took], time
        seen = self._shown[time - self._shown_at < _JUST_NOW].sum(axis=0) > 0
        return Reconstruction(time, np.asarray(self._belief.positions, float).T, seen, pixels)

    def covariances(self) -> Float[np.ndarray, "nodes 3 3"]:
        """Give the covariance of each node's position at the last moment, in m². All are NaN if the cloth is lost."""
        if self._belief is None or self._seen_last is None:
            return np.full((self.sheet.node_count, 3, 3), np.nan)
        return np.asarray(self.filter.covariances(self._belief, self._seen_last), float)

    def _follow(self, pictures: Pictures, belief: ShapeBelief, dt: Any) -> np.ndarray | None:
        belief = self.filter.predict(belief, dt)
        seen, astray = self._measure(pictures, belief)
        updated, fit = self._reshaped(seen, belief) if astray else self.filter.update(belief, seen, dt)
        if self._is_sound(fit, slack=5) and (pixels := self._accept(seen, updated, fit)) is not None:
            self._belief, self._seen_last, self._seen_at = updated, seen, self._time
            return pixels
        self._belief, self._seen_last = belief, self._nothing()
        return self._no_pixels() if self._time - self._seen_at <= _MAX_BLIND else None

    def _start(self, pictures: Pictures) -> np.ndarray | None:
        self._belief = None
        if (found := self._find(pictures)) is None:
            return None
        belief, fit = self._reshaped(found, None)
        if not self._is_sound(fit):
            cameras = ", and that each calibration is of its own camera, as it stands now" * (len(self.cameras) > 1)
            self.refusal = "what is in view does not fit a cloth of {:g}x{:g} m; check that size".format(
                *self.sheet.size
            )
            self.refusal += cameras
            return None
        if (pixels := self._accept(found, belief, fit)) is not None:
            self._belief, self._seen_last, self._seen_at = belief, found, self._time
        return pixels

    def _reshaped(self, seen: _Seen, before: ShapeBelief | None) -> tuple[ShapeBelief, ShapeFit]:
        """One picture may suit several shapes. Of those that a few guesses lead to, this is the best."""
        guesses = self._guesses(seen)
        guesses = guesses if before is None else [np.asarray(before.positions).T, *guesses[:1]]
        starts = [self.filter.start(guess.astype(np.float32), seen) for guess in guesses]
        belief, fit = min(starts, key=lambda start: np.nan_to_num(self._misfit(start[1]), nan=np.inf))
        return belief if before is None else belief._replace(
            velocities=before.velocities, level=before.level, stretch=before.stretch
        ), fit

    def _local(self, camera: int, points: np.ndarray) -> np.ndarray:
        return points @ self._poses[camera][:3, :3].T + self._poses[camera][:3, 3]

    def _world(self, camera: int, local: np.ndarray) -> np.ndarray:
        return (local - self._poses[camera][:3, 3]) @ self._poses[camera][:3, :3]

    def _down(self, camera: int, upwards: np.ndarray) -> np.ndarray:
        """The direction in a camera's picture."""
        return -self._poses[camera][:2, :3] @ upwards


def require_size(picture: np.ndarray, size: tuple[int, int]) -> None:
    if picture.shape[1::-1] != size:
        raise InputError(
            "the pictures have {}x{} pixels, but the calibration is for the resolution {}x{}; calibrate the camera at "
            "the resolution that it films in".format(*picture.shape[1::-1], *size)
        )
