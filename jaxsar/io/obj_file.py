"""A 3-D model from a Wavefront OBJ file: its shape, and where a picture lies on it."""

import io
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.mesh import triangulated
from jaxsar.cloth.meshes.welding import WeldedMesh, weld
from jaxsar.core.errors import InputError, naming
from jaxsar.io import cells
from jaxsar.io.files import PathLike, text_lines

MAX_OBJ_BYTES, MAX_TRIANGLES = 100_000_000, 500_000


class Solid(NamedTuple):
    vertices: Float[np.ndarray, "vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]


def read_obj(path: PathLike) -> Solid:
    return _solid(path, _one_object(path)[0])


def read_mesh(path: PathLike) -> WeldedMesh:
    """Read a Wavefront OBJ file as one piece of cloth, with its texture coordinates if every corner has them.

    As in `weld`, vertices in the same place are joined and faces are cut into triangles. The file's lengths and axes
    are kept.

    Args:
        path: The file to read, with at most 500,000 triangles.
    """
    shape, picture = _one_object(path)
    solid, flat = _solid(path, shape), picture and _parsed(picture)
    uv = flat.vertices[flat.triangles, :2] * [1, -1] + [0, 1] if flat else None
    with naming(path):
        return weld(*solid, uv)


def _solid(path: PathLike, text: str) -> Solid:
    solid = _parsed(text)
    if not 0 < np.ptp(solid.vertices, axis=0).max() < np.inf:
        raise InputError(f"{path} has vertices that are not finite, or all in one place; export it again")
    return solid


def _parsed(text: str) -> Solid:
    from trimesh.exchange.obj import load_obj

    (geometry,) = load_obj(io.StringIO(text), skip_materials=True, maintain_order=True)["geometry"].values()
    return Solid(np.asarray(geometry["vertices"]), triangulated(geometry["faces"]))


def _one_object(path: PathLike) -> tuple[str, str]:
    """The file without groups, materials and relative indices. Then the same for its UVs, if all corners have them.

    trimesh numbers the vertices anew in each group and at each seam, and a config counts them as the file does.
    """
    rows: dict[str, list[str]] = {"v": [], "vt": []}
    faces, triangles = [], 0
    with text_lines(path, MAX_OBJ_BYTES) as lines:
        for number, line in enumerate(lines, start=1):
            kind, *words = line.partition("#")[0].lower().split() or [""]
            try:
                if kind == "v":
                    rows[kind].append("v {} {} {}".format(*cells.numbers(words[:3])))
                elif kind == "vt":
                    rows[kind].append("v {} {} 0".format(*cells.numbers([*words, "0"][:2])))
                elif kind == "f" and len(words) > 2:
                    faces.append([_corner(word, len(rows["v"]), len(rows["vt"])) for word in words])
                    triangles += len(words) - 2
            except (ValueError, IndexError):
                problem = "not a vertex or a face of an OBJ file; export it again"
                raise InputError(f"{path}, line {number}: {problem}") from None
            if triangles > MAX_TRIANGLES:
                raise InputError(f"{path} has more than the limit of {MAX_TRIANGLES:,} triangles; simplify it")
    if not faces or not all(0 < vertex <= len(rows["v"]) for face in faces for vertex, _ in face):
        raise InputError(f"{path} has no faces, or names a vertex that it lacks; export it again as OBJ")
    shape, picture = (
        "\n".join([*points, *("f " + " ".join(str(corner[part]) for corner in face) for face in faces), ""])
        for part, points in enumerate(rows.values())
    )
    return shape, picture * all(0 < uv <= len(rows["vt"]) for face in faces for _, uv in face)


def _corner(word: str, vertices: int, uvs: int) -> tuple[int, int]:
    """Its vertex and its UV, counted from 1. A negative index counts back from the last one so far."""
    vertex, uv = (int(part[:12] or 0) for part in f"{word}/".split("/")[:2])
    return vertex if vertex >= 0 else vertices + 1 + vertex, uv if uv >= 0 else uvs + 1 + uv
