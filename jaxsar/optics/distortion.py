"""Brown's lens distortion, in plain arithmetic, so that NumPy and JAX both run it."""

from typing import Any, TypeVar

_Values = TypeVar("_Values", bound=Any)


def distorted(x: _Values, y: _Values, coefficients: Any) -> tuple[_Values, _Values]:
    """Of points at a depth of 1. The coefficients are OpenCV's eight."""
    k1, k2, p1, p2, k3, k4, k5, k6 = coefficients
    r2 = x * x + y * y
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    scale = radial + 2 * (p1 * y + p2 * x)
    return x * scale + p2 * r2, y * scale + p1 * r2
