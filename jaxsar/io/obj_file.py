"""A 3-D model from a Wavefront OBJ file: its shape alone."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import PathLike, text_lines

MAX_OBJ_BYTES, MAX_TRIANGLES = 100_000_000, 500_000


class Solid(NamedTuple):
    vertices: Float[np.ndarray, "vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]


def read_obj(path: PathLike) -> Solid:
    vertices: list[list[float]] = []
    triangles: list[tuple[int, int, int]] = []
    with text_lines(path, MAX_OBJ_BYTES) as lines:
        for number, line in enumerate(lines, start=1):
            kind, *words = line.partition("#")[0].lower().split() or [""]
            try:
                if kind == "v":
                    x, y, z = cells.numbers(words[:3])
                    vertices.append([x, y, z])
                elif kind == "f":
                    indices = (int(word.partition("/")[0][:12]) for word in words)
                    first, *rest = (index - 1 if index > 0 else len(vertices) + index for index in indices)
                    triangles += [(first, b, c) for b, c in itertools.pairwise(rest)]
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: not a vertex or a face of an OBJ file; export it again"
                ) from None
            if len(triangles) > MAX_TRIANGLES:
                raise InputError(f"{path} has more than the limit of {MAX_TRIANGLES:,} triangles; simplify it")
    solid = Solid(np.array(vertices), np.array(triangles, int))
    if not triangles or not 0 <= solid.triangles.min() <= solid.triangles.max() < len(vertices):
        raise InputError(f"{path} has no faces, or names a vertex that it lacks; export it again as OBJ")
    if not 0 < np.ptp(solid.vertices, axis=0).max() < np.inf:
        raise InputError(f"{path} has vertices that are not finite, or all in one place; export it again")
    return solid
