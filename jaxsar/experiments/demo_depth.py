"""Film the demonstration's towel, plain, with a virtual depth camera, in a room in which an arm waves."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image

from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import Vertices, sheet_triangles, sheet_uv
from jaxsar.experiments.demo import TOWEL_UNDER_A_FAN
from jaxsar.io.camera_file import save_camera
from jaxsar.io.columns import PAIR_TITLES, write_rows
from jaxsar.optics.camera import Camera
from jaxsar.render.projection.raster import Raster, rasterise
from jaxsar.vision.gray_codes import depth_pairs, gray_codes
from jaxsar.vision.lens import Lens

RATE, PROJECTOR_SIZE = 30, (960, 600)
_SECONDS = 6
_MIDDLE = (0, -0.35, 0.1)
_WALL = np.c_[(sheet_uv((9, 9)) - 0.5) * [5, 4], np.full(81, -0.8)].reshape(9, 9, 3)


def write_depth_film(folder: Path, calibration: Path, pairs: Path) -> None:
    """The pairs are measured as a RealSense would, by stripes that a colour camera sees."""
    camera = Camera((424, 320), (400, 400), (211.5, 159.5)).looking((0.2, -0.25, 1.6), _MIDDLE)
    (cloth, towel), random = TOWEL_UNDER_A_FAN.simulate(), np.random.default_rng(0)
    surface, times = Surface.of(cloth), np.arange(RATE * _SECONDS) / RATE
    sheets = surface(towel.at(towel.times[0] + times))

    def depths(*things: Vertices) -> Float[np.ndarray, "height width"]:
        true = np.nan_to_num(np.min([_seen(camera, each).depth for each in things] + [wall], axis=0), posinf=0)
        return true * (1 + 1e-3 * true * random.normal(size=true.shape))

    wall = _seen(camera, _WALL).depth
    for index, (time, sheet) in enumerate(zip(times, sheets, strict=True)):
        millimetres = np.round(1e3 * depths(sheet, _arm(time))).astype(np.uint16)
        Image.fromarray(millimetres).save(folder / f"{index:04}.png", compress_level=1)
    save_camera(calibration, camera)
    colour = Camera((640, 480), (620, 620), (319.5, 239.5)).looking((0.23, -0.25, 1.6), _MIDDLE)
    stripes = _stripes(colour, sheets[0], random)
    write_rows(pairs, PAIR_TITLES, depth_pairs(stripes, PROJECTOR_SIZE, colour, depths(sheets[0]), camera))


def _arm(time: float) -> Vertices:
    """It turns about an elbow that is below the towel and in front of it."""
    along, round_it = sheet_uv((10, 12)).T[::-1] * [[0.6], [2 * np.pi]]
    radius = 0.04 * np.sqrt(1 - (along / 0.6001) ** 12)
    upright = (radius * np.cos(round_it) + 1j * along) * np.exp(0.9j * np.cos(2.2 * time))
    return np.c_[upright.real + 0.05, upright.imag - 0.95, 0.6 + radius * np.sin(round_it)].reshape(10, 12, 3)


def _seen(camera: Camera, sheet: Vertices) -> Raster:
    points = sheet.reshape(-1, 3)
    local = np.asarray(camera.local(points), float)
    return rasterise(camera.size, Lens(camera).project(local), local[:, 2], sheet_triangles(sheet.shape[:2]), points)


def _stripes(camera: Camera, sheet: Vertices, random: np.random.Generator) -> list[np.ndarray]:
    projector = Camera(PROJECTOR_SIZE, (900, 900), (479.5, 299.5)).looking((0.1, -0.5, 1.9), _MIDDLE)
    front, back = _seen(camera, sheet), _seen(camera, _WALL)
    on_cloth = np.isfinite(front.depth)
    pixels = np.nan_to_num(projector.project(np.where(on_cloth[..., None], front.values, back.values)), nan=-1).round()
    x, y = np.moveaxis(within := pixels.clip(0, np.subtract(PROJECTOR_SIZE, 1)).astype(int), -1, 0)
    lit = (pixels == within).all(axis=-1) & (on_cloth | np.isinf(_seen(projector, sheet).depth[y, x]))
    grain = random.integers(20, 28, lit.shape, np.uint8)
    return [
        grain + lit * (code[y, x] // np.where(on_cloth, 2, 3).astype(np.uint8)) for code in gray_codes(PROJECTOR_SIZE)
    ]
