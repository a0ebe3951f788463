"""How a picture is cropped, turned and fitted to a cloth."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.core.errors import InputError
from jaxsar.core.outlines import Outline

Fit = Literal["contain", "cover", "stretch"]
FITS: tuple[Fit, ...] = ("contain", "cover", "stretch")


class Framing(NamedTuple):
    """How a picture is cropped, turned and fitted to a cloth."""

    fit: Fit = "stretch"
    """"contain" shows all of the picture, "cover" fills all of the cloth, and "stretch" distorts it to do both."""
    crop: tuple[float, float, float, float] = (0, 0, 0, 0)
    """The shares that are cut from the picture's top, right, bottom and left, before it is turned."""
    rotate: int = 0
    """The clockwise turn of the picture, in degrees: 0, 90, 180 or 270."""
    outline: Outline = ()
    """The corners beyond which the cloth stays dark, as shares of its width and height, such as `Sheet.outline`."""

    def distortion(self, picture: tuple[int, ...], cloth: tuple[float, float]) -> float:
        """Work out how many times too wide the cropped and turned picture would look if it were stretched over a cloth.

        Args:
            picture: The shape of the picture's array, which begins with its height and its width.
            cloth: The width and the height of the cloth, in metres.
        """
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
        """Find the place in the picture that each place on the cloth shows.

        Args:
            uv: The places across and down the cloth, from (0, 0) at the top left to (1, 1) at the bottom right.
            picture: The shape of the picture's array, which begins with its height and its width.
            cloth: The width and the height of the cloth, in metres.

        Returns:
            The places as shares of the whole picture's width and height. Those outside `window` stay dark.
        """
        scale = np.array([self.distortion(picture, cloth), 1])
        scale /= {"contain": scale.min(), "cover": scale.max(), "stretch": scale}[self.fit]
        turned = ((uv - 0.5) * scale) @ [1, 1j] * 1j ** (-self.rotate // 90)
        low, high = np.reshape(self.window, (2, 2))
        return low + (high - low) * (np.c_[turned.real, turned.imag] + 0.5)

    @property
    def window(self) -> tuple[float, float, float, float]:
        """The left, top, right and bottom edges of what the crop leaves, as shares of the picture's size."""
        top, right, bottom, left = self.crop
        return left, top, 1 - right, 1 - bottom
