"""The live picture, drawn by a process of its own so that neither a slow frame nor the display holds up tracking."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_positive
from jaxsar.io.files import PathLike
from jaxsar.optics.camera import Camera
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.framing import Framing
from jaxsar.render.projection.scene import Layer, Scene, SharedPath, Sighting
from jaxsar.render.projection.textures import check_texture
from jaxsar.render.projection.view import View
from jaxsar.streams.worker import PROCESSES, Link, Worker
from jaxsar.tracking.playback import ForecastPath

KEYS = "Keys: up and down change the delay by 1 ms, right and left by 10; "
KEYS += "C toggles it; B blacks out, L lifts that; Ctrl+Q quits."
MAX_DELAY = 1.0
BLACKOUT_KEYS = {"b": True, "l": False}
"""Two keys, so that a second press cannot bring the light back."""
_KEY_SECONDS = {"up": 0.001, "down": -0.001, "right": 0.01, "left": -0.01}


def delay_after(key: str, delay: float) -> float:
    return round(min(max(delay + _KEY_SECONDS[key], 0), MAX_DELAY), 6) if key in _KEY_SECONDS else delay


class DisplayProcess(Worker):
    """Post it a `Scene` under "scene", and each cloth's `Surface` under its number. It tells of keys and troubles."""

    def __init__(
        self,
        paths: Sequence[SharedPath],
        monitor: int | None,
        size: tuple[int, int],
        hear: Callable[[str, Any], object],
        title: str = "jaxsar",
        dark: Any = None,
        ndi: str | None = None,
    ) -> None:
        """While `dark.value` is set, it draws nothing. It answers each post of "preview" with a small JPEG."""
        self._count, self._size, self._names = PROCESSES.RawValue("q"), size, list[str]()
        super().__init__(
            "the window", _display, (paths, self._count, dark, monitor, size, title, ndi, self._names), hear
        )

    def open(self) -> None:
        size, self._names[:] = self.start()
        if abs(size[0] / size[1] * self._size[1] / self._size[0] - 1) > 0.01:
            sizes = "{}x{}, but the projector was calibrated at {}x{}".format(*size, *self._size)
            warnings.warn(f"the monitor has {sizes}, so the picture may not fit.", stacklevel=3)

    @property
    def pictures(self) -> int:
        return self._count.value


def _display(link: Link, *arguments: Any) -> None:
    """Only the other process loads OpenGL."""
    from jaxsar.render.projection.display import display

    display(link, *arguments)


class Screen:
    """A projector's live window, which draws a texture on the newest forecast of a cloth at the display's own rate.

    The window has a process of its own, so a script that opens one needs an `if __name__ == "__main__":` guard. In the
    window, up and down change `delay` by 1 ms, and right and left by 10 ms. C switches `compensating`, B sets
    `blackout` and L lifts it, and Ctrl+Q quits. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self,
        projector: Camera,
        surface: Surface,
        texture: PathLike = "checker",
        *,
        delay: float,
        monitor: int | None = 0,
        mirrored: bool = False,
        framing: Framing | None = None,
        fade_after: float = Lighting().fade_after,
    ) -> None:
        """Open the window.

        Args:
            projector: The calibrated projector, in the same world as the cloth.
            surface: The smooth surface through the cloth's markers.
            texture: An image file, a video file, `ndi://NAME`, or one of the patterns "checker", "grid" and "white".
            delay: The seconds from sending a picture until its light lands on the cloth.
            monitor: The monitor to fill, counted from 0. With None, an ordinary window opens.
            mirrored: Whether to flip the texture from left to right.
            framing: How the texture is cropped, turned and fitted. Unless given, it is stretched over the cloth.
            fade_after: The seconds for which the cloth may go unseen before the picture fades out.
        """
        require_positive("fade_after", fade_after, or_zero=True)
        layer = Layer(str(texture), time.perf_counter(), framing or Framing(), mirrored)
        layer.framing.distortion((1, 1), surface.size)
        check_texture(texture)
        self._scene = Scene(View.of(projector), {0: layer}, delay, lighting=Lighting(fade_after=fade_after))
        self._path, self._seen_at = SharedPath(len(surface.marker_uv)), -float("inf")
        self._quit, self._failure = False, None
        self._display = DisplayProcess([self._path], monitor, projector.size, self._hear)
        self._display.open()
        self._scene.layers[0] = layer._replace(started_at=time.perf_counter())
        self._display.post({0: surface, "scene": self._scene})

    @property
    def delay(self) -> float:
        """The projector's delay in seconds, with any changes that the keys have made."""
        return self._scene.delay

    @property
    def compensating(self) -> bool:
        """Whether the picture is drawn on the forecast. If not, it is drawn where the cloth was in the newest frame."""
        return self._scene.compensating

    @property
    def blackout(self) -> bool:
        """Whether the picture is blacked out."""
        return self._scene.lighting.blackout

    @property
    def pictures(self) -> int:
        """The number of pictures that have been shown."""
        return self._display.pictures

    def is_open(self) -> bool:
        """Tell whether the window is still open. If it has failed, raise an `InputError` with the reason."""
        if self._failure or not (self._quit or self._display.alive):
            raise InputError(self._failure or "the window has ended by itself; check the graphics driver")
        return not self._quit

    def publish(self, exposed_at: float, path: ForecastPath, seen: bool = True) -> None:
        """Hand the newest forecast to the window, without waiting for it to be drawn.

        Args:
            exposed_at: When the frame behind the forecast was captured, in seconds on `time.perf_counter`, such as
                `forecast.frame.exposed_at`.
            path: The forecast path of the markers, from `LiveTracker.path`.
            seen: Whether that frame showed the cloth. The picture fades out if none does for `fade_after` seconds.
        """
        self._seen_at = exposed_at if seen else self._seen_at
        self._path.write(Sighting(self._seen_at, exposed_at, path))

    def _hear(self, kind: str, what: str) -> None:
        if kind != "key":
            self._failure = what if kind == "trouble" else self._failure
            return
        self._quit |= what == "quit"
        self._scene = self._scene._replace(
            delay=delay_after(what, self.delay),
            compensating=self.compensating ^ (what == "c"),
            lighting=self._scene.lighting._replace(blackout=BLACKOUT_KEYS.get(what, self.blackout)),
        )
        self._display.post({"scene": self._scene})

    def close(self) -> None:
        """Close the window, and end its process."""
        self._quit = True
        self._display.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
