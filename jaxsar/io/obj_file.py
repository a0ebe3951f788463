"""A 3-D model from a Wavefront OBJ file: its shape, and where a picture lies on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.polygons import corners_of, triangulated
from jaxsar.cloth.meshes.welding import WeldedMesh, weld_corners
from jaxsar.core.errors import InputError, naming
from jaxsar.io import cells
from jaxsar.io.coordinates import MAX_COORDINATE
from jaxsar.io.files import PathLike, text_lines
from jaxsar.io.units import LARGEST_GARMENT, metres_in

MAX_OBJ_BYTES, MAX_TRIANGLES = 100_000_000, 500_000


class Solid(NamedTuple):
    vertices: Float[np.ndarray, "*poses vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]


def read_obj(path: PathLike) -> Solid:
    vertices, faces, _ = _parsed(path)
    with naming(path):
        return Solid(vertices, triangulated(faces, vertices))


def read_poses(paths: Sequence[PathLike], most_points: int) -> Solid:
    """Its vertices have a first axis for the files. The first one decides how polygons are cut."""
    first, faces, _ = _parsed(paths[0])
    if len(paths) * len(first) > most_points:
        raise InputError(f"{paths[0]} and its sequence have over {most_points:,} poses times vertices; shorten it")
    poses = [first]
    for path in paths[1:]:
        vertices, own, _ = _parsed(path)
        if vertices.shape != first.shape or own != faces:
            raise InputError(
                f"{path} is another mesh than {paths[0]}; export all poses with the same vertices and faces"
            )
        poses.append(vertices)
    with naming(paths[0]):
        return Solid(np.stack(poses), triangulated(faces, first))


def read_mesh(path: PathLike, *, unit: str | None = None, seams: Any = (), uv_scale: float | None = None) -> WeldedMesh:
    """Read a Wavefront OBJ file as one piece of cloth, with its texture coordinates if every corner has them.

    As in `weld`, vertices in the same place are joined and faces are cut into triangles. The file's axes are kept.

    Args:
        path: The file to read, with at most 500,000 triangles.
        unit: The unit of the file's lengths, such as "cm". Unless it is given, they are metres, and a mesh of over 10 m
            is refused.
        seams: Pairs of the file's vertices, counted from 0, that are sewn together as `weld` does it.
        uv_scale: The metres in one unit of the UVs. With it, they are the cloth's flat pattern.
    """
    vertices, faces, uv = _parsed(path)
    with naming(path):
        mesh = weld_corners(vertices * metres_in(unit or "m"), *corners_of(faces), uv, seams, uv_scale)
        if unit is None and (size := np.ptp(mesh.positions, axis=0).max()) > LARGEST_GARMENT:
            raise InputError(f'in metres it is {size:,.0f} m across; give its unit, as unit="cm" or unit="m"')
    return mesh


def _parsed(path: PathLike) -> tuple[Float[np.ndarray, "vertices 3"], list[list[int]], np.ndarray | None]:
    """The vertices, the faces and each corner's UV. Libraries number the vertices anew, but a config counts them."""
    vertices, uvs, faces, triangles = [], [], [], 0
    with text_lines(path, MAX_OBJ_BYTES) as lines:
        for number, line in enumerate(lines, start=1):
            kind, *words = line.partition("#")[0].lower().split() or [""]
            try:
                if kind == "v":
                    x, y, z = cells.numbers(words[:3])
                    vertices.append((x, y, z))
                elif kind == "vt":
                    u, v = cells.numbers([*words, "0"][:2])
                    uvs.append((u, 1 - v))
                elif kind == "f" and len(words) > 2:
                    faces.append([_corner(word, len(vertices), len(uvs)) for word in words])
                    triangles += len(words) - 2
            except (ValueError, IndexError):
                problem = "not a vertex or a face of an OBJ file; export it again"
                raise InputError(f"{path}, line {number}: {problem}") from None
            if triangles > MAX_TRIANGLES:
                raise InputError(f"{path} has more than the limit of {MAX_TRIANGLES:,} triangles; simplify it")
    if not faces or not all(0 < vertex <= len(vertices) for face in faces for vertex, _ in face):
        raise InputError(f"{path} has no faces, or names a vertex that it lacks; export it again as OBJ")
    if not (np.abs(vertices).max() < MAX_COORDINATE and np.ptp(vertices, axis=0).max() > 0):
        raise InputError(f"{path} has vertices that are not finite, or all in one place; export it again")
    places = [uv - 1 for face in faces for _, uv in face]
    uv = np.array(uvs)[places] if 0 <= min(places) <= max(places) < len(uvs) else None
    return np.array(vertices), [[vertex - 1 for vertex, _ in face] for face in faces], uv


def _corner(word: str, vertices: int, uvs: int) -> tuple[int, int]:
    """Its vertex and its UV, counted from 1. A negative index counts back from the last one so far."""
    vertex, uv = (int(part[:12] or 0) for part in f"{word}/".split("/")[:2])
    return vertex if vertex >= 0 else vertices + 1 + vertex, uv if uv >= 0 else uvs + 1 + uv
