"""What dots and prints share: known points of the cloth, found at pixels."""

import numpy as np

from jaxsar.tracking.shape.image_points import ImagePoints
from jaxsar.tracking.shape.shape_filter import ShapeFit
from jaxsar.tracking.shape.sheet import Nodes
from jaxsar.vision.opencv import cv2
from jaxsar.vision.reconstructor import Reconstructor

_MAX_MISS = 1.5  # pixels, for half of the points


class MarkReconstructor(Reconstructor[ImagePoints]):
    def _no_pixels(self) -> np.ndarray:
        return np.asarray(self._nothing().pixels)

    def _agrees(self, fit: ShapeFit, slack: float) -> bool:
        misses = np.asarray(fit.misses)
        return bool(2 * (misses < slack * _MAX_MISS).sum() > (misses >= 0).sum())

    def _misfit(self, fit: ShapeFit) -> float:
        return float(np.abs(fit.strains).mean())

    def _guesses(self, seen: ImagePoints) -> list[Nodes]:
        """The two poses in which a flat sheet looks most like it to the camera that sees the most."""
        known = np.isfinite(seen.pixels[..., 0])
        camera = int(known.sum(axis=1).argmax())
        flat = self.sheet.flat if seen.weights is None else np.asarray(seen.weights) @ self.sheet.flat
        flat, pixels = flat[known[camera]], np.asarray(seen.pixels)[camera, known[camera]]
        lens = self._lenses[camera]
        _, rvecs, tvecs, _ = cv2.solvePnPGeneric(
            flat, lens.unskewed(pixels), lens.matrix, lens.distortion, flags=cv2.SOLVEPNP_IPPE
        )
        local = (self.sheet.flat @ cv2.Rodrigues(r)[0].T + t.ravel() for r, t in zip(rvecs, tvecs, strict=True))
        # Points in a line have no pose, and the fit from any shape is then refused.
        return [self._world(camera, each) for each in local] or [self.sheet.flat]
