"""A mesh obstacle from an OBJ file, a sequence of them, or glTF."""

import glob
from pathlib import Path
from typing import Any

import numpy as np

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.core.errors import InputError, naming
from jaxsar.core.numerics import require_positive
from jaxsar.io.files import PathLike, by_numbers
from jaxsar.io.gltf_scene import MAX_POSED_POINTS, read_gltf_poses
from jaxsar.io.obj_file import read_poses
from jaxsar.io.units import metres_in

_LARGEST = 50.0  # m; a body in centimetres is larger, and a stage is not
_GLTF_RATE = 50.0


def read_body(path: PathLike, rate: float | None = None, *, unit: str | None = None, **options: Any) -> MeshObstacle:
    """Read a mesh obstacle, on the file's own axes.

    Args:
        path: An OBJ, glTF or GLB file, or a pattern such as `"body/*.obj"`. Files that match are poses of one mesh, in
            the order of the numbers in their names. A glTF file's meshes are joined, and play its first animation.
        rate: The poses in a second. A sequence needs it, and an animation is sampled at 50 unless it is given.
        unit: The unit of the file's lengths, such as "cm". Unless it is given, they are metres, and a mesh of over 50 m
            is refused.
        **options: The other keyword arguments of `MeshObstacle`, such as `friction`.
    """
    require_positive("the rate of poses", 1 if rate is None else rate)
    if Path(path).suffix.lower() in (".glb", ".gltf"):
        poses, triangles = read_gltf_poses(path, rate := rate or _GLTF_RATE)
    else:
        if len(files := body_files(path)) > 1 and rate is None:
            raise InputError(f"{path} matches {len(files)} files; give their rate, in files a second")
        poses, triangles = read_poses(files, MAX_POSED_POINTS)
    # Exporters split vertices at seams and sharp edges, and each copy would be a contact of its own.
    used = np.unique(triangles)
    _, first, joined = np.unique(poses[:, used].swapaxes(0, 1).reshape(len(used), -1), True, True, axis=0)
    poses, triangles = poses[:, used[first]] * metres_in(unit or "m"), joined.ravel()[np.searchsorted(used, triangles)]
    with naming(path):
        if unit is None and (size := np.ptp(poses[0], axis=0).max()) > _LARGEST:
            raise InputError(f'in metres it is {size:,.0f} m across; give its unit, as unit="cm" or unit="m"')
        shown = [(pose[triangles[:, :2]] != pose[triangles[:, 1:]]).any(axis=(1, 2)) for pose in poses]
        if (np.array(shown) != shown[0]).any():
            raise InputError(
                "parts of it shrink to a point, as when meshes are shown in turn; give one mesh that stays"
            )
        return MeshObstacle(poses, triangles, rate or 1.0, **options)


def body_files(path: PathLike) -> list[Path]:
    """Only the last part of the path is a pattern, so a folder may have any name."""
    if (path := Path(path)).exists() or not glob.has_magic(path.name):
        return [path]
    files = [each for each in path.parent.glob(path.name) if not each.name.startswith(".")]
    if not files:
        raise InputError(f"no file matches {path}; check the path")
    return sorted(files, key=by_numbers)
