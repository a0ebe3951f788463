"""The loop of a projector's process."""

import contextlib
import functools
import io
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from PIL import Image

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.optics.performers import Performers
from jaxsar.render.projection.blending import Drawn
from jaxsar.render.projection.fading import Fader
from jaxsar.render.projection.opengl import ShadowPainter, SheetPainter, clear
from jaxsar.render.projection.patterns import PATTERNS
from jaxsar.render.projection.scene import Layer, Scene, SharedPath, Sighting
from jaxsar.render.projection.textures import Texture, is_stream
from jaxsar.render.projection.window import Window
from jaxsar.streams.promptness import give_way
from jaxsar.streams.worker import Link
from jaxsar.tracking.playback import MAX_AGE

if TYPE_CHECKING:
    from jaxsar.render.projection.ndi import Output

_MAX_SKIP = 0.25
_PREVIEW_HEIGHT = 150
_NOTICE_SECONDS = 1.0
_SOFTWARE_RENDERERS = ("llvmpipe", "softpipe", "Software Renderer")


def display(
    link: Link,
    paths: Sequence[SharedPath],
    count: Any,
    dark: Any,
    monitor: int | None,
    size: tuple[int, int],
    title: str,
    ndi: str | None,
    names: list[str],
) -> None:
    """It sends the window's size and its monitor's name, and then each key. `count.value` counts the pictures."""
    with Window(monitor, size, title, *names) as window, contextlib.ExitStack() as stack:
        if any(name in window.context.info["GL_RENDERER"] for name in _SOFTWARE_RENDERERS):
            give_way()
        output = stack.enter_context(contextlib.closing(_output(ndi, size, window.rate))) if ndi else None
        link.send(window.size, [window.full_screen.name] if window.full_screen else [])
        cloths = [_Cloth(window, path, link.send) for path in paths]
        posts: dict[Any, Any] = {}
        shadows, told_at = ShadowPainter(window.context), -float("inf")
        small = window.context.simple_framebuffer((max(_PREVIEW_HEIGHT * size[0] // size[1], 1), _PREVIEW_HEIGHT))
        whole = window.context.simple_framebuffer(size) if output else None

        def draw(shown_at: float) -> None:
            clear(window.context)
            if (scene := posts.get("scene")) and not (dark is not None and dark.value):
                shapes = {at: cloths[at].shape(scene, posts[at], shown_at) for at in {*scene.layers, *scene.blockers}}
                for number, layer in scene.layers.items():
                    blockers = [drawn for at in scene.blockers if at != number and (drawn := shapes[at])]
                    cloths[number].draw(scene, layer, posts[number], shapes[number], blockers)
                for cloth in cloths:
                    if performers := cloth.performers(scene, shown_at):
                        shadows.draw(scene.view, performers)

        def copy(target: Any, shown_at: float) -> bytes:
            target.use()
            draw(shown_at)
            window.context.screen.use()
            return target.read(components=4)

        while True:
            posts |= link.posts()
            for key in window.pressed():
                link.send("key", key)
            shown_at = window.begin()
            if not window.full_screen or window.full_screen.is_connected:
                draw(shown_at)
                window.flip()
                count.value += 1
            elif shown_at > told_at + _NOTICE_SECONDS:
                link.send("notice", f"the monitor {window.full_screen.name} is unplugged, or switched off")
                told_at = shown_at
            if output and output.is_watched:
                output.send(copy(whole, shown_at))
            # Pictures that nobody had asked for would fill the pipe of a show that hangs, and stop this loop.
            if posts.pop("preview", False):
                preview = Image.frombytes("RGB", small.size, copy(small, shown_at), "raw", "RGBX", 0, -1)
                preview.save(file := io.BytesIO(), "JPEG")
                link.send("picture", file.getvalue())


def _output(name: str, size: tuple[int, int], rate: float) -> "Output":
    from jaxsar.render.projection.ndi import Output

    return Output(name, size, rate)


class _Cloth:
    def __init__(self, window: Window, path: SharedPath, tell: Callable[[str, str], object]) -> None:
        self._context, self._path, self._fader, self._player = window.context, path, Fader(), _Player(tell)
        self._painter: SheetPainter | None = None
        self._newest: Sighting | None = None
        self._level = 0.0
        self._performers: tuple[float, Performers] | None = None

    def performers(self, scene: Scene, shown_at: float) -> Performers | None:
        self._performers = self._path.read_performers() or self._performers
        return self._performers and self._performers[1].after(_ahead(scene, self._performers[0], shown_at))

    def shape(self, scene: Scene, surface: Surface, shown_at: float) -> Drawn | None:
        """When the light lands. There is none while the cloth is dark."""
        self._newest = self._path.read() or self._newest
        if self._newest is None:
            return None
        seen_at, exposed_at, path = self._newest
        self._level = self._fader.level(scene.lighting, seen_at, shown_at)
        return (surface._topology, surface(path.at(_ahead(scene, exposed_at, shown_at)))) if self._level else None

    def draw(self, scene: Scene, layer: Layer, surface: Surface, drawn: Drawn | None, blockers: list[Drawn]) -> None:
        self._player.play(layer, surface)
        if drawn is None or (picture := self._player.picture) is None:
            return
        self._painter = self._painter or SheetPainter(self._context, surface._topology)
        self._painter.frame(picture, layer.framing, surface.size, layer.mirrored)
        self._painter.draw(scene.view, drawn[1], self._level**scene.gamma, scene.gamma, layer.others, blockers)


def _ahead(scene: Scene, exposed_at: float, shown_at: float) -> float:
    return max(min(shown_at - exposed_at, MAX_AGE) + scene.delay, 0) * scene.compensating


class _Player:
    """A thread loads and decodes, so that neither stalls the window. The last picture stays until the next is ready."""

    def __init__(self, tell: Callable[[str, str], object]) -> None:
        self.picture: Rgb | None = None
        self._tell, self._playing, self._stop = tell, None, threading.Event()

    def play(self, layer: Layer, surface: Surface) -> None:
        if self._playing and self._playing[:2] == layer[:2] and self._playing[2] in (surface, None):
            return
        # A pattern is drawn for its surface, but a video should not start again when the margins change.
        self._playing = *layer[:2], surface if layer.picture.lower() in PATTERNS else None
        self._stop.set()
        self._stop = threading.Event()
        threading.Thread(target=self._run, args=(layer, surface, self._stop), daemon=True).start()

    def _run(self, layer: Layer, surface: Surface, stop: threading.Event) -> None:
        try:
            for picture in self._streamed(layer, stop) if is_stream(layer.picture) else _played(layer, surface, stop):
                if not stop.is_set():
                    self.picture = picture
        except InputError as error:
            self._tell("trouble", str(error))

    def _streamed(self, layer: Layer, stop: threading.Event) -> Iterator[Rgb]:
        from jaxsar.render.projection.ndi import received

        return received(layer.picture, stop, functools.partial(self._tell, "notice"))


def _played(layer: Layer, surface: Surface, stop: threading.Event) -> Iterator[Rgb]:
    texture, played = Texture(layer.picture, surface), 0.0
    while not stop.is_set():
        played = min(time.perf_counter() - layer.started_at, played + _MAX_SKIP)
        yield texture.at(played)
        if texture.changes_at is None:
            return
        stop.wait(min(layer.started_at + texture.changes_at - time.perf_counter(), _MAX_SKIP))
