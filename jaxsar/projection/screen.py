"""The live picture, drawn by a process of its own so that neither a slow frame nor the display holds up tracking."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import time
import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.errors import InputError
from jaxsar.io.files import PathLike
from jaxsar.optics.camera import Camera
from jaxsar.projection.textures import Texture
from jaxsar.projection.view import View
from jaxsar.tracking.playback import MAX_AGE, ForecastPath

_KEY_SECONDS = {"up": 0.001, "down": -0.001, "right": 0.01, "left": -0.01}
_MAX_DELAY, _START_SECONDS = 1.0, 120.0
# Without frames the last picture stays this long, and then the projector goes dark.
_DARK_AFTER = 1.0


class _Controls(ctypes.Structure):
    _fields_ = (
        *(("delay", ctypes.c_double), ("compensating", ctypes.c_bool)),
        *(("pictures", ctypes.c_int64), ("stop", ctypes.c_bool), ("version", ctypes.c_int64)),
    )


class _Shared(NamedTuple):
    """No lock, since a process that died holding one would stop the other. `version` is odd during a write."""

    controls: Any
    values: Any
    """The moment of exposure, the path's horizons and its positions."""

    def write(self, exposed_at: float, path: ForecastPath) -> None:
        self.controls.version += 1
        np.frombuffer(self.values)[:] = np.concatenate([[exposed_at], path.horizons, path.positions.ravel()])
        self.controls.version += 1

    def read(self) -> tuple[float, ForecastPath] | None:
        version, values = self.controls.version, np.frombuffer(self.values).copy()
        if version % 2 or version == 0 or version != self.controls.version:
            return None
        return values[0], ForecastPath(values[1:4], values[4:].reshape(3, -1, 3))


class Screen:
    """Shows the newest path at the display's own rate. Its keys change `delay` and `compensating`."""

    def __init__(
        self,
        projector: Camera,
        surface: Surface,
        texture: PathLike = "checker",
        *,
        delay: float,
        monitor: int | None = 0,
        mirrored: bool = False,
    ) -> None:
        """`monitor` counts from 0, and None opens a window. A script that uses this needs a `__main__` guard."""
        processes = multiprocessing.get_context("spawn")
        values = processes.RawArray("d", 4 + 9 * len(surface.marker_uv))
        self._shared = _Shared(processes.RawValue(_Controls, delay, True), values)
        self._news, sender = processes.Pipe(duplex=False)
        arguments = self._shared, sender, View.of(projector, mirrored), surface, texture, monitor
        self._process = processes.Process(target=_display, args=arguments, name="jaxsar screen", daemon=True)
        self._process.start()
        sender.close()
        size = self._hear(_START_SECONDS)
        if size is None:
            self.close()
            raise InputError("the window did not open; check the graphics driver")
        if abs(size[0] / size[1] * projector.size[1] / projector.size[0] - 1) > 0.01:
            sizes = "{}x{}, but the projector was calibrated at {}x{}".format(*size, *projector.size)
            warnings.warn(f"the monitor has {sizes}, so the picture may not fit.", stacklevel=2)

    @property
    def delay(self) -> float:
        return self._shared.controls.delay

    @property
    def compensating(self) -> bool:
        return self._shared.controls.compensating

    @property
    def pictures(self) -> int:
        """How many have been shown."""
        return self._shared.controls.pictures

    def is_open(self) -> bool:
        """False once the user has closed it. If it failed, this raises the reason."""
        if self._process.is_alive():
            return True
        self._hear(0)
        if self._process.exitcode:
            raise InputError(f"the window ended with status {self._process.exitcode}; check the graphics driver")
        return False

    def publish(self, exposed_at: float, path: ForecastPath) -> None:
        """`exposed_at` is the moment of the path's frame, on `time.perf_counter`. It never waits."""
        self._shared.write(exposed_at, path)

    def _hear(self, timeout: float) -> Any:
        with contextlib.suppress(EOFError, BrokenPipeError):
            news = self._news.recv() if self._news.poll(timeout) else None
            if isinstance(news, str):
                raise InputError(news)
            return news

    def close(self) -> None:
        self._shared.controls.stop = True
        self._process.join(2)
        self._process.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _display(shared: _Shared, news: Any, view: View, surface: Surface, source: PathLike, monitor: int | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(10)
    try:
        from jaxsar.projection.opengl import SheetPainter
        from jaxsar.projection.window import Window

        texture, controls, parent = Texture(source, surface), shared.controls, multiprocessing.parent_process()
        with Window(monitor, view.size) as window:
            painter, newest = SheetPainter(window.context, view, surface.shape), None
            news.send(window.size)
            start, played = time.perf_counter(), 0.0
            while not controls.stop and parent and parent.is_alive():
                for key in (keys := window.pressed()):
                    controls.delay = min(max(controls.delay + _KEY_SECONDS.get(key, 0), 0), _MAX_DELAY)
                    controls.compensating ^= key == "c"
                if "q" in keys:
                    break
                # A video that cannot be decoded in time plays slowly, and does not stall the picture.
                played += min(time.perf_counter() - start, 0.1)
                start, picture = time.perf_counter(), texture.at(played)
                newest, sheet = shared.read() or newest, None
                if newest and (age := time.perf_counter() - newest[0]) < _DARK_AFTER:
                    sheet = surface(newest[1].at((min(age, MAX_AGE) + controls.delay) * controls.compensating))
                painter.draw(sheet, picture)
                window.flip()
                controls.pictures += 1
    except InputError as error:
        news.send(str(error))
