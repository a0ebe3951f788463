"""How a picture is cropped, turned and fitted to a cloth."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError

Fit = Literal["contain", "cover", "stretch"]
FITS: tuple[Fit, ...] = ("contain", "cover", "stretch")


class Framing(NamedTuple):
    fit: Fit = "stretch"
    """Whether all of the picture shows, or it covers all of the cloth, or it is distorted to do both."""
    crop: tuple[float, float, float, float] = (0, 0, 0, 0)
    """The shares that are cut from the picture's top, right, bottom and left, before it is turned."""
    rotate: int = 0
    """Clockwise, in degrees: 0, 90, 180 or 270."""

    def distortion(self, picture: tuple[int, ...], cloth: tuple[float, float]) -> float:
        """How many times too wide a picture of this shape would look if it were stretched over a cloth of this size."""
        top, right, bottom, left = self.crop
        if self.fit not in FITS or self.rotate % 90 or min(self.crop) < 0 or max(top + bottom, left + right) >= 1:
            raise InputError(
                f"a framing needs a fit of {', '.join(FITS)}, quarter turns, and a crop that leaves a part"
            )
        aspect = picture[1] * (1 - left - right) / (picture[0] * (1 - top - bottom))
        return cloth[0] / cloth[1] * (aspect if self.rotate % 180 else 1 / aspect)

    def places(
        self, uv: Float[np.ndarray, "vertices 2"], picture: tuple[int, ...], cloth: tuple[float, float]
    ) -> Float[np.ndarray, "vertices 2"]:
        """Where in the whole picture each place on the cloth lies. Those outside `window` stay dark."""
        scale = np.array([self.distortion(picture, cloth), 1])
        scale /= {"contain": scale.min(), "cover": scale.max(), "stretch": scale}[self.fit]
        turned = ((uv - 0.5) * scale) @ [1, 1j] * 1j ** (-self.rotate // 90)
        low, high = np.reshape(self.window, (2, 2))
        return low + (high - low) * (np.c_[turned.real, turned.imag] + 0.5)

    @property
    def window(self) -> tuple[float, float, float, float]:
        """The left, top, right and bottom of what the crop leaves."""
        top, right, bottom, left = self.crop
        return left, top, 1 - right, 1 - bottom
