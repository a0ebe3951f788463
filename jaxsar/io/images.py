"""Still pictures and GIFs."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float32, UInt8
from PIL import Image, ImageOps, ImageSequence

from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike, as_input, by_numbers, readable

Rgb = UInt8[np.ndarray, "height width 3"]
MAX_IMAGE_BYTES, MAX_IMAGE_PIXELS = 1_000_000_000, 150_000_000
_USUAL_MS = 100  # for a picture that names no duration, as in a browser
_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm"}


def require_rgb(picture: Rgb) -> None:
    if picture.dtype != np.uint8 or picture.ndim != 3 or picture.shape[2] != 3:
        raise InputError(f"a picture must be uint8 of shape (height, width, 3), not {picture.dtype} {picture.shape}")


def is_still(path: PathLike) -> bool:
    """Whether it is an image, and not an animated one."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return image.format not in ("MPEG", "EPS") and (
                image.format != "GIF" or not getattr(image, "is_animated", 0)
            )
    except Image.DecompressionBombError:
        return True
    except (OSError, ValueError, SyntaxError):
        return False


def listed_images(paths: Sequence[Path]) -> list[Path]:
    """With each folder replaced by its images, in which 9 comes before 10. Windows leaves `*.jpg` to the program."""

    def listed(path: Path) -> list[Path]:
        if not path.is_dir() and (path.exists() or "*" not in path.name):
            return [path]
        files = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
        if found := [file for file in files if file.suffix.lower() in _SUFFIXES and not file.name.startswith(".")]:
            return sorted(found, key=by_numbers)
        raise InputError(f"{path} holds no images; check the path")

    return [as_input(image) for path in paths for image in listed(path)]


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    path = readable(path, MAX_IMAGE_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as stored:
            if stored.width * stored.height > MAX_IMAGE_PIXELS:
                raise Image.DecompressionBombError
            yield stored
    except Image.DecompressionBombError:
        raise InputError(f"{path} has more than the limit of {MAX_IMAGE_PIXELS:,} pixels; shrink it") from None
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path} is damaged or is not an image; save it again as PNG or JPEG") from None


def read_image(path: PathLike, max_side: int | None = None) -> Rgb:
    """Upright as its EXIF says, with what is transparent black."""
    with _opened(path) as image:
        return _flattened(image, max_side)


def read_animation(path: PathLike, max_side: int) -> Iterator[tuple[float, Rgb]]:
    """Each picture of a PNG or a WebP, with the seconds for which it shows. Any other image has one."""
    with _opened(path) as image:
        for frame in ImageSequence.Iterator(image) if image.format in ("PNG", "WEBP") else [image]:
            picture = _flattened(frame, max_side)
            yield (frame.info.get("duration") or _USUAL_MS) / 1000, picture


def _flattened(image: Image.Image, max_side: int | None) -> Rgb:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        image = Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8))
    image = image.convert("RGBA")
    image.thumbnail((max_side, max_side) if max_side else image.size)
    return np.array(Image.alpha_composite(Image.new("RGBA", image.size, "black"), image).convert("RGB"))


def read_depth(path: PathLike) -> Float32[np.ndarray, "height width"]:
    """In metres, from whole millimetres."""
    with _opened(path) as image:
        mode, values = image.mode, np.asarray(ImageOps.exif_transpose(image))
    if not mode.startswith("I"):
        raise InputError(f"{path} is no depth picture, which is a 16-bit grey PNG that holds millimetres")
    return values.astype(np.float32) / 1000


def write_image(path: PathLike, picture: Rgb) -> None:
    """As PNG or JPEG, whichever its name ends with."""
    with outputs.replacing(path, kinds.image(path)) as scratch:
        Image.fromarray(picture).save(scratch)


def gif_bytes(pictures: Sequence[Rgb], rate: float, colours: int = 64) -> bytes:
    """A loop. One palette for all pictures keeps still parts still, and so the file small."""
    sample = Image.fromarray(np.concatenate(pictures[:: 1 + len(pictures) // 8]))
    palette = sample.quantize(colours, Image.Quantize.FASTOCTREE)
    first, *rest = (Image.fromarray(each).quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    first.save(data := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=round(1000 / rate), loop=0)
    return data.getvalue()
