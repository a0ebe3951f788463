"""A window with an OpenGL context, full screen on a monitor or on the desktop."""

import os
import time
import warnings
from typing import Any, Self

from jaxsar.errors import InputError
from jaxsar.extras import needing
from jaxsar.io.images import Rgb
from jaxsar.projection.opengl import DRIVER_REMEDY, SheetPainter, full_frame_painter

with needing("show"):
    import glfw
    import moderngl

_NAMED_KEYS = {
    **{glfw.KEY_UP: "up", glfw.KEY_DOWN: "down", glfw.KEY_LEFT: "left", glfw.KEY_RIGHT: "right"},
    **{glfw.KEY_SPACE: "space", glfw.KEY_ENTER: "space", glfw.KEY_PAGE_DOWN: "space"},
    **{glfw.KEY_BACKSPACE: "back", glfw.KEY_PAGE_UP: "back", glfw.KEY_ESCAPE: "q"},
}


class Window:
    """On macOS it must live on the main thread. `monitor` counts from 0, and None makes a window of `size`."""

    def __init__(self, monitor: int | None, size: tuple[int, int] = (1280, 800)) -> None:
        with warnings.catch_warnings(record=True) as reasons:
            warnings.simplefilter("always")
            if not glfw.init():
                raise InputError(f"there is no display for a window ({_first(reasons)}); run this on a desktop")
            try:
                self._window = self._open(monitor, size)
                if not self._window:
                    raise InputError(f"no OpenGL 3.3 driver was found ({_first(reasons)}); {DRIVER_REMEDY}")
            except InputError:
                glfw.terminate()
                raise
        glfw.make_context_current(self._window)
        glfw.swap_interval(1)
        settings: dict[str, Any] = {"libgl": "libGL.so.1"} if "DISPLAY" in os.environ else {}
        self.context = moderngl.create_context(330, **settings)
        self._keys: list[str] = []
        self._full_frame: tuple[SheetPainter, Any] | None = None
        self._shown_at = time.perf_counter()
        glfw.set_key_callback(self._window, self._on_key)
        glfw.poll_events()

    def _open(self, monitor: int | None, size: tuple[int, int]) -> Any:
        monitors = glfw.get_monitors()
        if monitor is not None and monitor not in range(len(monitors)):
            listed = "; ".join(f"{index}: {_described(each)}" for index, each in enumerate(monitors))
            raise InputError(f"there is no monitor {monitor}; the monitors are {listed or 'none'}")
        mode = glfw.get_video_mode(monitors[monitor or 0]) if monitors else None
        self.rate = float(mode.refresh_rate or 60 if mode else 60)
        for hint, value in (
            *((glfw.CONTEXT_VERSION_MAJOR, 3), (glfw.CONTEXT_VERSION_MINOR, 3), (glfw.OPENGL_FORWARD_COMPAT, True)),
            # A show must stay up while its operator works on another monitor.
            *((glfw.OPENGL_PROFILE, glfw.OPENGL_CORE_PROFILE), (glfw.AUTO_ICONIFY, False)),
        ):
            glfw.window_hint(hint, value)
        if monitor is None or mode is None:
            return glfw.create_window(*size, "jaxsar", None, None)
        if window := glfw.create_window(*mode.size, "jaxsar", monitors[monitor], None):
            glfw.set_input_mode(window, glfw.CURSOR, glfw.CURSOR_HIDDEN)
        return window

    @property
    def size(self) -> tuple[int, int]:
        return glfw.get_framebuffer_size(self._window)

    def _on_key(self, _: Any, key: int, code: int, action: int, modifiers: int) -> None:
        name = _NAMED_KEYS.get(key) or glfw.get_key_name(key, code)
        if name and (action == glfw.PRESS or (action == glfw.REPEAT and name in ("up", "down", "left", "right"))):
            self._keys.append(name)

    def pressed(self) -> list[str]:
        """Pressed since the last call. Escape and closing the window count as "q"."""
        glfw.poll_events()
        keys, self._keys = self._keys, []
        self.context.viewport = (0, 0, *self.size)
        return keys + ["q"] * bool(glfw.window_should_close(self._window))

    def flip(self, paced: bool = True) -> None:
        """Show what was drawn and, if `paced`, wait for the display."""
        glfw.swap_buffers(self._window)
        # A driver may queue pictures, which adds delay, or may not wait for the display at all.
        self.context.finish()
        period, now = 1 / self.rate, time.perf_counter()
        if paced and now - self._shown_at < 0.9 * period:
            time.sleep(self._shown_at + period - now)
            now = self._shown_at + period
        self._shown_at = now

    def show(self, picture: Rgb, paced: bool = True) -> None:
        painter, corners = self._full_frame = self._full_frame or full_frame_painter(self.context)
        painter.draw(corners, picture)
        self.flip(paced)

    def close(self) -> None:
        glfw.terminate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _first(reasons: list[warnings.WarningMessage]) -> str:
    return str(reasons[0].message).partition("'")[2].rstrip("'") if reasons else "no reason given"


def _described(monitor: Any) -> str:
    name, mode = glfw.get_monitor_name(monitor), glfw.get_video_mode(monitor)
    return f"{name.decode(errors='replace') if isinstance(name, bytes) else name}, {mode.size.width}x{mode.size.height}"
