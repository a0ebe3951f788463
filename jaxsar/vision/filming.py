"""From what is known of the cameras and the cloth before them to a reconstructor and a tracker."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.core.errors import InputError
from jaxsar.filters.local import LocalKalman
from jaxsar.io.camera_file import load_camera
from jaxsar.io.files import PathLike
from jaxsar.io.images import read_image
from jaxsar.optics.camera import Camera
from jaxsar.optics.world import is_placed, upwards_of
from jaxsar.takes.take import Take
from jaxsar.tracking.shape.sheet import Sheet
from jaxsar.tracking.tracker import DEFAULT_HORIZON, ClothTracker
from jaxsar.vision.depth_reconstructor import DepthReconstructor
from jaxsar.vision.dot_reconstructor import DotReconstructor
from jaxsar.vision.print_reconstructor import PrintReconstructor
from jaxsar.vision.reconstructor import Reconstructor

_ARTWORK_SIDE = 1440  # pixels
_USUAL_NODES = 80  # about as many as a camera's rate allows


@dataclass
class Filming:
    calibrations: Sequence[PathLike]
    grid: tuple[int, int] | None = None
    size: tuple[float, float] | None = None
    corners: Sequence[tuple[float, float]] | None = None
    """The pixels of a print's corners in the first picture."""
    up: str | None = None
    depth: bool = False
    artwork: PathLike | None = None
    """Of a print. With no corners, depth or artwork, the cloth has dots, unless its model keeps an artwork."""
    outline: Sequence[tuple[float, float]] | None = None

    def cameras(self) -> list[Camera]:
        return [load_camera(path) for path in self.calibrations]

    def reconstructor(self, model: ClothTracker | None, first_picture: Callable[[], Any]) -> Reconstructor:
        if self.depth:
            return DepthReconstructor(self.sheet(model), self.cameras(), self._upwards(model))
        if artwork := self._artwork(model):
            return PrintReconstructor(self.sheet(model), self.cameras(), np.asarray(Image.open(io.BytesIO(artwork))))
        if self.corners is None:
            return DotReconstructor(self.sheet(model), self.cameras(), self._upwards(model))
        return PrintReconstructor(self.sheet(model), self.cameras(), first_picture(), self.corners)

    def tracker(
        self, model: ClothTracker | None, sheet: Sheet, take: Take, horizon: float = DEFAULT_HORIZON
    ) -> ClothTracker:
        """The model, or else one that learns as it goes, with its cloth where these cameras first saw it."""
        cloth = sheet.cloth(take.positions[take.seen().any(axis=1).argmax()], self._upwards(model))
        if model is None:
            model = ClothTracker(cloth, LocalKalman(), horizon, gate=None, learner=True)
        elif isinstance(model.filter, LocalKalman):
            model = replace(model, cloth=replace(cloth, pinned=model.cloth.pinned))
        artwork = self._artwork(model) or model.artwork
        return replace(model, marker_names=sheet.names, artwork=artwork, outline=sheet.outline)

    def idle_up(self) -> str | None:
        """Why `up` would have no effect, if so."""
        if self.up is None or _can_be_up(self.cameras()[0], np.eye(3)[up_axis(self.up.lower())]):
            return None
        return "up needs a first camera that is placed in the world, and does not look along that axis; leave it out"

    def sheet(self, model: ClothTracker | None) -> Sheet:
        grid, size = self.grid, self.size
        if model is not None:
            sheet = Sheet.of(model.cloth)
            if grid not in (None, sheet.grid):
                raise InputError("the model has a grid of {}x{}; leave out --grid".format(*sheet.grid))
            return replace(sheet, size=size or sheet.size, outline=self.outline or model.outline)
        if size is None or not (grid or self.corners or self.depth or self.artwork):
            raise InputError(
                "describe the cloth: --grid and --size for dots, or --size with --print, --corners or --depth"
            )
        rows, columns = (min(max(round((_USUAL_NODES * a / b) ** 0.5), 4), 20) for a, b in (size[::-1], size))
        return Sheet(grid or (rows, columns), size, tuple(self.outline or ()))

    def _artwork(self, model: ClothTracker | None) -> bytes:
        if self.artwork:
            Image.fromarray(read_image(self.artwork, _ARTWORK_SIDE)).convert("L").save(file := io.BytesIO(), "PNG")
            return file.getvalue()
        return model.artwork if model and self.corners is None else b""

    def _upwards(self, model: ClothTracker | None) -> Any:
        camera, told = self.cameras()[0], None if self.up is None else np.eye(3)[up_axis(self.up.lower())]
        # A model that was fitted on a camera's own axes knows nothing of this world.
        if told is None and model is not None and np.max(model.cloth.upwards) > 0.99:
            told = np.asarray(model.cloth.upwards, float)
        return told if told is not None and _can_be_up(camera, told) else upwards_of(camera)


def _can_be_up(camera: Camera, direction: Any) -> bool:
    """Up cannot lie along the line of sight, or the top row would be a guess."""
    return is_placed(camera) and abs(float(camera.camera_from_world.rotation().apply(direction)[2])) <= 0.9
