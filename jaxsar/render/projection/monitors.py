"""Keep a window on its own monitor, which may be unplugged and come back."""

from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing

with needing("show"):
    import glfw


def monitor_at(number: int, name: str | None = None) -> Any:
    """Numbers shift when a monitor is unplugged, so the `name` that it had before overrules its number."""
    monitors = glfw.get_monitors()
    candidates = [*monitors[number : number + 1], *(monitors if name else ())] if number >= 0 else []
    if found := [each for each in candidates if name in (None, name_of(each))]:
        return found[0]
    listed = "; ".join(
        "{}: {}, {}x{}".format(at, name_of(each), *glfw.get_video_mode(each).size) for at, each in enumerate(monitors)
    )
    raise InputError(f"there is no monitor {name or number}; the monitors are {listed or 'none'}")


def name_of(monitor: Any) -> str:
    name = glfw.get_monitor_name(monitor)
    return name.decode(errors="replace") if isinstance(name, bytes) else name


class FullScreen:
    """GLFW turns a window whose monitor has gone into a plain one, on the operator's own screen."""

    def __init__(self, window: Any, monitor: Any) -> None:
        self.name, self.is_connected, self._window = name_of(monitor), True, window
        glfw.set_monitor_callback(self._changed)
        self._arrived: list[Any] = []

    def _changed(self, monitor: Any, event: int) -> None:
        # A monitor that has gone must not be touched again.
        if name_of(monitor) == self.name:
            self._arrived = [monitor] * (event == glfw.CONNECTED)

    def keep(self) -> None:
        """Call it after polling the events."""
        if self.is_connected and not glfw.get_window_monitor(self._window):
            glfw.hide_window(self._window)
            self.is_connected = False
        if not self.is_connected and self._arrived:
            mode = glfw.get_video_mode(self._arrived[0])
            glfw.set_window_monitor(self._window, self._arrived[0], 0, 0, *mode.size, mode.refresh_rate)
            glfw.show_window(self._window)
            self.is_connected = True
        self._arrived = []
