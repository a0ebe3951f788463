"""A virtual studio: a rippling cloth before cameras, and a projector that lights a board."""

import functools
import time

import cv2
import numpy as np

import jaxsar
from jaxsar.cloth.topology import sheet_triangles, sheet_uv
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.render.projection.raster import rasterise

SHEET = jaxsar.Sheet((6, 5), (0.48, 0.6))
LENS = jaxsar.Camera((480, 360), (520, 520), (243, 176), (-0.1, 0.02))
FRONT, SIDE = LENS.looking((0.2, 1.2, 1.35), (0, 1, 0)), LENS.looking((-0.7, 1.1, 1.2), (0, 1, 0))
HEM, PIXELS_A_METRE = 0.04, 1000


def rippling(flat, moment):
    """Points of the flat cloth, bent about level lines, so that no length changes. It is flat at time zero."""
    arc = np.linspace(-HEM, 0.6 + HEM, 341)
    angle = min(2 * moment, 1) * 0.45 * np.sin(4 * arc - 5 * moment) * (arc + HEM) / 0.6
    curve = np.cumsum(np.exp(1j * angle)) * (arc[1] - arc[0])
    along = np.interp(flat[:, 1], arc, curve - curve[20])
    return np.c_[flat[:, 0] - 0.24 + 0.06 * np.sin(3 * moment), 1.3 - along.real, along.imag]


def truth(times, sheet=SHEET):
    return np.array([rippling(sheet.flat, moment) for moment in times])


@functools.cache
def texture(kind):
    shape = tuple(round(PIXELS_A_METRE * (side + 2 * HEM)) + 1 for side in SHEET.size[::-1])
    if kind == "print":
        blots = cv2.GaussianBlur(np.random.default_rng(0).normal(size=shape), (0, 0), 5)
        return cv2.GaussianBlur(np.where(blots > 0, 220, 50).astype(np.uint8), (0, 0), 1.5)
    if kind == "tiles":
        tile = np.kron(np.random.default_rng(0).integers(0, 2, (8, 8)), np.ones((12, 12)))
        tiled = np.pad(np.tile(50 + 170 * tile, (7, 5))[:601, :481], ((40, 40), (40, 41)), constant_values=215)
        return cv2.GaussianBlur(tiled.astype(np.uint8), (0, 0), 2.5)
    picture = np.full(shape, 50 if kind == "bright" else 215, np.uint8)
    for centre in np.round(PIXELS_A_METRE * (SHEET.flat[:, :2] + HEM)).astype(int).tolist():
        cv2.circle(picture, centre, 32 if kind == "large" else 9, 245 if kind == "bright" else 25, -1)
    return cv2.GaussianBlur(picture, (0, 0), 2)


def artwork(kind="print"):
    hem = round(HEM * PIXELS_A_METRE)
    return texture(kind)[hem:-hem, hem:-hem]


def picture(camera, moment, kind="dark"):
    """With stray dots, grain and, unless the dots are bright, moving light with a hard edge."""
    uv = sheet_uv((25, 5))
    points = rippling(uv * np.add(SHEET.size, 2 * HEM) - HEM, moment)
    pixels = cv2.projectPoints(points, *camera.to_opencv())[0][:, 0]
    seen = rasterise(camera.size, pixels, np.asarray(camera.local(points))[:, 2], sheet_triangles((25, 5)), uv).values
    room = np.full(camera.size[::-1], 15 if kind == "bright" else 120, np.uint8)
    for centre in np.random.default_rng(1).integers(0, camera.size, (12, 2)).tolist():
        cv2.circle(room, centre, 3, 240 if kind == "bright" else 20, -1, cv2.LINE_AA)
    places = (np.nan_to_num(seen) * np.subtract(texture(kind).shape[::-1], 1)).astype(np.float32)
    grey = np.where(np.isfinite(seen[..., 0]), cv2.remap(texture(kind), places, None, cv2.INTER_LINEAR), room)
    x = np.arange(camera.size[0])
    light = (
        1
        if kind == "bright"
        else (0.8 + 0.2 * np.sin(x / 25 + 3 * moment)) * np.where((x - 90 * moment) % 170 < 40, 0.6, 1)
    )
    grain = np.random.default_rng(round(1e4 * moment)).normal(0, 2, grey.shape)
    return (grey * light + grain).clip(0, 255).astype(np.uint8)


def film(path, camera, times, kind="dark"):
    """It writes the video, and the calibration beside it."""
    frames = (VideoFrame(moment, np.dstack([picture(camera, moment, kind)] * 3)) for moment in times)
    write_video(path, frames, 1 / (times[1] - times[0]))
    jaxsar.save_camera(path.with_suffix(".yml"), camera)
    return path


def corners(camera, moment=0):
    return np.asarray(camera.project(truth([moment])[0][[0, 4, 29, 25]]))


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors).sum(axis=-1)))


PROJECTOR = jaxsar.Camera((640, 400), (800, 800), (320, 330)).looking((-0.1, 0.75, 1.6), (0, 0.8, 0))
WATCHER = jaxsar.Camera((640, 480), (800, 800), (323, 236), (-0.1, 0.02)).looking((0.2, 1.2, 1.45), (0, 1.05, 0))
BOARD = jaxsar.Chessboard((7, 4), 0.06)
# The turn of the board, and the place of its first corner.
BOARD_PLACES = [
    ((0.1, 0.2, 0), (-0.3, 1.3, -0.1)),
    ((-0.3, -0.4, 0.1), (-0.2, 1.15, 0.3)),
    ((0.3, 0.3, -0.1), (-0.02, 1.1, -0.2)),
    ((-0.2, 0.1, 0), (-0.45, 1.0, -0.25)),
]


def printed(board):
    """At 40 pixels a square, with a white border of one square."""
    size = (40 * np.add(board.corners, 3)).tolist()
    if isinstance(board, jaxsar.CharucoBoard):
        return board.opencv().generateImage(size, marginSize=40)
    squares = np.indices(np.add(board.corners[::-1], 1)).sum(axis=0) % 2
    return np.kron(np.pad(255 * squares, 1, constant_values=255), np.ones((40, 40))).astype(np.uint8)


class BoardScene:
    """A camera's view of a board on an endless grey plane, traced through OpenCV's camera model."""

    def __init__(self, board, place, camera=WATCHER):
        self.size, (rvec, tvec, matrix, distortion) = camera.size, camera.to_opencv()
        pixels = (np.indices(np.multiply(self.size[::-1], 2))[::-1].reshape(2, -1).T - 0.5) / 2
        flat = cv2.undistortPoints(pixels[:, None].copy(), matrix, distortion)[:, 0]
        turn, axes = cv2.Rodrigues(rvec)[0], cv2.Rodrigues(np.array(place[0], float))[0]
        eye, rays = -tvec @ turn, np.c_[flat, np.ones(len(flat))] @ turn
        points = eye + rays * ((place[1] - eye) @ axes[:, 2] / (rays @ axes[:, 2]))[:, None]
        on_board = ((points - place[1]) @ axes[:, :2] * [1, -1] / board.square + 2) * 40 - 0.5
        self._albedo = 0.08 + self._looked_up(printed(board), on_board, 128) / 300
        rvec, tvec, matrix, _ = PROJECTOR.to_opencv()
        lit_by = (points @ cv2.Rodrigues(rvec)[0].T + tvec) @ matrix.T
        self._lit_by = (lit_by[:, :2] / lit_by[:, 2:]).astype(np.float32)

    def _looked_up(self, image, places, outside):
        places = places.reshape(2 * self.size[1], -1, 2).astype(np.float32, copy=False)
        return cv2.remap(image, places, None, cv2.INTER_LINEAR, borderValue=outside).astype(np.float32)

    def picture(self, shown=None):
        """Under the projector's picture, or else in the room's light."""
        light = 230 if shown is None else 25 + 0.85 * self._looked_up(shown, self._lit_by, 0)
        sharp = cv2.resize(self._albedo * light, self.size, interpolation=cv2.INTER_AREA)
        grain = 2 * np.random.default_rng().standard_normal(sharp.shape, np.float32)
        return (cv2.GaussianBlur(sharp, (0, 0), 0.7) + grain).clip(0, 255).astype(np.uint8)


class Rig:
    """A projector's window and OpenCV's capture in one. The light comes `delay` after a picture is sent."""

    size = PROJECTOR.size

    def __init__(self, scene, delay=0.03, rate=60):
        self.scene, self.delay, self.rate, self.plugged_in = scene, delay, rate, True
        self.settings, self._sent, self._stamp = {}, [(-np.inf, np.zeros((2, 2), np.uint8))], 0

    def show(self, picture):
        self._sent = [*self._sent[-20:], (time.perf_counter(), cv2.resize(picture[..., 0], self.size))]

    show_or_stop = show

    def pressed(self):
        return []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def read(self):
        self._stamp = np.floor(time.perf_counter() * self.rate + 1) / self.rate
        time.sleep(max(self._stamp - time.perf_counter(), 0))
        shown = next((shown for at, shown in self._sent[::-1] if at + self.delay <= self._stamp), self._sent[0][1])
        return self.plugged_in, np.dstack([self.scene(shown)] * 3)

    def get(self, setting):
        return 1e3 * (self._stamp + 500) if setting == cv2.CAP_PROP_POS_MSEC else self.settings.get(setting, -1)

    def set(self, setting, value):
        """As V4L2 does, it reports success after choosing a rate of its own."""
        self.settings[setting] = self.rate if setting == cv2.CAP_PROP_FPS else value
        return True

    def release(self):
        pass


FINE = np.c_[sheet_uv((500, 400)) * SHEET.size, np.zeros(200_000)]


def depths(camera, *things, wall=3.0):
    """The nearest of a dense set of points at each pixel, by OpenCV's projection, with noise and holes."""
    rvec, tvec, matrix, distortion = camera.to_opencv()
    points, picture = np.concatenate(things), np.full(camera.size[::-1], np.inf)
    local = points @ cv2.Rodrigues(rvec)[0].T + tvec.ravel()
    flat = local[:, :2] / local[:, 2:]
    squares, (first, second) = np.square(flat).sum(axis=1, keepdims=True), distortion.ravel()[:2]
    pixels = np.round(flat * (1 + first * squares + second * squares**2) * matrix.diagonal()[:2] + matrix[:2, 2])
    shown = ((pixels >= 0) & (pixels < camera.size)).all(axis=1)
    np.minimum.at(picture, tuple(pixels[shown].astype(int).T[::-1]), local[shown, 2])
    random, picture = np.random.default_rng(int(1e4 * local[-1, 2])), np.where(np.isinf(picture), wall, picture)
    return picture * (1 + 1e-3 * picture * random.normal(size=picture.shape)) * (random.random(picture.shape) > 0.05)


@functools.cache
def plain(moment, camera=0):
    return depths((FRONT, SIDE)[camera], rippling(FINE, moment))
