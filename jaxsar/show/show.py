"""A running show. Cloths track on their own threads; this one carries settings to them, and news to the operator."""

import contextlib
import threading
import time
from collections.abc import Mapping
from typing import Any

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError, naming
from jaxsar.render.projection.patterns import PATTERNS
from jaxsar.render.projection.screen import delay_after
from jaxsar.render.projection.textures import check_texture
from jaxsar.show.cloths import Finder, ShownCloth
from jaxsar.show.inputs import Branch, Input
from jaxsar.show.media import Media
from jaxsar.show.projectors import Canvas, Projectors
from jaxsar.show.settings import Key, Settings
from jaxsar.show.show_file import ClothTable, OscTable, ShowFile
from jaxsar.show.status import PlaybackStatus, ShowStatus
from jaxsar.streams.osc import OscSender
from jaxsar.streams.plain_osc import PlainOscSender
from jaxsar.streams.recorder import Recorder
from jaxsar.streams.sources.source import FrameSource
from jaxsar.tracking.tracker import ClothTracker

_NEWS_SECONDS, _MAX_NEWS = 8.0, 5
_TOGGLES = {"b": "blackout", "c": "compensation"}


class Show:
    """What it opens is closed with `stack`."""

    def __init__(
        self,
        stack: contextlib.ExitStack,
        settings: Settings,
        sources: Mapping[str, FrameSource],
        trackers: Mapping[str, ClothTracker | Finder],
    ) -> None:
        show, self.settings, self.media = settings.now, settings, Media(settings)
        self.inputs = {name: stack.enter_context(contextlib.closing(Input(each))) for name, each in sources.items()}
        self.recorders: dict[str, Recorder] = {}
        self.quit, self.woken = False, threading.Event()
        """`woken` is set when a control has changed, and `step` should not wait."""
        self._news: dict[str, float] = {}
        self._canvases: dict[str, Canvas] = {}
        self._applied: ShowFile | None = None
        self._meshes: dict[PlainOscSender, tuple[int, int]] = {}
        self._prepared: set[str] = set()
        for name, table in show.cloth.items():
            with naming(f"cloth.{name}"):
                check_texture(self._picture(table))
        branches = {name: _branch(show, name, trackers) for name in show.cloth}
        self.cloths = {
            name: stack.enter_context(
                contextlib.closing(ShownCloth(trackers[name], branches[name], table.unlabelled, show.delay))
            )
            for name, table in show.cloth.items()
        }
        for name, branch in branches.items():
            self.inputs[show.source_of(name)].branches.append(branch)
        for table in show.osc:
            for name in show.shown_by(table):
                self.cloths[name].senders.append(self._sender(table, name))
        for table in show.projector.values():
            for name in show.shown_by(table):
                self.cloths[name].is_lit = True
        self.projectors = Projectors(settings, [cloth.path for cloth in self.cloths.values()], self.hear)
        stack.callback(self.projectors.close)
        self._apply()
        for name, canvas in self._canvases.items():
            self.projectors.check(show, name, canvas)

    def _sender(self, table: OscTable, cloth: str) -> OscSender | PlainOscSender:
        if table.layout == "bundle":
            return OscSender(table.address)
        self._meshes[sender := PlainOscSender(table.address, cloth)] = table.mesh
        return sender

    def start(self) -> None:
        now = time.perf_counter()
        self._canvases = {name: canvas._replace(started_at=now) for name, canvas in self._canvases.items()}
        self.projectors.update(self.settings.now, self._canvases)
        for part in (*self.cloths.values(), *(each.live for each in self.inputs.values())):
            part.start()

    def step(self) -> None:
        """Call it several times a second. It raises what has ended a source or a cloth."""
        for each in self.inputs.values():
            each.live.newest(0)
        self._apply()
        for cloth in self.cloths.values():
            if cloth.failure:
                raise cloth.failure
            cloth.beat(self.settings.now.lighting())

    def _apply(self) -> None:
        show, before = self.settings.now, self._applied
        found = {name for name, cloth in self.cloths.items() if cloth.live}
        if show is before and found == self._prepared:
            return
        for name in found:
            table, old = show.cloth[name], before.cloth[name] if before and name in self._prepared else None
            if old is None or old.margins != table.margins:
                self._shape(name, table)
            if (canvas := self._canvases.get(name)) and canvas.picture != (picture := self._picture(table)):
                self._canvases[name] = canvas._replace(picture=picture, started_at=time.perf_counter())
        for cloth in self.cloths.values():
            cloth.delay = show.delay
        self.projectors.update(show, self._canvases)
        self._applied, self._prepared = show, found

    def _shape(self, name: str, table: ClothTable) -> None:
        """A rope has no surface, so only its markers go out."""
        cloth = self.cloths[name]
        assert cloth.live is not None
        model = cloth.live.tracker.cloth
        if has_surface := len(model.mesh.triangles) > 0:
            surface, old = Surface.of(model, table.margins), self._canvases.get(name)
            self._canvases[name] = Canvas(surface, surface(model.rest_in_world), *(old[2:] if old else ("", 0.0)))
        for sender in cloth.senders:
            if isinstance(sender, PlainOscSender):
                sender.surface = Surface.of(model, table.margins, self._meshes[sender]) if has_surface else None
                sender.names = cloth.names

    def _picture(self, table: ClothTable) -> str:
        file = self.settings.file(table.picture)
        return table.picture if table.picture.lower() in PATTERNS and not file.is_file() else str(file.absolute())

    def hear(self, kind: str, *details: Any) -> None:
        """From the page, OSC or a window, on any thread: "set", "key" or "trouble"."""
        try:
            if kind == "trouble":
                raise InputError(details[0])
            if kind == "set":
                self._set(*details)
            elif details[0] in _TOGGLES:
                self._set((name := _TOGGLES[details[0]],), not getattr(self.settings.now, name))
            else:
                self.quit |= details[0] == "quit"
                self._set(("delay",), delay_after(details[0], self.settings.now.delay))
        except (InputError, OSError) as error:
            self._news = dict(list((self._news | {str(error): time.perf_counter()}).items())[-_MAX_NEWS:])
        self.woken.set()

    def _set(self, key: Key, value: Any) -> None:
        def check_picture(table: ClothTable) -> None:
            if key[-1] == "picture":
                self.media.require(table.picture, "picture")
                check_texture(self._picture(table))

        if len(key) == 3 and key[0] == "source" and key[1] in self.inputs:
            self._steer(self.inputs[key[1]], key[2], value)
        else:
            self.settings.set(key, value, check_picture)

    def _steer(self, source: Input, control: str, value: Any) -> None:
        if control == "play" and isinstance(value, str):
            if value:
                self.media.require(value, "take")
            source.play(value, self.settings.read_take(value) if value else None)
        elif (player := source.player) and control == "paused" and value in (0, 1):
            player.paused = bool(value)
        elif player and control == "position" and isinstance(value, int | float) and value >= 0:
            player.seek(value)
        else:
            raise InputError(
                "a source takes play with a take's name, and then paused with 0 or 1 and position in seconds"
            )

    def troubles(self) -> list[str]:
        show, now = self.settings.now, time.perf_counter()
        found = [f"{text}." for text, at in self._news.items() if now - at < _NEWS_SECONDS]
        for name, each in self.inputs.items():
            silent = all(self.cloths[cloth].silent for cloth in show.cloths_of(name)) and not each.player
            if trouble := each.active.advice() if silent else each.active.counts.frames and each.active.trouble():
                found.append(f"{name}: {trouble}")
        for name, cloth in self.cloths.items():
            found += [f"{name}: waiting, because {cloth.refusal}."] * bool(cloth.refusal)
            found += [f"{name}: OSC cannot be sent: {each.failure}." for each in cloth.senders if each.failure]
        found += [
            f"{name}: the recording is waiting: {each.failure}" for name, each in self.recorders.items() if each.failure
        ]
        return found + [self.settings.failure or ""] * bool(self.settings.failure)

    def status(self) -> ShowStatus:
        controls, playback = self.settings.values(), {}
        for name, each in self.inputs.items():
            controls["source", name, "play"] = each.playing
            controls["source", name, "paused"] = bool((player := each.player) and player.paused)
            playback |= {name: PlaybackStatus(player.position, player.duration)} if player else {}
        surfaces = {name: canvas.surface for name, canvas in self._canvases.items()}
        return ShowStatus(
            controls,
            {name: cloth.status(surfaces.get(name)) for name, cloth in self.cloths.items()},
            self.projectors.status(),
            {name: self.source_line(name) for name in self.inputs},
            playback,
            self.troubles(),
            self.media.pictures(),
            self.media.takes(),
        )

    def source_line(self, name: str) -> str:
        each, recorder = self.inputs[name], self.recorders.get(name)
        counts = [f"{kind} {count}" for kind, count in vars(each.live.counts).items() if count and kind != "skipped"]
        playing = [f"PLAYING {each.playing}"] * bool(each.playing)
        return ", ".join([*playing, *counts, *([f"recorded {recorder.frames}"] if recorder else [])]) or "no frames yet"


def _branch(show: ShowFile, cloth: str, trackers: Mapping[str, ClothTracker | Finder]) -> Branch:
    names = {name: getattr(trackers[name], "marker_names", ()) for name in show.cloths_of(show.source_of(cloth))}
    own, table = names.pop(cloth), show.cloth[cloth]
    for other, theirs in names.items():
        if set(own) & set(theirs) and table.markers == show.cloth[other].markers and not table.unlabelled:
            raise InputError(
                f"cloth.{cloth} and cloth.{other} have markers of the same names in one source; tell them apart with "
                f'markers, such as markers = "{cloth}:*"'
            )
    return Branch(table.markers, own, [name for theirs in names.values() for name in theirs])
