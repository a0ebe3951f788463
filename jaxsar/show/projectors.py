"""A show's projectors: their windows, and the scene that the settings give each of them."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import Vertices
from jaxsar.core.errors import InputError, naming
from jaxsar.core.outlines import Outline
from jaxsar.io.projector_file import load_projector
from jaxsar.render.projection.scene import Layer, Scene, SharedPath
from jaxsar.render.projection.screen import DisplayProcess
from jaxsar.render.projection.view import View, check_in_view, sees_the_back
from jaxsar.show.settings import Settings
from jaxsar.show.show_file import ShowFile
from jaxsar.show.status import ProjectorStatus, colour_of
from jaxsar.streams.worker import PROCESSES

_REOPEN_SECONDS, _PREVIEW_SECONDS = 3.0, 0.25


class Canvas(NamedTuple):
    """A cloth as something to draw on."""

    surface: Surface
    rest: Vertices
    outline: Outline
    picture: str
    started_at: float


class Projectors:
    def __init__(self, settings: Settings, paths: list[SharedPath], hear: Callable[[str, str], object]) -> None:
        """`hear` is told of keys and troubles."""
        tables, self._hear, self._settings = settings.now.projector, hear, settings
        self._cameras = {name: load_projector(settings.file(table.calibration)) for name, table in tables.items()}
        self._calibrated = {name: View.of(camera) for name, camera in self._cameras.items()}
        self.views, self._lines = dict(self._calibrated), dict.fromkeys(tables, "no window")
        self.dark = PROCESSES.RawValue("b")
        """Any process can set its `value`, and the next picture is black whatever this one is busy with."""
        self._pictures, self._previewed_at = dict.fromkeys(tables, b""), -np.inf
        self._displays: dict[str, DisplayProcess] = {}
        for number, (name, table) in enumerate(tables.items()):
            title, heard = f"jaxsar: {name} ({colour_of('projector', number)[0]})", functools.partial(self._heard, name)
            self._displays[name] = DisplayProcess(
                paths, table.monitor, self._cameras[name].size, heard, title, self.dark, table.ndi
            )
        self._posted: dict[int, Surface] = {}
        self._middle, self._closed = np.zeros(3), threading.Event()

    def _heard(self, name: str, kind: str, what: Any) -> None:
        if kind == "picture":
            self._pictures[name] = what
        else:
            self._hear(kind, what)

    def preview(self) -> None:
        """Ask for small copies of the pictures, if the last ones are old."""
        if (now := time.perf_counter()) > self._previewed_at + _PREVIEW_SECONDS:
            self._previewed_at = now
            for display in self._displays.values():
                display.post({"preview": True})

    def check(self, show: ShowFile, cloth: str, canvas: Canvas) -> None:
        """One of the projectors that are meant to light the cloth must be able to."""
        names = [name for name, table in show.projector.items() if cloth in show.shown_by(table)]
        if not any(self._calibrated[name].lit_share(canvas.rest) for name in names) and names:
            with naming(self._settings.file(show.projector[names[0]].calibration)):
                check_in_view(self._cameras[names[0]], canvas.rest)

    def open(self) -> None:
        for name, display in self._displays.items():
            with self._settings.naming("projector", name):
                display.open()
        for name in self._displays:
            threading.Thread(target=functools.partial(self._watch, name), daemon=True).start()

    def _watch(self, name: str) -> None:
        """It counts the pictures, and opens a window again if its process has died."""
        display, pictures, since = self._displays[name], 0, time.perf_counter()
        while not self._closed.wait(1):
            rate = (display.pictures - pictures) / (time.perf_counter() - since)
            self._lines[name], pictures, since = f"{rate:.0f} pictures/s", display.pictures, time.perf_counter()
            if not rate:
                self._lines[name], self._pictures[name] = "NOT DRAWING", b""
            if not display.alive and not self._closed.is_set():
                self._hear("trouble", f"the window of {name} has ended by itself, and is being opened again")
                with contextlib.suppress(InputError):
                    display.start()
                self._closed.wait(_REOPEN_SECONDS)

    def update(self, show: ShowFile, canvases: Mapping[str, Canvas]) -> None:
        tables, numbers = show.projector, {name: number for number, name in enumerate(show.cloth)}
        views = {name: self._calibrated[name].nudged(each.turn, each.move, each.zoom) for name, each in tables.items()}
        lit = {name: set(show.shown_by(each) if each.on else ()) & set(canvases) for name, each in tables.items()}
        new = {numbers[name]: each.surface for name, each in canvases.items()}
        new = {number: surface for number, surface in new.items() if self._posted.get(number) is not surface}
        for name, table in tables.items():
            layers = {
                numbers[cloth]: Layer(
                    canvases[cloth].picture,
                    canvases[cloth].started_at,
                    show.cloth[cloth].framing()._replace(outline=canvases[cloth].outline),
                    sees_the_back(views[name], canvases[cloth].rest) != show.cloth[cloth].mirror,
                    tuple(views[other] for other in tables if other != name and cloth in lit[other]),
                )
                for cloth in lit[name]
            }
            scene = Scene(
                views[name], layers, show.delay + table.extra_delay, show.compensation, show.lighting(), table.gamma
            )
            if any(layer.others for layer in layers.values()):
                scene = scene._replace(blockers=tuple(numbers[cloth] for cloth in set().union(*lit.values())))
            self._displays[name].post({**new, "scene": scene})
        self.views, self._posted = views, self._posted | new
        if canvases:
            self._middle = np.mean([each.rest.reshape(-1, 3).mean(axis=0) for each in canvases.values()], axis=0)

    def line(self) -> str:
        return ", ".join(self._lines.values())

    def status(self) -> dict[str, ProjectorStatus]:
        return {
            name: ProjectorStatus(
                self._lines[name],
                np.r_[[view.position], view.corners(float(np.linalg.norm(self._middle - view.position)))],
                self._pictures[name],
            )
            for name, view in self.views.items()
        }

    def close(self) -> None:
        self._closed.set()
        for display in self._displays.values():
            display.close()
