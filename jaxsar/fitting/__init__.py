"""Fitting a tracker to takes by gradient."""
