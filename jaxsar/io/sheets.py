"""A cloth's whole surface over time: read from NumPy archives, and written as OBJ for other tools."""

import zipfile
import zlib
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.surface import sheet_triangles, sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.io import outputs
from jaxsar.io.claims import Claim
from jaxsar.io.files import PathLike, readable

MAX_SURFACE_BYTES = 2_000_000_000
Sheet = Float[np.ndarray, "rows columns 3"]


def read_sheets(path: PathLike) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, "frames rows columns 3"]]:
    """The arrays `time` and `surface` of an .npz file."""
    wanted = "an .npz file with rising `time` (frames) and finite `surface` (frames, rows, columns, 3)"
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
    shaped = sheets.ndim == 4 and times.shape == sheets.shape[:1] and sheets.shape[3] == 3 and min(sheets.shape[1:]) > 1
    if not (shaped and np.isfinite(sheets).all() and np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"{path} is not {wanted}")
    return times, sheets


def write_obj_sequence(folder: Claim, frames: Iterable[tuple[float, Sheet]]) -> None:
    """cloth_000001.obj and so on, with UV coordinates, in a new folder that appears whole or not at all."""
    topology = ""
    with outputs.filling(folder) as scratch:
        for number, (time, sheet) in enumerate(frames, start=1):
            topology = topology or _topology((len(sheet), sheet.shape[1]))
            vertices = "v %.5f %.5f %.5f\n" * (sheet.size // 3) % tuple(sheet.ravel().tolist())
            (scratch / f"cloth_{number:06d}.obj").write_text(f"# time {time:.6f}\n{vertices}{topology}", "ascii")


def _topology(shape: tuple[int, int]) -> str:
    # In OBJ, v counts upwards and indices count from 1.
    uv = "".join(f"vt {u:.5f} {1 - v:.5f}\n" for u, v in sheet_uv(shape))
    return uv + "s 1\n" + "".join(f"f {a}/{a} {b}/{b} {c}/{c}\n" for a, b, c in sheet_triangles(shape) + 1)
