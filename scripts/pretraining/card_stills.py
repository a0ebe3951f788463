"""Render random stills with cards or with none, among things that are easily taken for one."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from card_prints import Random, random_card, random_colour, random_crop, random_print
from card_scene import clutter
from scipy.spatial.transform import Rotation

from jaxsar.io.images import Rgb, read_image
from jaxsar.objects.cards.edges import Corners
from jaxsar.objects.cards.quads import area, overlap
from jaxsar.optics.camera import Camera
from jaxsar.vision.lens import Lens, guessed_camera
from jaxsar.vision.opencv import cv2

_SIZES = ((400, 300), (640, 480), (640, 480), (960, 540), (540, 720), (1280, 720))
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_MARGIN, _MAX_OF_A_SUBJECT = 12, 6
_Pair = Sequence[float] | np.ndarray


class Still(NamedTuple):
    picture: Rgb
    camera: Camera | None
    """None if the lens has to be guessed."""
    size: tuple[float, float]
    """Of the card to look for, as someone with a ruler, or with a good eye, would give it."""
    cards: Sequence[Corners] = ()

    @property
    def lens(self) -> Lens:
        return Lens(self.camera or guessed_camera(self.picture.shape[1::-1]), is_guessed=self.camera is None)

    def which(self, found: Corners) -> int | None:
        """The number of the card that has these corners. A card that is square to 3 % may start at any corner."""
        turns = (0, 1) if abs(np.log(self.size[0] / self.size[1])) < 0.03 else (0,)
        right = (any(is_card(np.roll(found, turn, axis=0), card) for turn in turns) for card in self.cards)
        return next((number for number, is_right in enumerate(right) if is_right), None)


def is_card(found: Corners, card: Corners) -> bool:
    """Whether those are the card's corners, either way up, to 3 % of its size or 3 pixels."""
    misses = [np.linalg.norm(np.roll(found, turn, axis=0) - card, axis=1).max() for turn in (0, 2)]
    return bool(min(misses) < max(0.03 * area(card) ** 0.5, 3))


def photos_in(folder: Path, held_out: bool) -> list[Rgb]:
    """A third of the subjects are held out from training. Names that start alike show one subject."""
    subjects: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        subjects.setdefault(re.split("[^a-z]", path.name.lower().replace("right", "left"))[0][:4], []).append(path)
    chosen = (paths for subject, paths in subjects.items() if (zlib.crc32(subject.encode()) % 3 == 0) == held_out)
    return [read_image(path, 1280) for paths in chosen for path in paths[:_MAX_OF_A_SUBJECT]]


def random_still(seed: int, photos: Sequence[Rgb] = (), has_card: bool = True) -> Still:
    """The photos serve as backgrounds and as artwork."""
    random = np.random.default_rng(seed)
    frame = _SIZES[random.integers(len(_SIZES))]
    size, face = random_card(random, photos)
    focal = max(frame) * float(np.exp(random.normal(-0.05, 0.3)).clip(0.55, 2.2))
    picture, plane = _background(random, frame, photos, face[2, 2]), _Plane(random, frame, focal, size)
    corners = plane.corners(size)
    _add_others(random, picture, plane, size, corners if has_card else None, photos)
    cards = [corners, *(_neighbours(random, plane, size) if random.random() < 0.2 else ())] if has_card else []
    rounding = random.uniform(0.04, 0.065) if random.random() < 0.75 else 0
    for each in cards:
        _lay(random, picture, face, each, rounding, bow=random.normal(0, 0.003))
    if cards and random.random() < 0.2:
        _add_finger(random, picture, corners)
    camera = Camera(frame, [focal] * 2, (np.array(frame) - 1) / 2) if random.random() < 0.4 else None
    stated = (size[0] * random.normal(1, 0.03 if random.random() < 0.15 else 0.008), size[1])
    return Still(_photographed(random, picture), camera, stated, cards)


class _Plane:
    """A table before the camera, placed so that a card at its origin is in view."""

    def __init__(self, random: Random, frame: tuple[int, int], focal: float, size: tuple[float, float]) -> None:
        self._focal, self._centre = focal, (np.array(frame) - 1) / 2
        while True:
            self._place = np.r_[random.uniform(-0.6, 0.6, 2) * self._centre / focal, 1]
            self._place *= focal * max(size) / (min(frame) * random.uniform(0.14, 0.85))
            spin = random.normal(0, 0.15) if random.random() < 0.5 else random.uniform(-np.pi, np.pi)
            heading, tilt = random.uniform(0, 2 * np.pi), min(abs(random.normal(0, 0.45)), 0.95)
            tilted = Rotation.from_rotvec(tilt * np.array([np.cos(heading), np.sin(heading), 0]))
            self._axes = (tilted * Rotation.from_rotvec([0, 0, spin])).as_matrix()[:, :2]
            if self.is_in_view(self.corners(size)):
                return

    def is_in_view(self, corners: Corners) -> bool:
        return bool((np.abs(corners - self._centre) < self._centre - 6).all() and area(corners) > 40**2)

    def corners(self, size: _Pair, centre: _Pair = (0, 0), spin: float = 0.0) -> Corners:
        turn = np.array([[np.cos(spin), np.sin(spin)], [-np.sin(spin), np.cos(spin)]])
        points = (_SQUARE * size @ turn + centre) @ self._axes.T + self._place
        return self._focal * points[:, :2] / np.maximum(points[:, 2:], 0.3 * self._place[2]) + self._centre


def _neighbours(random: Random, plane: _Plane, size: tuple[float, float]) -> list[Corners]:
    """More of the same card, dealt beside it."""
    pitch = np.add(size, random.uniform(0.15, 0.6) * min(size))
    places = [(1, 0), (-1, 0), (0, 1), (1, 1)]
    dealt = [plane.corners(size, pitch * place, random.normal(0, 0.04)) for place in places]
    return [each for each in dealt if plane.is_in_view(each) and random.random() < 0.7]


def _waves(random: Random, frame: Sequence[int], cells: Sequence[int] | np.ndarray) -> np.ndarray:
    coarse = random.normal(0, 1, tuple(cells)).astype(np.float32)
    return cv2.resize(coarse, tuple(frame), interpolation=cv2.INTER_CUBIC)[..., None]


def _background(random: Random, frame: tuple[int, int], photos: Sequence[Rgb], border: np.ndarray) -> np.ndarray:
    kind = random.choice(["photo", "clutter", "table", "like the border"], p=[0.4, 0.1, 0.38, 0.12])
    if kind == "photo":
        return random_crop(random, photos, frame).astype(np.float32)
    if kind == "clutter":
        return clutter(frame, int(random.integers(1 << 30))).astype(np.float32)
    colour = random_colour(random)
    if kind == "like the border":
        colour = border + np.sign(128 - border.mean()) * random.uniform(6, 25) + random.normal(0, 2, 3)
    grain = _waves(random, frame, random.permutation([int(random.integers(4, 200)), int(random.integers(4, 30))]))
    return (colour * (1 + random.uniform(0, 0.07) * grain)).astype(np.float32)


def _add_others(
    random: Random,
    picture: np.ndarray,
    plane: _Plane,
    size: tuple[float, float],
    card: Corners | None,
    photos: Sequence[Rgb],
) -> None:
    """Tiles, a chessboard, a sheet or a box under the card, and rectangles of other shapes."""
    length, shape = max(size), max(size) / min(size)
    if random.random() < 0.12:
        cells, pitch = random.integers(3, 9, 2), length * random.uniform(0.3, 1)
        _lay(random, picture, _tiles(random, cells), plane.corners(cells * pitch, (0, 0), random.normal(0, 0.3)))
    if card is None and random.random() < 0.15:
        cells = np.round(np.array(size) / min(size) * random.integers(3, 8)).astype(int)
        paper = picture.mean(axis=(0, 1)) if random.random() < 0.5 else None
        _lay(random, picture, _tiles(random, cells, paper), plane.corners(cells * length / cells.max()))
    if card is not None and random.random() < 0.3:
        sheet = length * random.uniform(2, 3.5) * np.array([1, random.uniform(1, 1.5)])
        centre, spin = random.normal(0, length / 4, 2), random.uniform(-1.6, 1.6)
        if random.random() < 0.4:
            # The card is pushed against one edge, or into a corner.
            centre, spin = (sheet - size) / 2 * random.permutation([random.choice([-1, 1]), random.integers(-1, 2)]), 0
        face = np.full((200, 200, 3), random_colour(random), np.uint8)
        _lay(random, picture, face, plane.corners(sheet, centre, spin))
    for _ in range(random.integers(4)):
        shapes = np.array([1.0, random.uniform(1, shape), shape * random.uniform(1.25, 2.2)])
        other = random.choice(shapes[np.abs(np.log(shapes / shape)) >= np.log(1.25)])
        sides = length * random.uniform(0.2, 1.1) * np.array([1, 1 / other])
        corners = plane.corners(
            sides, random.normal(0, length * (0.5 if card is None else 1.1), 2), random.normal(0, 1)
        )
        if area(corners) > 200 and (card is None or overlap(corners, card) < 0.3):
            face = random_print(random, (int(160 * other), 160), photos)
            _lay(random, picture, face, corners, rounding=0.06 * (random.random() < 0.2))


def _tiles(random: Random, cells: np.ndarray, pale: np.ndarray | None = None) -> Rgb:
    rows, columns = np.indices((40 * cells[::-1]).tolist())
    dark = (rows // 40 + columns // 40 + 1) % 2 if random.random() < 0.7 else (rows % 40 < 3) | (columns % 40 < 3)
    pale = random.uniform(170, 245, 3) if pale is None else pale.clip(0, 255)
    return np.where(dark[..., None], random.uniform(10, 90), pale).astype(np.uint8)


def _lay(
    random: Random, picture: np.ndarray, face: Rgb, corners: Corners, rounding: float = 0.0, bow: float = 0.0
) -> None:
    """`rounding` is the corners' radius and `bow` the bend of the sides, as shares of the shorter side."""
    scale = min(1.5 * (max(area(corners), 100) / face[..., 0].size) ** 0.5, 2)
    face = cv2.resize(face, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR)
    sides, padded = np.array(face.shape[1::-1]), np.pad(face, ((_MARGIN,) * 2, (_MARGIN,) * 2, (0, 0)), "edge")
    y, x = (np.arange(side + 2 * _MARGIN) - _MARGIN - (side - 1) / 2 for side in sides[::-1])
    radius, y = rounding * sides.min() + 0.5, y[:, None] + bow * sides.min() * (1 - (2 * x / sides[0]) ** 2)
    beyond = [np.maximum(np.abs(along) - side / 2 + radius, 0) for along, side in zip((x, y), sides, strict=True)]
    opacity = (radius + 0.5 - np.hypot(*beyond)).clip(0, 1)
    inner = (_SQUARE + 0.5) * sides + _MARGIN - 0.5
    warp, frame = (
        cv2.getPerspectiveTransform(inner.astype(np.float32), corners.astype(np.float32)),
        picture.shape[1::-1],
    )
    cover = cv2.warpPerspective(opacity.astype(np.float32), warp, frame)
    if random.random() < 0.5:
        drop = random.normal(0, random.choice([0.006, 0.03]) * abs(area(corners)) ** 0.5, 2)
        shadow = cv2.warpAffine(cover, np.c_[np.eye(2), drop], frame)
        picture *= 1 - random.uniform(0.1, 0.5) * cv2.blur(shadow, (2 * int(np.abs(drop).max()) + 3,) * 2)[..., None]
    picture += cover[..., None] * (cv2.warpPerspective(padded, warp, frame) - picture)


def _add_finger(random: Random, picture: np.ndarray, corners: Corners) -> None:
    first, second = np.roll(corners, random.integers(4), axis=0)[:2]
    edge = first + random.uniform(0, 1) * (second - first)
    outwards, skin = edge - corners.mean(axis=0), random.uniform(0.4, 1) * np.array([235, 180, 150])
    ends = [(edge + share * outwards).astype(int).tolist() for share in (-random.uniform(0.1, 0.4), 2)]
    cv2.line(picture, ends[0], ends[1], skin.tolist(), int(random.uniform(0.12, 0.25) * area(corners) ** 0.5))


def _photographed(random: Random, picture: np.ndarray) -> Rgb:
    """With uneven light, a cast shadow or glare, blur, sharpening, noise and JPEG's blocks."""
    frame = picture.shape[1::-1]
    picture *= random.uniform(0.6, 1.6 if random.random() < 0.15 else 1.1) * (
        1 + random.uniform(0, 0.12) * _waves(random, frame, (3, 3))
    )
    if random.random() < 0.25:
        shade = np.zeros(picture.shape[:2], np.float32)
        cv2.fillConvexPoly(shade, (random.uniform(-0.5, 1.5, (3, 2)) * frame).astype(np.int32), 1)
        picture *= 1 - random.uniform(0.2, 0.55) * cv2.blur(shade, (int(random.integers(3, 25)),) * 2)[..., None]
    if random.random() < 0.2:
        picture += 50 * (_waves(random, frame, (5, 5)) - 0.5).clip(0)
    picture = cv2.GaussianBlur(picture, (0, 0), random.uniform(0.5, 1.0), sigmaY=0.5 + abs(random.normal(0, 0.7)))
    if random.random() < 0.3:
        picture += random.uniform(0.3, 1) * (picture - cv2.GaussianBlur(picture, (0, 0), 1.5))
    if random.random() < 0.1:
        picture[:] = picture.mean(axis=-1, keepdims=True)
    picture += random.uniform(0.5, 5) * random.standard_normal((*picture.shape[:2], 1), np.float32)
    quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(55, 98))]
    coded = cv2.imencode(".jpg", picture.clip(0, 255).astype(np.uint8), quality)[1]
    return np.asarray(cv2.imdecode(coded, cv2.IMREAD_COLOR))
