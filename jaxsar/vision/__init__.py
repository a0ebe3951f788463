"""Cloth in pictures, and the calibration of cameras and projectors."""
