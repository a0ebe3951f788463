"""On a mock of GLFW's `_glfwInputMonitor`, which makes a window plain before it calls the monitor's callback."""

from types import SimpleNamespace
from unittest import mock

import pytest

import jaxsar
from jaxsar.render.projection import monitors, window


class Desk:
    CONNECTED, DISCONNECTED = 1, 0

    def __init__(self):
        self.monitors, self.on, self.shown = ["laptop", "HDMI-1", "HDMI-2"], "HDMI-1", True

    def change(self, name, event):
        self.monitors = [each for each in self.monitors if each != name] + [name] * event
        self.on = None if self.on == name else self.on
        self.callback(name, event)

    def __getattr__(self, name):
        return {
            "get_monitors": lambda: self.monitors,
            "get_monitor_name": str.encode,
            "get_video_mode": lambda _: SimpleNamespace(size=(1920, 1080), refresh_rate=50),
            "get_window_monitor": lambda _: self.on,
            "set_monitor_callback": lambda callback: setattr(self, "callback", callback),
            "set_window_monitor": lambda _, monitor, *mode: vars(self).update(on=monitor, mode=mode),
            "hide_window": lambda _: setattr(self, "shown", False),
            "show_window": lambda _: setattr(self, "shown", True),
        }[name]


def test_a_window_hides_while_its_monitor_is_unplugged_and_goes_back_to_it(monkeypatch):
    monkeypatch.setattr(monitors, "glfw", desk := Desk())
    screen = monitors.FullScreen("window", monitors.monitor_at(1))
    desk.change("HDMI-1", 0)
    desk.change("DP-1", 1)
    screen.keep()
    assert not (screen.is_connected or desk.shown or desk.on)
    with pytest.raises(jaxsar.InputError, match="no monitor HDMI-1"):
        monitors.monitor_at(1, screen.name)
    desk.change("HDMI-1", 1)
    screen.keep()
    assert screen.is_connected and desk.shown and (desk.on, desk.mode) == ("HDMI-1", (0, 0, 1920, 1080, 50))
    assert monitors.monitor_at(1, screen.name) == "HDMI-1"


def test_full_screen_keeps_the_desktops_refresh_rate(monkeypatch):
    monkeypatch.setattr(monitors, "glfw", desk := Desk())
    monkeypatch.setattr(window, "glfw", glfw := mock.MagicMock(get_video_mode=desk.get_video_mode))
    monkeypatch.setattr(window, "moderngl", mock.Mock())
    assert window.Window(1).rate == 50
    glfw.window_hint.assert_any_call(glfw.REFRESH_RATE, 50)
