"""A cloth's whole surface over time: read from NumPy archives, and written as OBJ for other tools."""

import functools
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.topology import Topology, Vertices
from jaxsar.core.errors import InputError
from jaxsar.io import outputs
from jaxsar.io.claims import Claim
from jaxsar.io.files import PathLike, readable
from jaxsar.io.takes import read_take

MAX_SURFACE_BYTES = 2_000_000_000


def read_sheets(path: PathLike, nodes: int | None = None) -> tuple[Float[np.ndarray, " frames"], Vertices]:
    """The arrays `time` and `surface` of an .npz file. For a garment of so many `nodes`, a take of them will do too."""
    if nodes and Path(path).suffix.lower() != ".npz":
        if (take := read_take(path)).marker_count != nodes or not take.seen().all():
            raise InputError(f"{path} must hold all {nodes:,} nodes of the garment in every frame")
        return take.times, take.positions
    wanted = f"an .npz file with rising `time` (frames) and finite `surface` (frames, {nodes or 'rows, columns'}, 3)"
    try:
        with zipfile.ZipFile(readable(path, MAX_SURFACE_BYTES)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_SURFACE_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of 2 GB; keep fewer frames")
        with np.load(path, allow_pickle=False) as arrays:
            times, sheets = arrays["time"].astype(float), arrays["surface"].astype(float)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, MemoryError):
        raise InputError(f"{path} is not {wanted}") from None
    shaped = sheets.shape[1:-1] == (nodes,) if nodes else sheets.ndim == 4 and min(sheets.shape[1:]) > 1
    shaped = shaped and times.shape == sheets.shape[:1] and sheets.shape[-1] == 3
    if not (shaped and np.isfinite(sheets).all() and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"{path} is not {wanted}")
    return times, sheets


def write_obj_sequence(folder: Claim, topology: Topology, frames: Iterable[tuple[float, Vertices]]) -> None:
    """cloth_000001.obj and so on, with UV coordinates, in a new folder that appears whole or not at all."""
    with outputs.filling(folder) as scratch:
        for number, (time, vertices) in enumerate(frames, start=1):
            (scratch / f"cloth_{number:06d}.obj").write_text(
                f"# time {time:.6f}\n{obj_text(topology, vertices)}", "ascii"
            )


def obj_text(topology: Topology, vertices: Vertices) -> str:
    """With a garment's own nodes and UVs, so that its seams stay sewn."""
    nodes = vertices.reshape(-1, 3)[np.unique(topology.nodes, return_index=True)[1]]
    return "v %.5f %.5f %.5f\n" * len(nodes) % tuple(nodes.ravel().tolist()) + _faces(topology)


@functools.lru_cache(maxsize=1)
def _faces(topology: Topology) -> str:
    # In OBJ, v counts upwards and indices count from 1.
    low, high = np.reshape(topology.bounds, (2, 2))
    uv = "".join(f"vt {u:.6f} {1 - v:.6f}\n" for u, v in low + topology.uv * (high - low))
    corners = np.stack([topology.nodes[topology.triangles], topology.triangles], axis=-1) + 1
    return uv + "s 1\n" + "f %d/%d %d/%d %d/%d\n" * len(corners) % tuple(corners.ravel().tolist())
