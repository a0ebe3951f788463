"""The readings and the controls of the operator's page."""

import html
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsar.show.page.scene import COLOURS
from jaxsar.show.status import DOUBTED, FAULTY, MISSING, SEEN, ClothStatus, ShowStatus

Key = tuple[str, ...]
_LIVE = "(live)"
_MAX_NAMES = 12  # listed in a line
_READING_SECONDS = 0.5  # between updates of the figures
_ECHO_SECONDS = 0.6  # for which a touched control is not overwritten


class PagePanel:
    """A widget sends its change to the show, and then follows what the show says, which may differ."""

    def __init__(self, gui: Any, status: ShowStatus, send: Callable[[Key, Any], object]) -> None:
        self._gui, self._send, self._status, self._read_at = gui, send, status, -np.inf
        self._widgets: list[tuple[Any, Key, Callable[[Any], Any]]] = []
        self._touched: dict[Key, float] = {}
        self._lists: list[tuple[Any, Callable[[ShowStatus], list[str]]]] = []
        self._blackout = gui.add_button("Black out", color="red")
        self._blackout.on_click(lambda _: send(("blackout",), not self._status.controls["blackout",]))
        fade = gui.add_button_group("Fade", ("Out", "In"))
        fade.on_click(lambda _: send(("brightness",), float(fade.value == "In")))
        self._readings = gui.add_html("")
        self._scaled(gui.add_slider("Brightness, %", 0.0, 100.0, 1.0, 100.0), ("brightness",), 100)
        self._scaled(gui.add_number("Delay, ms", 0.0, min=0.0, max=1000.0, step=0.5), ("delay",), 1000)
        self._link(gui.add_checkbox("Compensation", True), ("compensation",))
        for name, label in (("fade_after", "Hold if lost, s"), ("fade_time", "Fade time, s")):
            self._link(gui.add_number(label, 0.0, min=0.0, step=0.1), (name,))
        for name in status.cloths:
            with gui.add_folder(f"Cloth {name}", expand_by_default=len(status.cloths) == 1):
                self._cloth(("cloth", name))
        for name in status.projectors:
            with gui.add_folder(f"Projector {name}", expand_by_default=False):
                self._projector(("projector", name))
        self._positions = {}
        for name in status.sources:
            with gui.add_folder(f"Playback for {name}"):
                self._positions[name] = self._playback(("source", name))

    def _cloth(self, place: Key) -> None:
        gui, picture = self._gui, (*place, "picture")
        self._link(chooser := gui.add_dropdown("Picture", ["checker"]), picture)
        self._lists.append((chooser, lambda status: [*status.pictures, status.controls[picture]]))
        self._link(gui.add_dropdown("Fit", ["contain", "cover", "stretch"]), (*place, "fit"))
        self._link(
            gui.add_dropdown("Rotate", ["0", "90", "180", "270"]), (*place, "rotate"), lambda turn: str(turn % 360), int
        )
        self._link(gui.add_checkbox("Mirror", False), (*place, "mirror"))
        self._sides((*place, "margins"), "Margin {}, mm", 1000)
        self._sides((*place, "crop"), "Crop {}, %", 100)

    def _sides(self, key: Key, label: str, scale: float) -> None:
        for names, sides in (("top, bottom", [0, 2]), ("left, right", [3, 1])):

            def joined(pair: Any, sides: list[int] = sides) -> list[float]:
                whole = np.array(self._status.controls[key], float)
                whole[sides] = np.divide(pair, scale)
                return whole.round(9).tolist()

            widget = self._gui.add_vector2(label.format(names), (0.0, 0.0), min=(0, 0), step=1.0)
            self._link(widget, key, lambda whole, sides=sides: _times([whole[side] for side in sides], scale), joined)

    def _projector(self, place: Key) -> None:
        gui, zeros = self._gui, (0.0, 0.0, 0.0)
        self._link(gui.add_checkbox("On", True), (*place, "on"))
        turn = gui.add_vector3(
            "Turn, degrees", zeros, step=0.01, hint="How far it was turned: right, up and clockwise."
        )
        move = gui.add_vector3("Move, mm", zeros, step=1.0, hint="How far it was moved: right, up and ahead.")
        self._scaled(turn, (*place, "turn"), 1)
        self._scaled(move, (*place, "move"), 1000)
        self._link(gui.add_number("Zoom", 1.0, step=0.001), (*place, "zoom"))
        self._scaled(gui.add_number("Extra delay, ms", 0.0, step=0.5), (*place, "extra_delay"), 1000)
        self._link(
            gui.add_number("Gamma", 2.2, step=0.05, hint="Tune it until the overlap is even."), (*place, "gamma")
        )

    def _playback(self, place: Key) -> Any:
        gui, play = self._gui, (*place, "play")
        chooser = gui.add_dropdown("Take", [_LIVE])
        self._link(chooser, play, lambda name: name or _LIVE, lambda name: "" if name == _LIVE else name)
        self._lists.append((chooser, lambda status: [_LIVE, *status.takes, status.controls[play] or _LIVE]))
        self._link(paused := gui.add_checkbox("Paused", False), (*place, "paused"))
        position = gui.add_slider("Position, s", 0.0, 1.0, 0.1, 0.0)
        self._sends(position, (*place, "position"), float)
        return paused, position

    def _scaled(self, widget: Any, key: Key, scale: float) -> None:
        self._link(widget, key, lambda value: _times(value, scale), lambda value: _times(value, 1 / scale))

    def _link(
        self, widget: Any, key: Key, shown: Callable = lambda value: value, meant: Callable = lambda value: value
    ) -> None:
        self._widgets.append((widget, key, shown))
        self._sends(widget, key, meant)

    def _sends(self, widget: Any, key: Key, meant: Callable[[Any], Any]) -> None:
        # A coroutine runs at once, so changes keep their order.
        async def changed(event: Any) -> None:
            if event.client_id is not None:
                self._touched[key] = time.perf_counter()
                self._send(key, meant(widget.value))

        widget.on_update(changed)

    def show(self, status: ShowStatus) -> None:
        self._status, dark = status, status.controls["blackout",]
        _assign(
            self._blackout,
            label="BLACKED OUT: press to end" if dark else "Black out",
            color="yellow" if dark else "red",
        )
        for widget, options in self._lists:
            _assign(widget, options=tuple(dict.fromkeys(options(status))))
        for widget, key, shown in self._widgets:
            if self._is_idle(key):
                _assign(widget, value=shown(status.controls[key]))
        if time.perf_counter() - self._read_at < _READING_SECONDS:
            return
        self._read_at = time.perf_counter()
        _assign(self._readings, content=_readings(status))
        for name, (paused, position) in self._positions.items():
            for widget in (paused, position):
                _assign(widget, visible=name in status.playback)
            if name in status.playback and self._is_idle(("source", name, "position")):
                seconds, duration = status.playback[name]
                _assign(position, max=max(round(duration, 1), 0.1), value=round(seconds, 1))

    def _is_idle(self, key: Key) -> bool:
        return time.perf_counter() - self._touched.get(key, -np.inf) > _ECHO_SECONDS


def _assign(widget: Any, **values: Any) -> None:
    for name, value in values.items():
        if getattr(widget, name) != value:
            setattr(widget, name, value)


def _times(value: Any, scale: float) -> Any:
    scaled = np.round(np.multiply(value, float(scale)), 9).tolist()
    return tuple(scaled) if isinstance(scaled, list) else scaled


def _readings(status: ShowStatus) -> str:
    lines = [_coloured(trouble, DOUBTED) for trouble in status.troubles]
    for name, cloth in status.cloths.items():
        lines += _cloth_lines(name, cloth)
    others = [*((name, each.line) for name, each in status.projectors.items()), *status.sources.items()]
    lines += [f"<b>{html.escape(name)}</b>: {html.escape(line)}" for name, line in others]
    # A fixed height keeps the controls from moving under the operator's hand.
    style = f"height:{5 + 6 * len(status.cloths) + 1.5 * len(others)}em;overflow:auto;font-size:.8em;padding:.3em 1em"
    return f'<div style="{style}">{"<br>".join(lines)}</div>'


def _cloth_lines(name: str, cloth: ClothStatus) -> list[str]:
    state = _coloured(cloth.state, SEEN if cloth.state == "tracking" else MISSING)
    lines = [f"<b>{html.escape(name)}</b>: {state}, {html.escape(cloth.line)}"]
    if cloth.errors:
        lines.append("Error {:.1f} mm; with no forecast {:.1f} mm".format(*np.multiply(cloth.errors, 1e3)))
    for condition, title in ((MISSING, "Missing"), (DOUBTED, "Doubted"), (FAULTY, "Fallen off or stuck")):
        names = [cloth.names[marker] for marker in np.flatnonzero(cloth.conditions == condition)]
        if names and cloth.state == "tracking":
            more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
            lines.append(_coloured(f"{title}: {', '.join(names[:_MAX_NAMES])}{more}", condition))
    return lines


def _coloured(text: str, condition: int) -> str:
    return '<span style="color:rgb({},{},{})">{}</span>'.format(*COLOURS[condition], html.escape(text))
