"""Draw what was found of a cloth over the cameras' pictures."""

from collections.abc import Sequence

import numpy as np

from jaxsar.io.images import Rgb
from jaxsar.vision.dots import Grey
from jaxsar.vision.lens import Lens
from jaxsar.vision.opencv import cv2
from jaxsar.vision.reconstructor import Reconstruction, Reconstructor

_MESH = (86, 180, 233)
_FOUND = (0, 230, 120)
_HIDDEN = (255, 110, 0)
_FIRST = (255, 240, 80)
_FADING = 2.5  # m
_FRACTION_BITS = 4  # of OpenCV's subpixel coordinates


class ReconstructionOverlay:
    """The mesh is blue, what was found is green, hidden nodes are orange, and the top left node is ringed in yellow."""

    def __init__(self, reconstructor: Reconstructor) -> None:
        self._cameras, self._grid = reconstructor.cameras, reconstructor.sheet.grid
        self._lenses = [Lens(camera) for camera in self._cameras]

    def __call__(self, found: Reconstruction, pictures: Sequence[Grey | None]) -> Rgb:
        """The cameras side by side, at the first one's height."""
        panels = [self._panel(found, camera, picture) for camera, picture in enumerate(pictures)]
        height = len(panels[0])
        return np.hstack([cv2.resize(each, (each.shape[1] * height // len(each), height)) for each in panels])

    def _panel(self, found: Reconstruction, camera: int, picture: Grey | None) -> Rgb:
        width, height = self._cameras[camera].size
        panel = cv2.cvtColor(
            np.zeros((height, width), np.uint8) if picture is None else _shaded(picture), cv2.COLOR_GRAY2RGB
        )
        seen = found.pixels[camera][np.isfinite(found.pixels[camera, :, 0])]
        if found.found:
            nodes = self._lenses[camera].project(np.asarray(self._cameras[camera].local(found.positions), float))
            grid = _fixed(nodes).reshape(*self._grid, 2)
            lines = [*grid, *np.ascontiguousarray(grid.swapaxes(0, 1))]
            cv2.polylines(panel, lines, False, _MESH, 1, cv2.LINE_AA, _FRACTION_BITS)
            for points, colour, size in ((seen, _FOUND, 1), (nodes[~found.seen], _HIDDEN, 1), (nodes[:1], _FIRST, 2)):
                for centre in _fixed(points).tolist():
                    radius = (size * height << _FRACTION_BITS) // 120
                    cv2.circle(panel, centre, radius, colour, 1, cv2.LINE_AA, _FRACTION_BITS)
        words = f"{found.time:.2f} s: " + (f"{len(seen)} of {found.pixels.shape[1]} found" if found.found else "lost")
        panel[: height // 15] //= 3
        cv2.putText(panel, words, (10, height // 20), cv2.FONT_HERSHEY_SIMPLEX, height / 900, (255, 255, 255))
        return panel


def _shaded(picture: np.ndarray) -> Grey:
    """In a depth picture, what is near is bright."""
    if picture.dtype == np.uint8:
        return picture
    return np.where(picture > 0, 255 * np.exp(-picture / _FADING), 0).astype(np.uint8)


def _fixed(pixels: np.ndarray) -> np.ndarray:
    return (pixels.clip(-1e5, 1e5) * 2**_FRACTION_BITS).round().astype(np.int32)
