"""A running show. Cloths track on their own threads; this one carries settings to them, and news to the operator."""

import contextlib
import functools
import threading
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsar.cloth.model import Cloth
from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.render.projection.patterns import PATTERNS
from jaxsar.render.projection.screen import BLACKOUT_KEYS, delay_after
from jaxsar.render.projection.textures import check_texture, is_stream, warn_if_stretched
from jaxsar.show.acquisition import Finder
from jaxsar.show.cloths import ShownCloth
from jaxsar.show.inputs import Branch, Input
from jaxsar.show.loading import Loader, read_apart
from jaxsar.show.media import Media
from jaxsar.show.projectors import Canvas, Projectors
from jaxsar.show.recording import Recording, RecordingFiles
from jaxsar.show.settings import Key, Settings
from jaxsar.show.show_file import ClothTable, OscTable, ShowFile
from jaxsar.show.sources import open_sources
from jaxsar.show.status import PlaybackStatus, ShowStatus
from jaxsar.streams.osc import MAX_MARKERS_IN_A_FRAME, OscSender
from jaxsar.streams.plain_osc import PlainOscSender
from jaxsar.tracking.tracker import ClothTracker

_NEWS_SECONDS, _MAX_NEWS = 8.0, 5


class Show:
    """What it opens is closed with `stack`."""

    def __init__(self, stack: contextlib.ExitStack, settings: Settings, files: Mapping[str, RecordingFiles]) -> None:
        show, self.settings, self.media = settings.now, settings, Media(settings)
        for name, table in show.cloth.items():
            with settings.naming("cloth", name):
                check_texture(self._picture(table))
                outputs.claim(settings.file(table.save) if table.save else None, kinds.MODEL)
        sources, trackers = open_sources(stack, settings)
        self.recordings = {
            name: Recording(stack, source, files.get(name) or RecordingFiles.of(settings, name))
            for name, source in sources.items()
        }
        self.inputs = {name: stack.enter_context(contextlib.closing(Input(each))) for name, each in sources.items()}
        self.quit, self.woken = False, threading.Event()
        """`woken` is set when a control has changed, and `step` should not wait."""
        self._news: dict[str, float] = {}
        self._canvases: dict[str, Canvas] = {}
        self._applied: ShowFile | None = None
        self._meshes: dict[PlainOscSender, tuple[int, int]] = {}
        self._prepared: set[str] = set()
        branches = {}
        for name in show.cloth:
            with settings.naming("cloth", name):
                branches[name] = _branch(show, name, trackers)
        self.cloths = {
            name: stack.enter_context(contextlib.closing(ShownCloth(trackers[name], branches[name], table, show.delay)))
            for name, table in show.cloth.items()
        }
        for name, branch in branches.items():
            self.inputs[show.source_of(name)].branches.append(branch)
            if show.source[show.source_of(name)].mask:
                cameras: Any = sources[show.source_of(name)]
                cameras.performer_listeners.append(self.cloths[name].path.write_performers)
        for table in show.osc:
            for name in show.shown_by(table):
                self.cloths[name].senders.append(self._sender(table, name))
        for table in show.projector.values():
            for name in show.shown_by(table):
                self.cloths[name].is_lit = True
        self.projectors = Projectors(settings, [cloth.path for cloth in self.cloths.values()], self.hear)
        stack.callback(self.projectors.close)
        self._loader = stack.enter_context(contextlib.closing(Loader(self._tell)))
        self._apply()
        for name in self._prepared:
            with settings.naming("cloth", name):
                self._check(name)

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

    def step(self) -> list[Cloth]:
        """Call it several times a second. It gives the cloths that it has just found, and raises any failure."""
        for each in self.inputs.values():
            each.live.newest(0)
        known = self._prepared
        self._apply()
        for name in self._prepared - known:
            try:
                self._check(name)
            except InputError as error:
                self._tell(f"{self._label(name)}{error}")
        for cloth in self.cloths.values():
            if cloth.failure:
                raise cloth.failure
            cloth.beat(self.settings.now.lighting())
        return [self._tracker(name).cloth for name in self._prepared - known]

    @property
    def sources_ended(self) -> bool:
        return all(each.live.closed for each in self.inputs.values())

    def _tracker(self, name: str) -> ClothTracker:
        live = self.cloths[name].live
        assert live is not None
        return live.tracker

    def _check(self, name: str) -> None:
        """Whether a cloth, now that its shape is known, can get what the show means to give it."""
        cloth, table, canvas = self.cloths[name], self.settings.now.cloth[name], self._canvases.get(name)
        if len(cloth.names) > MAX_MARKERS_IN_A_FRAME and any(isinstance(each, OscSender) for each in cloth.senders):
            remedy = "The plain layout splits it."
            warnings.warn(f"this many markers make an OSC bundle too large for some receivers. {remedy}", stacklevel=2)
        has_fit = "fit" in table.model_fields_set and table.fit != "stretch"
        if canvas and canvas.surface._is_garment and (any(table.margins) or has_fit):
            warnings.warn(f"{self._label(name)}margins and fit have no effect on a garment.", stacklevel=2)
        if cloth.is_lit and canvas is None:
            warnings.warn(f"{self._label(name)}a rope has no surface, so it gets no picture.", stacklevel=2)
        elif cloth.is_lit and canvas:
            self.projectors.check(self.settings.now, name, canvas)
            if self.settings.warns_of_stretching and not is_stream(canvas.picture):
                warn_if_stretched(canvas.picture, canvas.surface, table.framing())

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
        for sender in self._meshes:
            sender.projectors = {name: view[:4] for name, view in self.projectors.views.items()}
        self._applied, self._prepared = show, found

    def _shape(self, name: str, table: ClothTable) -> None:
        """A rope has no surface, so only its markers go out."""
        cloth, model = self.cloths[name], self._tracker(name).cloth
        if has_surface := len(model.mesh.triangles) > 0:
            surface, old = Surface.of(model, table.margins), self._canvases.get(name)
            rest, outline = surface(model.rest_in_world), surface._outline(self._tracker(name).outline)
            self._canvases[name] = Canvas(surface, rest, outline, *(old[3:] if old else ("", 0.0)))
        for sender in cloth.senders:
            if isinstance(sender, PlainOscSender):
                sender.surface = Surface.of(model, table.margins, self._meshes[sender]) if has_surface else None
                sender.names, sender.upwards = cloth.names, np.asarray(model.upwards, float)

    def _picture(self, table: ClothTable) -> str:
        file = self.settings.file(table.picture)
        is_named = is_stream(table.picture) or (table.picture.lower() in PATTERNS and not file.is_file())
        return table.picture if is_named else str(file.absolute())

    def hear(self, kind: str, *details: Any) -> None:
        """From the page, OSC or a window, on any thread: "set", "key", "trouble" or "notice"."""
        try:
            if kind in ("trouble", "notice"):
                raise InputError(details[0])
            if kind == "set":
                self._set(*details)
            elif details[0] in BLACKOUT_KEYS:
                self._set(("blackout",), BLACKOUT_KEYS[details[0]])
            elif details[0] == "c":
                self._set(("compensation",), not self.settings.now.compensation)
            else:
                self.quit |= details[0] == "quit"
                self._set(("delay",), delay_after(details[0], self.settings.now.delay))
        except (InputError, OSError) as error:
            self._tell(str(error))
        self.woken.set()

    def _tell(self, news: str) -> None:
        self._news = dict(list((self._news | {news: time.perf_counter()}).items())[-_MAX_NEWS:])

    def _label(self, name: str) -> str:
        """A show of one cloth needs no names."""
        return f"{name}: " * (len(self.cloths) > 1)

    def _set(self, key: Key, value: Any) -> None:
        place = key[:-1]
        if len(key) == 3 and key[0] == "source" and key[1] in self.inputs:
            if key[2] == "play" and isinstance(value, str):
                self._loader.load(key, value, functools.partial(self._play, self.inputs[key[1]], value))
            else:
                self._loader.then(key, functools.partial(self._steer, self.inputs[key[1]], key[2], value))
        elif key[-1] == "picture" and place in [("cloth", name) for name in self.cloths]:
            self._loader.load(key, str(value), functools.partial(self._choose_picture, key, value))
        else:
            self.settings.set(key, value)
            if key == ("blackout",):
                self.projectors.dark.value = self.settings.now.blackout

    def _choose_picture(self, key: Key, name: Any, _: threading.Event) -> None:
        def check(table: ClothTable) -> None:
            self.media.require(table.picture, "picture")
            check_texture(self._picture(table))

        self.settings.set(key, name, check)
        self.woken.set()

    def _play(self, source: Input, name: str, dropped: threading.Event) -> None:
        if not name:
            return source.play("", None)
        self.media.require(name, "take")
        if (take := read_apart(self.settings.file(name), self.settings.take_options(name), dropped)) is not None:
            source.play(name, take)

    def _steer(self, source: Input, control: str, value: Any) -> None:
        if (player := source.player) and control == "paused" and value in (0, 1):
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
        slow = [each for each in self._loader.loads.values() if now - each.since > 1]
        found += [f"Loading {each.name[:80]}, for {now - each.since:.0f} s so far." for each in slow]
        for name, each in self.inputs.items():
            silent = all(self.cloths[cloth].silent for cloth in show.cloths_of(name)) and not each.player
            if trouble := each.active.advice() if silent else each.active.counts.frames and each.active.trouble():
                found.append(f"{self._label(name)}{trouble}")
        for parts in (self.cloths, self.recordings):
            found += [f"{self._label(name)}{trouble}" for name, each in parts.items() for trouble in each.troubles()]
        return found + [self.settings.failure or ""] * bool(self.settings.failure)

    def status(self) -> ShowStatus:
        controls, playback = self.settings.values(), {}
        for name, each in self.inputs.items():
            controls["source", name, "play"] = each.playing
            if player := each.player:
                controls["source", name, "paused"] = player.paused
                playback[name] = PlaybackStatus(player.position, player.duration)
        loads = self._loader.loads
        controls |= {key: each.name for key, each in loads.items()}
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
            ["/".join(key) for key in loads],
        )

    def source_line(self, name: str) -> str:
        each, recorder = self.inputs[name], self.recordings[name].markers
        playing = [f"PLAYING {each.playing}"] * bool(each.playing)
        counts = [f"frames {each.live.counts.frames}", *each.mishaps()] if each.live.counts.frames else each.mishaps()
        return ", ".join([*playing, *counts, *([f"recorded {recorder.frames}"] if recorder else [])]) or "no frames yet"

    def line(self) -> str:
        """How the last second went."""
        show, light = self.settings.now, []
        if show.projector:
            delay = f"delay {1e3 * show.delay:.0f} ms" if show.compensation else "compensation off"
            light = ["BLACKED OUT, " * show.blackout + f"{delay}, {self.projectors.line()}"]
        cloths = [f"{self._label(name)}{cloth.line}" for name, cloth in self.cloths.items()]
        return "; ".join([*light, *cloths, *self._mishaps()])

    def summary(self) -> str:
        """How the whole run went."""
        cloths = [f"{self._label(name)}{cloth.health.summary()}" for name, cloth in self.cloths.items()]
        unsaved = self.settings.now.projector and self.settings.path is None
        delay = [f"the last delay was --delay {self.settings.now.delay:.4g}"] * bool(unsaved)
        return "; ".join([*cloths, *self._mishaps(), *delay])

    def _mishaps(self) -> list[str]:
        return [self._label(name) + ", ".join(found) for name, each in self.inputs.items() if (found := each.mishaps())]


def _branch(show: ShowFile, cloth: str, trackers: Mapping[str, ClothTracker | Finder]) -> Branch:
    names = {name: getattr(trackers[name], "marker_names", ()) for name in show.cloths_of(show.source_of(cloth))}
    own, table = names.pop(cloth), show.cloth[cloth]
    for other, theirs in names.items():
        if set(own) & set(theirs) and table.markers == show.cloth[other].markers and not table.unlabelled:
            raise InputError(
                f"it and cloth.{other} have markers of the same names in one source; tell them apart with "
                f'markers, such as markers = "{cloth}:*"'
            )
    return Branch(table.markers, own, [name for theirs in names.values() for name in theirs])
