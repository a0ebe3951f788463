"""OpenCV, or a message that names the extra."""

from jaxsar.core.extras import needing

with needing("vision"):
    import cv2

__all__ = ["cv2"]
