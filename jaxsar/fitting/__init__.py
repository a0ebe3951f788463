"""Fit a cloth tracker to takes, by the error of its forecast."""
