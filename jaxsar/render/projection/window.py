"""A window with an OpenGL context, full screen on a monitor or on the desktop."""

import contextlib
import time
import warnings
from typing import Any, Self

from jaxsar.cloth.topology import Topology
from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io.images import Rgb
from jaxsar.render.projection.monitors import FullScreen, monitor_at
from jaxsar.render.projection.opengl import DRIVER_REMEDY, SheetPainter, clear
from jaxsar.render.projection.pacing import Pacer

with needing("show"):
    import glfw
    import moderngl

_NAMED_KEYS = {
    **{glfw.KEY_UP: "up", glfw.KEY_DOWN: "down", glfw.KEY_LEFT: "left", glfw.KEY_RIGHT: "right"},
    **{glfw.KEY_SPACE: "space", glfw.KEY_ENTER: "space", glfw.KEY_PAGE_DOWN: "space"},
    **{glfw.KEY_BACKSPACE: "back", glfw.KEY_PAGE_UP: "back", glfw.KEY_ESCAPE: "q"},
}


class _Loader(contextlib.nullcontext):
    """GLFW knows whether its context is of GLX, or of EGL as on Wayland."""

    def load_opengl_function(self, name: str) -> Any:
        return glfw.get_proc_address(name) or 0

    def release(self) -> None:
        pass


class Window:
    """On macOS it must live on the main thread. `monitor` counts from 0, and None makes a window of `size`."""

    def __init__(
        self, monitor: int | None, size: tuple[int, int] = (1280, 800), title: str = "jaxsar", name: str | None = None
    ) -> None:
        """`name` is that of the monitor in an earlier window of this show."""
        self.full_screen: FullScreen | None = None
        with warnings.catch_warnings(record=True) as reasons:
            warnings.simplefilter("always")
            if not glfw.init():
                raise InputError(f"there is no display for a window ({_first(reasons)}); run this on a desktop")
            try:
                self._window = self._open(monitor, size, name)
                if not self._window:
                    raise InputError(f"no OpenGL 3.3 driver was found ({_first(reasons)}); {DRIVER_REMEDY}")
            except InputError:
                glfw.terminate()
                raise
        glfw.set_window_title(self._window, title)
        glfw.make_context_current(self._window)
        glfw.swap_interval(1)
        moderngl.init_context(_Loader())
        self.context = moderngl.get_context()
        self._keys: list[str] = []
        self._full_frame: SheetPainter | None = None
        self._pacer = Pacer(self.rate)
        glfw.set_key_callback(self._window, self._on_key)
        glfw.poll_events()

    def _open(self, number: int | None, size: tuple[int, int], name: str | None) -> Any:
        monitor = glfw.get_primary_monitor() if number is None else monitor_at(number, name)
        mode = glfw.get_video_mode(monitor) if monitor else None
        self.rate = float(mode.refresh_rate or 60 if mode else 60)
        for hint, value in (
            *((glfw.CONTEXT_VERSION_MAJOR, 3), (glfw.CONTEXT_VERSION_MINOR, 3), (glfw.OPENGL_FORWARD_COMPAT, True)),
            # A show must stay up while its operator works on another monitor.
            *((glfw.OPENGL_PROFILE, glfw.OPENGL_CORE_PROFILE), (glfw.AUTO_ICONIFY, False)),
        ):
            glfw.window_hint(hint, value)
        if number is None or mode is None:
            return glfw.create_window(*size, "jaxsar", None, None)
        # Unless told, GLFW switches to the highest rate.
        glfw.window_hint(glfw.REFRESH_RATE, mode.refresh_rate)
        if window := glfw.create_window(*mode.size, "jaxsar", monitor, None):
            glfw.set_input_mode(window, glfw.CURSOR, glfw.CURSOR_HIDDEN)
            self.full_screen = FullScreen(window, monitor)
        return window

    @property
    def size(self) -> tuple[int, int]:
        return glfw.get_framebuffer_size(self._window)

    def _on_key(self, _: Any, key: int, code: int, action: int, modifiers: int) -> None:
        name = _NAMED_KEYS.get(key) or glfw.get_key_name(key, code)
        if name and (action == glfw.PRESS or (action == glfw.REPEAT and name in ("up", "down", "left", "right"))):
            self._keys += [name] + ["quit"] * bool(name == "q" and modifiers & (glfw.MOD_CONTROL | glfw.MOD_SUPER))

    def pressed(self) -> list[str]:
        """Pressed since the last call. Escape counts as "q". Ctrl+Q and closing the window give "q" and "quit"."""
        glfw.poll_events()
        if self.full_screen:
            self.full_screen.keep()
        keys, self._keys = self._keys, []
        self.context.viewport = (0, 0, *self.size)
        return keys + ["q", "quit"] * bool(glfw.window_should_close(self._window))

    def begin(self, paced: bool = True) -> float:
        """Wait, if `paced`, until a picture is due. Gives the moment of `time.perf_counter` at which it will show."""
        time.sleep(paced * self._pacer.pause(time.perf_counter()))
        return self._pacer.begin(time.perf_counter())

    def flip(self) -> None:
        """It returns when what was drawn is being shown."""
        self.context.finish()
        drawn_at = time.perf_counter()
        glfw.swap_buffers(self._window)
        # A driver may queue pictures, which adds delay.
        self.context.finish()
        self._pacer.swapped(drawn_at, time.perf_counter())

    def show(self, picture: Rgb, paced: bool = True) -> None:
        self._full_frame = self._full_frame or SheetPainter(self.context, Topology.of_sheet((2, 2)))
        self.begin(paced)
        clear(self.context)
        self._full_frame.fill(picture)
        self.flip()

    def show_or_stop(self, picture: Rgb) -> None:
        """One of a long series, which Q ends as Ctrl-C does."""
        if "q" in self.pressed():
            raise KeyboardInterrupt
        self.show(picture)

    def close(self) -> None:
        glfw.terminate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _first(reasons: list[warnings.WarningMessage]) -> str:
    return str(reasons[0].message).partition("'")[2].rstrip("'") if reasons else "no reason given"
