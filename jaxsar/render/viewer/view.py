"""One call that shows a simulation."""

import base64
import html
import json
import math
import tempfile
import webbrowser
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.contact.bodies import MeshObstacle
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.simulation import Trajectory
from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.io.images import gif_bytes
from jaxsar.render.viewer import scene as looks
from jaxsar.render.viewer.film import pictures
from jaxsar.render.viewer.scene import Positions, Scene
from jaxsar.takes.take import Take

_PAGE_RATE = 60
_PAGE_POINTS = 3_000_000  # frames times nodes; the page then has 28 MB
_VIDEO_RATE = 30
_VIDEO_SIZE = (800, 600)
_GIF_RATE = 20
_GIF_SIZE = (400, 400)
_GIF_SECONDS = 15
_UNIT = 1 / 32_000  # radii of the scene


@dataclass(frozen=True, eq=False, repr=False)
class View:
    """A simulation in 3-D, which shows itself as the last value of a notebook's cell. `view` returns one."""

    _cloth: Cloth
    _times: Float[np.ndarray, " frames"]
    _positions: Positions
    _by_strain: bool

    def save(self, path: PathLike) -> None:
        """Write the page, or a shaded video.

        Args:
            path: The file to write. A name that ends in `.html` gives a page that needs no network, `.gif` gives the
                first 15 seconds, and another, such as `.mp4`, gives a video.
        """
        kind = kinds.view(path)
        if kind is kinds.REPORT:
            return outputs.write_text(path, kind, self._page())
        if kind is kinds.GIF:
            frames = pictures(self._scene(_GIF_RATE, _GIF_SECONDS), _GIF_SIZE, self._by_strain)
            return outputs.write_bytes(path, kind, gif_bytes(list(frames), _GIF_RATE, 128))
        with needing("vision"):
            from jaxsar.io.video import VideoFrame, write_video
        frames = enumerate(pictures(self._scene(_VIDEO_RATE), _VIDEO_SIZE, self._by_strain))
        write_video(path, (VideoFrame(frame / _VIDEO_RATE, picture) for frame, picture in frames), _VIDEO_RATE)

    def open(self) -> None:
        """Show the page in the default browser, from a temporary file."""
        self.save(path := Path(tempfile.mkdtemp(prefix="jaxsar-")) / "view.html")
        if not webbrowser.open(path.as_uri()):
            raise InputError(f"no browser could be started; open {path} yourself")

    def __repr__(self) -> str:
        return f"View({len(self._times)} frames of {self._cloth!r})"

    def _repr_html_(self) -> str:
        frame = f'<iframe srcdoc="{html.escape(self._page())}" style="width: 100%; height: 520px; border: 0"></iframe>'
        return f"<div>{frame}</div>"

    def _scene(self, rate: float, seconds: float = np.inf) -> Scene:
        times = self._times[0] + np.arange(int(min(np.ptp(self._times), seconds) * rate + 1.001)) / rate
        places = np.interp(times, self._times, np.arange(len(self._times)))
        early, late = (self._positions[rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
        return Scene.of(self._cloth, times, early + (places % 1)[:, None, None] * (late - early))

    def _page(self) -> str:
        frames, nodes = self._positions.shape[:2]
        bodies = [each.vertices for each in self._cloth.obstacles if isinstance(each, MeshObstacle)]
        posed = sum(2 * each.shape[1] for each in bodies if len(each) > 1)
        most = min(
            _PAGE_POINTS / (posed + (nodes if len(self._cloth.mesh.triangles) else 8 * nodes)),
            _PAGE_RATE * np.ptp(self._times) + 2,
        )
        kept = np.arange(frames)[:: -math.ceil(frames / most)][::-1]
        scene = Scene.of(self._cloth, self._times[kept], self._positions[kept])
        data = {
            "times": scene.times.tolist(),
            "positions": _text(np.rint(scene.positions / _UNIT), "<i2"),
            "unit": _UNIT,
            "triangles": _text(scene.triangles, "<u4"),
            "strains": _text(scene.strains, "u1"),
            "solids": [[*map(_text, each, ("<f4", "<u4", "<f4")), each.vertices[0].size] for each in scene.solids],
            "byStrain": self._by_strain,
            "mostStrain": f"{100 * scene.most_strain:g} %",
            "ramp": looks.STRAIN_COLOURS.round(3).tolist(),
            "cloth": looks.CLOTH_COLOUR,
            "solid": looks.SOLID_COLOUR,
        }
        data |= {
            name: getattr(looks, name.upper())
            for name in ("turn", "tilt", "zoom", "distance", "lift", "light", "ambient")
        }
        return (
            (resources.files("jaxsar.render.viewer") / "page.html")
            .read_text("utf-8")
            .replace("SCENE", json.dumps(data))
        )


def _text(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def view(cloth: Cloth, motion: Trajectory | Take, *, by_strain: bool = False) -> View:
    """Show a cloth and its obstacles in 3-D, with controls to play, seek, turn and colour by strain.

    The result shows itself in a notebook. Call its `open` for a browser, or its `save` for a page or a video.
    A page keeps at most 60 frames a second, and 3 million frames times nodes.

    Args:
        cloth: The cloth, which gives the mesh, its size at rest and the obstacles.
        motion: The result of `simulate`, or a take with a marker for each node. It is shown up to its first frame that
            is not finite, so that a run that failed can be looked at.
        by_strain: Whether the cloth is coloured by how far it is stretched. A page can also switch that.
    """
    times, positions = np.asarray(motion.times, float), np.asarray(motion.positions, float)
    if times.ndim != 1 or positions.shape != (len(times), cloth.mesh.node_count, 3):
        raise InputError(
            f"the motion must have positions of shape (frames, {cloth.mesh.node_count}, 3), but has {positions.shape}"
        )
    if not (sound := int(np.logical_and.accumulate(np.isfinite(positions).all(axis=(1, 2))).sum())):
        raise InputError("the motion has no first frame in which every node has a position")
    origin = cloth.origin if isinstance(motion, Take) else 0.0
    return View(cloth, times[:sound], positions[:sound] - origin, by_strain)
