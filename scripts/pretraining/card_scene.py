"""Render video of cards whose poses are known, with rounded corners, clutter, blur and noise."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from jaxsar.io.images import Rgb
from jaxsar.io.video import VideoFrame
from jaxsar.objects.cards.model import ID_CARD, ObjectModel
from jaxsar.optics.camera import Camera
from jaxsar.takes.pose_path import PosePath
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2

_FACE_WIDTH, _BORDER, _CORNER_RADIUS, _EXPOSURES = 240, 3, 0.0032, 7


def card_face(seed: int, size: tuple[float, float] = ID_CARD) -> Rgb:
    """Pale, with a dark stripe near the top and a print of its own."""
    random, height = np.random.default_rng(seed), round(_FACE_WIDTH * size[1] / size[0])
    face = np.full((height, _FACE_WIDTH, 3), random.uniform(195, 245, 3), np.uint8)
    for _ in range(6):
        centre = (random.uniform([0.2, 0.55], 0.8) * (_FACE_WIDTH, height)).astype(int).tolist()
        cv2.circle(face, centre, int(height * random.uniform(0.04, 0.13)), random.uniform(40, 220, 3).tolist(), -1)
    face[round(0.12 * height) : round(0.32 * height)] = 25
    return face


def clutter(size: tuple[int, int], seed: int = 0) -> Rgb:
    random = np.random.default_rng(seed)
    picture = cv2.resize(random.integers(70, 140, (5, 8, 3), np.uint8), size, interpolation=cv2.INTER_CUBIC)
    for kind in range(90):
        start, colour = random.uniform(0, size).astype(int).tolist(), random.uniform(20, 190, 3).tolist()
        if kind % 3:
            end = (start + random.normal(0, 0.15 * size[1], 2)).astype(int).tolist()
            cv2.line(picture, start, end, colour, int(random.integers(1, 9)), cv2.LINE_AA)
        else:
            axes = random.uniform(0.01, 0.08, 2) * size[1]
            cv2.ellipse(
                picture, start, axes.astype(int).tolist(), random.uniform(0, 180), 0, 360, colour, -1, cv2.LINE_AA
            )
    return picture


def wandering(seconds: float, centre: Sequence[float], reach: float = 0.05, seed: int = 0) -> PosePath:
    """A smooth path about a point, tilted away from the camera as a card in a hand is."""
    random, times = np.random.default_rng(seed), np.arange(-0.1, seconds + 0.1, 0.01)
    rates, phases = random.uniform(1, 4, (2, 6)), random.uniform(0, 6, (2, 6))
    waves = np.sin(times[:, None, None] * rates + phases).mean(axis=1)
    turns = Rotation.from_rotvec(0.3 * waves[:, 3:]) * Rotation.from_rotvec([-0.5, 0.15, 0])
    return PosePath(times, np.c_[centre + reach * waves[:, :3], turns.as_quat()])


def film_cards(
    camera: Camera,
    paths: Sequence[PosePath],
    times: np.ndarray,
    *,
    sizes: Sequence[tuple[float, float]] = (),
    exposure: float = 0.01,
    noise: float = 4.0,
    brightness: float = 1.0,
) -> Iterator[VideoFrame]:
    """Card number i has `card_face(i)`. The lens must be free of distortion."""
    lens, sizes = Lens(camera), sizes or [ID_CARD] * len(paths)
    background, faces = clutter(camera.size), [_cut_out(card_face(*pair), pair[1]) for pair in enumerate(sizes)]
    grain = np.random.default_rng(0).normal(0, noise, (camera.size[1] + 97, camera.size[0], 3)).astype(np.float32)
    for index, time in enumerate(times):
        picture = background.astype(np.float32)
        moments = time + exposure * ((np.arange(_EXPOSURES) + 0.5) / _EXPOSURES - 0.5)
        poses = [path.at(moments) for path in paths]
        for card in np.argsort([-positions[0, 2] for positions, _ in poses]):
            positions, rotations = poses[card]
            corners = ObjectModel.rectangle(size=sizes[card]).points
            _expose(picture, faces[card], lens.project(corners @ rotations.as_matrix().mT + positions[:, None]))
        picture = brightness * cv2.GaussianBlur(picture, (5, 5), 0.8) + grain[index * 37 % 97 :][: len(picture)]
        yield VideoFrame(float(time), picture.clip(0, 255).astype(np.uint8))


def _cut_out(face: Rgb, size: tuple[float, float]) -> np.ndarray:
    """Colour times opacity, and opacity, within a clear border."""
    radius = _CORNER_RADIUS / size[0] * _FACE_WIDTH
    y, x = (np.maximum(np.abs(np.arange(side) - (side - 1) / 2) - (side / 2 - radius), 0) for side in face.shape[:2])
    opacity = np.clip(radius + 0.5 - np.hypot(y[:, None], x), 0, 1)[..., None]
    return np.pad(np.dstack([face * opacity, opacity]), ((_BORDER,) * 2, (_BORDER,) * 2, (0, 0))).astype(np.float32)


def _expose(picture: np.ndarray, face: np.ndarray, corners: np.ndarray) -> None:
    low, high = (
        bound.clip(0, picture.shape[1::-1]).astype(int) for bound in (corners.min((0, 1)) - 3, corners.max((0, 1)) + 4)
    )
    if (high <= low).any():
        return
    inner = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (np.array(face.shape[1::-1]) - 2 * _BORDER) + _BORDER - 0.5
    # Drawn at twice the size, so that its edges fall between pixels as they should.
    warps = (cv2.getPerspectiveTransform(np.float32(inner), np.float32(2 * (each - low) + 0.5)) for each in corners)  # pyright: ignore
    total = sum(cv2.warpPerspective(face, warp, (2 * (high - low)).tolist()) for warp in warps)
    card = cv2.resize(np.asarray(total), (high - low).tolist(), interpolation=cv2.INTER_AREA) / len(corners)
    window = picture[low[1] : high[1], low[0] : high[0]]
    window[:] = window * (1 - card[..., 3:]) + card[..., :3]
