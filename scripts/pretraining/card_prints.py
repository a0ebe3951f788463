"""Draw random faces of trading cards, playing cards, bank cards and others, to train and test the search on."""

from collections.abc import Sequence

import numpy as np

from jaxsar.io.images import Rgb
from jaxsar.objects.cards.model import ID_CARD
from jaxsar.vision.opencv import cv2

Random = np.random.Generator
_PIXELS_PER_METRE = 4000


def random_card(random: Random, photos: Sequence[Rgb] = ()) -> tuple[tuple[float, float], Rgb]:
    """Its width and height in metres, and its face. The photos serve as artwork."""
    kinds = [
        (_trading, (0.063, 0.088)),
        (_trading, (0.059, 0.086)),
        (_playing, (0.057, 0.087)),
        (_playing, (0.063, 0.088)),
        (_bank, ID_CARD),
        (_identity, ID_CARD),
        (_plain, ID_CARD),
        (_plain, (0.063, 0.088)),
        (_postcard, (0.089, 0.051)),
    ]
    draw, size = kinds[random.choice(len(kinds), p=[0.24, 0.08, 0.1, 0.08, 0.14, 0.12, 0.07, 0.07, 0.1])]
    if random.random() < 0.15:
        # A coaster, a label or a sheet, of any shape.
        size = (0.06 * random.choice([1, random.uniform(1, 1.5), random.uniform(1.5, 3)]), 0.06)
    face = np.zeros((round(size[1] * _PIXELS_PER_METRE), round(size[0] * _PIXELS_PER_METRE), 3), np.uint8)
    draw(random, face, photos)
    return size, face


def random_print(random: Random, size: tuple[int, int], photos: Sequence[Rgb] = ()) -> Rgb:
    """The face of something else that is flat, such as a box or a sheet of paper, with this size in pixels."""
    face = np.zeros((size[1], size[0], 3), np.uint8)
    [_blank, _blank, _plain, _postcard, _identity][random.integers(5)](random, face, photos)
    return face


def random_colour(random: Random) -> np.ndarray:
    """White and black are as common as all other colours."""
    low, high = [(205, 250), (8, 45), (30, 230)][random.choice(3, p=[0.3, 0.25, 0.45])]
    return (random.uniform(low, high) + random.normal(0, 3 if high - low < 99 else 45, 3)).clip(0, 255)


def random_crop(random: Random, photos: Sequence[Rgb], size: tuple[int, int]) -> Rgb:
    """A part of one of the photos, or blotches of colour if there are none."""
    if not photos:
        return cv2.resize(random.integers(20, 235, (6, 6, 3), np.uint8), size, interpolation=cv2.INTER_CUBIC)
    photo = np.rot90(photos[int(random.integers(len(photos)))], int(random.integers(4)))
    scale = min(photo.shape[1] / size[0], photo.shape[0] / size[1]) * random.uniform(0.5, 1)
    width, height = (max(int(side * scale), 2) for side in size)
    left, top = random.integers(photo.shape[1] - width + 1), random.integers(photo.shape[0] - height + 1)
    method = cv2.INTER_AREA if scale > 1 else cv2.INTER_CUBIC
    return cv2.resize(photo[top : top + height, left : left + width], size, interpolation=method)


def _part(face: Rgb, left: float, top: float, right: float, bottom: float) -> Rgb:
    height, width = face.shape[:2]
    return face[round(top * height) : round(bottom * height), round(left * width) : round(right * width)]


def _inset(face: Rgb, share: float) -> Rgb:
    border = max(round(share * min(face.shape[:2])), 1)
    return face[border:-border, border:-border]


def _illustrate(random: Random, part: Rgb, photos: Sequence[Rgb]) -> None:
    part[:] = random_crop(random, photos, (part.shape[1], part.shape[0]))


def _write(random: Random, part: Rgb, pitch: int = 12) -> None:
    page, ink = np.ascontiguousarray(part), (25,) * 3 if part.mean() > 110 else (230,) * 3
    for row in range(pitch, len(part) - 2, pitch):
        letters = random.choice(list("abcdeghkmnoprstu   "), int(random.uniform(0.3, 1.7) * part.shape[1] / pitch))
        cv2.putText(page, "".join(letters), (4, row), cv2.FONT_HERSHEY_SIMPLEX, pitch / 36, ink, 1, cv2.LINE_AA)
    part[:] = page


def _trading(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    face[:] = random.uniform(8, 40) if random.random() < 0.5 else random_colour(random)
    frame, texture = _inset(face, random.uniform(0.035, 0.075)), random.uniform(0, 0.4)
    _illustrate(random, frame, photos)
    frame[:] = texture * frame + (1 - texture) * random_colour(random)
    side, middle = random.choice([0, random.uniform(0.02, 0.09)], p=[0.25, 0.75]), random.uniform(0.48, 0.66)
    if random.random() < 0.6:
        (title := _part(frame, side, 0.02, 1 - side, 0.08))[:] = random.uniform(170, 235, 3)
        _write(random, title, 14)
    _illustrate(random, _part(frame, side, random.uniform(0.08, 0.15), 1 - side, middle), photos)
    box = _part(frame, side, middle + random.uniform(0, 0.08), 1 - side, random.uniform(0.9, 1))
    box[:] = random.uniform(190, 235) + random.normal(0, 6, 3).clip(-15, 15)
    if random.random() < 0.85:
        _write(random, box)


def _playing(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    face[:], ink = (
        random.uniform(225, 250) + random.uniform(-5, 5, 3),
        [(200, 25, 35), (20, 20, 25)][random.integers(2)],
    )
    if random.random() < 0.5:
        # A court card, or the back of any card.
        frame = _inset(face, random.uniform(0.05, 0.2))
        frame[:] = ink
        _illustrate(random, _inset(frame, 0.01), photos)
    else:
        for centre in random.uniform(0.22, 0.78, (random.integers(1, 9), 2)) * face.shape[1::-1]:
            cv2.circle(face, centre.astype(int).tolist(), 17, ink, -1, cv2.LINE_AA)
    for place in ((8, 36), (face.shape[1] - 28, len(face) - 14)):
        cv2.putText(face, str(random.integers(2, 10)), place, cv2.FONT_HERSHEY_SIMPLEX, 1, ink, 2, cv2.LINE_AA)


def _bank(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    _illustrate(random, face, photos)
    texture = random.choice([0, random.uniform(0, 0.8)])
    face[:] = texture * face + (1 - texture) * random_colour(random)
    _write(random, _part(face, 0.06, 0.6, 0.9, 0.92), 22)
    if random.random() < 0.55:
        _part(face, 0, random.uniform(0.07, 0.13), 1, random.uniform(0.27, 0.35))[:] = random.uniform(10, 45)
        if random.random() < 0.5:
            _part(face, 0.04, 0.4, 0.7, 0.56)[:] = 235
    else:
        _part(face, 0.11, 0.34, 0.25, 0.52)[:] = 205, 175, 90


def _identity(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    _illustrate(random, face, photos)
    face[:] = 0.12 * face + 0.88 * random.uniform(195, 245, 3)
    if random.random() < 0.4:
        _part(face, 0, 0, 1, random.uniform(0.12, 0.25))[:] = random_colour(random)
    _illustrate(random, _part(face, 0.05, 0.3, 0.32, 0.9), photos)
    _write(random, _part(face, 0.36, 0.26, 0.96, 0.95), 18)


def _blank(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    face[:] = random_colour(random)


def _plain(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    face[:] = random_colour(random) if random.random() < 0.6 else random.uniform(215, 250)
    if random.random() < 0.25:
        _inset(face, random.uniform(0.04, 0.1))[:] = random_colour(random)
    if random.random() < 0.25:
        _part(face, 0, top := random.uniform(0.1, 0.7), 1, top + random.uniform(0.1, 0.2))[:] = face[0, 0] // 4
    for centre in random.uniform(0.2, 0.8, (random.integers(6), 2)) * face.shape[1::-1]:
        radius = int(random.uniform(0.03, 0.15) * min(face.shape[:2]))
        cv2.circle(face, centre.astype(int).tolist(), radius, random_colour(random).tolist(), -1, cv2.LINE_AA)


def _postcard(random: Random, face: Rgb, photos: Sequence[Rgb]) -> None:
    face[:] = random_colour(random)
    if random.random() < 0.5:
        _illustrate(random, face, photos)
    _write(random, _part(face, 0.1, 0.3, 0.9, 0.8), 24)
