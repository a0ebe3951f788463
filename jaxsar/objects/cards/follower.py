"""From pictures to the poses of several objects."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial.transform import Rotation

from jaxsar.core.backend import tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import choose, require_count
from jaxsar.filters.status import Status
from jaxsar.io.images import Rgb, require_rgb
from jaxsar.objects.cards.finder import CardFinder
from jaxsar.objects.cards.keeper import Card, follow_cards
from jaxsar.objects.cards.model import FOUND, MAX_OBJECTS, MAX_POINTS, ObjectModel
from jaxsar.objects.cards.spots import Spots
from jaxsar.objects.cards.tags import find_tags
from jaxsar.objects.poses.tracker import PoseTracker, RigidTracker
from jaxsar.optics.camera import Camera
from jaxsar.vision.lens import Lens

_PROBE_SECONDS = 1 / 30


class Sight(NamedTuple):
    """One object in one frame. A pose is `tx ty tz qx qy qz qw`, from the object's axes to the camera's."""

    name: str
    status: Status
    pixels: Float[np.ndarray, "points 2"]
    """As measured. NaN where a point was not found."""
    pose: Float[np.ndarray, "7"]
    forecast: Float[np.ndarray, "7"]

    @property
    def is_seen(self) -> bool:
        return bool(np.isfinite(self.pixels).any())


class ObjectFollower:
    """Finds rigid objects in a camera's pictures, and tracks their poses.

    Args:
        camera: The camera that takes the pictures.
        objects: What to look for.
        tracker: It builds each object's tracker from the camera and the object's points.
        min_confidence: The probability from which an outline counts as a rectangle's.
        lens_is_guessed: Set it if the camera is not calibrated. A shape then counts if it fits with any usual
            focal length.
    """

    def __init__(
        self,
        camera: Camera,
        objects: Sequence[ObjectModel],
        tracker: Callable[[Camera, Any], RigidTracker] = PoseTracker,
        *,
        min_confidence: float = FOUND,
        lens_is_guessed: bool = False,
    ) -> None:
        if not 0 < min_confidence < 1:
            raise InputError(f"the least confidence must lie between 0 and 1, not {min_confidence}")
        require_count("the number of objects", len(objects), MAX_OBJECTS)
        require_count("an object's points", most := max(len(each.points) for each in objects), MAX_POINTS)
        self.camera, self.objects, self._lens = camera, tuple(objects), Lens(camera, lens_is_guessed)
        padded = np.stack([np.pad(each.points, ((0, most - len(each.points)), (0, 0)), "mean") for each in objects])
        # Padding would hide that an object has too few points.
        for each in objects:
            tracker(camera, each.points)
        self._trackers = jax.tree.map(lambda *parts: np.stack(parts), *(tracker(camera, each) for each in padded))
        self._tags = {index: each.tag for index, each in enumerate(objects) if each.tag}
        self._cards = {
            index: Card(each, self._lens)
            for index, each in enumerate(objects)
            if each.first_pixels is None and not each.tag
        }
        self._finder = CardFinder(list(self._cards.values()), self._lens, min_confidence)
        self._spots: dict[int, Spots] = {}
        self._states, self._time = _init(self._trackers), None
        self._pixels = np.full((len(objects), most, 2), np.nan)
        # Compiling takes seconds, which a live camera must not spend on its first frame.
        _, self._motion, self._statuses, _ = self._advanced(0.0)

    @property
    def confidences(self) -> Float[np.ndarray, " objects"]:
        """For the last frame, the probability that what was seen is each object.

        For a rectangle that was never found, it is that of the likeliest outline. Tags and points have 1 or 0.
        """
        values = np.isfinite(self._pixels).any(axis=(1, 2)).astype(float)
        for index, card in self._cards.items():
            values[index] = card.confidence if card.held or card.quad is None else 0
        return values

    def step(self, picture: Rgb, time: float) -> list[Sight]:
        """Take the next frame.

        Args:
            picture: RGB, of shape `(height, width, 3)`, at the camera's size.
            time: When it was taken, in seconds.

        Returns:
            For each object, its `name` and `status`, whether it `is_seen`, its measured `pixels`, and its `pose` and
                `forecast`. A pose is `tx ty tz qx qy qz qw`, from the object's axes to the camera's, in metres.
        """
        require_rgb(picture)
        if picture.shape[1::-1] != self.camera.size:
            raise InputError(
                "the picture has {}x{} pixels, but the camera was calibrated at {}x{}; ".format(
                    *picture.shape[1::-1], *self.camera.size
                )
                + "calibrate it at this resolution and orientation"
            )
        dt, self._time = 0.0 if self._time is None else time - self._time, time
        self._measure(np.ascontiguousarray(picture), dt)
        self._states, self._motion, self._statuses, poses = self._advanced(dt)
        rows = zip(self.objects, np.asarray(self._statuses), self._pixels, np.asarray(poses, float), strict=True)
        return [
            Sight(each.name, Status(status), pixels[: len(each.points)], *pair) for each, status, pixels, pair in rows
        ]

    def _advanced(self, dt: float) -> tuple[Any, Array, Array, Array]:
        afresh = np.zeros(len(self.objects), bool)
        for index, card in self._cards.items():
            afresh[index], card.is_changed = card.is_changed, False
        return _step(self._trackers, self._states, self._pixels, afresh, np.asarray(dt, float))

    def _measure(self, picture: Rgb, dt: float) -> None:
        motion, known = np.asarray(self._motion), np.asarray(self._statuses) != Status.WAITING
        now, soon, later = np.moveaxis(motion, 1, 0)
        share = min(max(dt, 0), 0.2) / _PROBE_SECONDS
        ahead = now + share * (soon - now) + share * (share - 1) / 2 * (later - 2 * soon + now)
        expected = np.nan_to_num(self._lens.project(ahead))
        shifts = np.where(known[:, None, None], np.nan_to_num(expected - self._lens.project(now)), 0)
        self._pixels = np.full_like(self._pixels, np.nan)
        for index, each in enumerate(self.objects):
            if each.first_pixels is not None:
                if index not in self._spots:
                    self._spots[index], expected[index, : len(each.points)] = (
                        Spots(each.name, picture, each.first_pixels),
                        each.first_pixels,
                    )
                self._pixels[index, : len(each.points)] = self._spots[index].follow(
                    picture, expected[index, : len(each.points)]
                )
        follow_cards(picture, self._lens, list(self._cards.values()), list(shifts[list(self._cards), :4]))
        self._finder.look(picture)
        for index, corners in zip(self._tags, find_tags(picture, self._lens, list(self._tags.values())), strict=True):
            self._pixels[index, :4] = np.nan if corners is None else corners
        for index, card in self._cards.items():
            if card.held:
                self._pixels[index, :4] = card.held.corners


def placed(pose: Float[np.ndarray, "7"], points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points 3"]:
    """An object's points on the camera's axes."""
    return Rotation.from_quat(pose[3:]).apply(points) + pose[:3]


@tuned_jit
def _init(trackers: RigidTracker) -> Any:
    return eqx.filter_vmap(lambda tracker: tracker.init())(trackers)


@tuned_jit
def _step(
    trackers: RigidTracker,
    states: Any,
    pixels: Float[np.ndarray, "objects points 2"],
    afresh: np.ndarray,
    dt: np.ndarray,
) -> tuple[Any, Float[Array, "objects 3 points 3"], Int[Array, " objects"], Float[Array, "objects 2 7"]]:
    """Beside the states: where the points are now and at two later moments, the statuses, and the poses."""

    def one(tracker: RigidTracker, state: Any, pixels: Any, afresh: Any) -> tuple[Any, Array, Array, Array]:
        state = choose(afresh, tracker.init(), state)
        state, estimate = tracker.step(state, pixels, dt)
        motion = jax.vmap(lambda ahead: tracker.forecast(state, ahead).apply(tracker.points))(
            _PROBE_SECONDS * jnp.arange(3)
        )
        poses = [jnp.concatenate([pose.translation(), pose.rotation().as_quaternion_xyzw()]) for pose in estimate[:2]]
        return state, motion, estimate.status, jnp.stack(poses)

    return jax.vmap(one)(trackers, states, pixels, afresh)
