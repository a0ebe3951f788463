"""The 3-D view of the operator's page."""

import functools
from typing import Any

import numpy as np

from jaxsar.show.status import SEEN, ClothStatus, ShowStatus

COLOURS = np.array([(40, 200, 120), (255, 180, 0), (255, 70, 70), (220, 90, 255)], np.uint8)
"""For markers that are seen, doubted, missing and faulty."""
_BEAM_EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1)]
_MAX_LABELS, _MAX_SIDE = 12, 17


class PageScene:
    def __init__(self, server: Any) -> None:
        self._server, self._handles, self._aimed_at = server, dict[str, Any](), 0

    def show(self, status: ShowStatus) -> None:
        found = {name: cloth for name, cloth in status.cloths.items() if len(cloth.markers)}
        if len(found) > self._aimed_at:
            self._aim(list(found.values()), [each.beam[0] for each in status.projectors.values()])
        for name, cloth in found.items():
            self._draw(f"/cloth/{name}", cloth)
        for name, (_, beam) in status.projectors.items():
            colour = (130, 170, 255) if status.controls["projector", name, "on"] else (90, 90, 90)
            look = {"thickness": 1.5, "thickness_units": "screen"}
            edges, colours = beam[_BEAM_EDGES].astype(np.float32), np.array(colour, np.uint8)
            self._place("line_segments", f"/projector/{name}/beam", look, points=edges, colors=colours)
            self._place("label", f"/projector/{name}/name", {}, text=name, position=beam[0])

    def _draw(self, path: str, cloth: ClothStatus) -> None:
        size = float(np.ptp(cloth.markers, axis=0).max())
        look = {"point_size": 0.1 * size / len(cloth.markers) ** 0.5, "point_shape": "circle", "precision": "float32"}
        points = cloth.markers.astype(np.float32)
        self._place("point_cloud", f"{path}/markers", look, points=points, colors=COLOURS[cloth.conditions])
        if cloth.sheet is not None:
            sheet = cloth.sheet[np.ix_(*(_some(count) for count in cloth.sheet.shape[:2]))]
            look = {"faces": _faces(*sheet.shape[:2]), "side": "double", "opacity": 0.7, "color": (210, 215, 225)}
            look |= {"cast_shadow": False, "receive_shadow": False}
            self._place("mesh_simple", f"{path}/surface", look, vertices=sheet.reshape(-1, 3).astype(np.float32))
        troubled = np.flatnonzero(cloth.conditions != SEEN) if cloth.state == "tracking" else []
        for slot in range(_MAX_LABELS):
            if slot < len(troubled):
                marker = troubled[slot]
                self._place(
                    "label", f"{path}/{slot}", {}, text=cloth.names[marker], position=points[marker], visible=True
                )
            elif label := self._handles.get(f"{path}/{slot}"):
                label.visible = False

    def _place(self, kind: str, path: str, look: dict[str, Any], **changing: Any) -> None:
        if path not in self._handles:
            self._handles[path] = getattr(self._server.scene, f"add_{kind}")(path, **look, **changing)
        for name, value in changing.items():
            if not np.array_equal(getattr(self._handles[path], name), value):
                setattr(self._handles[path], name, value)

    def _aim(self, cloths: list[ClothStatus], lenses: list[np.ndarray]) -> None:
        """From the front and to one side, so that the depth shows."""
        points, sheet = np.vstack([*(cloth.markers for cloth in cloths), *lenses]), cloths[0].sheet
        up = np.array(cloths[0].upwards if any(cloths[0].upwards) else (0, 1, 0), float)
        front = np.roll(up, 1) if sheet is None else np.cross(sheet[-1, 0] - sheet[0, -1], sheet[-1, -1] - sheet[0, 0])
        front = front / (np.linalg.norm(front) + 1e-12)
        middle, reach = (points.min(axis=0) + points.max(axis=0)) / 2, 0.7 * np.linalg.norm(np.ptp(points, axis=0))
        self._server.scene.set_up_direction(tuple(up))
        for camera in (self._server.initial_camera, *(each.camera for each in self._server.get_clients().values())):
            camera.position, camera.look_at = middle + reach * (0.7 * front + np.cross(up, front) + 0.3 * up), middle
        self._aimed_at = len(cloths)


def _some(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MAX_SIDE)).round().astype(int)


@functools.cache
def _faces(rows: int, columns: int) -> np.ndarray:
    corners = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return np.r_[corners + np.array([0, columns, 1]), corners + np.array([1, columns, columns + 1])]
