"""Film the demonstration's towel, with dots on it, through a virtual camera."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import sheet_triangles, sheet_uv
from jaxsar.experiments.demo import TOWEL_UNDER_A_FAN
from jaxsar.io.camera_file import save_camera
from jaxsar.io.images import Rgb
from jaxsar.io.projector_file import save_projector
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.optics.camera import Camera
from jaxsar.render.projection.raster import rasterise

GRID, SIZE = (7, 5), (0.48, 0.72)
"""The dots' rows and columns, and the metres between the outer ones."""
_DOT_RADIUS = 0.011  # m
_RATE = 50  # Hz
_SECONDS = 5
_MIDDLE = (0, -0.35, 0.1)


def write_film(video: Path, calibration: Path, projector: Path) -> None:
    camera = Camera((640, 480), (700, 700), (319.5, 239.5)).looking((0.25, -0.25, 1.9), _MIDDLE)
    write_video(video, _frames(camera), _RATE)
    save_camera(calibration, camera)
    save_projector(projector, Camera((960, 600), (900, 900), (479.5, 299.5)).looking((0.2, -0.5, 1.9), _MIDDLE))


def _frames(camera: Camera) -> Iterator[VideoFrame]:
    (cloth, towel), random = TOWEL_UNDER_A_FAN.simulate(), np.random.default_rng(0)
    surface, times = Surface.of(cloth), np.arange(_RATE * _SECONDS) / _RATE
    flat = (sheet_uv(surface.shape) - 0.5) * surface.size
    for time, nodes in zip(times, towel.at(towel.times[0] + times), strict=True):
        yield VideoFrame(float(time), _picture(camera, surface(nodes), flat, random))


def _picture(
    camera: Camera,
    sheet: Float[np.ndarray, "rows columns 3"],
    flat: Float[np.ndarray, "vertices 2"],
    random: np.random.Generator,
) -> Rgb:
    normals, points = np.cross(*np.gradient(sheet, axis=(0, 1))).reshape(-1, 3), sheet.reshape(-1, 3)
    light = 0.45 + 0.55 * np.abs(normals @ [0.48, 0.36, 0.8]) / np.linalg.norm(normals, axis=1)
    pixels, depths = np.asarray(camera.project(points)), np.asarray(camera.local(points))[:, 2]
    seen = rasterise(camera.size, pixels, depths, sheet_triangles(sheet.shape[:2]), np.c_[flat, light]).values
    covered, grey = np.isfinite(seen[..., 0]), np.full(camera.size[::-1], 70.0)
    last = np.array(GRID[::-1]) - 1
    cells = (seen[covered, :2] / SIZE + 0.5) * last
    from_dot = np.linalg.norm((cells - cells.round().clip(0, last)) * SIZE / last, axis=1)
    # The edge of a dot is about a pixel wide.
    grey[covered] = seen[covered, 2] * np.interp(from_dot - _DOT_RADIUS, [-0.002, 0.002], [30, 230])
    return np.dstack([(grey + random.normal(0, 2, grey.shape)).clip(0, 255).astype(np.uint8)] * 3)
