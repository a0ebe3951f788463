"""Cameras, projectors and their calibration."""
