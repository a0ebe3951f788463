"""A virtual stage: a projector's light falls on the true cloth, or past it onto a wall, and a spectator watches."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import Topology, Vertices, sheet_uv
from jaxsar.io.images import Rgb
from jaxsar.optics.camera import Camera
from jaxsar.render.projection.raster import Raster, rasterise
from jaxsar.render.projection.view import front_of, sees_the_back
from jaxsar.render.stage.shading import SUPERSAMPLING, Scenery, shade

Sheets = Float[np.ndarray, "moments *shape 3"]
Up = str | Float[np.ndarray, "3"]
"""An axis, or a unit vector."""
# In metres: a distance from the lens, and the left, right, bottom and top edges of the picture there.
_THESIS_FRUSTUM = (4.0, -1.365, 1.365, -0.0862, 1.624)
_RAYS_ACROSS = 480
_PANEL = (250, 300)  # pixels
_TITLE_HEIGHT = 40  # pixels
_MAP_SIDE = 256  # cells of the map of distances to the nearest marker
_SPECTATOR_TURN = np.radians(28)
_OPEN = 0.25  # the length of the mean normal, from which a garment has one side to look at
_project = jax.jit(lambda camera, points: (camera.project(points), camera.local(points)[..., 2]))


class Slip(NamedTuple):
    """Root mean squares over the light that hits the cloth."""

    metres: float
    """Along the cloth, from where a part of the picture belongs to where it lands."""
    metres_between_markers: float
    """The same for the half of the cloth that is farthest from any marker."""
    pixels: float
    """In the projector's picture, from where a part is drawn to where it should be."""
    missed: float
    """The share of the light that passes the cloth."""


def facing_projector(sheets: Sheets, up: Up, turn: float = 0.0) -> Camera:
    """A level 1280 x 800 projector, `turn` radians round from the cloth's front, and placed to light all of it."""
    right, upward, towards = _axes(sheets[0], up, turn)
    local = sheets.reshape(-1, 3) @ np.array([right, upward, towards]).T
    low, high = np.percentile(local, [0.1, 99.9], axis=0)
    distance, left, right_edge, bottom, top = _THESIS_FRUSTUM
    throw = 1.15 * distance * max((high - low)[:2] / (right_edge - left, top - bottom))
    place = np.array([(low[0] + high[0]) / 2, low[1] - 0.02 * throw, high[2] + throw]) @ np.array(
        [right, upward, towards]
    )
    return Camera.from_frustum((1280, 800), *_THESIS_FRUSTUM).looking(place, place - towards, upward)


def outer_turn(surface: Surface, vertices: Vertices, up: Up) -> float:
    """Where to stand to see the outside of an open garment, such as a cape. It is zero for anything else."""
    if not surface._is_garment:
        return 0.0
    right, _, towards = np.array(_axes(vertices, up, 0)) @ surface._topology.normals(vertices).mean(axis=0)
    return float(np.arctan2(right, towards)) if np.hypot(right, towards) > _OPEN else 0.0


def _axes(sheet: Vertices, up: Up, turn: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rightwards, upwards and towards someone who stands that far round from the front."""
    upward = np.eye(3)[up_axis(up)] if isinstance(up, str) else up
    front = front_of(sheet)
    front = front - (front @ upward) * upward + 1e-9 * np.cross([1, 0, 0], upward)
    towards = (np.cos(turn) * front + np.sin(turn) * np.cross(upward, front)) / np.linalg.norm(front)
    return np.cross(upward, towards), upward, towards


class Body(NamedTuple):
    """What the spectator sees beside the cloth. Light that misses the cloth falls on it."""

    vertices: Float[np.ndarray, "moments vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]


class Stage:
    """`truth` is the real cloth at each moment: an even sheet with the edges of `surface`, or a garment's vertices."""

    def __init__(self, projector: Camera, surface: Surface, truth: Sheets, up: Up, body: Body | None = None) -> None:
        self.projector, self._surface, self._truth, self._body = projector, surface, truth, body
        self._drawn = surface._topology
        self._real = Topology.of_sheet(truth.shape[1:3]) if self._drawn.pose is None else self._drawn
        self._mirrored = sees_the_back(projector, truth[0])
        width, height = projector.size
        self._rays = projector.resized((_RAYS_ACROSS, max(round(_RAYS_ACROSS * height / width), 1)))
        places = sheet_uv((_MAP_SIDE, _MAP_SIDE)) * surface.size
        self._to_marker = KDTree(surface.marker_uv * surface.size).query(places)[0].reshape(_MAP_SIDE, -1)
        self._far = np.median(self._marker_distances(surface.uv))

        points = truth.reshape(-1, 3)
        middle, radius = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max() / 2
        if body:
            middle, radius = middle + 0.55 * radius * _axes(truth[0], up, 0)[1], 1.25 * radius
        self._size, turn = max(surface.size), np.pi * self._mirrored
        if self._drawn.pose is not None:
            right, _, towards = np.array(_axes(truth[0], up, 0)) @ (np.asarray(projector.position) - middle)
            self._size, turn = np.ptp(self._drawn.pose, axis=0).max(), np.arctan2(right, towards)
        _, upward, towards = _axes(truth[0], up, turn + _SPECTATOR_TURN / (1 + self._drawn.has_inside))
        width, height = (SUPERSAMPLING * side for side in _PANEL)
        lens = Camera((width, height), [2.35 * height] * 2, (width / 2, height / 2))
        self._spectator = lens.looking(middle + 6.3 * radius * towards, middle, upward)
        front = _axes(truth[0], up, turn)[2]
        self._wall = self._wall_points(
            front, (np.r_[points, *(body.vertices if body else ())] @ front).min() - 0.15 * radius
        )

    def _wall_points(self, normal: np.ndarray, offset: float) -> Float[np.ndarray, "height width 3"]:
        pixels = np.stack(np.meshgrid(*map(np.arange, self._spectator.size)), axis=-1)
        eye = np.asarray(self._spectator.position)
        rays = np.asarray(self._spectator.rays(pixels)) @ np.asarray(
            self._spectator.camera_from_world.rotation().as_matrix()
        )
        return (eye + rays * ((offset - eye @ normal) / (rays @ normal))[..., None]).astype(np.float32)

    def slips(self, drawn: Mapping[str, Sheets]) -> dict[str, Slip]:
        """For each way of drawing, given the sheet that it drew for each moment."""

        def measure(moment: int) -> list[tuple[float, ...]]:
            return self._sums(self._truth[moment], [sheets[moment] for sheets in drawn.values()])

        with ThreadPoolExecutor(os.cpu_count()) as pool, np.errstate(invalid="ignore"):
            sums = np.sum(list(pool.map(measure, range(len(self._truth)))), axis=0)
            slips = [Slip._make([*np.sqrt(of[:3] / of[[3, 4, 3]]), 1 - of[3] / of[5]]) for of in sums]
        return dict(zip(drawn, slips, strict=True))

    def _sums(self, truth: Vertices, drawn: list[Vertices]) -> list[tuple[float, ...]]:
        """Three sums of squares, and the rays that hit, that hit between markers, and that were sent."""
        hit = _seen(self._rays, self._real, truth, self._real.uv, self._places(self._real)).values
        pixels, depths = _project(self._rays, truth)
        # Homogeneous, since they are interpolated in perspective.
        where = np.concatenate([pixels, np.ones_like(depths)[..., None]], axis=-1) * np.asarray(depths)[..., None]
        where = where if self._real is self._drawn else _bilinear(where, self._drawn.uv)
        scale, sums = self.projector.size[0] / _RAYS_ACROSS, []
        for sheet in drawn:
            sent = _seen(self._rays, self._drawn, sheet, where, self._places(self._drawn)).values
            lit = np.isfinite(sent[..., 0])
            rows, columns = np.nonzero(lit & np.isfinite(hit[..., 0]))
            meant, reached = sent[rows, columns], hit[rows, columns]
            squares = np.square(meant[:, 3:] - reached[:, 2:]).sum(axis=1)
            offsets = scale * (meant[:, :2] / meant[:, 2:3] - np.c_[columns, rows])
            far = self._marker_distances(reached[:, :2]) > self._far
            sums.append((squares.sum(), squares[far].sum(), np.square(offsets).sum(), len(rows), far.sum(), lit.sum()))
        return sums

    def picture(self, moment: int, drawn: Mapping[str, Vertices], texture: Rgb) -> Rgb:
        """What the spectator sees of each way of drawing, side by side under its name."""
        truth = self._truth[moment]
        watched, spots = self._watched(self._real, truth, self._real.uv), self._wall
        on_cloth, reflected = np.isfinite(watched.depth), np.ones(watched.depth.shape, np.float32)
        if self._body:
            vertices = self._body.vertices[moment]
            skin = Topology((len(vertices),), vertices[:, :2], self._body.triangles, np.arange(len(vertices)))
            body = self._watched(skin, vertices)
            on_cloth &= ~(on_body := body.depth < watched.depth)
            spots = np.where(on_body[..., None], body.values[..., :3], spots)
            reflected[on_body] = 1.2 + 2.3 * body.values[on_body, 3]
        reflected[on_cloth] = np.where(
            self._marker_distances(watched.values[on_cloth, 4:]) < 0.013 * self._size, 0.1, 1
        )
        spots = np.where(on_cloth[..., None], watched.values[..., :3], spots)
        scenery = Scenery(spots, np.where(on_cloth, watched.values[..., 3], np.nan), reflected)
        sent = np.stack([_seen(self._rays, self._drawn, sheet, self._drawn.uv).values for sheet in drawn.values()])
        sent = np.abs(np.array([self._mirrored, 0], np.float32) - sent)
        shadows = _seen(self._rays, self._real, truth).depth + 0.04 * self._size
        panels = shade(scenery, self._rays, shadows, sent, texture)
        return _titled(list(np.asarray(panels)), list(drawn))

    def _watched(self, topology: Topology, vertices: Vertices, *more: np.ndarray) -> Raster:
        """The point that the spectator sees, and the cosine at which the beam meets it."""
        points = vertices.reshape(-1, 3)
        beams = points - np.asarray(self.projector.position)
        facing = np.abs((topology.normals(points) * beams).sum(axis=-1)) / np.linalg.norm(beams, axis=-1)
        return _seen(self._spectator, replace(topology, has_inside=False), points, points, facing, *more)

    def _places(self, topology: Topology) -> Float[np.ndarray, "vertices axes"]:
        """In metres, so that near places are as far apart as along the cloth."""
        return topology.uv * self._surface.size if topology.pose is None else topology.pose

    def _marker_distances(self, uv: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        cells = (np.nan_to_num(uv).clip(0, 1) * (_MAP_SIDE - 1) + 0.5).astype(int)
        return self._to_marker[cells[..., 1], cells[..., 0]]


def _seen(camera: Camera, topology: Topology, vertices: Vertices, *values: np.ndarray) -> Raster:
    pixels, depths = map(np.asarray, _project(camera, vertices.reshape(-1, 3)))
    joined = np.column_stack([pixels[:, :0], *values])
    return rasterise(camera.size, pixels, depths, topology.triangles, joined, topology.has_inside)


def _bilinear(grid: Float[np.ndarray, "rows columns values"], uv: Float[np.ndarray, "*batch 2"]) -> np.ndarray:
    places = np.moveaxis(uv.clip(0, 1) * (np.array(grid.shape[1::-1]) - 1), -1, 0)[::-1]
    return np.stack(
        [map_coordinates(values, places, order=1, mode="nearest") for values in np.moveaxis(grid, -1, 0)], axis=-1
    )


def _titled(panels: list[Rgb], titles: list[str]) -> Rgb:
    image = Image.fromarray(np.pad(np.hstack(panels), ((_TITLE_HEIGHT, 0), (0, 0), (0, 0)), mode="edge"))
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0, image.width, _TITLE_HEIGHT), (17, 17, 17))
    for index, title in enumerate(titles):
        draw.text(((index + 0.5) * _PANEL[0], _TITLE_HEIGHT / 2), title, "white", ImageFont.load_default(15), "mm")
    return np.array(image)
