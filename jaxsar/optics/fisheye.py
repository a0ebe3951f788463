"""A fisheye lens, by Kannala and Brandt's model, as a `Camera` with rational distortion."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from jaxsar.core.errors import InputError
from jaxsar.optics.camera import Camera

MAX_ANGLE = np.radians(75)
"""From the axis. No pinhole reaches 90 degrees."""
_MAX_MISS = 0.2


def fisheye_radius(angles: Any, coefficients: Any) -> np.ndarray:
    """Where a ray lands, in focal lengths from the centre."""
    return angles * np.polynomial.polynomial.polyval(np.square(angles), [1, *coefficients])


def fisheye_camera(size: tuple[int, int], matrix: Float[np.ndarray, "3 3"], coefficients: Any, *place: Any) -> Camera:
    """`coefficients` are OpenCV's k1 to k4 for a fisheye, and `place` is its `rvec` and `tvec`."""
    camera = Camera.from_opencv(size, matrix)
    focal, centre = np.asarray(camera.focal, float), np.asarray(camera.centre, float)
    corner = np.linalg.norm(np.maximum(centre, np.subtract(camera.size, centre)) / focal)
    angles = np.linspace(0, MAX_ANGLE, 300)
    radii = fisheye_radius(angles, coefficients)
    usable = np.cumprod(np.diff(radii, prepend=-1) > 0) * (radii < 1.02 * corner) > 0
    flat, radii = np.tan(angles[usable]), radii[usable]

    def misses(values: np.ndarray) -> np.ndarray:
        above, below = (np.polynomial.polynomial.polyval(flat**2, [1, *part]) for part in (values[:3], values[3:]))
        return focal.max() * (flat * above / below - radii)

    # A denominator with no negative term has no pole.
    lows = [-np.inf] * 3 + [0] * 3
    found = least_squares(misses, [1, 0.2, 0.003, 1.33, 0.44, 0.03], bounds=(lows, np.inf), x_scale="jac")
    if len(flat) < 10 or np.abs(found.fun).max() > _MAX_MISS:
        raise InputError("these are not the coefficients of a fisheye lens; calibrate it again")
    if radii[-1] < 0.99 * corner:
        warnings.warn(
            f"the fisheye is modelled up to {np.degrees(np.arctan(flat[-1])):.0f} degrees from its axis. Keep what you "
            f"measure within {radii[-1] * focal.min():.0f} pixels of the picture's centre.",
            stacklevel=2,
        )
    return Camera.from_opencv(size, matrix, np.r_[found.x[:2], 0, 0, found.x[2:]], *place)
