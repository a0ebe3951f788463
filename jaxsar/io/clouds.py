"""Point clouds, as PLY or NPY files."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io.files import as_input, by_numbers, readable

MAX_CLOUD_BYTES = 500_000_000


def listed_clouds(folder: Path) -> list[Path]:
    """None if it holds more PNGs, beside which an array is likely to be a table of times."""
    files = [each for each in folder.iterdir() if each.suffix.lower() in (".ply", ".npy") and each.name[0] != "."]
    pictures = sum(each.suffix.lower() == ".png" for each in folder.iterdir())
    return [as_input(each) for each in sorted(files, key=by_numbers) if len(files) >= pictures]


def read_cloud(path: Path) -> Float[np.ndarray, "points 3"]:
    with needing("vision"):
        from trimesh.exchange.ply import load_ply

    with readable(path, MAX_CLOUD_BYTES).open("rb") as stream:
        try:
            is_ply = path.suffix.lower() == ".ply"
            points: Any = load_ply(stream, skip_materials=True).get("vertices", ()) if is_ply else np.load(stream)
            points = np.asarray(points, float)
        except (ValueError, TypeError, LookupError, EOFError):
            raise InputError(f"{path} is damaged or is no point cloud; save it again as PLY or NPY") from None
    if points.size and (points.ndim < 2 or points.shape[-1] != 3):
        raise InputError(f"{path} must hold an x, a y and a z for each point, but has the shape {points.shape}")
    return points.reshape(-1, 3)
