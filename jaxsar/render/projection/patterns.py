"""Pictures that jaxsar draws itself."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jaxsar.cloth.surface import Surface
from jaxsar.io.images import Rgb

PATTERNS = ("checker", "grid", "white")
_LONG_SIDE, _SQUARES = 1024, 8
_ON_A_GARMENT = 0.09  # m, the side of a square
_COLOURS = ("#e69f00", "#56b4e9", "#009e73", "#cc79a7")


def pattern(name: str, surface: Surface) -> Rgb:
    """A ring marks where each marker should be, and a word which way is up."""
    size, is_garment = surface.size, surface._is_garment
    # A garment's panels fill only part of the picture.
    pixels, squares = (
        (2 * _LONG_SIDE, np.clip(max(size) / _ON_A_GARMENT, 8, 40)) if is_garment else (_LONG_SIDE, _SQUARES)
    )
    width, height = (max(round(pixels * side / max(size)), 8) for side in size)
    image = Image.new("RGB", (width, height), "black" if name == "grid" else "white")
    if name == "white":
        return np.array(image)
    draw, square = ImageDraw.Draw(image), pixels / squares
    xs, ys = (np.linspace(0, side, max(round(side / square), 1) + 1) for side in (width, height))
    for row, column in np.ndindex(len(ys) - 1, len(xs) - 1):
        box = np.array([xs[column], ys[row], xs[column + 1], ys[row + 1]]).tolist()
        if name == "grid":
            draw.rectangle(box, outline="white", width=2)
        elif (row + column) % 2:
            draw.rectangle(box, _COLOURS[row // 2 % len(_COLOURS)])
    ink, radius = "white" if name == "grid" else "#b00020", square / 5
    for x, y in surface.marker_uv * (width, height):
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), outline=ink, width=7)
    draw.text((width / 2, ys[1] / 2), "top", ink, ImageFont.load_default(square * 0.6), "mm")
    return np.array(image)


def notice(size: tuple[int, int], words: str) -> Rgb:
    """White, to light a board by, with an instruction along the lower edge."""
    image, font = Image.new("RGB", size, "white"), ImageFont.load_default(size[0] / 50)
    ImageDraw.Draw(image).multiline_text((size[0] / 2, 0.98 * size[1]), words, "#555555", font, "md", align="center")
    return np.array(image)


def cross(size: tuple[int, int], pixel: tuple[float, float], words: str) -> Rgb:
    """A target on black, with an instruction on the other half of the picture."""
    image, (x, y), arm = Image.new("RGB", size), pixel, size[1] / 12
    draw = ImageDraw.Draw(image)
    draw.line((x - arm, y, x + arm, y), "white", 3)
    draw.line((x, y - arm, x, y + arm), "white", 3)
    draw.ellipse((x - arm / 2, y - arm / 2, x + arm / 2, y + arm / 2), outline="#00ff00", width=3)
    place = (size[0] / 2, size[1] * (0.72 if y < size[1] / 2 else 0.28))
    draw.multiline_text(place, words, "#bbbbbb", ImageFont.load_default(size[0] / 40), "mm", align="center")
    return np.array(image)
